"""Solve or evaluate a problem whose states can be listed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from mdpopt.core.criteria import FiniteHorizon, Total
from mdpopt.core.model import BYTES_PER_PAIR
from mdpopt.core.policy import Mixture
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.decomposition.certified import CertifiedPolicy
from mdpopt.dp.policy_iteration import EXACT, Tolerance
from mdpopt.errors import (
    InfeasibleError,
    ModelError,
    OutOfTimeError,
    PrecisionError,
    SolverError,
    TooLargeError,
)
from mdpopt.monitor import (
    Reading,
    allowance,
    collect_notices,
    holding,
    keeping_back,
    notice,
    now,
    progress,
    reading,
    require_memory,
    seconds_to_write,
    warn_of_cautions,
    without_readings,
)
from mdpopt.numerics.arrays import worth_compiling
from mdpopt.numerics.blas import one_blas_thread
from mdpopt.numerics.tolerances import ACCEPTED_GAP, OPTIMAL_GAP
from mdpopt.results.base import BaseResult
from mdpopt.results.result import Result
from mdpopt.risk.policy import following
from mdpopt.risk.tails import CutOffSearch, TailConflict
from mdpopt.solving import route
from mdpopt.solving.durations import in_even_steps
from mdpopt.solving.engine import Engine
from mdpopt.solving.labelling import evaluated_result, solved_result, tell_of_any_gap
from mdpopt.solving.paths import mapped_back, solve_with_sums, with_path_values
from mdpopt.solving.robust import solve_robustly, with_worst_case
from mdpopt.solving.tails import Nodes, least_under_tails, opened
from mdpopt.solving.variance import least_mean_and_variance
from mdpopt.steps import recording, step, unrecorded

if TYPE_CHECKING:
    from mdpopt.lp.solver import Solver
    from mdpopt.tables.table import Table

A = TypeVar("A", bound=BaseResult)
FINAL = Tolerance(gap=ACCEPTED_GAP)
"""For a large table, whose every further digit costs sweeps."""
EXPLAINING_SECONDS = 10.0


def monitored(
    settings: Settings, notices: Sequence[str], run: Callable[[], A], **inputs: object
) -> A:
    """Run within the settings' allowance; stamp the answer with its time, notices and inputs."""
    began = now()
    limited = allowance(settings.time_limit, settings.max_memory)
    with collect_notices(*notices) as told, limited, one_blas_thread(), recording() as ran:
        if settings.names_a_solver:
            make_solver(settings)  # a wrong name or option is an error even where no LP is solved
        answer = run()
    told = list(dict.fromkeys([*told, *answer.notices]))
    inputs["settings"] = settings.given
    warn_of_cautions(told)
    readings = tuple(text for text in told if isinstance(text, Reading))
    for text in readings:  # for an enclosing run, such as a comparison
        reading(text)
    stamps: dict[str, Any] = {"notices": without_readings(told), "readings": readings}
    return replace(
        answer, seconds=now() - began, inputs=inputs, route=tuple(ran.values()), **stamps
    )


def make_solver(settings: Settings) -> "Solver":
    from mdpopt.lp.solver import Solver

    return Solver(settings.solver, settings.solver_options)


def _working_bytes(problem: Problem) -> float:
    model, periods = problem.model, problem.criterion.periods
    need = model.working_bytes() + (48.0 if problem.limits else 24.0) * periods * model.n_states
    if isinstance(problem.criterion, Total) and not model.has_chance_step:
        need += 24.0 * model.n_entries + 40.0 * model.n_pairs  # its two reductions copy the table
    return need


def require_room(problem: Problem) -> None:
    model, periods = problem.model, problem.criterion.periods
    model.require_room()
    if model.has_chance_step and isinstance(problem.criterion, Total):
        listed = BYTES_PER_PAIR * (model.kernel_cells + 2 * model.n_pairs)
        require_memory(listed, f"{model.sized()} listed for a total,", "Make the model smaller.")
    require_memory(
        _working_bytes(problem),
        model.sized() + f" over {periods:,} periods," * (periods > 1),
        "Shorten the horizon, or raise --max-memory." if periods > 1 else model.too_large_advice,
    )


def fits(problem: Problem) -> bool:
    """Whether the states can be listed, within the memory allowed."""
    try:
        require_room(problem)
    except TooLargeError:
        return False
    return True


def solve_problem(problem: Problem, settings: Settings) -> Result:
    require_room(problem)
    solve = partial(_solve_listed, settings=settings)
    if problem.uncertainty is not None:
        if settings.method == "vi":
            notice("With uncertainty, policy iteration takes the place of value iteration.")
        return solve_robustly(
            problem, settings.names_a_solver or route.method(problem, settings) == "lp", solve
        )
    try:
        return solve_with_sums(problem, solve) if problem.path_limits else solve(problem)
    except TailConflict as conflict:
        raise _explained(problem, settings, conflict) from None


def _explained(problem: Problem, settings: Settings, conflict: TailConflict) -> InfeasibleError:
    """How far the last limit on a tail must give. If the others conflict, they say so instead."""
    last = [limit for limit in problem.limits if limit.tail is not None][-1]
    others = tuple(limit for limit in problem.limits if limit is not last)
    asked = replace(problem, limits=(*others, last), variance_weight=0.0)
    with suppress(SolverError, TooLargeError, TailConflict), unrecorded(), collect_notices():
        wide = in_even_steps(opened(asked, partial(solve_problem, settings=settings)))
        nodes = Nodes(Engine(wide, wide.constraints, "pi", make_solver(settings)))
        with allowance(EXPLAINING_SECONDS):
            search = CutOffSearch(wide, nodes, None).run()
        if search.upper > last.side * last.bound:
            is_least = search.upper - search.lower <= OPTIMAL_GAP * abs(search.upper)
            lead = "With the others kept, the" if others else "The"
            reach = "can reach" if is_least else "was seen to reach"
            best = last.side * search.upper + 0.0
            return InfeasibleError(
                f"{conflict} {lead} best that {last.label} {reach} is {best:.10g}."
            )
    return InfeasibleError(str(conflict) + " A randomised one may." * bool(problem.deterministic))


