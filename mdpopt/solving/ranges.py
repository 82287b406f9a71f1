"""How far a limit's bound can move before its shadow price changes.

The optimum is convex in the bound. So drop the limit, and price it a hair above or below its
shadow price: the optimum then goes to one end of the range.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpopt.core.limits import Constraints
from mdpopt.core.problem import Problem
from mdpopt.decomposition.certified import CertifiedPolicy, row_scales
from mdpopt.errors import EndlessError, SolverError, TooLargeError
from mdpopt.monitor import collect_notices, progress
from mdpopt.numerics.blas import one_blas_thread
from mdpopt.numerics.tolerances import OPTIMAL_GAP
from mdpopt.solving import route
from mdpopt.steps import unrecorded
from mdpopt.unconstrained.optimiser import Optimiser


@dataclass(frozen=True)
class PriceRange:
    """Takes up to two solves, and so is worked out only when it is asked for."""

    problem: Problem
    constraints: Constraints
    found: CertifiedPolicy
    index: int
    bound: float

    def __call__(self) -> tuple[float, float] | None:
        from mdpopt.decomposition.columns import ColumnGeneration  # these load Pyomo
        from mdpopt.lp.solver import Solver

        problem, row = self.problem, self.constraints.rows[self.index]
        progress("Finding how far the shadow prices hold", minor=True)
        oracle = Optimiser(problem, route.unconstrained(problem, "pi"))
        columns = ColumnGeneration(problem, oracle, Solver(None, None))
        columns.occupations += [occupation for _, occupation in self.found.mixed.parts]
        try:
            with collect_notices(), unrecorded(), one_blas_thread():
                low, high = (self._end(columns, side) + row.offset for side in (-1.0, 1.0))
        except (SolverError, TooLargeError):
            return None
        return min(low, self.bound), max(high, self.bound)

    def _end(self, columns: Any, side: float) -> float:
        found, constraints, index = self.found, self.constraints, self.index
        assert found.multipliers is not None
        row, price = constraints.rows[index], float(found.multipliers[index])
        if not price and math.isinf(row.lower if side > 0 else row.upper):
            return side * math.inf
        size = found.mixed.value(found.linear_cost.magnitude()) or 1.0
        hair = abs(price) or size / row_scales(found.mixed.parts[0][1], constraints)[index]
        charge = -price - side * OPTIMAL_GAP * hair
        rest = constraints.only(np.delete(np.arange(len(constraints.rows)), index).tolist())
        own, cost = (
            constraints.extras.matrix[index],
            found.linear_cost.plus(((row.quantity, charge),)),
        )
        rest = replace(rest, extras=replace(rest.extras, cost=rest.extras.cost + charge * own))
        try:
            if (allowed := columns.meet(cost, rest)) is None:
                raise SolverError("The other limits are met only to within rounding.")
            columns.optimise(cost, rest, allowed)  # its last policy gains too little to be used
            best = columns.optimise(cost, rest, allowed)[0]
        except EndlessError:
            return side * math.inf
        return float(best.mixed.average(row.quantity) + own @ best.extras) + 0.0
