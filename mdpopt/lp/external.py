"""Any other solver, through Pyomo's interfaces."""

import logging
import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from mdpopt.errors import ModelError, SolverError
from mdpopt.lp.program import Program, Solution, to_pyomo
from mdpopt.monitor import seconds_left

USUAL = ("glpk", "cbc", "gurobi", "cplex", "cplex_direct", "xpress", "scip_direct", "mosek")
_TIME_OPTIONS = {
    "glpk": "tmlim",
    "cbc": "seconds",
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "xpress": "maxtime",
    "scip": "limits/time",
}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "cbc": {"primalT": 1e-9, "dualT": 1e-9},
    "glpk": {"nopresol": ""},  # after its presolver, GLPK reports an infeasible LP as undefined
}
_RETRIES: dict[str, tuple[dict[str, Any], ...]] = {
    "glpk": ({"noscale": ""}, {"noscale": "", "dual": ""}, {}, {"xcheck": ""}),
    "cbc": ({}, {"presolve": "off", "scaling": "off"}, {"primalT": 1e-7, "dualT": 1e-7}),
}
_STATUS = {"infeasibleOrUnbounded": "infeasible", "maxTimeLimit": "time limit reached"}

# Pyomo's output capture and temporary files are global; two threads in them hang.
_one_at_a_time = threading.RLock()


@contextmanager
def _quietly() -> Iterator[None]:
    logger = logging.getLogger("pyomo")
    with _one_at_a_time:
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


class External:
    smallest_entry = 1e-10

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        if name not in pyo.SolverFactory:
            raise ModelError(f"Pyomo has no solver {name!r}. `mdpopt solvers` lists those found.")
        if version_of(name) is None:
            raise ModelError(
                f"The solver {name!r} is not installed. `mdpopt solvers` lists those found."
            )
        self.name, self.options = name, dict(options)
        self.family = name.removeprefix("appsi_").split("_")[0]
        self.attempts = len(_RETRIES.get(self.family, ({},)))
        self._gives_duals = self.family != "scip"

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
        options = _DEFAULTS.get(self.family, {}) | _RETRIES.get(self.family, ({},))[attempt]
        if math.isfinite(seconds_left()) and self.family in _TIME_OPTIONS:
            options[_TIME_OPTIONS[self.family]] = max(1, math.ceil(seconds_left()))
        with _quietly():
            try:
                solver = pyo.SolverFactory(self.name)
                for key, value in (options | self.options).items():
                    solver.options[key] = value
                results = solver.solve(model, load_solutions=False)
                condition = results.solver.termination_condition.name
                status = _STATUS.get(condition, condition)
                stopped = condition in ("feasible", "maxTimeLimit") and program.integer.any()
                if status != "optimal" and not (stopped and len(results.solution)):
                    return Solution(status)
                results.solver.status = pyo.SolverStatus.ok
                model.solutions.load_from(results)
            except Exception as error:  # Pyomo's interfaces share no base class of errors
                raise SolverError(f"The solver {self.name} failed: {error}") from error
        # A variable that no row uses comes back without a value.
        x = np.array([column.value for column in model.x.values()], dtype=float)
        x = np.where(np.isnan(x), np.clip(0, program.lower, program.upper), x)
        duals = None
        if with_duals and len(model.dual):
            duals = np.array([model.dual.get(row, 0.0) for row in model.rows.values()], dtype=float)
        return Solution(
            status, x, duals, float(program.cost @ x) if status == "optimal" else -np.inf
        )


def _dual_of(program: Program) -> Program:
    """The dual of a program of equalities; its first variables are their duals."""
    n_rows, n_columns = program.matrix.shape
    low, high = np.isfinite(program.lower), np.isfinite(program.upper)
    identity = sparse.eye_array(n_columns, format="csc")
    matrix = sparse.hstack([program.matrix.T, identity[:, low], -identity[:, high]])
    cost = -np.concatenate([program.row_lower, program.lower[low], -program.upper[high]])
    lower = np.where(np.arange(len(cost)) < n_rows, -np.inf, 0.0)
    return Program(cost, matrix, program.cost, program.cost, lower, np.full(len(cost), np.inf))