def _solve_listed(problem: Problem, settings: Settings) -> Result:
    require_room(problem)
    tell_of_any_master(method := route.method(problem, settings), settings)
    writing = seconds_to_write(problem.model.n_states * problem.criterion.periods)
    with keeping_back(writing), holding(_working_bytes(problem)):
        return _solve_with_fallback(method, problem, settings)


def tell_of_any_master(method: str, settings: Settings) -> None:
    """Whoever names a solver may expect it to get the whole LP."""
    if method == "decomposition" and settings.method == "auto" and settings.names_a_solver:
        notice(
            "The whole LP would be slow, so policy iteration proposes policies, and the solver "
            "gets the master LP that mixes them. With no limit to keep, that LP only picks the "
            'best one. For the whole LP, use the method "lp".'
        )


def _solve_with_fallback(method: str, problem: Problem, settings: Settings) -> Result:
    try:
        return _solve_by(method, problem, settings)
    except (SolverError, TooLargeError) as error:
        if method != "lp":
            raise
        unasked = settings.method == "auto" and not settings.names_a_solver
        if not (unasked or isinstance(error, PrecisionError)):
            if isinstance(error, SolverError):
                late = isinstance(error, OutOfTimeError)
                advice = "Allow more time, or try" if late else "Try another solver, or"
                other, cause = route.without_lp(problem), error.cause if late else error
                raise type(error)(f"{cause} {advice} --method {other}.") from error
            raise
        cause = error.cause if isinstance(error, TooLargeError) else error
        notice(f"The LP was set aside, and policy iteration answers alone. {cause}")
    return _solve_by(route.without_lp(problem), problem, settings)


def _optimised(engine: Engine) -> CertifiedPolicy:
    if "cut-off search" not in route.listed(engine.problem, engine.method):
        return _under_rows(engine)
    is_linear = type(engine) is Engine and not engine.problem.variance_weight
    return least_under_tails(engine, _under_rows, is_linear)


def _under_rows(engine: Engine) -> CertifiedPolicy:
    problem = engine.problem
    if "mean-variance search" in route.listed(problem, engine.method):
        with step("mean-variance search") as ran:
            ran["outcome"] = (found := least_mean_and_variance(engine, problem)).outcome
        return found
    large = worth_compiling(problem.model.n_states) and not problem.model.has_chance_step
    return engine.solve(problem.linear_cost(), None, FINAL if large else EXACT)


def _solve_by(method: str, problem: Problem, settings: Settings) -> Result:
    how = "as an LP" if method == "lp" else "by dynamic programming"
    progress("Solving", f"{problem.model.n_states:,} states {how}", minor=True)
    even, constraints = in_even_steps(problem), problem.constraints
    solver = (
        make_solver(settings) if route.needs_a_solver(method, bool(constraints), settings) else None
    )
    engine = Engine(even, constraints, method, solver)
    problem.model.require_feasible(problem.start_distribution)
    found = _optimised(engine)
    if constraints and method in ("pi", "vi"):
        notice(f"Limits need an LP, so {method} priced the policies of a decomposition.")
        method = "decomposition"
    sign, randomised = problem.model.sign, found.objective
    if "integer program" in route.listed(problem, method):
        from mdpopt.solving import deterministic  # loads Pyomo

        if not deterministic.is_deterministic(found):
            with step("integer program") as ran:
                integer = deterministic.DeterministicEngine(
                    even, constraints, engine.method, solver
                )
                found, method = _optimised(integer), "milp"
                ran["outcome"] = found.outcome
        deterministic.note_any_rounding(engine, found)
    progress("Working out the policy's figures", minor=True)
    result = solved_result(
        problem, even, constraints, found, method, solver.name if solver else None, sign
    )
    if problem.deterministic:
        loss = max(found.objective - randomised, 0.0)
        details = {"randomised_objective": sign * randomised, "cost_of_determinism": loss}
        result = replace(result, details=details)
    return tell_of_any_gap(result)


def over_the_horizon(problem: Problem, mixture: Mixture) -> Mixture:
    """Repeat each stationary rule of the mixture for every period of the horizon."""
    periods = problem.criterion.periods
    if wrong := [len(rules) for _, rules in mixture if len(rules) not in (1, periods)]:
        finite = isinstance(problem.criterion, FiniteHorizon)
        asked = f"the horizon is {periods}" if finite else "the horizon is infinite"
        raise ModelError(f"The policy has rules for {wrong[0]} periods, but {asked}.")
    return tuple((chance, rules * (periods // len(rules))) for chance, rules in mixture)


def evaluate_mixture(problem: Problem, mixture: Mixture) -> Result:
    progress("Evaluating the policy", f"in {problem.model.n_states:,} states", minor=True)
    with step("evaluation", "Gave the policy's figures, exactly."):
        result = evaluated_result(problem.plain(), over_the_horizon(problem, mixture))
        result = with_path_values(problem, result) if problem.path_limits else result
    return result if problem.uncertainty is None else with_worst_case(problem, result)


def evaluate_sums(problem: Problem, table: "Table") -> Result:
    """For a policy that depends on the sums so far."""
    require_room(problem)
    policy = following(problem.plain(), table)
    asked = replace(policy.problem, limits=problem.limits, uncertainty=problem.uncertainty)
    return mapped_back(problem, evaluate_mixture(asked, policy.mixture))
