"""The compiled routes for a large sparse table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import Indices, Sparse, Vector
from mdpopt.core.compiling import in_threads
from mdpopt.core.model import ListedChooser
from mdpopt.core.optimum import Values
from mdpopt.dp import kernels
from mdpopt.dp.band import WIDEST_BAND, Band
from mdpopt.dp.iterative import ROUNDING, Sweep

THREADED_ENTRIES = 300_000
LEAK = 1e-16
"""Stands in for discounting under the average criterion; corrections then remove its effect."""


def _run(kernel: Callable[..., Any], entries: int, *arguments: Any) -> list[Any]:
    """A result per thread."""
    if entries >= THREADED_ENTRIES:
        return in_threads(kernel, *arguments)
    return [kernel(0, 1, *arguments)]


def _arrays(matrix: Sparse) -> tuple[Indices, Indices, Vector]:
    return matrix.indptr, matrix.indices, matrix.data


def chosen_rows(matrix: Sparse, rows: Indices) -> Sparse:
    """As `matrix[rows]`, for distinct rows."""
    starts = kernels.row_starts(matrix.indptr, rows)
    entries = int(starts[-1])
    targets, chances = np.empty(entries, matrix.indices.dtype), np.empty(entries)
    _run(kernels.copy_rows, entries, *_arrays(matrix), rows, starts, targets, chances)
    return sparse.csr_array((chances, targets, starts), (len(rows), matrix.shape[1]))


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
        kernels.improve, pairs.successors.nnz, pairs.offsets, *_arrays(pairs.successors),
        chooser.pair_costs, discount, at.values, np.zeros(0) if at.fine is None else at.fine,
        0.0 if at.gains is None else at.gains[0], incumbent,
        *ties, ROUNDING, first_best, choices, change,
    )  # fmt: skip
    least, most, kept_loss = zip(*found, strict=True)
    return choices, first_best, change, (min(least), max(most), max(kept_loss))


def sweeper(moves: Sparse, costs: Vector, discount: float) -> Sweep:
    def sweep(values: Vector, following: Vector) -> tuple[float, float]:
        found = _run(kernels.sweep, moves.nnz, *_arrays(moves), costs, discount, values, following)
        least, most = zip(*found, strict=True)
        return min(least), max(most)

    return sweep


class CompiledBand(Band):
    def _widths(self) -> tuple[int, int]:
        return kernels.bandwidths(self.moves.indptr, self.moves.indices, WIDEST_BAND)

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
