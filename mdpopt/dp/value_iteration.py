"""Value iteration with span bounds."""

import numpy as np

from mdpopt.core.values import Values
from mdpopt.dp.bellman import Bellman
from mdpopt.dp.policy_iteration import Tolerance, span_bounds
from mdpopt.monitor import out_of_time, progress, within
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.tolerances import OPTIMAL_GAP

MOST_SWEEPS = 20_000
REVIEW_EVERY = 200
DAMPING = 0.7
"""Partial steps make a periodic chain converge, and leave its solution as it is."""


def value_iteration(
    bellman: Bellman, start: Vector, guess: Values | None, tolerance: Tolerance
) -> tuple[Values, Indices | None]:
    """The last values, and their policy if the span did not close.

    A standing policy does not mean settled values, so the caller evaluates and tests it.
    """
    at = bellman.zero_values()
    values, reviewed = at.values if guess is None else guess.values, np.inf
    for sweep in range(1, MOST_SWEEPS + 1):
        at = Values(values, at.gains, exact=False)
        step = bellman.step(at)
        lower, _, upper = span_bounds(bellman, at, step, start)
        progress("Value iteration", within(lower, upper) or f"sweep {sweep}", minor=True)
        if upper - lower <= tolerance.gap * min(abs(lower), abs(upper)) or out_of_time():
            break
        if sweep % REVIEW_EVERY == 0:
            if not upper - lower < 0.9 * reviewed:
                break  # several gains, rare transitions or rounding: the span will not close
            reviewed = upper - lower
        assert step.change is not None
        if bellman.is_average:
            values = values + DAMPING * (step.change - step.change[0])
        else:
            values = values + step.change
    return at, None if upper - lower <= OPTIMAL_GAP * max(abs(lower), abs(upper)) else step.actions
