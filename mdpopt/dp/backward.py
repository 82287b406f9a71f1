"""Backward induction over a finite horizon.

Rounding moves a policy's total by at most a small share of what its absolute costs come to,
and never reverses an order. So the optimum of costs lowered by that share is a lower bound.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import PolicyValue, Values
from mdpopt.monitor import checkpoint, progress
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.rounding import EPSILON, weighted_bounds
from mdpopt.numerics.tolerances import CLOSE


def rounding_over(model: Dynamics, criterion: FiniteHorizon, schedule: Schedule = ()) -> float:
    mixing = max((rule.rounding for rule in schedule), default=0.0)
    return (criterion.horizon + 1) * (model.rounding + mixing + 4 * EPSILON)


def backward_induction(
    model: Dynamics, criterion: FiniteHorizon, linear_cost: LinearCost, start: Vector
) -> PolicyValue:
    schedule, first, cancelling = _induction(model, criterion, linear_cost)
    values = first.values
    share, (low, high) = rounding_over(model, criterion), weighted_bounds(start, values)
    objective = float(start @ values)
    error = share * (abs(objective) + 2 * cancelling)
    lower, upper = low - error, high + error
    if error > CLOSE * abs(objective):
        lowered = _induction(model, criterion, linear_cost.less(2 * share))[1].values
        sizes = schedule_values(model, criterion, schedule, linear_cost.magnitude())
        lower = max(lower, weighted_bounds(start, lowered)[0])
        upper = min(upper, weighted_bounds(start, values + 2 * share * sizes)[1])
    return PolicyValue(schedule, first, objective, min(lower, objective), upper)


def _induction(
    model: Dynamics, criterion: FiniteHorizon, linear_cost: LinearCost
) -> tuple[Schedule, Values, float]:
    """The rules and values, and the most that negative costs can come to."""
    values = linear_cost.final_values(criterion, model.n_post_states)
    credit = (
        float((linear_cost.magnitude().final_values(criterion, len(values)) - values).max()) / 2
    )
    rules, discount = list[DecisionRule](), linear_cost.discount(criterion)
    for period in reversed(range(criterion.horizon)):
        checkpoint()
        progress("Backward induction", "", len(rules), criterion.horizon, minor=True)
        if not rules or linear_cost.average or model.n_stages > 1:
            chooser = model.at(period).chooser(linear_cost.stage(criterion, period))
        best, actions = chooser.best(values, discount)
        values, credit = model.expect(best), chooser.credit + discount * credit
        repeats = rules and np.array_equal(actions, rules[-1].actions)
        rules.append(rules[-1] if repeats else DecisionRule.pure(actions))
    return tuple(reversed(rules)), Values(values, by_state=best), credit


def values_backwards(
    model: Dynamics, criterion: FiniteHorizon, schedule: Schedule, linear_cost: LinearCost
) -> Iterator[Vector]:
    """A policy's values at the start of each period."""
    values = linear_cost.final_values(criterion, model.n_post_states)
    for period, rule in reversed(list(enumerate(schedule))):
        checkpoint()
        costs = rule.costs(own := model.at(period), linear_cost.stage(criterion, period))
        values = model.expect(costs + linear_cost.discount(criterion) * (rule.moves(own) @ values))
        yield values


def schedule_values(
    model: Dynamics, criterion: FiniteHorizon, schedule: Schedule, linear_cost: LinearCost
) -> Vector:
    return deque(values_backwards(model, criterion, schedule, linear_cost), maxlen=1)[0]
