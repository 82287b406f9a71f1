"""Solve a fleet: the bound, a policy that keeps the budget, and what that policy costs."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mdpopt.core.settings import Settings
from mdpopt.dp.backward import backward_induction
from mdpopt.errors import OutOfTimeError, SolverError
from mdpopt.lp.solver import Solver
from mdpopt.maintenance.fleet.blocks import Blocks
from mdpopt.maintenance.fleet.bound import Bound, lower_bound
from mdpopt.maintenance.fleet.evaluation import METRICS, Forecast, exact, simulated
from mdpopt.maintenance.fleet.joint import JointFleet, is_small
from mdpopt.maintenance.fleet.model import FleetProblem
from mdpopt.maintenance.fleet.policies import ByWorstGrade, Called, FleetPolicy, Priced, Tabled
from mdpopt.maintenance.fleet.program import n_columns
from mdpopt.maintenance.fleet.result import FleetResult, projects_of
from mdpopt.monitor import (
    collect_notices,
    dispensable,
    if_time_allows,
    keeping_back,
    notice,
    out_of_time,
    overtime,
    progress,
    seconds_left,
)
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.results.solution import Certificate
from mdpopt.simulation.estimates import ERRORS_OF_MARGIN
from mdpopt.solving import route
from mdpopt.solving.run import make_solver
from mdpopt.steps import step

FEW_ASSETS, CUTS = 150, 6
"""Up to here single repairs are a large part of a budget, and so cuts can raise the bound."""
TUNED_GAP = 2e-4
TUNING_SHARE, TUNING_STEPS = 0.1, 12
FUNCTION_SHARE = 0.05
"""Of the runs, for a policy that is Python code."""


def result_of(policy: FleetPolicy, forecast: Forecast, **fields: Any) -> FleetResult:
    catalogue, stock = policy.catalogue, forecast.stock
    worst = stock @ catalogue.is_worst / policy.fleet.sizes.sum()
    means = (float(each.mean()) for each in (forecast.costs, forecast.spending, worst))
    return FleetResult(
        averages=dict(zip(METRICS, means, strict=True)).copy,
        violations=("budget",) * forecast.overspends,
        objective=forecast.objective,
        standard_error=forecast.standard_error,
        projects=projects_of(policy, 0, policy.fleet.states),
        spending=forecast.spending.tolist(),
        condition=(stock @ np.eye(catalogue.grades.max())[catalogue.grades - 1]).tolist(),
        worst_grade_share=float(worst[-1]),
        policy=policy,
        **fields,
    )


def evaluate_policy(policy: FleetPolicy, seed: int) -> FleetResult:
    if small := is_small(policy.problem):
        forecast = exact(policy, JointFleet(policy.problem))
    else:
        forecast = simulated(policy, seed, FUNCTION_SHARE if isinstance(policy, Called) else 1.0)
    return result_of(
        policy, forecast, status="feasible", method="evaluation" if small else "simulation"
    )


def solve_fleet(problem: FleetProblem, settings: Settings) -> FleetResult:
    if settings.method in ("pi", "vi"):
        notice("A fleet's method follows from its size, and always takes an LP for the prices.")
    solver, blocks = make_solver(settings), Blocks(problem)
    with keeping_back(seconds_left() / 2):
        bound = lower_bound(blocks, solver)
    plain = Priced(blocks, bound.prices)
    steps = route.shared_budget(len(problem.model.ids), n_columns(blocks), is_small(problem))
    if "backward induction" in steps:
        result = _exactly(plain)
    else:
        result = _nearly(plain, bound, solver, settings.seed, "tuning" in steps)
    noise = 2 * ERRORS_OF_MARGIN * (result.standard_error or 0) + CLOSE * bound.lower
    if result.violations or result.objective < bound.lower - noise:
        raise SolverError("The fleet's policy failed its check against the budget or the bound.")
    details: dict[str, Any] = {"lp_bound": bound.lower}
    with if_time_allows("the rule worst first"), dispensable(), collect_notices():
        with step("worst first", "Gave that rule's cost, to set beside the plan's."):
            rival = evaluate_policy(ByWorstGrade(problem), settings.seed)
        keys = ("objective", "standard_error", "worst_grade_share")
        details["worst_first"] = {key: getattr(rival, key) for key in keys}
    prices = (0.0 - problem.criterion.weights * bound.prices[:, 0]).tolist()
    return replace(
        result, solver=solver.name, shadow_prices=prices, violations=None, details=details
    )


@step("backward induction", "Gave the best policy over the joint states.")
def _exactly(plain: Priced) -> FleetResult:
    joint = JointFleet(problem := plain.problem)
    with overtime():
        best = backward_induction(
            joint, problem.criterion, joint.linear_cost(plain.blocks), joint.start
        )
        policy = Tabled(joint, np.array([rule.actions for rule in best.schedule]), plain)
        forecast = exact(policy, joint)
    ends = min(best.lower, forecast.objective), max(best.upper, forecast.objective)
    bounds = Certificate.between(*ends)
    return result_of(policy, forecast, status=bounds.status, method="pi", certificate=bounds)


def _nearly(plain: Priced, bound: Bound, solver: Solver, seed: int, tunes: bool) -> FleetResult:
    problem, lower, policy = plain.problem, bound.lower, plain
    if tunes:
        with (
            suppress(OutOfTimeError),
            keeping_back(seconds_left() / 3),
            dispensable(),
            collect_notices(),
            step("tuning", "Gave the best lookahead that it found."),
        ):
            tuning = _Tuning(plain, seed)
            if tuning.cost > lower * (1 + TUNED_GAP):
                blocks = Blocks(problem, by_size=True)
                if len(problem.model.ids) <= FEW_ASSETS:
                    tighter = lower_bound(blocks, solver, CUTS)
                    lower = max(lower, tighter.lower)
                    tuning.consider(Priced(blocks, tighter.prices))
                policy = tuning.run(blocks)
    forecast = simulated(policy, seed)
    upper = max(lower, forecast.objective + ERRORS_OF_MARGIN * (forecast.standard_error or 0.0))
    notice(
        "The lower bound is proven. The cost is simulated, and the upper bound is that cost plus "
        f"{ERRORS_OF_MARGIN} standard errors."
    )
    bounds = Certificate.between(lower, upper)
    return result_of(policy, forecast, status="feasible", method=bound.method, certificate=bounds)


class _Tuning:
    """A pattern search over the lookahead. It has its own draws, to avoid selection bias."""

    def __init__(self, first: Priced, seed: int) -> None:
        self.seed, self.best, self.cost = (seed, 1), first, np.inf
        self.consider(first)

    def consider(self, policy: Priced) -> bool:
        cost = simulated(policy, self.seed, TUNING_SHARE).objective
        if is_better := cost < self.cost:
            self.best, self.cost = policy, cost
        return is_better

    def run(self, blocks: Blocks) -> Priced:
        steps, tried = [0.15, 0.6], 0
        while tried < TUNING_STEPS and not out_of_time():
            progress("Tuning the lookahead", "", tried, TUNING_STEPS)
            axis, best, tried = tried // 2 % 2, self.best, tried + 1
            scale, lumpiness = best.scale + steps[0] * (axis == 0), best.lumpiness + steps[1] * axis
            if not self.consider(Priced(blocks, best.prices, max(scale, 0), max(lumpiness, -1))):
                steps[axis] *= -0.6
        return self.best
