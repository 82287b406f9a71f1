"""Backward induction over a finite horizon.

Rounding moves a policy's total by at most a small share of what its absolute costs come to,
and never reverses an order. So the optimum of costs lowered by that share is a lower bound.
"""

import numpy as np

from mdpopt.core.arrays import EPSILON, Vector, weighted_bounds
from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.features import Goal
from mdpopt.core.optimum import Optimum, Values
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.monitor import checkpoint, progress

CLOSE = 1e-9


def rounding_over(model: Dynamics, criterion: FiniteHorizon, schedule: Schedule = ()) -> float:
    mixing = max((rule.rounding for rule in schedule), default=0.0)
    return (criterion.horizon + 1) * (model.rounding + mixing + 4 * EPSILON)


def backward_induction(
    model: Dynamics, criterion: FiniteHorizon, goal: Goal, start: Vector
) -> Optimum:
    schedule, values, cancelling = _induction(model, criterion, goal)
    share, (low, high) = rounding_over(model, criterion), weighted_bounds(start, values)
    objective = float(start @ values)
    error = share * (abs(objective) + 2 * cancelling)
    lower, upper = low - error, high + error
    if error > CLOSE * abs(objective):
        lowered = _induction(model, criterion, goal.less(2 * share))[1]
        sizes = schedule_values(model, criterion, schedule, goal.magnitude())
        lower = max(lower, weighted_bounds(start, lowered)[0])
        upper = min(upper, weighted_bounds(start, values + 2 * share * sizes)[1])
    return Optimum(schedule, Values(values), objective, min(lower, objective), upper)


def _induction(
    model: Dynamics, criterion: FiniteHorizon, goal: Goal
) -> tuple[Schedule, Vector, float]:
    """The rules and values, and the most that negative costs can come to."""
    values, rules, credit = np.zeros(model.n_nodes), list[DecisionRule](), 0.0
    chooser, discount = model.chooser(goal.stage(criterion)), goal.discount(criterion)
    for period in reversed(range(criterion.horizon)):
        checkpoint()
        progress("Backward induction", "", len(rules), criterion.horizon)
        if goal.average:
            chooser = model.chooser(goal.stage(criterion, period))
        best, choices = chooser.best(values, discount)
        values, credit = model.expect(best), chooser.credit + discount * credit
        repeats = rules and np.array_equal(choices, rules[-1].choices)
        rules.append(rules[-1] if repeats else DecisionRule.pure(choices))
    return tuple(reversed(rules)), values, credit


def schedule_values(
    model: Dynamics, criterion: FiniteHorizon, schedule: Schedule, goal: Goal
) -> Vector:
    values, discount = np.zeros(model.n_nodes), goal.discount(criterion)
    for period, rule in reversed(list(enumerate(schedule))):
        checkpoint()
        costs = rule.costs(model, goal.stage(criterion, period))
        values = model.expect(costs + discount * (rule.moves(model) @ values))
    return values
