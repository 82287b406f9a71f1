"""Array types, and operations on arrays that are cut into consecutive segments."""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdpopt.errors import ModelError

Vector = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Sparse = Any
"""A `scipy.sparse` array."""
LARGEST_METRIC = 1e100
"""So that a cost can be squared."""
COMPILED_STATES = 400
"""Up to here, loading the compiler would cost more than it saves."""
EPSILON = 2.0**-52
"""Twice the relative error of one rounded operation."""


def worth_compiling(n_states: int) -> bool:
    return n_states > COMPILED_STATES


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


def weighted_bounds(weights: Vector, values: Vector) -> tuple[float, float]:
    """Bounds on the mean of the values, under weights that sum to one but for rounding."""
    least, most = values.min(), values.max()
    if not (np.isfinite(least) and np.isfinite(most)):
        weights, values = weights[weights > 0], values[weights > 0]
    mean = float(weights @ values)
    size = abs(mean) if least >= 0 or most <= 0 else float(weights @ np.abs(values))
    if not math.isfinite(size):
        return -math.inf, math.inf
    error = (len(weights) + 2) * EPSILON * size
    return mean - error, mean + error


def rounded_down(number: Fraction) -> float:
    if abs(number) > 1e308:
        return 1e308 if number > 0 else -math.inf
    near = float(number)
    return near if near <= number else math.nextafter(near, -math.inf)


def rounded_up(number: Fraction) -> float:
    return -rounded_down(-number)


def typical_size(values: Vector) -> float:
    """A magnitude that a few huge penalties do not sway: the median of the non-zero sizes."""
    sizes = np.abs(values[:: max(1, len(values) // 999) | 1])
    if not sizes.any():
        sizes = np.abs(values)
    sizes = np.sort(sizes[(sizes > 0) & np.isfinite(sizes)])
    return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 1.0


def finite_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def non_negative(value: object, name: str) -> float:
    number = finite_number(value, name)
    if number < 0:
        raise ModelError(f"{name} must not be negative, and is {value}.")
    return number


def whole_number(value: object, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ModelError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise ModelError(f"{name} must be from {least:,} to {most:,}, not {int(value):,}.")
    return int(value)


def _filled(values: Any, fill: float) -> Any:
    """NumPy's conversions would drop a mask, and use whatever lies under it."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), fill, values.data)
    if isinstance(values, list | tuple) and not set(map(type, values)) <= {int, float}:
        return [_filled(each, fill) for each in values]
    return values


def float_array(values: Any, name: str, masked: float = math.nan) -> Vector:
    """A copy, so that a model does not change when the caller's array does."""
    try:
        values = _filled(values, masked)
        if np.iscomplexobj(values):
            raise ValueError
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        if hasattr(values, "iloc") and (gaps := np.argwhere(np.array(values.isna()))).size:
            labels = (index[i] for index, i in zip(values.axes, gaps[0], strict=True))
            raise ModelError(f"{name} has no value at {', '.join(map(repr, labels))}.") from None
        raise ModelError(f"{name} must be a rectangular array of real numbers.") from None


def checked_weights(weights: Vector) -> Vector:
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.sum() > 0):
        raise ModelError("The weights in start must be finite, not negative, and not all zero.")
    return weights


def start_weights(start: Mapping[Any, object]) -> Vector:
    weights = [finite_number(w, f"The start weight of {state!r}") for state, w in start.items()]
    return checked_weights(np.array(weights))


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
