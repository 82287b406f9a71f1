"""Any other solver, through Pyomo's interfaces."""

import functools
import io
import logging
import math
import threading
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from mdpopt.errors import ModelError, PrecisionError, SolverError
from mdpopt.lp.dialects import DIALECTS, Dialect, Options, family_of
from mdpopt.lp.program import STALLED, Program, Solution, to_pyomo
from mdpopt.monitor import seconds_left

USUAL = ("glpk", "cbc", "gurobi", "cplex", "cplex_direct", "xpress", "scip_direct", "mosek")
_STATUS = {"infeasibleOrUnbounded": "infeasible", "maxTimeLimit": "time limit reached"}

# Pyomo's output capture and temporary files are global; two threads in them hang.
_one_at_a_time = threading.RLock()


@contextmanager
def _quietly() -> Iterator[None]:
    logger = logging.getLogger("pyomo")
    with _one_at_a_time, warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            logger.setLevel(level)


def version_of(name: str) -> str | None:
    """The version of a solver that Pyomo knows and finds, else None."""
    if name not in pyo.SolverFactory:
        return None
    with _quietly():
        try:
            solver = pyo.SolverFactory(name)
            if not solver.available(exception_flag=False):
                return None
            return ".".join(map(str, solver.version() or ())) or "unknown"
        except Exception:  # each interface has its own way to say that its solver is absent
            return None


def _call(name: str, model: Any, options: Options) -> tuple[Any, Any]:
    solver = pyo.SolverFactory(name)
    for key, value in options.items():
        solver.options[key] = value
    if name.endswith("_persistent"):
        solver.set_instance(model)
    return solver, solver.solve(model, load_solutions=False)


@functools.cache
def _refuses(name: str, key: str, value: Hashable) -> bool:
    """Solvers refuse an option each in its own way, so try it on the smallest LP."""
    one = np.ones(1)
    model = to_pyomo(Program.flows(one, sparse.csr_array(one[None]), one))
    dialect = DIALECTS.get(family_of(name), Dialect())
    if dialect.complaints:  # only the plain interface keeps the log
        name = family_of(name)

    def fails(options: Options) -> bool:
        try:
            log = str(getattr(_call(name, model, options)[0], "_log", ""))
        except Exception:  # Pyomo's interfaces share no base class of errors
            return True
        return any(complaint in log for complaint in dialect.complaints)

    with _quietly():
        return fails({key: value}) and not fails({})


class External:
    smallest_entry = 1e-10

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        if name not in pyo.SolverFactory:
            raise ModelError(f"Pyomo has no solver {name!r}. `mdpopt solvers` lists those found.")
        if version_of(name) is None:
            raise ModelError(
                f"The solver {name!r} is not installed. `mdpopt solvers` lists those found."
            )
        self.name, self.dialect = name, DIALECTS.get(family_of(name), Dialect())
        flags = {key: "" for key, value in options.items() if value is True}
        self.options = {**options, **(flags if self.dialect.has_flags else {})}
        self.attempts, self._gives_duals = len(self.dialect.attempts), self.dialect.gives_duals
        for key, value in self.options.items():
            if _refuses(name, key, value if isinstance(value, Hashable) else str(value)):
                raise ModelError(f"{name} has no option {key!r} that takes the value {value!r}.")

    def solve(self, program: Program, attempt: int = 0, basis: Any = None) -> Solution:
        whole = bool(program.integer.any())
        found = self._run(program, attempt, self._gives_duals and not whole)
        if found.status != "optimal" or whole or found.duals is not None:
            return found
        self._gives_duals = False
        dual = self._run(_dual_of(program), attempt, False)
        if dual.status != "optimal" or dual.x is None:
            return Solution(f"no duals, and the dual LP ended {dual.status}")
        return Solution("optimal", found.x, dual.x[: len(program.row_lower)])

    def _run(self, program: Program, attempt: int, with_duals: bool) -> Solution:
        model = to_pyomo(program)
        if with_duals:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        dialect, whole = self.dialect, bool(program.integer.any())
        options = {**dialect.defaults, **dialect.attempts[attempt]}
        if whole:
            options |= dialect.for_integers
        patience = math.inf if whole else 3 + 1e-5 * program.matrix.shape[0] * program.matrix.nnz
        if math.isfinite(seconds := min(seconds_left(), patience)) and dialect.time_limit:
            options[dialect.time_limit] = max(1, round(min(seconds, 1e6)))
        impatient = patience < seconds_left() and dialect.time_limit not in self.options
        with _quietly():
            try:
                _, results = _call(self.name, model, options | self.options)
                condition = results.solver.termination_condition.name
                status = _STATUS.get(condition, condition)
                if condition == "maxTimeLimit" and impatient:
                    status = STALLED
                # Whatever stopped a search for integers, it may hold a solution worth trying.
                stopped = whole and status not in ("infeasible", "unbounded")
                if status != "optimal" and not (stopped and len(results.solution)):
                    return Solution(status)
                results.solver.status = pyo.SolverStatus.ok
                model.solutions.load_from(results)
            except Exception as error:  # Pyomo's interfaces share no base class of errors
                cause = str(error).strip().rstrip(".!")
                numerical = any(words in cause for words in dialect.numerical_errors)
                kind = PrecisionError if numerical else SolverError
                raise kind(f"The solver {self.name} failed: {cause}.") from error
        # A variable that no row uses comes back without a value.
        x = np.array([column.value for column in model.x.values()], dtype=float)
        x = np.where(np.isnan(x), np.clip(0, program.lower, program.upper), x)
        duals = None
        if with_duals and len(model.dual):
            duals = np.array([model.dual.get(row, 0.0) for row in model.rows.values()], dtype=float)
        bound = results.problem.lower_bound
        known = isinstance(bound, int | float) and abs(bound) < 1e19
        return Solution(status, x, duals, bound if known else -np.inf)


def _dual_of(program: Program) -> Program:
    """The dual of a program of equalities; its first variables are their duals."""
    n_rows, n_columns = program.matrix.shape
    low, high = np.isfinite(program.lower), np.isfinite(program.upper)
    identity = sparse.eye_array(n_columns, format="csc")
    matrix = sparse.hstack([program.matrix.T, identity[:, low], -identity[:, high]])
    cost = -np.concatenate([program.row_lower, program.lower[low], -program.upper[high]])
    lower = np.where(np.arange(len(cost)) < n_rows, -np.inf, 0.0)
    return Program(cost, matrix, program.cost, program.cost, lower, np.full(len(cost), np.inf))
