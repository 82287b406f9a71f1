"""Evaluate a rule on a road: exactly where the states fit, and otherwise by simulation."""

from collections import deque
from dataclasses import replace

import numpy as np

from mdpopt.core.arrays import Indices, Mask, Vector
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.core.results import Result
from mdpopt.maintenance.assets.tally import Tally, asset_paths
from mdpopt.maintenance.pavement import kernels, window_kernels
from mdpopt.maintenance.pavement.digits import digits_of
from mdpopt.maintenance.pavement.functions import (
    RoadRule,
    WindowRule,
    limit_terms,
    require_cap_is_checkable,
)
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.zones import marks_of
from mdpopt.monitor import checkpoint, notice, progress, require_memory, seconds_left, working_clock
from mdpopt.solving.paths import Paths
from mdpopt.solving.run import evaluate_mixture, fits

SECTIONS_AT_ONCE = 200_000
LEAST_RUNS, MOST_RUNS = 16, 10_000
LENGTH = 200
PACED_PERIODS = 3


def evaluate_rule(problem: Problem, rule: RoadRule, seed: int) -> Result:
    if not fits(problem):
        return simulated_road(problem, rule, seed)
    road, rules = rule.road, []
    for period in range(len(rule.as_found) if isinstance(rule, WindowRule) else 1):
        blocks = np.array_split(np.arange(road.n_states), -(-road.n_states // 50_000))
        actions = []
        for block in blocks:
            checkpoint()
            grades = digits_of(block, road.grades, road.sections)
            actions.append(road.actions_of(*rule.decide(grades, period)))
        rules.append(DecisionRule.pure(np.concatenate(actions)))
    return evaluate_mixture(problem, ((1.0, tuple(rules)),))


def simulated_road(problem: Problem, rule: RoadRule, seed: int, share: float = 1.0) -> Result:
    """Rules of equal `effort` meet the same luck under one seed. `share` cuts the runs."""
    road = rule.road
    require_cap_is_checkable(road)
    wanted = share * SECTIONS_AT_ONCE / (road.sections * rule.effort)
    runs = int(np.clip(wanted, LEAST_RUNS, MOST_RUNS))
    rng, tally = np.random.default_rng(seed), Tally(problem, runs, LENGTH)
    starts, chances = road.start_roads(problem)
    roads = starts[rng.choice(len(starts), runs, p=chances)]
    cumulative = np.cumsum(road.deterioration.matrix, axis=1)
    paces: deque[float] = deque(maxlen=PACED_PERIODS)
    for period in range(tally.periods):
        if len(paces) == PACED_PERIODS and len(roads) > LEAST_RUNS:
            needed = float(np.median(paces)) * (tally.periods - period)
            if needed > (left := seconds_left()):
                roads = roads[: max(LEAST_RUNS, int(0.7 * len(roads) * left / needed))]
                tally.keep(len(roads))
                paces.clear()
        began = working_clock()
        progress("Simulation", "", period, tally.periods, minor=True)
        before = roads.copy() if isinstance(rule, WindowRule) else roads
        kernels.deteriorate(roads, cumulative, rng.random(roads.shape))
        repairs, lengths = rule.decide(roads, period)
        bills, luck = road.bills_of(repairs, lengths), rule.luck(before, roads, period)
        breaks = {}
        if road.budget_cap is not None and not np.any(tally.breaches.get("budget_cap")):
            breaks["budget_cap"] = _overspends(road, roads, bills)
        shares = kernels.repair_and_count(roads, repairs, road.grades) / road.sections
        tally.add(period, bills, shares, breaks, luck)
        paces.append(working_clock() - began)
    if len(roads) < runs:
        notice("The time limit cut the simulation's runs, so its standard errors are larger.")
    remark = "The policy is a function of the road: `mdpopt plan` applies it, --out stores it."
    return replace(tally.result(), function=rule, remarks=(remark,))


def road_paths(
    problem: Problem, rule: RoadRule, periods: int, runs: int, rng: np.random.Generator
) -> Paths:
    road, steps = rule.road, []
    require_memory(50.0 * runs * periods * road.sections, "The paths", "Use fewer runs or periods.")
    starts, chances = road.start_roads(problem)
    roads = starts[rng.choice(len(starts), runs, p=chances)]
    for period in range(periods):
        checkpoint()
        progress("Simulating", "", period, periods)
        roads = road.worsened(roads, rng)
        found, (repairs, lengths) = roads + 1, rule.decide(roads, period)
        marks = np.array(list(map(marks_of, repairs, lengths)))
        shares = kernels.repair_and_count(roads, repairs, road.grades) / road.sections
        steps.append((found, marks, road.bills_of(repairs, lengths), shares))
    return asset_paths(road, steps)


def _overspends(road: Pavement, roads: Indices, bills: Vector) -> Mask:
    over = bills > (road.budget_cap or 0.0) * (1 + 1e-12)
    for run in np.flatnonzero(over):
        least = window_kernels.least_bill(roads[run], *limit_terms(road))[0]
        over[run] = bills[run] > least * (1 + 1e-12)
    return over
