"""Policy iteration, for the discounted and the average criterion, multichain too."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from mdpopt.core.arrays import Indices, Vector
from mdpopt.core.optimum import Optimum, Values
from mdpopt.core.policy import DecisionRule
from mdpopt.dp.bellman import Bellman
from mdpopt.dp.chain import Chain, Experience
from mdpopt.errors import SolverError
from mdpopt.monitor import out_of_time, progress

FORCING = 0.01
"""An iterative evaluation shrinks the residual by this factor; more would be wasted."""


@dataclass(frozen=True)
class Enough:
    """When a solve may stop before the policy stands."""

    gap: float = 1e-10
    """The relative gap at which iterative evaluation ends."""
    cutoff: float = math.inf
    """An optimum above this is of no use, so a rough proof of how far above will do."""

    def rules_out(self, lower: float, upper: float) -> bool:
        return lower > self.cutoff and upper - lower <= 0.25 * (lower - self.cutoff)


EXACT = Enough()


def zero_values(bellman: Bellman) -> Values:
    zeros = np.zeros(bellman.model.n_nodes)
    return Values(zeros, zeros if bellman.discount == 1 else None, exact=False)


def policy_iteration(
    bellman: Bellman, start: Vector, guess: Values | None = None, enough: Enough = EXACT
) -> Optimum:
    model, discount, experience = bellman.model, bellman.discount, Experience()
    at = zero_values(bellman)
    if guess is not None:
        at = Values(guess.values, at.gains, exact=False)
    step = bellman.step(at)
    horizon = 1 / (1 - discount) if discount < 1 else 1.0
    seen: set[int] = set()
    lower, upper = bellman.bounds(at, step, start)
    for iteration in range(1, 10**9):
        choices, span = step.choices, step.most - step.least
        wanted = 0.5 * enough.gap * min(abs(lower), abs(upper)) / horizon
        chain = Chain(model, DecisionRule.pure(choices), experience)
        tolerance = max(FORCING * span, min(wanted, 0.5 * span))
        at = chain.values(bellman.node_costs(choices), discount, at.values, tolerance)
        if not (np.isfinite(at.values).all() and np.isfinite(at.worth).all()):
            raise SolverError("A policy's values overflow double precision. Rescale the costs.")
        step = bellman.step(at, choices)
        found, upper = bellman.bounds(at, step, start)
        lower = found if at.exact and found > -np.inf else max(lower, found)
        progress("Policy iteration", f"step {iteration}, between {lower:.8g} and {upper:.8g}")
        if at.exact:
            # A policy can only come round again if rounding alone tells it from the others.
            seen.add(_fingerprint(choices))
            if _fingerprint(step.choices) in seen:
                break
        elif (step.most - step.least) * horizon <= enough.gap * min(abs(lower), abs(upper)):
            break
        if enough.rules_out(lower, upper) or out_of_time():
            break
    settled = at.exact and not step.lowers_gain and np.array_equal(step.choices, choices)
    rule = DecisionRule.pure(step.first_best if settled else step.choices)
    lower = min(lower, upper)
    return Optimum((rule,), at, float(np.clip(start @ at.worth, lower, upper)), lower, upper)


def _fingerprint(choices: Indices) -> int:
    data = np.ascontiguousarray(choices).data
    return zlib.crc32(data) << 32 | zlib.adler32(data)
