"""Calls of the compiled loops over rows. Import this late, as it loads Numba."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.chains import kernels
from mdpopt.graphs import graph_kernels
from mdpopt.numerics.arrays import Indices, Sparse, Vector, csr_parts
from mdpopt.numerics.compiling import THREADED_ENTRIES, in_threads

CACHED_STATES = 10_000
NO_ROWS = np.zeros(0, np.int64)
UNIFORMS = np.random.default_rng(0).random(1_000)


def _run(kernel: Callable[..., Any], entries: int, *arguments: Any) -> list[Any]:
    """Run a kernel over the rows, in threads if there are many, and list what each returns."""
    if entries >= THREADED_ENTRIES:
        return in_threads(kernel, *arguments)
    return [kernel(0, 1, *arguments)]


def _extremes(found: list[tuple[float, float]]) -> tuple[float, float]:
    least, most = zip(*found, strict=True)
    return min(least), max(most)


def chosen_rows(matrix: Sparse, rows: Indices) -> Sparse:
    """As `matrix[rows]`, for distinct rows."""
    arrays = csr_parts(matrix)
    starts = kernels.row_starts(arrays[0], rows)
    entries = int(starts[-1])
    targets, chances = np.empty(entries, arrays[1].dtype), np.empty(entries)
    _run(kernels.copy_rows, entries, *arrays, rows, starts, targets, chances)
    return sparse.csr_array((chances, targets, starts), (len(rows), matrix.shape[1]))


def residuals(offsets: Indices, moves: Sparse, terms: tuple[object, ...]) -> tuple[Vector, Vector]:
    found, allowances = np.empty(moves.shape[0]), np.empty(moves.shape[0])
    outputs = (NO_ROWS, NO_ROWS, NO_ROWS, found, allowances)
    _run(kernels.scan, moves.nnz, offsets, *csr_parts(moves), *terms, *outputs)
    return found, allowances


def step(
    offsets: Indices, moves: Sparse, terms: tuple[object, ...], policy: Indices | None
) -> tuple[Indices, float, float, Vector | None, Indices | None]:
    size = len(offsets) - 1
    outputs = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    inputs = (offsets, *csr_parts(moves), *terms, NO_ROWS if policy is None else policy)
    least, most = _extremes(_run(kernels.scan, moves.nnz, *inputs, *outputs, None))
    actions, first_best, change = outputs
    if policy is None:
        return actions, least, most, change, None
    return actions, least, most, None, first_best


def components(
    offsets: Indices, moves: Sparse, loads: Indices = NO_ROWS, most: tuple[int, int] = (0, 0)
) -> tuple[Indices, Indices] | None:
    """The states by strongly connected component, sinks first, and where each component begins."""
    size, (starts, targets, _) = len(offsets) - 1, csr_parts(moves)
    spans, marks = starts[offsets], np.full(size, graph_kernels.NEW, np.int32)
    order, bounds, stack = (np.empty(x, np.int32) for x in (size, size + 1, (size, 4)))
    count = graph_kernels.search(
        np.arange(size, dtype=np.int32), spans, spans[1:], targets, marks,
        loads.astype(np.int32, copy=False), most, order, bounds, stack,
    )  # fmt: skip
    if count < 0:
        return None
    # Sweeps then read memory in order, and against the order in which states are often found.
    for large in np.flatnonzero(np.diff(bounds[: count + 1]) > CACHED_STATES).tolist():
        span = slice(*bounds[large : large + 2])
        order[span] = np.sort(order[span])[::-1]
    return order, bounds[: count + 1]  # type: ignore[return-value]


def commonest(moves: Sparse, state: int, steps: int = 0) -> int:
    """A guess at the state that is visited most in the long run, from one path.

    It is `state` itself if that comes near, as one anchor for many chains saves work.
    """
    uniforms = np.random.default_rng(0).random(steps) if steps > len(UNIFORMS) else UNIFORMS
    path = kernels.walk(*csr_parts(moves), state, uniforms)[len(uniforms) // 2 :]
    visits = np.bincount(path - path.min())
    is_common = 10 * np.count_nonzero(path == state) >= visits.max()
    return state if is_common else int(path.min() + visits.argmax())


def sweep(
    moves: Sparse, costs: Vector, discount: float, values: Vector, following: Vector
) -> tuple[float, float]:
    arguments = (*csr_parts(moves), costs, discount, values, following)
    return _extremes(_run(kernels.sweep, moves.nnz, *arguments))
