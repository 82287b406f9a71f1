"""Policy iteration, for the discounted and the average criterion."""

import itertools
import math
import zlib
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from mdpopt.chains.chain import TableChain
from mdpopt.chains.table import Step
from mdpopt.core.values import Values
from mdpopt.dp.bellman import Bellman, TableBellman
from mdpopt.dp.routing import toward
from mdpopt.errors import OutOfTimeError, PrecisionError
from mdpopt.monitor import dispensable, out_of_time, progress, within
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.rounding import EPSILON, weighted_bounds
from mdpopt.numerics.tolerances import ACCEPTED_GAP

FADING_DISCOUNTS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
MOST_TARGETS, NEARBY = 20, 10
TRAP_DEPTH = 1e22
MOST_STALLED_STEPS, MOST_ROUGH_STALLS = 300, 5
FORCING = 0.005
"""An iterative evaluation shrinks the residual by this factor; more would be wasted."""


@dataclass(frozen=True)
class Tolerance:
    """When a solve may stop before the policy stands."""

    gap: float = 1e-10
    """The relative gap at which iterative evaluation ends. Zero asks for every digit."""
    cutoff: float = math.inf
    """An optimum above this is of no use, so a rough proof of how far above will do."""
    floor: float = 0.0
    """For a solve that only guides a search: the gap is relative to at least this size."""

    def rules_out(self, lower: float, upper: float) -> bool:
        return lower > self.cutoff and upper - lower <= 0.25 * (lower - self.cutoff)

    @property
    def accepted(self) -> float:
        return self.gap and max(self.gap, ACCEPTED_GAP)


EXACT = Tolerance()
THOROUGH = Tolerance(gap=0.0)


@dataclass(frozen=True)
class Iterate:
    """A policy with its values. The optimum is at least `lower`, and it costs at most `upper`."""

    actions: Indices
    values: Values
    step: Step
    lower: float
    upper: float
    closed: bool
    """Whether the residual proves the policy and its values in every state."""


def span_bounds(
    bellman: Bellman, at: Values, step: Step, start: Vector
) -> tuple[float, float, float]:
    """A lower bound on the optimum, the objective that the values give, and an upper bound."""
    if at.gains is None:
        low, high = weighted_bounds(start, at.values)
        objective = (low + high) / 2
    else:
        low, high = at.gain_range
        objective = low if low == high else float(start @ at.gains)
    if not math.isfinite(bellman.horizon + step.most + objective):
        return -math.inf, objective, math.inf
    least, most = bellman.horizon * step.least, bellman.horizon * step.most
    lower = low + least - 4 * EPSILON * (abs(low) + abs(least))
    return lower, objective, high + most + 4 * EPSILON * (abs(high) + abs(most))


class _Trapped(Exception):
    """A policy on the way stays so long in some states that its values lose all their digits."""

    def __init__(self, values: Vector | None = None) -> None:
        self.values = values


def policy_iteration(
    bellman: Bellman,
    start: Vector,
    guess: Values | None = None,
    tolerance: Tolerance = EXACT,
    first: Indices | None = None,
) -> Iterate:
    if not bellman.is_average:
        return iterate(bellman, start, guess, tolerance, first)
    try:
        return iterate(bellman, start, guess, tolerance, first, wary=True)
    except _Trapped:
        return _around_traps(bellman, start, tolerance)


def _around_traps(bellman: Bellman, start: Vector, tolerance: Tolerance) -> Iterate:
    """Discounting hides traps, and shows the best place to stay. Start by heading there."""
    rough = Tolerance(gap=1e-6)
    near = iterate(bellman.discounted(FADING_DISCOUNTS[0]), start, None, rough)
    near = iterate(bellman.discounted(FADING_DISCOUNTS[1]), start, near.values, rough)
    lowest, tried = near.values.values, set[int]()
    while isinstance(bellman, TableBellman) and len(tried) < MOST_TARGETS:
        if (target := int(lowest.argmin())) in tried:
            break
        tried.add(target)
        heading, far = toward(bellman.table, np.arange(bellman.size) == target)
        if not np.isfinite(far).all():
            break
        try:
            first = np.where(far > NEARBY, heading, near.actions)
            return iterate(bellman, start, None, tolerance, first, wary=True)
        except _Trapped as trap:
            lowest = lowest if trap.values is None else trap.values
    for exit_prob in FADING_DISCOUNTS[2:]:
        near = iterate(bellman.discounted(exit_prob), start, near.values, rough)
    return iterate(bellman, start, near.values, tolerance, near.actions)


