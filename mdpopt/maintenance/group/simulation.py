"""Simulate a group of any size, many runs at once."""

from collections.abc import Callable

import numpy as np

from mdpopt.core.arrays import Indices, Mask, Vector, sum_by
from mdpopt.core.policy import Mixture
from mdpopt.core.problem import Problem
from mdpopt.core.results import Result
from mdpopt.maintenance.assets.period_limits import with_leeway
from mdpopt.maintenance.assets.tally import Tally, asset_paths
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.thinnings import thinning_odds
from mdpopt.monitor import checkpoint, progress
from mdpopt.solving.paths import Paths

RUNS = 1_000
LENGTH = 500

RepairRule = Callable[[Indices, int, np.random.Generator], Indices]
"""From the counts found in each run, and the period, to the counts to repair."""


def simulated_group(problem: Problem, rule: RepairRule, seed: int) -> Result:
    return simulate(problem, rule, seed, RUNS, LENGTH).result()


def simulate(
    problem: Problem, rule: RepairRule, seed: int, runs: int, length: int, common: bool = False
) -> Tally:
    """With `common`, all runs meet the same luck, so that their rules can be ranked."""
    group = problem.model
    assert isinstance(group, Group)
    rng, tally = np.random.default_rng(seed), Tally(problem, runs, length, reports=not common)
    vectors, chances = group.start_vectors(problem)
    drawn = rng.choice(len(vectors), 1 if common else runs, p=chances)
    counts = np.asfortranarray(vectors[np.broadcast_to(drawn, runs)])
    steps = list(thinning_odds(group.deterioration.matrix))
    for period in range(tally.periods):
        progress("Simulation", "", period, tally.periods, minor=True)
        for better, worse, stays, moves in steps:
            chance, held = moves / (stays + moves), counts[:, better]
            moved = _common_binomial(rng, held, chance) if common else rng.binomial(held, chance)
            counts[:, better] -= moved
            counts[:, worse] += moved
        repairs = rule(counts, period, rng)
        bills = repairs @ group.unit_costs
        breaks = (
            {} if group.budget_cap is None else {"budget_cap": _overspends(group, counts, bills)}
        )
        counts = group.repaired(counts, repairs)
        tally.add(period, bills, counts / group.facilities, breaks)
    return tally


def paths_per_grade(
    problem: Problem, mixture: Mixture, periods: int, runs: int, rng: np.random.Generator
) -> Paths:
    """Each facility follows a policy for one, on its own."""
    group = problem.model
    assert isinstance(group, Group)
    vectors, chances = group.start_vectors(problem)
    counts, steps = vectors[rng.choice(len(vectors), runs, p=chances)], []
    drawn = rng.choice(len(mixture), runs, p=[chance for chance, _ in mixture])
    for period in range(periods):
        checkpoint()
        rules = [schedule[period % len(schedule)] for _, schedule in mixture]
        shares = np.array(
            [sum_by(x.states, x.chances * (x.actions > 0), group.grades) for x in rules]
        )
        found = rng.multinomial(counts, group.deterioration.matrix).sum(axis=1)
        repairs = rng.binomial(found, shares.clip(max=1)[drawn])
        counts = group.repaired(found, repairs)
        steps.append((found, repairs, repairs @ group.unit_costs, counts / group.facilities))
    return asset_paths(group, steps)


def _common_binomial(rng: np.random.Generator, counts: Indices, chance: float) -> Indices:
    """Line the facilities up; each run sees the fate of as many as it has."""
    low, high = int(counts.min()), int(counts.max())
    if high - low < len(counts):
        moved = np.append(rng.binomial(low, chance), rng.random(high - low) < chance)
        return np.cumsum(moved)[counts - low]
    distinct, places = np.unique(counts, return_inverse=True)
    return np.cumsum(rng.binomial(np.diff(distinct, prepend=0), chance))[places]


def _overspends(group: Group, found: Indices, bills: Vector) -> Mask:
    """Whether a bill is above the cap and above a simple way to meet the risk limit."""
    enough = found[:, -1] * group.unit_costs[-1]
    if group.risk_limit is not None:
        risks = group.deterioration.matrix[:, -1]
        saving = risks - risks[group.targets]
        excess = found @ risks - found[:, -1] * saving[-1]
        excess -= with_leeway(group.risk_limit) * group.facilities
        useful = np.flatnonzero(saving[:-1] > 0)
        for grade in useful[np.argsort(group.unit_costs[useful] / saving[useful])]:
            count = np.clip(np.ceil(excess / saving[grade]), 0, found[:, grade])
            enough = enough + count * group.unit_costs[grade]
            excess = excess - count * saving[grade]
    return bills > np.maximum(enough, group.budget_cap or 0.0) * (1 + 1e-12)
