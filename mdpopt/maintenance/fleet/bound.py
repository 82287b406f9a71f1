"""The lower bound: prices from the weakly coupled LP, and backward induction at those prices.

A cut says what a budget implies on every path. Count each bill by the whole (k + 1)ths of the
budget that it exceeds; the counts of a year then sum to at most k.
"""

from dataclasses import dataclass

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.decomposition.blocks import coordinating_prices
from mdpopt.errors import SolverError
from mdpopt.lp.solver import Solver
from mdpopt.maintenance.fleet.blocks import Blocks
from mdpopt.maintenance.fleet.program import FleetLP, n_columns, row_bounds
from mdpopt.monitor import notice, out_of_time, progress

WHOLE_LP_COLUMNS = 12_000
GROUPS = 24


@dataclass(frozen=True)
class Bound:
    prices: Vector
    """By year, in that year's money: of a unit of budget, and then of each cut."""
    lower: float
    method: str


def lower_bound(blocks: Blocks, solver: Solver, cuts: int = 0) -> Bound:
    problem = blocks.problem
    bounds, present = row_bounds(problem.budgets, cuts), problem.criterion.weights[:, None]
    current = np.divide(1, present, out=np.zeros_like(present), where=present > 1e-200)
    claimed, method = None, "decomposition"
    if n_columns(blocks) <= WHOLE_LP_COLUMNS:
        progress("Bounding the cost", "by an LP")
        lp = FleetLP(blocks, cuts).model
        if (solved := solver.solve_model(lp)).status == "optimal":
            prices = current * np.maximum(-solved.duals(lp.budget), 0).reshape(bounds.shape)
            claimed, method = solved.objective, "lp"
        elif "limit" in solved.status and not out_of_time():
            raise solver.failure(solved.status)
    if claimed is None:
        prices = _by_columns(blocks, solver, bounds, current)
    total = float(blocks.priced(prices, np.arange(blocks.count) // 512)[0].sum())
    credit = float((present * prices * bounds).sum())
    lower = max(total - credit - blocks.rounding * (total + credit), 0.0)
    if claimed is not None and abs(claimed - lower) > 1e-6 * max(total, 1e-9 * blocks.supply.sum()):
        text = f"{solver.name} gives {claimed:.10g}, and backward induction {lower:.10g}"
        if claimed < lower:
            raise SolverError(f"The answer failed the check: {text}. Try another solver.")
        notice(f"The bound is not the LP's best: {text}.")
    return Bound(prices, lower, method)


def _by_columns(blocks: Blocks, solver: Solver, bounds: Vector, current: Vector) -> Vector:
    # Blocks are in order of weight, and those that answer a price alike converge best together.
    groups = np.arange(blocks.count) * min(GROUPS, blocks.count) // blocks.count
    units = np.where(bounds > 0, bounds, 1.0)

    def priced(multipliers: Vector) -> tuple[Vector, Vector]:
        totals, uses = blocks.priced(current * multipliers.reshape(units.shape) / units, groups)
        shares = (uses / units).reshape(len(totals), -1)
        return totals - shares @ multipliers, shares

    idle = blocks.priced(np.full((len(bounds), 1), np.inf), groups)[0]
    return (
        current * coordinating_prices(priced, idle, units.size, solver).reshape(units.shape) / units
    )
