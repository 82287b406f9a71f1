"""Trade the mean of the bill against its variance.

For a target m, a period costs (1 - w) c + w (c - m)^2, which is linear in the
occupation measure. Call that optimum F(m). Since E(c - m)^2 is the variance plus
(mean - m)^2, the least F is the least (1 - w) mean + w variance. F(m) - w m^2 is a
minimum of linear functions, hence concave, so chords bound it from below, and
branch and bound on m finds the global minimum with a proof.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from mdpopt.core.criteria import Average
from mdpopt.core.policy import same_schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import Values
from mdpopt.decomposition.certified import CertifiedPolicy
from mdpopt.dp.policy_iteration import Tolerance
from mdpopt.errors import OutOfTimeError
from mdpopt.monitor import dispensable, notice, out_of_time, progress, within
from mdpopt.numerics.rounding import EPSILON, rounded_down
from mdpopt.numerics.tolerances import CLOSE, OPTIMAL_GAP, SUM_ROUNDING
from mdpopt.solving.engine import Engine

ROUGH, ROUGHLY = 0.05, Tolerance(gap=1e-3)
MOST_TARGETS = 2_000
MOST_FIXED_POINT_ROUNDS = 300


def least_mean_and_variance(engine: Engine, problem: Problem) -> CertifiedPolicy:
    if isinstance(problem.criterion, Average):
        return _GlobalSearch(engine, problem).run()
    return _fixed_point(engine, problem)


def _long_run_mean(found: CertifiedPolicy, problem: Problem) -> float:
    return found.mixed.long_run().average(problem.bill)


def _fixed_point(engine: Engine, problem: Problem) -> CertifiedPolicy:
    """Hold the long-run mean fixed, solve, and recompute it, until the policy stands."""
    found = engine.solve(replace(problem, variance_weight=0.0).linear_cost())
    means = [_long_run_mean(found, problem)]
    for number in range(1, MOST_FIXED_POINT_ROUNDS + 1):
        progress("Levelling", f"round {number}")
        found = engine.solve(problem.linear_cost(means[-1]))
        mean = _long_run_mean(found, problem)
        repeats = np.flatnonzero(np.isclose(means, mean, rtol=1e-10, atol=0))
        if len(repeats) and repeats[-1] == len(means) - 1:
            notice(
                "Under discounting a variance weight gives a fixed point, not a proven global "
                f"optimum: the certificate holds for the mean fixed at {mean:.8g}."
            )
            return found
        if len(repeats) or out_of_time():
            break
        means.append(mean)
    cycle = ", ".join(f"{m:.8g}" for m in means[repeats[-1] :][:6]) if len(repeats) else ""
    notice(
        f"The fixed-point iteration {f'cycles through the means {cycle}' if cycle else 'ran out'}"
        f" and does not settle. This policy is optimal for the mean fixed at {means[-1]:.8g}, but "
        f'its own is {mean:.8g}. The criterion "average" has a proven optimum.'
    )
    own = problem.linear_cost(mean)
    objective = found.mixed.value(own)
    return replace(found, linear_cost=own, objective=objective, values=None, certified=False)


@dataclass(frozen=True)
class _Target:
    mean: float
    lower: float
    upper: float
    gap: float
    values: Values | None


class _GlobalSearch:
    def __init__(self, engine: Engine, problem: Problem) -> None:
        self.engine, self.problem, self.weight = engine, problem, problem.variance_weight
        self.best: CertifiedPolicy | None = None
        # Each further digit costs a few solves, which only large models notice.
        self.gap = CLOSE if problem.model.n_states < 20_000 else 5e-7
        self.lower = -np.inf
        self._chords: dict[tuple[float, ...], tuple[float, float]] = {}

    @property
    def upper(self) -> float:
        return np.inf if self.best is None else self.best.upper

    def _try(self, mean: float, gap: float, guess: Values | None = None) -> _Target:
        found = self.engine.solve(self.problem.linear_cost(mean), guess, Tolerance(gap, self.upper))
        if found.upper < self.upper or self.best is None:
            self.best = found
        return _Target(mean, found.lower, found.upper, gap, found.values)

    def _bound(self, left: _Target, right: _Target) -> tuple[float, float]:
        """The least that F can be between two targets, and the share of the way to it."""
        if not np.isfinite(left.lower + right.lower):
            return -np.inf, 0.5
        if (key := (left.mean, right.mean, left.lower, right.lower)) not in self._chords:
            begin, end, first, last = map(Fraction, key)
            sag, rise = Fraction(self.weight) * (end - begin) ** 2, last - first
            vertex = (1 - rise / sag) / 2 if sag else Fraction(rise < 0)
            share = min(max(vertex, Fraction(0)), Fraction(1))
            least = rounded_down(first + share * (rise - sag * (1 - share)))
            self._chords[key] = least, float(share)
        return self._chords[key]

    def _ends(self) -> list[_Target]:
        """Targets at or beyond the least and the greatest mean that a policy can have."""
        bill, sign = self.problem.bill, self.problem.model.sign

        def extreme(side: float) -> float:
            linear_cost = LinearCost(((bill, side),))
            return side * self.engine.dynamic(linear_cost, None, ROUGHLY).lower

        near, priced = self._try(extreme(sign), ROUGH), 0.0
        if self.problem.priced:
            priced = self.engine.dynamic(LinearCost(self.problem.priced), None, ROUGHLY).lower
            priced -= 4 * EPSILON * abs(priced)
        # No variance is negative.
        self.lower = (1 - self.weight) * (sign * near.mean - 4 * EPSILON * abs(near.mean)) + priced
        with suppress(OutOfTimeError), dispensable():
            far = extreme(-sign)
            if self.weight < 1:  # past this mean, its share alone is worse than the best so far
                useless = (self.upper - priced) / (1 - self.weight)
                far = sign * min(sign * far, useless + 4 * EPSILON * abs(useless))
            return sorted((near, self._try(far, ROUGH)), key=lambda target: target.mean)
        return []

    def run(self) -> CertifiedPolicy:
        if targets := self._ends():
            with suppress(OutOfTimeError), dispensable():
                self._narrow(targets)
        assert self.best is not None
        return self._polished(self.best)

    def _narrow(self, targets: list[_Target]) -> None:
        for _ in range(1, MOST_TARGETS):
            bounds = [self._bound(*pair) for pair in pairwise(targets)]
            index = bounds.index(min(bounds))
            (lower, share), left, right = bounds[index], targets[index], targets[index + 1]
            lower = self.lower = max(self.lower, lower)
            size, open_by = abs(self.upper), self.upper - lower
            progress("Levelling", within(lower, self.upper))
            if open_by <= self.gap * size or out_of_time():
                return
            # Solve only as precisely as the gap that is still open calls for.
            gap = float(np.clip(0.02 * open_by / size if size else 0, self.gap / 4, ROUGH))
            doubts = [(1 - share) * (left.upper - left.lower), share * (right.upper - right.lower)]
            if sum(doubts) > 0.7 * open_by:
                at = index + int(np.argmax(doubts))
                loose = targets[at]
                if gap < loose.gap:
                    targets[at] = self._try(loose.mean, gap, loose.values)
                    continue
                if open_by <= 0.1 * OPTIMAL_GAP * size or not 0 < share < 1:
                    return  # only rounding is left
            share = float(np.clip(share, 0.02, 0.98))
            mean = left.mean + share * (right.mean - left.mean)
            if not left.mean < mean < right.mean:
                return
            targets.insert(
                index + 1, self._try(mean, gap, _between(left.values, right.values, share))
            )

    def _polished(self, best: CertifiedPolicy) -> CertifiedPolicy:
        """Solve at the best policy's own mean, so that its values and prices belong to it."""
        linear_cost, mean = self.problem.linear_cost, _long_run_mean(best, self.problem)
        guess, value, upper = best.values, best.mixed.value(linear_cost(mean)), best.upper
        best = replace(best, linear_cost=linear_cost(mean), objective=value, values=None)
        with suppress(OutOfTimeError), dispensable():
            for _ in range(MOST_FIXED_POINT_ROUNDS):
                if out_of_time():
                    break
                found = self.engine.solve(linear_cost(mean), guess)
                if (
                    same_schedule(found.mixed.parts[0][1].schedule, best.mixed.parts[0][1].schedule)
                    and len(best.mixed.parts) == len(found.mixed.parts) == 1
                ):
                    found = replace(found, mixed=best.mixed)  # its measure is known already
                own, guess = _long_run_mean(found, self.problem), found.values
                value, upper = found.mixed.value(linear_cost(own)), min(upper, found.upper)
                if value > best.objective + CLOSE * abs(best.objective):
                    break
                settled = _is_same_mean(own, mean, self.weight, value)
                values = found.values if settled else None
                best = replace(found, linear_cost=linear_cost(own), objective=value, values=values)
                mean = own
                if settled:
                    break
        # The linear costs' weight on the mean, 1 - w, is rounded.
        slip = 2 * EPSILON * (1 - self.weight) * abs(mean)
        lower, upper = min(self.lower - slip, best.objective), max(upper + slip, best.objective)
        return replace(best, lower=lower, upper=upper)


def _is_same_mean(one: float, other: float, weight: float, value: float) -> bool:
    near = abs(one - other) <= CLOSE * abs(other)
    return one == other or (near and weight * (one - other) ** 2 <= SUM_ROUNDING * abs(value))


def _between(left: Values | None, right: Values | None, share: float) -> Values | None:
    """For one policy the relative values are linear in the target, so this guess is close."""
    if left is None or right is None:
        return None
    return Values((1 - share) * left.values + share * right.values)
