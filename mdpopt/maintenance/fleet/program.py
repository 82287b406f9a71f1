"""A fleet's weakly coupled LP, in which the budgets hold only in expectation.

A block is a set of like assets, counted by size. A repair that alone exceeds a year's budget is
left out.
"""

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.lp.program import linear, rows
from mdpopt.lp.weakly_coupled import BYTES_PER_COLUMN, Flow, WeaklyCoupledLP, flow_of
from mdpopt.maintenance.fleet.blocks import Blocks
from mdpopt.monitor import checkpoint, require_memory
from mdpopt.numerics.arrays import Sparse, Vector
from mdpopt.numerics.tolerances import CLOSE


def n_columns(blocks: Blocks) -> int:
    offsets = blocks.problem.model.catalogue.offsets
    return int(blocks.problem.years * (offsets[blocks.highs] - offsets[blocks.lows]).sum())


def row_bounds(budgets: Vector, cuts: int) -> Vector:
    """By year: the budget, and then its cuts."""
    return np.column_stack([budgets, np.ones((len(budgets), cuts))])


class FleetLP(WeaklyCoupledLP):
    def __init__(self, blocks: Blocks, cuts: int = 0) -> None:
        need = BYTES_PER_COLUMN * n_columns(blocks)
        what = f"The LP of {blocks.count:,} unlike assets"
        require_memory(need, what, "Round their weights, or raise --max-memory.")
        self._blocks, self._cuts = blocks, cuts
        costs, flows, uses = zip(*map(self._block, range(blocks.count)), strict=True)
        super().__init__("fleet", flows)
        model, columns = self.model, self.columns
        bounds = row_bounds(
            np.broadcast_to(blocks.problem.model.budget, blocks.problem.years), cuts
        ).ravel()
        model.budget = rows(sparse.hstack(uses), columns, bounds - np.inf, bounds)
        model.objective = pyo.Objective(expr=linear(np.concatenate(costs), columns))

    def _block(self, block: int) -> tuple[Vector, Flow, Sparse]:
        checkpoint()
        blocks, problem = self._blocks, self._blocks.problem
        catalogue, years, size = problem.model.catalogue, problem.years, blocks.sizes[block]
        states = np.arange(blocks.lows[block], blocks.highs[block])
        options = np.arange(catalogue.offsets[states[0]], catalogue.offsets[states[-1] + 1])
        supply, final = (
            each[blocks.bases[block] + states] for each in (blocks.supply, blocks.final)
        )
        bills, targets = catalogue.bills(options, size), catalogue.targets[options]
        moves = catalogue.moves[targets][:, states]
        allowed = (bills <= problem.budgets[:, None]).ravel()
        yearly = bills / size + blocks.weights[block] * catalogue.condition_costs[targets]
        costs = np.outer(problem.criterion.weights, yearly)
        costs[-1] += problem.criterion.factor**years * (moves @ final)
        total = supply.sum()
        flow, start = flow_of(catalogue.states[options] - states[0], moves, supply / total, years)
        shares = bills / np.maximum(problem.budgets, 1e-200)[:, None, None]
        cuts = np.arange(1, self._cuts + 1)[:, None]
        counted = (np.ceil((cuts + 1) * shares.clip(max=2) - CLOSE) - 1).clip(min=0) / cuts
        uses = sparse.block_diag([sparse.coo_array(np.vstack([bills, x])) for x in counted], "csc")
        balance = flow[:, allowed], start
        return total * costs.ravel()[allowed], balance, total / size * uses[:, allowed]
