"""Backward induction over a finite horizon."""

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.features import Goal
from mdpopt.core.model import Model
from mdpopt.core.optimum import Optimum, Values
from mdpopt.core.policy import DecisionRule
from mdpopt.errors import SolverError
from mdpopt.monitor import out_of_time, progress


def backward_induction(
    model: Model, criterion: FiniteHorizon, goal: Goal, start: Vector
) -> Optimum:
    values, rules = np.zeros(model.n_nodes), list[DecisionRule]()
    chooser = model.chooser(goal.stage(criterion))
    for period in reversed(range(criterion.horizon)):
        if out_of_time():
            raise SolverError("The time limit ran out before the first period was reached.")
        progress("Backward induction", "", len(rules), criterion.horizon)
        if goal.average:
            chooser = model.chooser(goal.stage(criterion, period))
        best, choices = chooser.best(values, goal.discount(criterion))
        values = model.expect(best)
        repeats = rules and np.array_equal(choices, rules[-1].choices)
        rules.append(rules[-1] if repeats else DecisionRule.pure(choices))
    objective = float(start @ values)
    return Optimum(tuple(reversed(rules)), Values(values), objective, objective, objective)
