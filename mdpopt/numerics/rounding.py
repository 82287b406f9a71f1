"""Bounds that allow for rounding."""

import math
from fractions import Fraction

import numpy as np

from mdpopt.numerics.arrays import Vector

EPSILON = 2.0**-52
"""Twice the relative error of one rounded operation."""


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
