"""The sums of a few metrics as the axes choose in turn, reduced to what still matters of them.

After some axes have chosen, two partial sums are at the same *level* if they cost the same whatever
the later axes choose. A shared set-up has two levels, however many jobs there are. A sum that can
no longer keep the resources has the level -1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mdpopt.errors import TooLargeError
from mdpopt.monitor import checkpoint, fits_memory
from mdpopt.numerics.arrays import Indices, Vector

MOST_SUMS, BYTES_PER_SUM = 30_000_000, 100


def _distinct(rows: np.ndarray) -> tuple[Indices, Indices]:
    """An example of each distinct row, and each row's place among those."""
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        places = np.unique(column, return_inverse=True)[1]
        keys = np.unique(keys * len(rows) + places, return_inverse=True)[1]
    return np.unique(keys, return_index=True)[1], keys


@dataclass(frozen=True)
class Levels:
    steps: Sequence[Indices]
    """For each axis: from the level before it, and a kind of pair, to the level after it."""
    kinds: Sequence[Indices]
    """For each axis and pair. Pairs of one kind add the same to every sum."""
    costs: Vector
    """Of each level after the last axis."""


class Sums:
    """All the sums that can occur, of a matrix for each axis with a row for each of its pairs."""

    def __init__(self, figures: Sequence[Vector], ceilings: Vector) -> None:
        self.totals, self._steps, self._kinds = np.zeros((1, len(ceilings))), [], []
        room = ceilings - np.sum([each.min(axis=0) for each in figures], axis=0)
        for each in figures:
            checkpoint()
            examples, kinds = _distinct(each)
            count = len(self.totals) * len(examples)
            if count > MOST_SUMS or not fits_memory(BYTES_PER_SUM * count):
                raise TooLargeError("The parts' uses have too many different sums.")
            sums, room = self.totals[:, None] + each[examples], room + each.min(axis=0)
            fits = (sums <= room + 1e-9 * np.abs(ceilings)).all(axis=2)
            examples, places = _distinct(sums[fits])
            self.totals, step = sums[fits][examples], np.full(fits.shape, -1)
            step[fits] = places
            self._steps.append(step)
            self._kinds.append(kinds)

    def levels(self, cost_of: Callable[[Vector], Vector]) -> Levels:
        """`cost_of` takes rows of whole sums, and gives inf for those that are not allowed."""
        costs = cost_of(self.totals)
        finite = np.unique(costs[np.isfinite(costs)])
        levels, steps = np.where(np.isfinite(costs), np.searchsorted(finite, costs), -1), []
        for step in reversed(self._steps):
            following = np.append(levels, -1)[step]
            alive = np.flatnonzero((following >= 0).any(axis=1))
            examples, places = _distinct(following[alive])
            levels = np.full(len(step), -1)
            levels[alive] = places
            # The last row stands for the level -1, and is the first too if no sum is allowed.
            steps.append(np.vstack([following[alive[examples]], np.full(step.shape[1], -1)]))
        return Levels(steps[::-1], self._kinds, finite)
