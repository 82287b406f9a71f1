"""The weakly coupled LP: each block's own flow over a horizon, and rows that link the blocks.

`work` holds, for each block, period and action, the share of the block that takes the action.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.errors import UNCHECKED_LP, ModelError
from mdpopt.lp.export import write_model
from mdpopt.lp.program import non_negative_variables, rows
from mdpopt.numerics.arrays import Indices, Sparse, Vector

BYTES_PER_COLUMN = 6_000
Flow = tuple[Sparse, Vector]


def flow_of(origins: Indices, moves: Any, start: Vector, periods: int) -> Flow:
    """What acts in a state is what moved into it from the period before, or `start` at first."""
    taken = sparse.csr_array(origins == np.arange(len(start))[:, None], dtype=float)
    each, before = sparse.eye_array(periods), sparse.eye_array(periods, k=-1)
    rows = sparse.kron(each, taken, "csc") - sparse.kron(before, sparse.csr_array(moves).T, "csc")
    return sparse.csc_array(rows), np.kron(np.eye(1, periods)[0], start)


class WeaklyCoupledLP:
    """What `build_lp` returns for a fleet or a portfolio. `model` is a plain Pyomo model."""

    def __init__(self, name: str, flows: Sequence[Flow]) -> None:
        matrices, supplies = zip(*flows, strict=True)
        matrix, supply = sparse.block_diag(matrices), np.concatenate(supplies)
        model = self.model = pyo.ConcreteModel(name=name)
        model.work = non_negative_variables(matrix.shape[1])
        self.columns = list(model.work.values())
        model.stock_balance = rows(matrix, self.columns, supply, supply)

    def write(self, path: str | os.PathLike[str]) -> None:
        write_model(self.model, Path(path), {})

    def solve(self, *arguments: object, **settings: object) -> NoReturn:
        raise ModelError(f"This LP has only `model` and `write`. {UNCHECKED_LP}")

    metric = occupancy = solve
