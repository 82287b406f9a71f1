"""Evaluate a rule on a road: exactly where the states fit, and otherwise by simulation."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdpopt.core.criteria import Discounted
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.maintenance.assets.simulation import asset_period, warm_up
from mdpopt.maintenance.assets.terminal import Closing
from mdpopt.maintenance.pavement import kernels
from mdpopt.maintenance.pavement.digits import digits_of
from mdpopt.maintenance.pavement.functions import (
    RoadRule,
    WindowRule,
    limit_terms,
)
from mdpopt.maintenance.pavement.least_bill import least_bill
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
FEWEST_RUNS, MOST_RUNS = 6, 10_000
LENGTH = 200


def evaluate_rule(problem: Problem, rule: RoadRule, seed: int) -> Result:
    road, stages, rules = rule.road, len(rule.as_found) if isinstance(rule, WindowRule) else 1, []
    if stages > problem.criterion.periods or not fits(problem):
        return simulated_road(problem, rule, seed)
    for period in range(stages):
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
    # A discounted sum is mostly that of the first periods, so it takes more runs and shorter ones.
    more = 3 if isinstance(problem.criterion, Discounted) and road.risk_can_bind else 1
    wanted = more * max(SECTIONS_AT_ONCE / (road.sections * rule.effort), LEAST_RUNS)
    runs = int(np.clip(share * wanted, FEWEST_RUNS, MOST_RUNS))
    walk = partial(road_walk, problem, rule)
    tally = run_tally(problem, walk, seed, runs, (warm_up(problem), LENGTH // more**2))
    remark = "The policy is a function of the road: `mdpopt plan` applies it, --out stores it."
    return replace(tally.result(), function=rule, remarks=(remark,) * bool(rule.columns()))


def road_walk(
    problem: Problem, rule: RoadRule, runs: int, periods: int, rng: np.random.Generator
) -> Periods:
    road, (starts, chances) = rule.road, rule.road.start_roads(problem)
    roads, breaches = starts[rng.choice(len(starts), runs, p=chances)], dict[str, Mask]()
    cumulative, closing = np.cumsum(road.deterioration.matrix, axis=1), Closing.of(problem)
    for period in range(periods):
        found = roads.copy()
        kernels.deteriorate(found, cumulative, rng.random(roads.shape))
        repairs, lengths = rule.decide(found, period)
        bills, control = road.bills_of(repairs, lengths), rule.control_variate(roads, found, period)
        if road.budget_cap is not None and not rule.keeps_cap:  # slow, but one breach settles it
            is_broken = np.any(breaches.get("budget_cap"))
            breaches = {"budget_cap": bills >= 0 if is_broken else _overspends(road, found, bills)}
        roads[:] = found
        shares = kernels.repair_and_count(roads, repairs, road.grades) / road.sections
        decided = partial(_decided, found, repairs, lengths, periods)
        terminal = closing.values(period, partial(np.add, roads, 1), shares)
        kept = yield asset_period(road, decided, bills, shares, breaches, control, terminal)
        roads = roads[:kept]


def _decided(found: Indices, repairs: Mask, lengths: Indices, periods: int) -> tuple[Any, Any]:
    require_memory(50.0 * periods * found.size, "The paths", "Use fewer runs or periods.")
    return found + 1, np.array(list(map(marks_of, repairs, lengths)))


def _overspends(road: Pavement, roads: Indices, bills: Vector) -> Mask:
    """The first run that does."""
    for run in np.flatnonzero(bills > (road.budget_cap or 0.0) * (1 + SUM_ROUNDING)):
        least = least_bill(roads[run], *limit_terms(road))[0]
        if bills[run] > least * (1 + SUM_ROUNDING):
            return np.arange(len(bills)) == run
    return bills < 0
