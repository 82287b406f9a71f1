"""Simulate a group of any size, many runs at once."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from mdpopt.core.policy import Schedule
from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.period_limits import with_leeway
from mdpopt.maintenance.assets.simulation import asked, asset_period, warm_up
from mdpopt.maintenance.assets.terminal import Closing
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.thinnings import thinning_odds
from mdpopt.numerics.arrays import Indices, Mask, Vector, sum_by
from mdpopt.numerics.checks import whole_number
from mdpopt.numerics.tolerances import NOISE, SUM_ROUNDING
from mdpopt.results.result import Result
from mdpopt.simulation.estimates import LEAST_RUNS, run_tally
from mdpopt.simulation.paths import Periods

RUNS = 1_000
LENGTH = 500

RepairRule = Callable[[Indices, int, Any], Indices]
"""From the counts found in each run, the period from 0 and a generator, to the counts to repair."""


class _NoDraws:
    """Stands in for a random generator where an action must be sure."""

    def __getattr__(self, name: str) -> Any:
        raise ModelError("Here the policy randomises. `plan` makes a draw, and `simulate` many.")


@dataclass(frozen=True, eq=False)
class GroupPolicy:
    """A `Policy` that is a function of the health vector, and so works at any size."""

    group: Group
    repairs: RepairRule
    patience = 1
    """How many times the usual warm-up it needs to forget the start."""

    def action(self, state: object, period: int = 1) -> Any:
        found = np.array([self.group.parse_vector(self.group.state_label(state))])
        index = whole_number(period, "period", 1, 10**18) - 1
        return tuple(self.repairs(found, index, _NoDraws())[0].tolist())

    def columns(self) -> dict[str, list[Any]]:
        return {}

    def values(self, period: int) -> Vector | None:
        """Of one facility as found in each grade. They cancel noise in a simulation."""
        return None

    def walk(self, problem: Problem, runs: int, periods: int, rng: Any, rivals: int = 1) -> Periods:
        """So many runs in a row meet common random numbers, so that their rules can be ranked."""
        group, (vectors, chances) = self.group, self.group.start_vectors(problem)
        drawn = rng.choice(len(vectors), runs // rivals, p=chances)
        counts, closing = np.asfortranarray(vectors[drawn.repeat(rivals)]), Closing.of(problem)
        steps = list(thinning_odds(matrix := group.deterioration.matrix))
        draw = partial(_common_binomial, rng, rivals) if rivals > 1 else rng.binomial
        over: dict[str, Mask] = {}
        for period in range(periods):
            values = self.values(period)
            control = 0.0 if values is None else counts @ (matrix @ values)
            for better, worse, stays, moves in steps:
                moved = draw(counts[:, better], moves / (stays + moves))
                counts[:, better] -= moved
                counts[:, worse] += moved
            control -= 0.0 if values is None else counts @ values
            repairs = self.repairs(counts, period, rng)
            bills, decided = repairs @ group.unit_costs, partial(tuple, (counts, repairs))
            if group.budget_cap is not None:
                over = {"budget_cap": _overspends(group, counts, bills)}
            counts = group.repaired(counts, repairs)
            shares = counts / group.facilities
            terminal = closing.values(period, counts.view, shares)
            kept = yield asset_period(group, decided, bills, shares, over, control, terminal)  # type: ignore[arg-type]
            counts = counts[:kept]


def simulated_group(problem: Problem, rule: RepairRule, seed: int) -> Result:
    return simulated_policy(problem, GroupPolicy(cast(Group, problem.model), rule), seed)


def simulated_policy(problem: Problem, policy: GroupPolicy, seed: int, share: float = 1) -> Result:
    walk, spans = partial(policy.walk, problem), (policy.patience * warm_up(problem), LENGTH)
    runs = max(int(share * RUNS), LEAST_RUNS)
    return replace(run_tally(problem, walk, seed, runs, spans).result(), function=policy)


def as_asked(
    problem: Problem, function: Callable[..., Any], found: Indices, period: int, _: object
) -> Indices:
    """A user's function of the counts."""
    return np.array(
        asked(problem, function, cast(Group, problem.model).parse_repairs, found, period)
    )


def by_grades(group: Group, grades: Collection[int], found: Indices, *_: object) -> Indices:
    return group.grade_repairs(found, grades)


def each_on_its_own(schedule: Schedule, found: Indices, period: int, rng: Any) -> Indices:
    """Each facility follows a policy for one, whose action 0 is no repair."""
    rule = schedule[period % len(schedule)]
    shares = sum_by(rule.states, rule.chances * (rule.actions > 0), found.shape[1]).clip(max=1)
    is_sure = np.isin(shares[found.any(axis=0)], (0, 1)).all()
    return found * (shares > 0) if is_sure else rng.binomial(found, shares)


def _common_binomial(rng: Any, rivals: int, counts: Indices, chance: float) -> Indices:
    """Line the facilities up; each of the rivals sees the fate of as many as it has."""
    counts = counts.reshape(-1, rivals)
    low = counts.min(axis=1, keepdims=True)
    if (spread := int((counts - low).max())) < rivals:
        moved = np.hstack([rng.binomial(low, chance), rng.random((len(low), spread)) < chance])
        return np.take_along_axis(moved.cumsum(axis=1), counts - low, 1).ravel()
    order, moved = counts.argsort(axis=1), np.empty_like(counts)
    more = np.diff(np.take_along_axis(counts, order, 1), prepend=0)
    np.put_along_axis(moved, order, rng.binomial(more, chance).cumsum(axis=1), 1)
    return moved.ravel()


def _overspends(group: Group, found: Indices, bills: Vector) -> Mask:
    """Whether a bill is above the cap and above a simple way to meet the risk limit."""
    enough = found[:, -1] * group.unit_costs[-1]
    if group.risk_limit is not None:
        risks = group.deterioration.matrix[:, -1]
        saving = risks - risks[group.targets]
        excess = found @ risks - found[:, -1] * saving[-1]
        excess -= with_leeway(group.risk_limit) * (1 - NOISE) * group.facilities
        useful = np.flatnonzero(saving[:-1] > 0)
        for grade in useful[np.argsort(group.unit_costs[useful] / saving[useful])]:
            count = np.clip(np.ceil(excess / saving[grade]), 0, found[:, grade])
            enough = enough + count * group.unit_costs[grade]
            excess = excess - count * saving[grade]
    return bills > np.maximum(enough, group.budget_cap or 0.0) * (1 + SUM_ROUNDING)