def iterate(
    bellman: Bellman,
    start: Vector,
    guess: Values | None,
    tolerance: Tolerance,
    first: Indices | None = None,
    wary: bool = False,
) -> Iterate:
    """From the policy `first`, or else from the one that is greedy for `guess`.

    Evaluation is only as precise as the next improvement needs. If that leaves a gap, the
    iteration goes on thoroughly, with every residual brought down to its own rounding.
    """
    at = bellman.zero_values()
    if guess is not None:
        at = Values(guess.values, at.gains, exact=False)
    thorough, watch = not tolerance.gap, _Watch()
    lower, span, allowed = -math.inf, math.inf, 0.0
    if first is None or not thorough:
        step = bellman.step(at, first)
        lower, _, upper = span_bounds(bellman, at, step, start)
        span, allowed = step.most - step.least, tolerance.gap * min(abs(lower), abs(upper))
    actions, found = bellman.ahead_of(step, at, 0) if first is None else first, None
    chain = bellman.chain(actions)
    for iteration in itertools.count(1):
        largest_residual = 0.0
        if not thorough and span < math.inf:
            largest_residual = max(FORCING * span, 0.5 * min(allowed / bellman.horizon, span))
        try:
            with dispensable() if found else nullcontext():
                at = chain.values(
                    costs := bellman.post_state_costs(actions), at.values, largest_residual
                )
        except (OutOfTimeError, PrecisionError) as error:
            if wary and isinstance(error, PrecisionError):
                raise _Trapped from None
            if found is None:
                raise
            break
        step = bellman.step(at, actions)
        least, objective, upper = span_bounds(bellman, at, step, start)
        lower, stands = max(lower, least), np.array_equal(step.actions, actions)
        progress("Policy iteration", within(lower, upper) or f"step {iteration}", minor=True)
        halved, span = step.most - step.least < span / 2, step.most - step.least
        settled = stands and (at.exact or thorough or not halved)
        width = max(upper, objective) - min(least, objective)
        allowed = (tolerance.accepted if settled else tolerance.gap) * max(
            abs(objective), tolerance.floor
        )
        if (
            not (thorough or tolerance.floor or (at.exact and stands))
            and FORCING * width <= allowed
        ):
            allowed = min(allowed, _in_every_state(bellman, actions, at, tolerance))
        found = Iterate(actions, at, step, min(lower, upper), upper, width <= allowed)
        if found.closed or tolerance.rules_out(lower, upper) or out_of_time():
            break
        if wary and not stands and _is_trapped(at, costs):
            raise _Trapped(at.values)
        if settled or (iteration > 6 and watch.is_stuck(found, span, at.exact or thorough)):
            if thorough or at.fine is not None:
                break
            thorough, watch = True, _Watch()
        if not stands:
            del chain
            actions = bellman.ahead_of(step, at, iteration)
            chain = bellman.chain(actions, is_new=True)
    assert found is not None
    return found


def _is_trapped(at: Values, costs: Vector) -> bool:
    depth = np.ptp(at.values) / TRAP_DEPTH
    return bool(depth > abs(at.gain_range[0]) and depth > np.abs(costs).max())


class _Watch:
    """A policy comes round again, or all progress ends, only where rounding decides."""

    def __init__(self) -> None:
        self.seen, self.stalled, self.records = set[int](), 0, np.full(2, math.inf)

    def is_stuck(self, found: Iterate, span: float, exact: bool) -> bool:
        standing = np.array([found.values.worth.sum(), span])
        self.stalled = 0 if (standing < self.records).any() else self.stalled + 1
        self.records = np.fmin(self.records, standing)
        if not exact:
            return self.stalled > MOST_ROUGH_STALLS
        data = np.ascontiguousarray(found.actions).data
        again = (mark := zlib.crc32(data) << 32 | zlib.adler32(data)) in self.seen
        self.seen.add(mark)
        return again or self.stalled > MOST_STALLED_STEPS


def _in_every_state(bellman: Bellman, actions: Indices, at: Values, tolerance: Tolerance) -> float:
    """An error that is the same everywhere must be small beside the least of the states' sizes."""
    share = max(tolerance.gap, ACCEPTED_GAP)
    if at.gains is not None:
        return 3 * share * float(np.ptp(at.values))
    size = float(np.abs(at.values).min())
    chain = bellman.chain(actions)
    if size < 0.1 * np.abs(at.values).max() and isinstance(chain, TableChain):
        # Values may cross zero. Two periods' absolute costs show how large the terms are.
        sizes, factor = bellman.post_state_sizes(actions), chain.equations.discount
        both = sizes + factor * (chain.equations.moves @ sizes)
        size = max(size, float(both.min()) * bellman.horizon / (1 + factor))
    return 10 * share * size
