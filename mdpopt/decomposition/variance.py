"""Trade the mean of the bill against its variance.

For a target m, a period costs (1 - w) c + w (c - m)^2, which is linear in the
occupation measure. Call that optimum F(m). Since E(c - m)^2 is the variance plus
(mean - m)^2, the least F is the least (1 - w) mean + w variance. F(m) - w m^2 is a
minimum of linear functions, hence concave, so chords bound it from below, and
branch and bound on m finds the global minimum with a proof.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np

from mdpopt.core.criteria import Average
from mdpopt.core.features import Goal
from mdpopt.core.optimum import Values
from mdpopt.core.problem import Problem
from mdpopt.decomposition.engine import Engine
from mdpopt.decomposition.found import Found, near_zero
from mdpopt.dp.policy_iteration import Enough
from mdpopt.monitor import notice, out_of_time, progress

MOST_TARGETS = 5_000
MOST_FIXED_POINT_ROUNDS = 300


def level(engine: Engine, problem: Problem) -> Found:
    if isinstance(problem.criterion, Average):
        return _GlobalSearch(engine, problem).run()
    return _fixed_point(engine, problem)


def _long_run_mean(found: Found, problem: Problem) -> float:
    return found.blend.long_run().average(problem.bill)


def _fixed_point(engine: Engine, problem: Problem) -> Found:
    """Hold the long-run mean fixed, solve, and recompute it, until the policy stands."""
    found = engine.solve(replace(problem, variance_weight=0.0).goal())
    means = [_long_run_mean(found, problem)]
    for number in range(1, MOST_FIXED_POINT_ROUNDS + 1):
        progress("Levelling", f"round {number}, mean {means[-1]:.8g}")
        found = engine.solve(problem.goal(means[-1]))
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
    return replace(found, certified=False)


@dataclass(frozen=True)
class _Target:
    mean: float
    lower: float
    values: Values | None


class _GlobalSearch:
    def __init__(self, engine: Engine, problem: Problem) -> None:
        self.engine, self.problem, self.weight = engine, problem, problem.variance_weight
        self.best: Found | None = None
        self.best_mean = 0.0
        # Each further digit costs a few solves, which only large models notice.
        self.gap = 1e-9 if problem.model.n_states < 20_000 else 4e-7

    def _try(self, mean: float, guess: Values | None = None) -> _Target:
        cutoff = np.inf if self.best is None else self.best.objective
        enough = Enough(gap=self.gap / 8, cutoff=cutoff)
        found = self.engine.solve(self.problem.goal(mean), guess, enough)
        if self.best is None or found.objective < cutoff:
            own = _long_run_mean(found, self.problem)
            value = found.blend.value(self.problem.goal(own))
            if value < cutoff:
                self.best = replace(found, objective=value, upper=value)
                self.best_mean = own
        return _Target(mean, found.lower, found.values)

    def _bound(self, left: _Target, right: _Target) -> tuple[float, float]:
        """The least that F can be between two targets, and the share of the way to it."""
        sag, rise = self.weight * (right.mean - left.mean) ** 2, right.lower - left.lower
        if not np.isfinite(rise):
            return -np.inf, 0.5
        share = float(np.clip(0.5 - rise / (2 * sag), 0, 1)) if sag else 0.5
        return min(left.lower + share * (rise - sag * (1 - share)), left.lower, right.lower), share

    def _range_of_means(self) -> tuple[float, float]:
        bill, rough = self.problem.bill, Enough(gap=1e-4)
        ends = [self.engine.dynamic(Goal(((bill, side),)), None, rough) for side in (1.0, -1.0)]
        return ends[0].lower, -ends[1].lower

    def run(self) -> Found:
        low, high = self._range_of_means()
        sign, weight = self.problem.model.sign, self.weight
        first = self._try(low if sign > 0 else high)
        assert self.best is not None
        if weight < 1:  # past this mean, the mean's share alone is worse than the best so far
            furthest = sign * self.best.objective / (1 - weight)
            low, high = (low, min(high, furthest)) if sign > 0 else (max(low, furthest), high)
        second = self._try(high if sign > 0 else low)
        queue: list[tuple[float, int, float, _Target, _Target]] = []

        def enqueue(number: int, left: _Target, right: _Target) -> None:
            bound, share = self._bound(left, right)
            heapq.heappush(queue, (bound, number, share, left, right))

        enqueue(0, *sorted((first, second), key=lambda target: target.mean))
        floor, closed = near_zero(self.best.blend.parts[0][1], self.best.goal), np.inf
        for number in range(1, MOST_TARGETS):
            slack = self.gap * max(abs(self.best.objective), floor)
            if not queue or queue[0][0] >= self.best.objective - slack or out_of_time():
                break
            bound, _, share, left, right = heapq.heappop(queue)
            progress("Levelling", f"target {number}: {bound:.8g} to {self.best.objective:.8g}")
            if bound >= min(left.lower, right.lower) - slack / 2 and np.isfinite(bound):
                closed = min(closed, bound)  # only the solves' own gaps are left here
                continue
            own = (self.best_mean - left.mean) / (right.mean - left.mean)
            share = own if 0.1 < own < 0.9 else float(np.clip(share, 0.1, 0.9))
            guess = _between(left.values, right.values, share)
            middle = self._try(left.mean + share * (right.mean - left.mean), guess)
            enqueue(2 * number, left, middle)
            enqueue(2 * number + 1, middle, right)
        return self._polished(min(closed, queue[0][0] if queue else np.inf))

    def _polished(self, lower: float) -> Found:
        """Solve at the best policy's own mean, so that its values and prices belong to it."""
        assert self.best is not None
        best, mean, goal = self.best, self.best_mean, self.problem.goal
        best = replace(best, goal=goal(mean), values=None)
        for _ in range(0 if out_of_time() else 20):
            found = self.engine.solve(goal(mean), self.best.values)
            own = _long_run_mean(found, self.problem)
            value = found.blend.value(goal(own))
            if value > best.objective + 1e-10 * abs(best.objective):
                break
            settled = np.isclose(own, mean, rtol=1e-9, atol=0)
            values = found.values if settled else None
            best = replace(found, goal=goal(own), objective=value, upper=value, values=values)
            mean = own
            if settled or out_of_time():
                break
        return replace(best, lower=min(lower, best.objective))


def _between(left: Values | None, right: Values | None, share: float) -> Values | None:
    """For one policy the relative values are linear in the target, so this guess is close."""
    if left is None or right is None:
        return None
    return Values((1 - share) * left.values + share * right.values)
