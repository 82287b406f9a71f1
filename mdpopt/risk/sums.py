"""The sums that a policy has to remember: their grid, and the range in which they matter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.tolerances import SUM_ROUNDING

FINEST = 10**9
"""Values with no common step of this share of the least count as having none."""


@dataclass(frozen=True)
class Sum:
    """A metric's sum so far, counted in whole steps, which are called its level."""

    metric: str
    step: Fraction
    side: float = 0.0
    """1 if each period's figure is rounded up to the grid, -1 if down, and 0 if it is on it."""
    low: float = -math.inf
    high: float = math.inf
    """Sums that are sure to stay below `low` merge into one level, and so do those above `high`."""

    def levels(self, values: Vector) -> Vector:
        ratios = values / float(self.step)
        rounded = self.side * np.ceil(self.side * ratios)
        return np.where(is_whole(ratios) | (not self.side), np.rint(ratios), rounded) + 0.0

    def amounts(self, levels: Any) -> Any:
        return levels * float(self.step.numerator) / float(self.step.denominator)


def is_whole(ratios: Vector, within: float = SUM_ROUNDING) -> Any:
    return np.abs(ratios - np.rint(ratios)) <= within * np.abs(ratios)


def as_fraction(number: float) -> Fraction:
    """The one that was probably meant: 1/10 for 0.1, and 1/3 for its nearest double."""
    simple = Fraction(number).limit_denominator(10**6)
    return simple if math.isclose(simple, number, rel_tol=1e-14) else Fraction(f"{number:.15g}")


def common_step(values: Vector) -> Fraction:
    """The largest of which all are multiples. If there is none, one that keeps 13 digits."""
    sizes = np.unique(np.abs(values[values != 0]))
    step = least = as_fraction(sizes[0]) if len(sizes) else Fraction(1)
    while least <= FINEST * step:
        ratios = sizes / float(step)
        if not len(odd := ratios[~is_whole(ratios, 2e-14)]):
            return step
        step /= max(Fraction(odd[0]).limit_denominator(10**6).denominator, 2)
    return Fraction(10) ** (math.floor(math.log10(least)) - 13)


def distinct_rows(rows: Vector) -> tuple[Vector, Indices]:
    """As `np.unique` by rows, which is several times slower, with each row's place."""
    order = np.lexsort(rows.T[::-1])
    rising, places = rows[order], np.empty(len(rows), dtype=np.int64)
    is_new = np.append(True, (rising[1:] != rising[:-1]).any(axis=1))[: len(rows)]
    places[order] = np.cumsum(is_new) - 1
    return rising[is_new], places


def nearest_rows(known: Vector, asked: Vector) -> Indices:
    """Among distinct sorted rows of a state and its sums: that state's nearest, or else -1."""
    groups, wanted = known[:, 0], asked[:, 0]
    for own, other in zip(known.T[1:], asked.T[1:], strict=True):
        keys = groups + 1j * own  # complex numbers sort by their real part first
        after = np.searchsorted(keys, wanted + 1j * other)
        both = np.array([after - 1, after]).clip(0, len(keys) - 1)
        apart = np.where(groups[both] == wanted, np.abs(own[both] - other), np.inf)
        found = np.where(apart[0] < apart[1], both[0], both[1])
        groups = np.cumsum(np.append(0, keys[1:] != keys[:-1]))
        wanted = groups[found]
    return np.where(known[found, 0] == asked[:, 0], found, -1)


def names_of(sums: Sequence[Sum]) -> str:
    return " and ".join(repr(each.metric) for each in sums)
