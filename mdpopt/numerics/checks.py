"""Check the numbers that a user gives, and name the one that is wrong."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import Vector

LARGEST_METRIC = 1e100
"""So that a cost can be squared."""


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


def number_from(function: Callable[..., Any], arguments: tuple[Any, ...], place: str) -> float:
    """What a user's function gives, where True is 1."""
    checkpoint()
    try:
        value = np.asarray(function(*arguments))[()]
    except Exception as error:
        called, cause = ", ".join(map(repr, arguments)), f"{type(error).__name__}: {error}"
        raise ModelError(f"{place}: for {called:.200}, your function raised {cause}") from error
    if isinstance(value, np.bool_ | np.integer | np.floating) and abs(value) <= LARGEST_METRIC:
        return float(value)
    return finite_number(value, f"{place}: for {', '.join(map(repr, arguments)):.200}, the answer")
