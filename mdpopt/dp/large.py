"""The compiled routes for a large sparse table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpopt.core.arrays import Indices, Sparse, Vector
from mdpopt.core.compiling import in_threads
from mdpopt.core.model import ListedChooser
from mdpopt.core.optimum import Values
from mdpopt.dp import kernels
from mdpopt.dp.iterative import ROUNDING, Sweep

THREADED_ENTRIES = 300_000
WIDEST_BAND = 200
LEAK = 1e-16
"""Stands in for discounting under the average criterion; corrections then remove its effect."""


def _run(kernel: Callable[..., Any], matrix: Sparse, *arguments: Any) -> Vector:
    """A row of results per thread."""
    threaded = matrix.nnz >= THREADED_ENTRIES
    return np.array(in_threads(kernel, *arguments) if threaded else [kernel(0, 1, *arguments)])


def _arrays(matrix: Sparse) -> tuple[Indices, Indices, Vector]:
    return matrix.indptr, matrix.indices, matrix.data


def improve(
    chooser: ListedChooser,
    discount: float,
    at: Values,
    incumbent: Indices | None,
    ties: tuple[float, float],
) -> tuple[Indices, Indices, Vector, tuple[float, float, float]]:
    pairs, size = chooser.pairs, len(at.values)
    incumbent = np.zeros(0, np.int64) if incumbent is None else incumbent
    first_best, choices, change = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    found = _run(
        kernels.improve, pairs.successors, pairs.offsets, *_arrays(pairs.successors),
        chooser.pair_costs, discount, at.values, np.zeros(0) if at.fine is None else at.fine,
        0.0 if at.gains is None else at.gains[0], incumbent,
        *ties, ROUNDING, first_best, choices, change,
    )  # fmt: skip
    return choices, first_best, change, (found[:, 0].min(), found[:, 1].max(), found[:, 2].max())


def sweeper(moves: Sparse, costs: Vector, discount: float) -> Sweep:
    def sweep(values: Vector, following: Vector) -> tuple[float, float]:
        found = _run(kernels.sweep, moves, *_arrays(moves), costs, discount, values, following)
        return found[:, 0].min(), found[:, 1].max()

    return sweep


class Band:
    """Direct evaluation of a chain whose moves stay near the diagonal."""

    def __init__(self, moves: Sparse) -> None:
        self.moves, self.size = moves, moves.shape[0]
        self.down, self.up = kernels.bandwidths(moves.indptr, moves.indices, WIDEST_BAND)

    @property
    def bytes(self) -> float:
        narrow = max(self.down, self.up) <= WIDEST_BAND
        return 8.0 * self.size * (self.down + self.up + 1) if narrow else np.inf

    @property
    def cost_in_sweeps(self) -> float:
        work = self.down * self.up / 2 + 4 * (self.down + self.up + 1)
        return work * self.size / self.moves.nnz if np.isfinite(self.bytes) else np.inf

    def values(self, costs: Vector, discount: float) -> Values | None:
        """None where the chain has several gains, or all but."""
        band, arrays = np.empty((self.size, self.down + self.up + 1)), _arrays(self.moves)
        reaches = np.empty(self.size, dtype=np.int32)
        kernels.factorise_band(*arrays, discount, 1 - discount or LEAK, self.down, band, reaches)
        found = kernels.solve_band(band, reaches, self.down, costs)
        if discount < 1:
            return Values(found)
        # A solution is a gain over the leak, plus relative values; the first shows only the gain.
        gain, parts = LEAK * found[0], list[Vector]()
        left = costs - gain
        while len(parts) < 5:
            found = kernels.solve_band(band, reaches, self.down, left)
            more = LEAK * found[0]
            gain, left = gain + more, left - more
            parts.append(found - found[0])
            kernels.add_drift(*arrays, parts[-1], left)
            if len(parts) > 1 and LEAK * np.ptp(found) + abs(more) <= 1e-12 * abs(gain):
                return Values(parts[0], np.full(self.size, gain), np.sum(parts[1:], axis=0))
        return None
