"""Array types, and operations on arrays that are cut into consecutive segments."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Sparse = Any
"""A `scipy.sparse` array."""
COMPILED_STATES = 10_000
"""A smaller model never waits for the compiler, which takes seconds on first use."""


def worth_compiling(n_states: int) -> bool:
    return n_states >= COMPILED_STATES


@lru_cache(maxsize=2)
def first_integers(count: int) -> Indices:
    """A shared, read-only `arange`, so that a policy's list of states costs nothing."""
    integers = np.arange(count)
    integers.flags.writeable = False
    return integers


def offsets_of(counts: NDArray[np.integer] | Mask) -> Indices:
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    counts.cumsum(out=offsets[1:])
    return offsets


def owners(offsets: NDArray[np.integer]) -> Indices:
    """The segment of each element."""
    return np.arange(len(offsets) - 1).repeat(offsets[1:] - offsets[:-1])


def branches(counts: NDArray[np.integer]) -> tuple[Indices, Indices]:
    """With `counts[i]` children for each i: every child's parent, and its place from 0."""
    offsets = offsets_of(counts)
    parents = owners(offsets)
    return parents, np.arange(len(parents)) - offsets[parents]


def one_hot(columns: Indices, width: int) -> Sparse:
    """A row for each entry, with a one in that column."""
    from scipy import sparse

    entries = (np.ones(len(columns)), columns, np.arange(len(columns) + 1))
    return sparse.csr_array(entries, shape=(len(columns), width))


def spans(offsets: NDArray[np.integer], segments: Indices) -> Indices:
    """The elements of some segments."""
    counts = offsets[segments + 1] - offsets[segments]
    before = offsets_of(counts)
    return (offsets[segments] - before[:-1]).repeat(counts) + np.arange(before[-1])


def extended(by_period: Any, count: int) -> Any:
    """For so many periods, with the last entry standing for all later ones."""
    listed = np.atleast_1d(by_period)
    return listed[np.arange(count).clip(max=len(listed) - 1)]


def first_of_each(groups: Indices, keys: NDArray[Any] | None = None) -> Indices:
    """For each group from 0 up, its first member with the least key. Group -1 is left out."""
    if keys is not None and not groups.any():
        return np.array([keys.argmin()])
    members = np.flatnonzero(groups >= 0)
    if keys is not None:
        members = members[np.argsort(keys[members], kind="stable")]
    return members[np.unique(groups[members], return_index=True)[1]]


def segment_argmin(values: Vector, offsets: Indices) -> tuple[Vector, Indices]:
    """The least value of each non-empty segment, and where it first stands."""
    least = np.minimum.reduceat(values, offsets[:-1])
    (hits,) = (values <= least.repeat(offsets[1:] - offsets[:-1])).nonzero()
    return least, hits[hits.searchsorted(offsets[:-1])]


def sum_by(groups: NDArray[np.integer], values: Vector, size: int) -> Vector:
    return np.bincount(groups, weights=values, minlength=size).astype(float, copy=False)


def expected(weights: Vector, values: Vector) -> float:
    """A value with no weight does not count, even if it is infinite."""
    if np.isfinite(values).all():
        return float(weights @ values)
    with np.errstate(invalid="ignore"):
        return float(weights[weights > 0] @ values[weights > 0])


def typical_size(values: Vector) -> float:
    """A magnitude that a few huge penalties do not sway: the median of the non-zero sizes."""
    sizes = np.abs(values[:: max(1, len(values) // 999) | 1])
    if not sizes.any():
        sizes = np.abs(values)
    sizes = np.sort(sizes[(sizes > 0) & np.isfinite(sizes)])
    return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 1.0


def count_text(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"


def csr_parts(matrix: Sparse) -> tuple[Any, Any, Vector]:
    """In one type of index where it fits, as each other type means compiling again."""
    matrix = compact(matrix)
    return matrix.indptr, matrix.indices, matrix.data


def compact(matrix: Sparse) -> Sparse:
    """With 32-bit indices where they fit, which speeds every product."""
    if max(*matrix.shape, matrix.nnz) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix
