"""solve, evaluate and build_lp: choose a method, run it, and certify the answer."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from mdpopt.core.answers import Answer
from mdpopt.core.blas import one_blas_thread
from mdpopt.core.criteria import Average, Criterion, FiniteHorizon
from mdpopt.core.durations import in_even_steps
from mdpopt.core.limits import Limit, Row
from mdpopt.core.model import Model
from mdpopt.core.policy import Mixture
from mdpopt.core.policy_forms import as_mixture
from mdpopt.core.problem import Problem, Start
from mdpopt.core.results import Result
from mdpopt.core.settings import Settings
from mdpopt.decomposition.engine import Engine
from mdpopt.decomposition.found import Found
from mdpopt.decomposition.labelling import evaluated_result, solved_result
from mdpopt.decomposition.variance import level
from mdpopt.dp.chain import is_large_table
from mdpopt.dp.policy_iteration import EXACT, Enough
from mdpopt.errors import ModelError, SolverError, TooLargeError
from mdpopt.monitor import allowance, collect_notices, notice, out_of_time, require_memory

if TYPE_CHECKING:
    from mdpopt.lp.solver import Solver

A = TypeVar("A", bound=Answer)
AVERAGE = Average()
FINAL = Enough(gap=1e-8)
"""For a large table, whose every further digit costs sweeps."""


def solve(
    model: Model,
    criterion: Criterion = AVERAGE,
    *,
    limits: Iterable[Limit] = (),
    start: Start = None,
    variance_weight: float = 0.0,
    deterministic: bool = False,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_memory: float | None = None,
    seed: int = 0,
) -> Result:
    """The optimal policy with its certificate. `time_limit` is in seconds, `max_memory` in GB."""
    problem = Problem(model, criterion, _limits(limits), start, variance_weight, deterministic)
    settings = Settings(method, solver, solver_options, time_limit, max_memory, seed)
    return monitored(
        settings, problem.notices, lambda: solve_problem(problem, settings), **problem.inputs
    )


def evaluate(
    model: Model,
    criterion: Criterion,
    policy: object,
    *,
    limits: Iterable[Limit] = (),
    start: Start = None,
    variance_weight: float = 0.0,
    max_memory: float | None = None,
) -> Result:
    """The exact figures of a policy, taken as it is, and the limits that it breaks.

    `policy` is a Result; a mapping from each state to an action or to `{action: probability}`;
    a list of those, one per period; or a result's `mixture`.
    """
    problem = Problem(model, criterion, _limits(limits), start, variance_weight)

    def run() -> Result:
        require_room(problem)
        return evaluate_mixture(problem, as_mixture(model, policy))

    return monitored(Settings(max_memory=max_memory), problem.notices, run, **problem.inputs)


def build_lp(
    model: Model,
    criterion: Criterion = AVERAGE,
    *,
    limits: Iterable[Limit] = (),
    start: Start = None,
    max_memory: float | None = None,
) -> "LinearProgram":
    """The occupation-measure LP as a Pyomo model, ready for rows of your own."""
    return LinearProgram(Problem(model, criterion, _limits(limits), start), max_memory)


def _limits(limits: Iterable[Limit] | Limit | None) -> tuple[Limit, ...]:
    return (limits,) if isinstance(limits, Limit) else tuple(limits or ())


def monitored(
    settings: Settings, notices: Sequence[str], run: Callable[[], A], **inputs: object
) -> A:
    """Run within the settings' allowance; stamp the answer with its time, notices and inputs."""
    began = time.perf_counter()
    limited = allowance(settings.time_limit, settings.max_memory)
    with collect_notices(*notices) as told, limited, one_blas_thread():
        answer = run()
    told = list(dict.fromkeys([*told, *answer.notices]))
    inputs["settings"] = {k: v for k, v in vars(settings).items() if v != getattr(Settings, k)}
    seconds = time.perf_counter() - began
    return replace(answer, seconds=seconds, notices=tuple(told), _inputs=inputs)


def make_solver(settings: Settings) -> "Solver":
    from mdpopt.lp.solver import Solver

    return Solver(settings.solver, settings.solver_options)


def require_room(problem: Problem) -> None:
    model, periods = problem.model, problem.criterion.periods
    model.require_room()
    require_memory(
        model.working_bytes() + (48.0 if problem.limits else 24.0) * periods * model.n_states,
        f"{model.sized()} over {periods:,} periods,",
        "Shorten the horizon, or use the discounted or the average criterion.",
    )


def _lp_is_quick(problem: Problem) -> bool:
    model, periods = problem.model, problem.criterion.periods
    size = periods * (model.n_entries + model.n_pairs)
    if problem.variance_weight:  # that takes dozens of solves
        return size <= 1_500
    if model.has_chance_step and not isinstance(problem.criterion, FiniteHorizon):
        return model.n_nodes <= 260 and model.n_states <= 7_000 and len(problem.limits) <= 2
    return size <= 50_000 and model.n_states <= 500


def _method(problem: Problem, settings: Settings) -> str:
    if settings.method == "auto":
        if settings.solver or settings.solver_options or _lp_is_quick(problem):
            return "lp"
        return "decomposition" if problem.limits else "pi"
    return settings.method


def solve_problem(problem: Problem, settings: Settings) -> Result:
    if settings.solver or settings.solver_options:
        make_solver(settings)  # a wrong name or option is an error even where no LP is solved
    if (special := problem.model.solve_without_states(problem, settings)) is not None:
        return special
    require_room(problem)
    method = _method(problem, settings)
    try:
        return _solve_by(method, problem, settings)
    except (SolverError, TooLargeError) as error:
        chose_lp = method == "lp" and settings == replace(
            settings, method="auto", solver=None, solver_options=None
        )
        if not chose_lp:
            raise
        notice(f"The LP was set aside, and policy iteration answers alone. {error}")
        return _solve_by("decomposition" if problem.limits else "pi", problem, settings)


