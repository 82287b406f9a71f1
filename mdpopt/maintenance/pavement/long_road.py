"""A road too long to solve exactly: a good policy, its simulated cost, and a proven bound."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import OutOfTimeError, TooLargeError
from mdpopt.lp.solver import Solver
from mdpopt.maintenance.assets.bounded import first_within_limits, with_bound
from mdpopt.maintenance.assets.period_limits import risk_out_of_reach, with_leeway
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.rules import Zones
from mdpopt.maintenance.pavement.simulation import simulated_road
from mdpopt.maintenance.pavement.steering import Steering
from mdpopt.maintenance.pavement.window_lp import (
    WindowLP,
    WindowValues,
    head_and_scenarios,
    window_width,
)
from mdpopt.monitor import (
    dispensable,
    if_time_allows,
    keeping_back,
    notice,
    out_of_time,
    overtime,
    seconds_left,
)
from mdpopt.report.results import solver_name
from mdpopt.results.result import Result
from mdpopt.simulation.estimates import ERRORS_OF_MARGIN, require_simulable
from mdpopt.solving.route import Steps
from mdpopt.solving.run import make_solver
from mdpopt.steps import step

RULE_RIVALS_FROM = 0.005
"""Within this gap of the bound, the uniform rule is not worth trying."""
NO_BETTER = "Left: the rule was no cheaper than the window policy."


def solve_long_road(road: Pavement, problem: Problem, settings: Settings, steps: Steps) -> Result:
    _require_honourable(road, problem)
    solver = make_solver(settings)
    with step("window LP", "Gave the lower bound, and the values that the policy uses."):
        lp, values = _widest_in_time(road, problem, solver)
    result = first_within_limits(_simulated(Steering(problem, lp, values, settings.seed)))
    margin = ERRORS_OF_MARGIN * (result.standard_error or 0.0)
    unseen = 1e-3 * road.dearest_repair  # below this, costs are too rare to rank rules by
    loose = result.objective - margin > values.lower + RULE_RIVALS_FROM * abs(values.lower) + unseen
    if loose and "uniform rule" in steps and not out_of_time():
        with suppress(OutOfTimeError), dispensable(), step("uniform rule", NO_BETTER) as ran:
            rival = Zones(trigger=2 if lp.limited else None).evaluate(problem, settings)
            rival_margin = ERRORS_OF_MARGIN * (rival.standard_error or 0.0)
            if not rival.violations and rival.objective + rival_margin < result.objective - margin:
                notice("Here the uniform rule beats the window policy, so it is the answer.")
                result, ran["outcome"] = rival, "Gave a cheaper policy."
    on = solver_name(solver.name)
    return replace(
        with_bound(result, values.lower, values.shadow_prices),
        method="lp",
        solver=solver.name,
        method_summary=f"Bounded by an LP over windows of {lp.width} sections, on {on}",
        details={**result.details, "window": lp.width},
    )


def _simulated(steering: Steering) -> Iterator[Result]:
    for rule in steering.rules():
        with overtime():
            result = simulated_road(steering.problem, rule, steering.seed)
        yield result


def _widest_in_time(
    road: Pavement, problem: Problem, solver: Solver
) -> tuple[WindowLP, WindowValues]:
    """Under a time limit, a narrow window comes first, so that there is an answer."""
    head, scenarios = head_and_scenarios(problem)

    def solved(width: int) -> tuple[WindowLP, WindowValues]:
        lp = WindowLP(problem, width, head, scenarios)
        return lp, lp.solve(solver)

    stages = scenarios * (head + (not problem.horizon))
    wide, narrow = (window_width(road, stages, share) for share in (1.0, 0.1))
    with overtime():
        found = solved(narrow if math.isfinite(seconds_left()) else wide)
    if found[0].width < wide:
        with if_time_allows("a wider window"), keeping_back(seconds_left() / 4), dispensable():
            found = solved(wide)
    return found


def _require_honourable(road: Pavement, problem: Problem) -> None:
    require_simulable(problem)
    if problem.variance_weight:
        raise TooLargeError(
            f"{road.sized()} is too large to solve exactly, and on a road variance_weight needs "
            "that. Use budget_cap, a limit on the cost with a threshold, or fewer sections."
        )
    # A road that is found all new, or all in the worst grade, can be left no safer than new.
    least = float(road.deterioration.matrix[0, -1])
    if road.risk_limit is not None and with_leeway(road.risk_limit) < least:
        raise risk_out_of_reach(road.risk_limit, least)
