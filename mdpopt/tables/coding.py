"""Number a long column's distinct integers, and look others up among them."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Integers = NDArray[np.integer]


def run_starts(numbers: Integers, *others: Integers) -> Integers:
    """The rows that differ from the one above in any column. A sorted table has few."""
    changes = np.ones(len(numbers), dtype=bool)
    np.not_equal(numbers[1:], numbers[:-1], out=changes[1:])
    for other in others:
        changes[1:] |= other[1:] != other[:-1]
    return np.flatnonzero(changes)


def distinct_numbers(numbers: Integers) -> Integers:
    """The distinct integers, in the order in which they first appear."""
    return pd.unique(numbers[run_starts(numbers)])


def coded_numbers(numbers: Integers) -> tuple[Integers, Integers]:
    """Codes, and the distinct numbers in order of first appearance."""
    starts = run_starts(numbers)
    if 2 * len(starts) > len(numbers):
        return pd.factorize(numbers)
    codes, distinct = pd.factorize(numbers[starts])
    steps = np.zeros(len(numbers), dtype=np.int32)
    steps[starts] = np.diff(codes, prepend=0)
    return np.cumsum(steps, dtype=np.int32, out=steps), distinct


def positions(numbers: Integers, distinct: Integers) -> Integers:
    """Where each number stands in `distinct`, or -1."""
    highest = int(max(numbers.max(), distinct.max()))
    if min(numbers.min(), distinct.min()) < 0 or highest > len(numbers):
        return pd.Index(distinct).get_indexer(numbers).astype(np.int32)
    places = np.full(highest + 1, -1, dtype=np.int32)
    places[distinct] = np.arange(len(distinct))
    return places[numbers]
