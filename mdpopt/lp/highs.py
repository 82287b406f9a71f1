"""HiGHS, through highspy.

Pyomo's own adapter ignores HiGHS's return codes, so a rejected row or option
would pass unnoticed there. Here every code is read, on a fresh solver each time.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from mdpopt.errors import ModelError, PrecisionError
from mdpopt.lp.program import STALLED, Program, Solution
from mdpopt.monitor import seconds_left
from mdpopt.numerics.arrays import Indices, Vector, typical_size

INTERIOR_POINT_ROWS = 600
"""From this size on, the simplex method is much slower on flow LPs."""

_STATUS = {
    highspy.HighsModelStatus.kOptimal: "optimal",
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kUnbounded: "unbounded",
    highspy.HighsModelStatus.kUnboundedOrInfeasible: "infeasible",
}
_DEFAULTS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 1e-8,
    "mip_abs_gap": 0.0,
}
# The LP arrives scaled. HiGHS's own scaling and presolve, misled by tiny entries, slow it fourfold.
_SIMPLEX = {"solver": "simplex", "presolve": "off", "simplex_scale_strategy": 0}
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {"presolve": "on", "solver": "simplex", "simplex_strategy": 4, "simplex_scale_strategy": 2},
    {"solver": "ipm", "primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7},
)


class Highs:
    smallest_entry = 2e-12
    attempts = len(_RETRIES)

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = dict(options)
        self._configured(self.options)
        if "threads" in self.options:
            highspy.Highs.resetGlobalScheduler(True)  # the first solve fixed the count

    @staticmethod
    def _configured(options: Mapping[str, Any]) -> Any:
        highs = highspy.Highs()
        for key, value in (_DEFAULTS | dict(options)).items():
            text = str(value).lower() if isinstance(value, bool) else str(value)
            if highs.setOptionValue(key, text) != highspy.HighsStatus.kOk:
                raise ModelError(f"HiGHS has no option {key!r} that takes the value {value!r}.")
        return highs

    def load(self, program: Program, settings: Mapping[str, Any]) -> Any:
        highs = self._configured({**settings, **self.options})
        matrix = sparse.csc_array(program.matrix)
        kinds = np.zeros(matrix.shape[1], dtype=np.int32)
        kinds[np.flatnonzero(program.integer)] = 1
        status = highs.passModel(
            matrix.shape[1], matrix.shape[0], matrix.nnz, highspy.MatrixFormat.kColwise,
            highspy.ObjSense.kMinimize, 0.0, program.cost, program.lower, program.upper,
            program.row_lower, program.row_upper, matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32), matrix.data, kinds,
        )  # fmt: skip
        if status == highspy.HighsStatus.kError:
            raise PrecisionError(
                "HiGHS rejected the LP: a coefficient or bound is out of its range."
            )
        return highs

    def solve(self, program: Program, attempt: int = 0, basis: Any = None) -> Solution:
        whole = bool(program.integer.any())
        settings: dict[str, Any] = {"time_limit": min(max(seconds_left(), 1e-3), 1e30)}
        if not whole:
            large = program.matrix.shape[0] >= INTERIOR_POINT_ROWS and basis is None
            settings |= {"solver": "ipm"} if large else _SIMPLEX
            settings |= _RETRIES[attempt]
            steps = 1000 + sum(program.matrix.shape) * (20 if basis is None else 1)
            settings |= {
                "simplex_iteration_limit": min(steps, 2**31 - 1),
                "ipm_iteration_limit": 500,
            }
        highs = self.load(program, settings)
        if basis is not None and not attempt:
            highs.setBasis(basis)
        highs.run()
        code = highs.getModelStatus()
        status = _STATUS.get(code) or highs.modelStatusToString(code).lower()
        own_limit = not any("iteration_limit" in key for key in self.options)
        if code == highspy.HighsModelStatus.kIterationLimit and own_limit:
            status = STALLED
        found, info = highs.getSolution(), highs.getInfo()
        if whole:
            feasible = info.primal_solution_status == 2
            x = np.array(found.col_value) if feasible else None
            return Solution(status, x, bound=info.mip_dual_bound)
        if status != "optimal":
            return Solution(status)
        basis = highs.getBasis()
        values, duals = np.array(found.col_value), np.array(found.row_dual)
        return Solution(status, values, duals, basis=basis if basis.valid else None)


class Resolver:
    """Solves one LP many times, with other right sides for some of its equalities.

    Every solve starts from the first one's basis, so an answer does not depend on those before it.
    """

    def __init__(self, program: Program, rows: Indices) -> None:
        cost = program.cost / typical_size(program.cost)
        settings = {**_SIMPLEX, "simplex_dual_edge_weight_strategy": 1}
        self._highs, self._rows = Highs({}).load(replace(program, cost=cost), settings), rows
        self._highs.run()
        self._basis, self._size = self._highs.getBasis(), len(cost)

    def solve(self, sides: Vector) -> Vector:
        """The solution, or zeros if there is none."""
        highs = self._highs
        highs.clearSolver()
        for row, side in zip(self._rows.tolist(), sides.tolist(), strict=True):
            highs.changeRowBounds(row, side, side)
        if self._basis.valid:
            highs.setBasis(self._basis)
        highs.run()
        is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return np.array(highs.getSolution().col_value) if is_solved else np.zeros(self._size)
