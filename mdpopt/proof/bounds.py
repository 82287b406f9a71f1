"""Lower bounds for each state, which a penalty or a long stay elsewhere does not loosen.

The worst residual times the horizon is a poor bound where residuals differ in size. So each
allowance for rounding is treated as a cost: solve again with every cost lowered by a few times
its own allowance. The new values then leave no negative residual in the true model, which
proves them to be lower bounds, and they are low by only what the allowances add up to.
"""

from contextlib import suppress

import numpy as np

from mdpopt.core.values import Values
from mdpopt.dp.bellman import Bellman
from mdpopt.dp.policy_iteration import THOROUGH, Iterate, iterate
from mdpopt.errors import PrecisionError
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.tolerances import TIGHT

MARGINS = (4, 8, 64)


def is_tight(lower: Vector, worth: Vector, within: float) -> bool:
    return bool((worth - lower <= within * np.abs(worth)).all())


def anywhere(bellman: Bellman) -> Vector:
    return np.full(bellman.size, 1 / bellman.size)


def thoroughly(bellman: Bellman, first: Indices | None, guess: Values | None = None) -> Iterate:
    return iterate(bellman, anywhere(bellman), guess, THOROUGH, first)


def lower_values(bellman: Bellman, found: Iterate) -> Vector:
    """Lower bounds by state, given exit probabilities, or states that all reach each other."""
    lower, lowered, latest = bellman.floor(found.values), bellman, found
    with suppress(PrecisionError):
        for times in MARGINS:
            if is_tight(lower, found.values.worth, TIGHT):
                break
            lowered = lowered.lowered(latest.values, times)
            latest = thoroughly(lowered, latest.actions, latest.values)
            lower = np.fmax(lower, bellman.floor(latest.values))
            if is_tight(lower, latest.values.worth, TIGHT):
                break
    return lower
