"""The lower bound: prices from the weakly coupled LP, and backward induction at those prices.

A cut says what a budget implies on every path. Count each bill by the whole (k + 1)ths of the
budget that it exceeds; the counts of a year then sum to at most k.
"""

from dataclasses import dataclass

import numpy as np

from mdpopt.decomposition.blocks import coordinating_prices
from mdpopt.errors import SolverError
from mdpopt.lp.solver import Solver
from mdpopt.maintenance.fleet.blocks import Blocks
from mdpopt.maintenance.fleet.program import FleetLP, n_columns, row_bounds
from mdpopt.monitor import notice, out_of_time, progress
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.tolerances import CLOSE, OPTIMAL_GAP
from mdpopt.solving import route
from mdpopt.steps import first_answer

GROUPS = 24


@dataclass(frozen=True)
class Bound:
    prices: Vector
    """By year, in that year's money: of a unit of budget, and then of each cut."""
    lower: float
    method: str

    outcome = "Gave the prices, and the lower bound at those prices."


def lower_bound(blocks: Blocks, solver: Solver, cuts: int = 0) -> Bound:
    return first_answer(route.block_prices(n_columns(blocks)), _Prices(blocks, solver, cuts))


class _Prices:
    def __init__(self, blocks: Blocks, solver: Solver, cuts: int) -> None:
        self.blocks, self.solver, self.cuts = blocks, solver, cuts
        self.bounds = row_bounds(blocks.problem.budgets, cuts)
        present = self.present = blocks.problem.criterion.weights[:, None]
        self.current = np.divide(1, present, out=np.zeros_like(present), where=present > 1e-200)

    def weakly_coupled_lp(self) -> Bound | str:
        progress("Bounding the cost", "by an LP")
        lp, solver = FleetLP(self.blocks, self.cuts).model, self.solver
        if (solved := solver.solve_model(lp)).status != "optimal":
            if "limit" in solved.status and not out_of_time():
                raise solver.failure(solved.status)
            return f"Left: the solver's status was {solved.status}."
        prices = self.current * np.maximum(-solved.duals(lp.budget), 0).reshape(self.bounds.shape)
        (lower, total), claimed = self._at(prices), solved.objective
        if abs(claimed - lower) > OPTIMAL_GAP * max(total, CLOSE * self.blocks.supply.sum()):
            text = f"{solver.name} gives {claimed:.10g}, and backward induction {lower:.10g}"
            if claimed < lower:
                raise SolverError(f"The answer failed the check: {text}. Try another solver.")
            notice(f"The bound is not the LP's best: {text}.")
        return Bound(prices, lower, "lp")

    def price_decomposition(self) -> Bound:
        prices = _by_columns(self.blocks, self.solver, self.bounds, self.current)
        return Bound(prices, self._at(prices)[0], "decomposition")

    def _at(self, prices: Vector) -> tuple[float, float]:
        """The Lagrangian bound, and the priced cost that it comes from."""
        total = float(self.blocks.priced(prices, np.arange(self.blocks.count) // 512)[0].sum())
        credit = float((self.present * prices * self.bounds).sum())
        return max(total - credit - self.blocks.rounding * (total + credit), 0.0), total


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
