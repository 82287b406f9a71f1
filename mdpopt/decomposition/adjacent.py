"""Narrow a mixture of two policies down to two that differ in one state.

Both are optimal at the limits' prices, and so is any policy that follows one in some
states and the other elsewhere. Bisection finds the state at which the binding limit is
crossed, so that the answer randomises there alone, as a vertex of the LP would.
"""

from dataclasses import replace

import numpy as np

from mdpopt.core.limits import Sides
from mdpopt.core.policy import DecisionRule
from mdpopt.decomposition.found import Found
from mdpopt.dp.evaluation import Blend, Usage


def adjacent_pair(found: Found, sides: Sides) -> Blend | None:
    if len(found.blend.parts) != 2 or found.prices is None or np.count_nonzero(found.prices) != 1:
        return None
    if not all(rule.is_pure for _, usage in found.blend.parts for rule in usage.schedule):
        return None
    feature = sides.rows[int(np.flatnonzero(found.prices)[0])].feature
    target = found.blend.average(feature)
    below, above = sorted(
        (usage for _, usage in found.blend.parts), key=lambda u: u.average(feature)
    )
    first, last = (np.array([rule.choices for rule in each.schedule]) for each in (below, above))
    differing = np.flatnonzero(first != last)

    def hybrid(count: int) -> Usage:
        choices = first.copy()
        choices.flat[differing[:count]] = last.flat[differing[:count]]
        return replace(below, schedule=tuple(map(DecisionRule.pure, choices)))

    low, high = 0, len(differing)
    while high - low > 1:
        middle = (low + high) // 2
        if (usage := hybrid(middle)).average(feature) <= target:
            low, below = middle, usage
        else:
            high, above = middle, usage
    span = above.average(feature) - below.average(feature)
    share = float(np.clip((target - below.average(feature)) / span, 0, 1)) if span > 0 else 0.0
    return Blend(((1 - share, below), (share, above)))
