"""Solve an LP to near machine precision on any solver.

Solvers drop tiny entries, stop at tolerances near 1e-7, and some print only eight
digits. So each LP is scaled, its answer is measured against the original data, and
what is left over goes back to the solver, magnified, as another LP (iterative
refinement).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from mdpopt.errors import OutOfTimeError, PrecisionError, SolverError
from mdpopt.lp.program import Program, Solution, from_pyomo
from mdpopt.monitor import out_of_time
from mdpopt.numerics.arrays import Sparse, Vector, typical_size
from mdpopt.numerics.tolerances import UNDERFLOW

PRECISION = 1e-12
MOST_REFINEMENTS = 5
LARGEST_COST = 1e9
MAGNIFY_AT_MOST = 1e7


class Backend(Protocol):
    smallest_entry: float
    attempts: int

    def solve(self, program: Program, attempt: int = 0, basis: Any = None) -> Solution: ...


@dataclass(frozen=True)
class ModelSolution:
    """The answer to a Pyomo model, in the sense of minimising."""

    status: str
    objective: float
    _x: Mapping[int, float]
    _duals: Mapping[int, float]
    bound: float = -np.inf

    def values(self, variable: Any) -> Vector:
        return np.array([self._x.get(id(column), 0.0) for column in variable.values()])

    def duals(self, constraint: Any) -> Vector:
        return np.array([self._duals.get(id(row), 0.0) for row in constraint.values()])


class Solver:
    def __init__(self, name: str | None = None, options: Mapping[str, Any] | None = None) -> None:
        self.name = str(name or "highs").lower()
        self.backend: Backend
        if self.name in ("highs", "appsi_highs"):
            from mdpopt.lp.highs import Highs

            self.backend = Highs(options or {})
        else:
            from mdpopt.lp.external import External

            self.backend = External(self.name, options or {})

    def solve_model(self, model: Any, refine: bool = True) -> ModelSolution:
        if (compiled := from_pyomo(model)) is None:
            return ModelSolution("infeasible", np.nan, {}, {})
        found = self.solve(compiled.program, refine)
        if found.x is None:
            return ModelSolution(found.status, np.nan, {}, {}, found.bound)
        duals = [] if found.duals is None else found.duals.tolist()
        return ModelSolution(
            found.status,
            float(compiled.program.cost @ found.x),
            dict(zip(map(id, compiled.columns), found.x.tolist(), strict=True)),
            dict(zip(map(id, compiled.constraints), duals, strict=False)),
            found.bound,
        )

    def failure(self, status: str) -> SolverError:
        if out_of_time():
            return OutOfTimeError(f"The time limit ran out before {self.name} had solved the LP.")
        kind = SolverError if "limit" in status or status.startswith("max") else PrecisionError
        return kind(f"The solver {self.name} did not solve the LP: {status}.")

    def solve(self, program: Program, refine: bool = True) -> Solution:
        if not (np.isfinite(program.matrix.data).all() and np.isfinite(program.cost).all()):
            raise PrecisionError("The LP holds a coefficient that is NaN or infinite.")
        n_columns = len(program.cost)
        scaled = _Scaled(program)
        standard = scaled.program
        cost = np.clip(standard.cost, -LARGEST_COST, LARGEST_COST)
        matrix = _without_tiny(standard.matrix, self.backend.smallest_entry)
        sent = replace(standard, cost=cost, matrix=matrix)
        found = self._persistently(sent)
        if found.x is None:
            return replace(found, bound=found.bound * scaled.cost_unit)
        x, duals = found.x, found.duals
        if refine and duals is not None:
            x, duals = self._refined(standard, sent.matrix, x, duals, found.basis)
        return Solution(
            found.status,
            np.clip((x * scaled.columns)[:n_columns], program.lower, program.upper),
            None if duals is None else duals * scaled.rows * scaled.cost_unit,
            found.bound * scaled.cost_unit,
        )

    def _persistently(self, program: Program) -> Solution:
        outcomes: list[Solution | SolverError] = []
        for attempt in range(1 if program.integer.any() else self.backend.attempts):
            try:
                outcomes.append(found := self.backend.solve(program, attempt))
                if found.status == "optimal":
                    return found
            except SolverError as error:
                outcomes.append(error)
            if out_of_time():
                break
        if isinstance(outcomes[0], SolverError):
            raise outcomes[0]
        return outcomes[0]

    def _refined(
        self, program: Program, sent: Sparse, x: Vector, duals: Vector, basis: Any
    ) -> tuple[Vector, Vector]:
        errors = best = _Errors.of(program, x, duals)
        for _ in range(MOST_REFINEMENTS):
            if best.worst <= PRECISION or out_of_time():
                break
            primal = min(1 / max(errors.primal_size, UNDERFLOW), MAGNIFY_AT_MOST)
            dual = min(1 / max(errors.dual_size, UNDERFLOW), MAGNIFY_AT_MOST * 1e3)
            if errors.primal <= PRECISION:
                primal = 1.0
            if errors.dual <= PRECISION:
                dual = 1.0
            rhs = primal * errors.residual
            correction = Program(
                np.clip(dual * errors.reduced, -LARGEST_COST, LARGEST_COST), sent, rhs, rhs,
                primal * (program.lower - errors.x), primal * (program.upper - errors.x),
            )  # fmt: skip
            try:
                found = self.backend.solve(correction, 0, basis)
            except SolverError:  # the answer in hand is checked like any other
                break
            if found.x is None or found.duals is None:
                break
            basis = found.basis
            before = errors.worst
            errors = _Errors.of(
                program, errors.x + found.x / primal, errors.duals + found.duals / dual
            )
            best = min(best, errors, key=lambda candidate: candidate.worst)
            if before / 2 < errors.worst < 1e-9:
                break
        return best.x, best.duals


@dataclass(frozen=True)
class _Errors:
    """How far a point is from optimal, against the size of the terms that make up each error."""

    x: Vector
    duals: Vector
    residual: Vector
    reduced: Vector
    primal: float
    primal_size: float
    dual: float
    dual_size: float

    @property
    def worst(self) -> float:
        return max(self.primal, self.dual)

    @classmethod
    def of(cls, program: Program, x: Vector, duals: Vector) -> "_Errors":
        matrix, sizes = program.matrix, abs(program.matrix)
        x = np.clip(x, program.lower, program.upper)
        residual, reduced = program.row_lower - matrix @ x, program.cost - duals @ matrix
        unit = float(np.abs(program.row_lower).max(initial=0)) or 1.0
        may_fall = x - program.lower > 1e-14 * unit
        may_rise = program.upper - x > 1e-14 * unit
        wrong = np.maximum(reduced * may_fall, -reduced * may_rise).clip(min=0)
        primal = np.abs(residual) / (sizes @ np.abs(x) + unit)
        dual = wrong / (np.abs(program.cost) + np.abs(duals) @ sizes + 1e-2)
        return cls(
            x, duals, residual, reduced,
            float(primal.max(initial=0)),
            float(np.abs(residual[primal > PRECISION]).max(initial=0)),
            float(dual.max(initial=0)), float(wrong[dual > PRECISION].max(initial=0)),
        )  # fmt: skip


def _power_of_two(sizes: Vector) -> Vector:
    """Scaling by powers of two rounds nothing."""
    return np.exp2(np.round(np.log2(np.where(sizes > UNDERFLOW, sizes, 1.0))))


def _largest(matrix: Sparse, axis: int) -> Vector:
    if 0 in matrix.shape:
        return np.zeros(matrix.shape[1 - axis])
    return abs(matrix).max(axis=axis).toarray().ravel()


class _Scaled:
    """The program with slacks for its inequalities, and rows, columns and costs near 1."""

    def __init__(self, program: Program) -> None:
        n_rows, n_columns = program.matrix.shape
        self.rows = 1 / _power_of_two(_largest(program.matrix, 1))
        matrix = sparse.diags_array(self.rows) @ program.matrix
        columns = 1 / _power_of_two(_largest(matrix, 0))
        integer = np.flatnonzero(program.integer)
        columns[integer] = 1
        low, high = program.row_lower * self.rows, program.row_upper * self.rows
        ranged = np.flatnonzero(low != high)
        rhs = np.where(np.isfinite(high), high, np.where(np.isfinite(low), low, 0.0))
        slacks = sparse.eye_array(n_rows, format="csc")[:, ranged]
        self.columns = np.concatenate([columns, np.ones(len(ranged))])
        self.cost_unit = float(_power_of_two(np.array(typical_size(program.cost))))
        self.program = Program(
            np.concatenate([program.cost * columns / self.cost_unit, np.zeros(len(ranged))]),
            sparse.hstack([matrix @ sparse.diags_array(columns), slacks], format="csc"),
            rhs,
            rhs,
            np.concatenate([program.lower / columns, (rhs - high)[ranged]]),
            np.concatenate([program.upper / columns, (rhs - low)[ranged]]),
            np.isin(np.arange(n_columns + len(ranged)), integer),
        )


def _without_tiny(matrix: Sparse, smallest: float) -> Sparse:
    matrix = matrix.copy()
    matrix.data[np.abs(matrix.data) < smallest] = 0
    matrix.eliminate_zeros()
    return matrix


def solvers() -> dict[str, str | None]:
    """List the usual LP solvers.

    Returns
    -------
    dict
        Each solver's name with its version, or with None if it is not installed.

    Examples
    --------
    >>> from mdpopt import solvers
    >>> solvers()["highs"] is not None
    True
    """
    import highspy

    from mdpopt.lp.external import USUAL, version_of

    return {"highs": highspy.Highs().version(), **{name: version_of(name) for name in USUAL}}
