"""Trade the mean of the bill against its variance.

For a target m, a period costs (1 - w) c + w (c - m)^2, which is linear in the
occupation measure. Call that optimum F(m). Since E(c - m)^2 is the variance plus
(mean - m)^2, the least F is the least (1 - w) mean + w variance. F(m) - w m^2 is a
minimum of linear functions, hence concave, so chords bound it from below, and
branch and bound on m finds the global minimum with a proof.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mdpopt.core.criteria import Average
from mdpopt.core.features import Goal
from mdpopt.core.optimum import Values
from mdpopt.core.policy import same_schedule
from mdpopt.core.problem import Problem
from mdpopt.decomposition.engine import Engine
from mdpopt.decomposition.found import Found, near_zero
from mdpopt.dp.policy_iteration import Enough
from mdpopt.monitor import notice, out_of_time, progress

ROUGH = 0.05
MOST_TARGETS = 2_000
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
    upper: float
    values: Values | None


class _GlobalSearch:
    def __init__(self, engine: Engine, problem: Problem) -> None:
        self.engine, self.problem, self.weight = engine, problem, problem.variance_weight
        self.best: Found | None = None
        # Each further digit costs a few solves, which only large models notice.
        self.gap = 1e-9 if problem.model.n_states < 20_000 else 5e-7

    @property
    def upper(self) -> float:
        return np.inf if self.best is None else self.best.upper

    def _try(self, mean: float, gap: float, guess: Values | None = None) -> _Target:
        found = self.engine.solve(self.problem.goal(mean), guess, Enough(gap, self.upper))
        if found.upper < self.upper or self.best is None:
            self.best = found
        return _Target(mean, found.lower, found.upper, found.values)

    def _bound(self, left: _Target, right: _Target) -> tuple[float, float]:
        """The least that F can be between two targets, and the share of the way to it."""
        sag, rise = self.weight * (right.mean - left.mean) ** 2, right.lower - left.lower
        if not np.isfinite(rise):
            return -np.inf, 0.5
        share = float(np.clip(0.5 - rise / (2 * sag), 0, 1)) if sag else float(rise < 0)
        return left.lower + share * (rise - sag * (1 - share)), share

    def _ends(self) -> list[_Target]:
        """Targets at or beyond the least and the greatest mean that a policy can have."""
        bill, sign = self.problem.bill, self.problem.model.sign

        def extreme(side: float) -> float:
            goal = Goal(((bill, side),))
            return side * self.engine.dynamic(goal, None, Enough(gap=1e-3)).lower

        far, near = extreme(-sign), self._try(extreme(sign), ROUGH)
        if self.weight < 1:  # past this mean, its share alone is worse than the best so far
            far = sign * min(sign * far, self.upper / (1 - self.weight))
        return sorted((near, self._try(far, ROUGH)), key=lambda target: target.mean)

    def run(self) -> Found:
        targets = self._ends()
        assert self.best is not None
        floor = near_zero(self.best.blend.parts[0][1], self.best.goal)
        for number in range(1, MOST_TARGETS):
            bounds = [self._bound(*pair) for pair in pairwise(targets)]
            index = bounds.index(min(bounds))
            (lower, share), left, right = bounds[index], targets[index], targets[index + 1]
            size, open_by = max(abs(self.upper), floor), self.upper - lower
            progress("Levelling", f"target {number}, between {lower:.8g} and {self.upper:.8g}")
            if open_by <= self.gap * size or out_of_time():
                break
            # Solve only as precisely as the gap that is still open calls for.
            gap = float(np.clip(0.02 * open_by / size, self.gap / 4, ROUGH))
            doubts = [(1 - share) * (left.upper - left.lower), share * (right.upper - right.lower)]
            if sum(doubts) > 0.7 * open_by:
                index += int(np.argmax(doubts))
                loose = targets[index]
                targets[index] = self._try(loose.mean, gap, loose.values)
                if targets[index].lower <= loose.lower and targets[index].upper >= loose.upper:
                    break  # only rounding is left
            else:
                share = float(np.clip(share, 0.02, 0.98))
                mean = left.mean + share * (right.mean - left.mean)
                guess = _between(left.values, right.values, share)
                targets.insert(index + 1, self._try(mean, gap, guess))
        return self._polished(self.best, lower)

    def _polished(self, best: Found, lower: float) -> Found:
        """Solve at the best policy's own mean, so that its values and prices belong to it."""
        goal, mean = self.problem.goal, _long_run_mean(best, self.problem)
        guess, value = best.values, best.blend.value(goal(mean))
        best = replace(best, goal=goal(mean), objective=value, upper=value, values=None)
        for _ in range(MOST_FIXED_POINT_ROUNDS):
            if out_of_time():
                break
            found = self.engine.solve(goal(mean), guess)
            if (
                same_schedule(found.blend.parts[0][1].schedule, best.blend.parts[0][1].schedule)
                and len(best.blend.parts) == len(found.blend.parts) == 1
            ):
                found = replace(found, blend=best.blend)  # its measure is known already
            own, guess = _long_run_mean(found, self.problem), found.values
            value = found.blend.value(goal(own))
            if value > best.objective + 1e-9 * abs(best.objective):
                break
            settled = np.isclose(own, mean, rtol=1e-9, atol=0)
            values = found.values if settled else None
            best = replace(found, goal=goal(own), objective=value, upper=value, values=values)
            mean = own
            if settled:
                break
        return replace(best, lower=min(lower, best.objective))


def _between(left: Values | None, right: Values | None, share: float) -> Values | None:
    """For one policy the relative values are linear in the target, so this guess is close."""
    if left is None or right is None:
        return None
    return Values((1 - share) * left.values + share * right.values)
