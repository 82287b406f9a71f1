"""A road too long to solve exactly: a good policy, its simulated cost, and a proven bound."""

import math
from contextlib import suppress
from dataclasses import replace

from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import OutOfTimeError, SolverError, TooLargeError
from mdpopt.lp.solver import Solver
from mdpopt.maintenance.assets.period_limits import risk_out_of_reach, with_leeway
from mdpopt.maintenance.pavement.functions import WindowRule, require_cap_is_checkable
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.rules import Zones
from mdpopt.maintenance.pavement.simulation import simulated_road
from mdpopt.maintenance.pavement.window_lp import WindowLP, WindowValues, window_width
from mdpopt.monitor import (
    caution,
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
from mdpopt.results.solution import Certificate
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
    rule = WindowRule(road, lp.width, values.after_repair, values.as_found)
    with overtime():
        result = simulated_road(problem, rule, settings.seed)
    margin = ERRORS_OF_MARGIN * (result.standard_error or 0.0)
    if result.violations:
        raise SolverError(f"The window policy failed its check: it breaks {result.violations[0]}.")
    dearest = road.repair_cost + road.closure_cost + road.zone_cost
    unseen = 1e-3 * dearest  # below this, costs are too rare for a simulation to rank rules
    loose = result.objective - margin > values.lower * (1 + RULE_RIVALS_FROM) + unseen
    if loose and "uniform rule" in steps and not out_of_time():
        with suppress(OutOfTimeError), dispensable(), step("uniform rule", NO_BETTER) as ran:
            rival = Zones(trigger=2 if lp.limited else None).evaluate(problem, settings)
            rival_margin = ERRORS_OF_MARGIN * (rival.standard_error or 0.0)
            if not rival.violations and rival.objective + rival_margin < result.objective - margin:
                notice("Here the uniform rule beats the window policy, so it is the answer.")
                result, margin, ran["outcome"] = rival, rival_margin, "Gave a cheaper policy."
    upper = max(values.lower, result.objective + margin)
    how = f"that cost plus {ERRORS_OF_MARGIN} standard errors"
    if result.objective + 3 * margin < values.lower * (1 - 1e-3):
        upper = road.sections * dearest * float(problem.criterion.weights.sum())
        how = "the cost of repairing everything in every period"
        caution(
            "The simulated cost is below the proven bound, so the true cost comes from events "
            "too rare for the simulation to meet."
        )
    notice(
        "This road is too long to solve exactly. The lower bound is proven; the cost is "
        f"simulated, and the upper bound is {how}."
    )
    on = solver_name(solver.name)
    return replace(
        result,
        method="lp",
        solver=solver.name,
        violations=None,
        method_summary=f"Bounded by an LP over windows of {lp.width} sections, on {on}",
        certificate=Certificate.between(values.lower, upper),
        details={**result.details, "window": lp.width},
    )


def _widest_in_time(
    road: Pavement, problem: Problem, solver: Solver
) -> tuple[WindowLP, WindowValues]:
    """Under a time limit, a narrow window comes first, so that there is an answer."""
    criterion = problem.criterion

    def solved(width: int) -> tuple[WindowLP, WindowValues]:
        lp = WindowLP(road, criterion, width, *road.start_roads(problem))
        return lp, lp.solve(solver)

    wide, narrow = (window_width(road, criterion.periods, share) for share in (1.0, 0.1))
    with overtime():
        found = solved(narrow if math.isfinite(seconds_left()) else wide)
    if found[0].width < wide:
        with if_time_allows("a wider window"), keeping_back(seconds_left() / 4), dispensable():
            found = solved(wide)
    return found


def _require_honourable(road: Pavement, problem: Problem) -> None:
    require_simulable(problem)
    asked = [f"the limit {limit.label!r}" for limit in problem.limits]
    asked += ["variance_weight"] * bool(problem.variance_weight) + ["prices"] * bool(problem.priced)
    for what in asked[:1]:
        raise TooLargeError(
            f"{road.sized()} is too large to solve exactly, and {what} cannot be honoured at this "
            "size. Use risk_limit or budget_cap, which hold in every period, or fewer sections."
        )
    # A road that is found all new, or all in the worst grade, can be left no safer than new.
    least = float(road.deterioration.matrix[0, -1])
    if road.risk_limit is not None and with_leeway(road.risk_limit) < least:
        raise risk_out_of_reach(road.risk_limit, least)
    require_cap_is_checkable(road)
