"""Value iteration with span bounds."""

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.core.optimum import Optimum, Values
from mdpopt.dp.bellman import Bellman
from mdpopt.dp.policy_iteration import EXACT, Enough, policy_iteration, zero_values
from mdpopt.monitor import notice, out_of_time, progress

MOST_SWEEPS = 20_000
REVIEW_EVERY = 200
DAMPING = 0.7
"""Partial steps make a periodic chain converge, and leave its solution as it is."""


def value_iteration(
    bellman: Bellman, start: Vector, guess: Values | None = None, enough: Enough = EXACT
) -> Optimum:
    at, discount = zero_values(bellman), bellman.discount
    values = at.values if guess is None else guess.values
    reviewed = np.inf
    for sweep in range(1, MOST_SWEEPS + 1):
        at = Values(values, at.gains, exact=False)
        step = bellman.step(at)
        lower, upper = bellman.bounds(at, step, start)
        progress("Value iteration", f"sweep {sweep}, between {lower:.8g} and {upper:.8g}")
        if upper - lower <= enough.gap * min(abs(lower), abs(upper)) or out_of_time():
            break
        if sweep % REVIEW_EVERY == 0:
            if upper - lower > 0.9 * reviewed:
                break  # several gains, rare transitions or rounding: the span will not close
            reviewed = upper - lower
        if discount < 1:
            values = values + step.change
        else:
            values = values + DAMPING * (step.change - step.change[0])
    # A standing policy does not mean settled values, so end by evaluating it and testing it.
    optimum = policy_iteration(bellman, start, at, enough)
    if upper - lower > 1e-6 * max(abs(lower), abs(upper)):
        changed = not np.array_equal(optimum.choices, step.choices)
        if changed and not out_of_time():
            notice("Value iteration converged too slowly; policy iteration finished its work.")
    return optimum
