"""Policy iteration, for the discounted and the average criterion, multichain too."""

import itertools
import math
import zlib
from dataclasses import dataclass

import numpy as np

from mdpopt.core.arrays import Indices, Vector, typical_size
from mdpopt.core.optimum import Optimum, Values
from mdpopt.core.policy import DecisionRule
from mdpopt.core.structure import steps_to
from mdpopt.dp.bellman import Bellman
from mdpopt.dp.chain import Chain, Experience, is_large_table
from mdpopt.errors import SolverError
from mdpopt.monitor import out_of_time, progress

FADING_DISCOUNTS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
MOST_TARGETS, NEARBY = 20, 5
TRAP_DEPTH = 1e13
MOST_STALLED_STEPS = 300
FORCING = 0.005
"""An iterative evaluation shrinks the residual by this factor; more would be wasted."""
ORDINARY = 100
"""A gap is relative to at most this many typical costs a period.

Otherwise huge penalties in a few states would excuse poor choices in all the others.
"""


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
    if bellman.discount < 1:
        return _iterate(bellman, start, guess, enough)
    try:
        return _iterate(bellman, start, guess, enough, wary=True)
    except _Trapped:
        return _around_traps(bellman, start, enough)


class _Trapped(Exception):
    """A policy on the way stays so long in some states that its values lose all their digits."""

    def __init__(self, values: Vector | None = None) -> None:
        self.values = values


def _around_traps(bellman: Bellman, start: Vector, enough: Enough) -> Optimum:
    """Discounting hides traps, and shows the best place to stay. Start by heading there."""
    model, rough = bellman.model, Enough(gap=1e-6)
    near = _iterate(bellman.discounted(1 - FADING_DISCOUNTS[0]), start, None, rough)
    near = _iterate(bellman.discounted(1 - FADING_DISCOUNTS[1]), start, near.values, rough)
    lowest: Vector | None = near.values.values
    for _ in range(0 if model.has_chance_step else MOST_TARGETS):
        if lowest is None:
            break
        steps = steps_to(model.pairs.states, model.pairs.successors, int(lowest.argmin()))
        if not np.isfinite(steps).all():
            break
        heading = np.where(steps > NEARBY, model.chooser(()).best(steps, 1.0)[1], near.choices)
        try:
            return _iterate(bellman, start, None, enough, wary=True, first=heading)
        except _Trapped as trap:
            lowest = trap.values
    for leak in FADING_DISCOUNTS[2:]:
        near = _iterate(bellman.discounted(1 - leak), start, near.values, rough)
    return _iterate(bellman, start, near.values, enough)


def _iterate(
    bellman: Bellman,
    start: Vector,
    guess: Values | None,
    enough: Enough,
    wary: bool = False,
    first: Indices | None = None,
) -> Optimum:
    model, discount, experience = bellman.model, bellman.discount, Experience()
    at = zero_values(bellman)
    if guess is not None:
        at = Values(guess.values, at.gains, exact=False)
    step, large = bellman.step(at), is_large_table(model)
    horizon = 1 / (1 - discount) if discount < 1 else 1.0
    lower, upper = bellman.bounds(at, step, start)
    seen, stalled, record = set[int](), 0, (math.inf, math.inf)
    for iteration in itertools.count(1):
        choices = first if first is not None and iteration == 1 else step.choices
        span = step.most - step.least
        chain = Chain(model, DecisionRule.pure(choices), experience)
        costs = bellman.node_costs(choices)
        ordinary = ORDINARY * typical_size(costs) * horizon
        wanted = 0.5 * enough.gap * min(abs(lower), abs(upper), ordinary) / horizon
        tolerance = max(FORCING * span, min(wanted, 0.5 * span))
        try:
            at = chain.values(costs, discount, at.values, tolerance)
            if not np.isfinite(at.values.sum() + at.worth.sum()):
                raise SolverError("A policy's values overflow double precision. Rescale the costs.")
        except SolverError:
            if wary:
                raise _Trapped from None
            raise
        step = bellman.step(at, choices)
        found, upper = bellman.bounds(at, step, start)
        lower = found if at.exact and found > -np.inf else max(lower, found)
        progress("Policy iteration", f"step {iteration}, between {lower:.8g} and {upper:.8g}")
        allowed = enough.gap * min(abs(lower), abs(upper), ordinary)
        closed = (step.most - step.least) * horizon <= allowed
        if closed and (large or not at.exact) and not step.lowers_gain:
            break
        if wary and np.ptp(at.values) > TRAP_DEPTH * np.abs(costs).max() and not closed:
            raise _Trapped(at.values)
        if at.exact and np.array_equal(step.choices, choices):
            break
        # A policy comes round again, or all progress ends, only where rounding decides.
        if at.exact and iteration > 10:
            seen.add(_fingerprint(choices))
            if _fingerprint(step.choices) in seen:
                break
        standing = (float(at.worth.sum()), step.most - step.least)
        stalled = 0 if standing[0] < record[0] or standing[1] < record[1] else stalled + 1
        record = (min(record[0], standing[0]), min(record[1], standing[1]))
        if enough.rules_out(lower, upper) or out_of_time() or stalled > MOST_STALLED_STEPS:
            break
    settled = at.exact and not step.lowers_gain and np.array_equal(step.choices, choices)
    rule = DecisionRule.pure(step.first_best if settled else step.choices)
    lower = min(lower, upper)
    return Optimum((rule,), at, min(max(float(start @ at.worth), lower), upper), lower, upper)


def _fingerprint(choices: Indices) -> int:
    data = np.ascontiguousarray(choices).data
    return zlib.crc32(data) << 32 | zlib.adler32(data)
