"""Narrow a mixture of two policies down to two that differ in one state.

Both are optimal at the limits' prices, and so is any policy that follows one in some
states and the other elsewhere. Bisection finds the state at which the binding limit is
crossed, so that the answer randomises there alone, as a vertex of the LP would.
"""

from dataclasses import replace

import numpy as np

from mdpopt.core.limits import Constraints
from mdpopt.core.policy import DecisionRule
from mdpopt.decomposition.certified import CertifiedPolicy
from mdpopt.proof.evaluation import Occupation
from mdpopt.proof.mixtures import MixedOccupation


def adjacent_pair(found: CertifiedPolicy, constraints: Constraints) -> MixedOccupation | None:
    multipliers = found.multipliers
    if len(found.mixed.parts) != 2 or multipliers is None or np.count_nonzero(multipliers) != 1:
        return None
    if len({type(occupation) for _, occupation in found.mixed.parts}) > 1:  # a policy and a ray
        return None
    if not all(rule.is_pure for _, occupation in found.mixed.parts for rule in occupation.schedule):
        return None
    quantity = constraints.rows[int(np.flatnonzero(multipliers)[0])].quantity
    target = found.mixed.average(quantity)
    below, above = sorted(
        (occupation for _, occupation in found.mixed.parts), key=lambda u: u.average(quantity)
    )
    first, last = (np.array([rule.actions for rule in each.schedule]) for each in (below, above))
    differing = np.flatnonzero(first != last)

    def hybrid(count: int) -> Occupation:
        actions = first.copy()
        actions.flat[differing[:count]] = last.flat[differing[:count]]
        return replace(below, schedule=tuple(map(DecisionRule.pure, actions)))

    low, high = 0, len(differing)
    while high - low > 1:
        middle = (low + high) // 2
        if (occupation := hybrid(middle)).average(quantity) <= target:
            low, below = middle, occupation
        else:
            high, above = middle, occupation
    span = above.average(quantity) - below.average(quantity)
    missing = target - below.average(quantity)
    share = float(np.clip(missing / span, 0, 1)) if 0 < span < np.inf else 0.0
    return MixedOccupation(((1 - share, below), (share, above)))
