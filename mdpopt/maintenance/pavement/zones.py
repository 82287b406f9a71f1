"""Work zones: the cheapest cover of a set of repairs, and how zones are written.

A cover is an array that holds, at the first section of each zone, that zone's length.
"""

import re

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Indices, Mask
from mdpopt.numerics.tolerances import NOISE


def cover(
    repairs: Mask, longest: int, ring: bool, closure: float, zone: float, lengths: Indices
) -> float:
    """Fill `lengths` with the cheapest zones, and return their cost. Numba can compile this."""
    size, at = len(repairs), np.flatnonzero(repairs)
    count, least = len(at), np.inf
    lengths[:] = 0
    if count == 0:
        return 0.0
    at = np.concatenate((at - size, at))
    costs, opened = np.zeros(count + 1), np.zeros(count + 1, np.int64)
    # On a ring, the zone of the first repair may begin at one of the last.
    for first in range(count, 0, -1):
        if first < count and not (ring and at[count] - at[first] < longest):
            break
        for end in range(1, count + 1):
            costs[end] = np.inf
            for begin in range(end - 1, -1, -1):
                span = at[first + end - 1] - at[first + begin] + 1
                if span > longest:
                    break
                if costs[begin] + zone + closure * span < costs[end]:
                    costs[end], opened[end] = costs[begin] + zone + closure * span, begin
        if costs[count] < least * (1 - NOISE):
            least, end = costs[count], count
            lengths[:] = 0
            while end:
                start = at[first + opened[end]]
                lengths[start % size] = at[first + end - 1] - start + 1
                end = opened[end]
    return least


def closed_by(lengths: Indices) -> Mask:
    closed = np.zeros(len(lengths), dtype=bool)
    for start in np.flatnonzero(lengths):
        closed[(start + np.arange(lengths[start])) % len(lengths)] = True
    return closed


def marks_of(repairs: Mask, lengths: Indices) -> Indices:
    """Each section as 0 (open), 1 (closed) or 2 (repaired)."""
    return closed_by(lengths).astype(np.int64) + repairs


class ZoneList(tuple[tuple[int, int], ...]):
    """Each zone's first and last section, from 1. JSON has them as pairs, and tables as text."""

    @classmethod
    def of(cls, lengths: Indices) -> "ZoneList":
        starts = np.flatnonzero(lengths).tolist()
        return cls((s + 1, int(s + lengths[s] - 1) % len(lengths) + 1) for s in starts)

    def __str__(self) -> str:
        # With a hyphen a spreadsheet would make a date of it.
        return " ".join(f"{first}..{last}" for first, last in self)


def parse_zones(text: str, closed: Mask, longest: int, ring: bool) -> Indices:
    """The zones as written or, with no text, the fewest that hold the closed sections."""
    size, lengths = len(closed), np.zeros(len(closed), dtype=np.int64)
    if not text.strip():
        # A prohibitive charge for each closure keeps the open sections out of the zones.
        cover(closed, longest, ring, size + 1.0, 1.0, lengths)
        return lengths
    ends = [int(number) for number in re.findall(r"[0-9]{1,9}", text)]
    pairs = list(zip(ends[::2], ends[1::2], strict=False))
    if all(1 <= end <= size for end in ends) and (ring or all(a <= b for a, b in pairs)):
        for first, last in pairs:
            lengths[first - 1] = (last - first) % size + 1
    whole = 2 * np.count_nonzero(lengths) == len(ends) and lengths.sum() == closed.sum()
    if not (whole and lengths.max() <= longest and (closed_by(lengths) == closed).all()):
        raise ModelError(
            f"The zones {text!r} must hold just the closed sections, once each, and none may be "
            f"longer than {longest}. Write them as 1..2 5..5, or leave them empty."
        )
    return lengths