def _optimised(engine: Engine) -> Found:
    problem = engine.problem
    if problem.variance_weight:
        return level(engine, problem)
    return engine.solve(problem.goal(), None, FINAL if is_large_table(problem.model) else EXACT)


def _solve_by(method: str, problem: Problem, settings: Settings) -> Result:
    even, sides = in_even_steps(problem), problem.sides
    solver = make_solver(settings) if method == "lp" or sides else None
    engine = Engine(even, sides, method, solver)
    problem.model.require_feasible(problem.start_mass)
    found = _optimised(engine)
    if sides and method in ("pi", "vi"):
        notice(f"Limits need an LP, so {method} priced the policies of a decomposition.")
        method = "decomposition"
    sign, randomised = problem.model.sign, found.objective
    if problem.deterministic and sides:
        from mdpopt.decomposition.deterministic import DeterministicEngine, is_deterministic

        if not is_deterministic(found):
            found, method = (
                _optimised(DeterministicEngine(even, sides, engine.method, solver)),
                "milp",
            )
    result = solved_result(
        problem, even, sides, found, method, solver.name if solver else None, sign
    )
    if problem.deterministic:
        loss = max(found.objective - randomised, 0.0)
        details = {"randomised_objective": sign * randomised, "cost_of_determinism": loss}
        result = replace(result, details=details)
    if result.status != "optimal" and result.certificate:
        cause = "The time limit ran out" if out_of_time() else "The search ended"
        notice(f"{cause} before the bounds met: this policy is not proven optimal.")
    return result


def evaluate_mixture(problem: Problem, mixture: Mixture) -> Result:
    periods = problem.criterion.periods
    if wrong := [len(rules) for _, rules in mixture if len(rules) not in (1, periods)]:
        finite = isinstance(problem.criterion, FiniteHorizon)
        asked = f"the horizon is {periods}" if finite else "the horizon is infinite"
        raise ModelError(f"The policy has rules for {wrong[0]} periods, but {asked}.")
    whole = tuple((chance, rules * (periods // len(rules))) for chance, rules in mixture)
    return evaluated_result(problem, whole)


class LinearProgram:
    """What `build_lp` returns. `model` is a plain Pyomo model."""

    def __init__(self, problem: Problem, max_memory: float | None = None) -> None:
        from mdpopt.lp.additions import Snapshot
        from mdpopt.lp.deterministic import add_one_action
        from mdpopt.lp.network import Network
        from mdpopt.lp.occupation import OccupationLP, require_lp_room

        if problem.variance_weight:
            raise ModelError(
                "With a variance weight the problem is a search over many LPs, not one LP. "
                "Set objective.variance_weight to 0."
            )
        with allowance(max_memory=max_memory):
            require_lp_room(problem.model, problem.criterion.periods)
            problem.model.require_feasible(problem.start_mass)
            even = in_even_steps(problem)
            self._lp = OccupationLP(
                Network(even.model), even.criterion, even.start_mass, even.goal(), problem.sides,
                maximise=problem.model.sign < 0,
            )  # fmt: skip
            if problem.deterministic:
                add_one_action(self._lp)
        self._problem, self._even, self._max_memory = problem, even, max_memory
        self._snapshot = Snapshot(self._lp, problem.sides)
        self.model: Any = self._lp.pyomo

    def metric(self, name: str, threshold: float | None = None) -> Any:
        """A Pyomo expression for what `Limit(name, threshold=threshold)` would bound."""
        from mdpopt.lp.program import linear

        row = Row.of(
            Limit(name, at_most=0, threshold=threshold), self._even.model.find_metric(name)
        )
        return linear(self._lp.average_coefficients(row.feature), self._lp.occupancy)

    def occupancy(self, state: object, action: object, period: int = 1) -> Any:
        """The Pyomo variable for the share of periods in which `action` is taken in `state`."""
        model, pairs = self._even.model, self._lp.network.pairs
        index = model.find_state(str(state))
        choices = pairs.choices[pairs.offsets[index] : pairs.offsets[index + 1]]
        found = np.flatnonzero(choices == model.find_choice(index, str(action)))
        if not len(found):
            raise ModelError(f"risk_limit or budget_cap rules out {action!r} in state {state!r}.")
        if not 1 <= period <= self._even.criterion.periods:
            raise ModelError(f"period must be from 1 to {self._even.criterion.periods}.")
        return self._lp.occupancy[(period - 1) * len(pairs) + pairs.offsets[index] + found[0]]

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the model as it stands to an `.lp` or `.mps` file."""
        from mdpopt.lp.export import write_lp

        write_lp(self._lp, Path(path))

    def solve(
        self,
        solver: str | None = None,
        *,
        solver_options: Mapping[str, Any] | None = None,
        time_limit: float | None = None,
    ) -> Result:
        """Solve and check the model as it stands, and load the answer into its variables."""
        settings = Settings("lp", solver, solver_options, time_limit, self._max_memory)
        return monitored(settings, self._problem.notices, lambda: self._solve(settings))

    def _solve(self, settings: Settings) -> Result:
        from mdpopt.decomposition.own_rows import load_occupancy, solve_with_sides

        solver, added = make_solver(settings), self._snapshot.additions()
        goal = added.goal or self._even.goal()
        found = solve_with_sides(self._lp, self._even, goal, added.sides, solver)
        load_occupancy(self._lp, found)
        for variable, value in zip(added.variables, found.extras.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        return solved_result(
            self._problem, self._even, added.sides, found, "lp", solver.name, added.sign,
            added.constant,
        )  # fmt: skip
