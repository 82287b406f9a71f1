"""All the ways to spread N facilities over M grades."""

import itertools
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from mdpopt.numerics.arrays import Indices, branches


class HealthVectors:
    """Ordered by the count in grade M, then M - 1, down to 2; grade 1 holds the rest.

    So all new comes first, those with nothing in grade M lead, and moving one facility
    from grade 1 to grade 2 adds one to the rank.
    """

    def __init__(self, facilities: int, grades: int) -> None:
        self.facilities, self.grades = facilities, grades
        # ways[j, n] spreads at most n facilities over j grades.
        self.ways = np.ones((grades, facilities + 1), dtype=np.int64)
        for j in range(1, grades):
            self.ways[j] = np.cumsum(self.ways[j - 1])
        self._later = np.column_stack([np.zeros(grades, dtype=np.int64), self.ways[:, :-1]])

    @cached_property
    def counts(self) -> np.ndarray:
        """A row per vector."""
        kind = np.int16 if self.facilities < 2**15 else np.int32
        left, columns = np.array([self.facilities]), list[np.ndarray]()
        for _ in range(self.grades - 1):
            parents, taken = branches(left + 1)
            columns = [taken.astype(kind), *(column[parents] for column in columns)]
            left = left[parents] - taken
        return np.stack([left.astype(kind), *columns], axis=1)

    def rank(self, counts: np.ndarray) -> Indices:
        """The rank of each row; the count in grade 1 is not read."""
        worse = itertools.accumulate(counts[:, grade] for grade in range(self.grades - 1, 0, -1))
        return self.rank_by_better((self.facilities - each for each in worse), len(counts))

    def rank_by_better(self, better: Iterable[np.ndarray | int], size: int) -> Indices:
        """From the numbers of facilities that are better than grade M, M - 1, down to 2."""
        ranks = np.full(size, self.ways[-1, -1] - 1)
        for later, count in zip(self._later[:0:-1], better, strict=True):
            ranks -= later.take(count)
        return ranks
