"""Evaluate a rule on a road: exactly where the states fit, and otherwise by simulation."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.maintenance.assets.simulation import asset_period, warm_up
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
from mdpopt.monitor import checkpoint, require_memory
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.tolerances import SUM_ROUNDING
from mdpopt.results.result import Result
from mdpopt.simulation.estimates import LEAST_RUNS, run_tally
from mdpopt.simulation.paths import Periods
from mdpopt.solving.run import evaluate_mixture, fits

SECTIONS_AT_ONCE = 200_000
MOST_RUNS = 10_000
LENGTH = 200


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
    """Rules of equal `effort` share common random numbers. `share` scales the number of runs."""
    road = rule.road
    require_cap_is_checkable(road)
    wanted = share * SECTIONS_AT_ONCE / (road.sections * rule.effort)
    runs = int(np.clip(wanted, LEAST_RUNS, MOST_RUNS))
    walk = partial(road_walk, problem, rule)
    tally = run_tally(problem, walk, seed, runs, (warm_up(problem), LENGTH))
    remark = "The policy is a function of the road: `mdpopt plan` applies it, --out stores it."
    return replace(tally.result(), function=rule, remarks=(remark,))


def road_walk(
    problem: Problem, rule: RoadRule, runs: int, periods: int, rng: np.random.Generator
) -> Periods:
    road, (starts, chances) = rule.road, rule.road.start_roads(problem)
    roads, breaches = starts[rng.choice(len(starts), runs, p=chances)], dict[str, Mask]()
    cumulative = np.cumsum(road.deterioration.matrix, axis=1)
    for period in range(periods):
        found = roads.copy()
        kernels.deteriorate(found, cumulative, rng.random(roads.shape))
        repairs, lengths = rule.decide(found, period)
        bills, control = road.bills_of(repairs, lengths), rule.control_variate(roads, found, period)
        if road.budget_cap is not None:  # the test is slow, and one breach settles it
            is_broken = np.any(breaches.get("budget_cap"))
            breaches = {"budget_cap": bills >= 0 if is_broken else _overspends(road, found, bills)}
        roads[:] = found
        shares = kernels.repair_and_count(roads, repairs, road.grades) / road.sections
        decided = partial(_decided, found, repairs, lengths, periods)
        roads = roads[: (yield asset_period(road, decided, bills, shares, breaches, control))]


def _decided(found: Indices, repairs: Mask, lengths: Indices, periods: int) -> tuple[Any, Any]:
    require_memory(50.0 * periods * found.size, "The paths", "Use fewer runs or periods.")
    return found + 1, np.array(list(map(marks_of, repairs, lengths)))


def _overspends(road: Pavement, roads: Indices, bills: Vector) -> Mask:
    over = bills > (road.budget_cap or 0.0) * (1 + SUM_ROUNDING)
    for run in np.flatnonzero(over):
        least = window_kernels.least_bill(roads[run], *limit_terms(road))[0]
        over[run] = bills[run] > least * (1 + SUM_ROUNDING)
    return over
