"""The weakly coupled LP: each asset's own flow, with the budgets held only in expectation.

`work` holds, for each block of like assets, year and option, the share of the block's size that
takes the option. A repair that alone exceeds a year's budget is left out.
"""

import os
from pathlib import Path

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.core.arrays import Sparse, Vector
from mdpopt.lp.export import write_model
from mdpopt.lp.program import linear, non_negative_variables, rows
from mdpopt.maintenance.fleet.blocks import Blocks
from mdpopt.monitor import checkpoint, require_memory

BYTES_PER_COLUMN = 6_000


def n_columns(blocks: Blocks) -> int:
    offsets = blocks.problem.model.catalogue.offsets
    return int(blocks.problem.years * (offsets[blocks.highs] - offsets[blocks.lows]).sum())


def row_bounds(budgets: Vector, cuts: int) -> Vector:
    """By year: the budget, and then its cuts."""
    return np.column_stack([budgets, np.ones((len(budgets), cuts))])


class FleetLP:
    """What `build_lp` returns for a fleet. `model` is a plain Pyomo model."""

    def __init__(self, blocks: Blocks, cuts: int = 0) -> None:
        require_memory(
            BYTES_PER_COLUMN * n_columns(blocks),
            f"The LP of {blocks.count:,} unlike assets",
            "Round their weights, or raise --max-memory.",
        )
        self._blocks, self._cuts = blocks, cuts
        costs, flows, supplies, uses = zip(*map(self._block, range(blocks.count)), strict=True)
        model = self.model = pyo.ConcreteModel(name="fleet")
        model.work = non_negative_variables(sum(map(len, costs)))
        columns, supply = list(model.work.values()), np.concatenate(supplies)
        model.stock_balance = rows(sparse.block_diag(flows), columns, supply, supply)
        bounds = row_bounds(
            np.broadcast_to(blocks.problem.model.budget, blocks.problem.years), cuts
        ).ravel()
        model.budget = rows(sparse.hstack(uses), columns, bounds - np.inf, bounds)
        model.objective = pyo.Objective(expr=linear(np.concatenate(costs), columns))

    def _block(self, block: int) -> tuple[Vector, Sparse, Vector, Sparse]:
        checkpoint()
        blocks, problem = self._blocks, self._blocks.problem
        catalogue, years, size = problem.model.catalogue, problem.years, blocks.sizes[block]
        states = np.arange(blocks.lows[block], blocks.highs[block])
        options = np.arange(catalogue.offsets[states[0]], catalogue.offsets[states[-1] + 1])
        supply, final = (
            each[blocks.bases[block] + states] for each in (blocks.supply, blocks.final)
        )
        bills, targets = catalogue.bills(options, size), catalogue.targets[options]
        moves, allowed = (
            catalogue.moves[targets][:, states],
            (bills <= problem.budgets[:, None]).ravel(),
        )
        yearly = bills / size + blocks.weights[block] * catalogue.condition_costs[targets]
        costs = np.outer(problem.criterion.weights, yearly)
        costs[-1] += problem.criterion.factor**years * (moves @ final)
        taken = sparse.csr_array(catalogue.states[options] == states[:, None], dtype=float)
        each, before = sparse.eye_array(years), sparse.eye_array(years, k=-1)
        flow = sparse.csc_array(
            sparse.kron(each, taken, "csc") - sparse.kron(before, moves.T, "csc")
        )
        shares, cuts = (
            bills / np.maximum(problem.budgets, 1e-200)[:, None, None],
            np.arange(1, self._cuts + 1)[:, None],
        )
        counted = (np.ceil((cuts + 1) * shares.clip(max=2) - 1e-9) - 1).clip(min=0) / cuts
        uses = sparse.block_diag([sparse.coo_array(np.vstack([bills, x])) for x in counted], "csc")
        total, start = supply.sum(), np.kron(np.eye(1, years)[0], supply / supply.sum())
        return (
            total * costs.ravel()[allowed],
            flow[:, allowed],
            start,
            total / size * uses[:, allowed],
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        write_model(self.model, Path(path), {})
