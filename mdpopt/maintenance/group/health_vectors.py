"""All the ways to spread N facilities over M grades, and how they deteriorate."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mdpopt.core.arrays import Indices, Vector, offsets_of, owners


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

    @cached_property
    def counts(self) -> np.ndarray:
        """A row per vector."""
        kind = np.int16 if self.facilities < 2**15 else np.int32
        left, columns = np.array([self.facilities]), list[np.ndarray]()
        for _ in range(self.grades - 1):
            offsets = offsets_of(left + 1)
            parents = owners(offsets)
            taken = np.arange(len(parents)) - offsets[parents]
            columns = [taken.astype(kind), *(column[parents] for column in columns)]
            left = left[parents] - taken
        return np.stack([left.astype(kind), *columns], axis=1)

    def rank(self, counts: np.ndarray) -> Indices:
        """The rank of each row; the count in grade 1 is not read."""
        left, ranks = np.full(len(counts), self.facilities), np.zeros(len(counts), dtype=np.int64)
        for grade in range(self.grades - 1, 0, -1):
            ways = self.ways[grade]
            ranks += ways[left]
            left -= counts[:, grade]
            ranks -= ways[left]
        return ranks


@dataclass(frozen=True)
class _Thinning:
    """Each facility of one grade moves to one worse grade with the same chance."""

    order: Indices
    """Sorts the vectors by the two grades' total, and then by the count in the better one."""
    offsets: Indices
    """Where each total begins in that order."""
    chances: Vector
    """The chance that k facilities stay out of n, by n and k."""
    into_worst: bool

    @cached_property
    def single_chances(self) -> np.ndarray:
        return np.where(self.chances > 1e-20, self.chances, 0).astype(np.float32)


def thinning_chances(matrix: Vector) -> Iterator[tuple[int, int, float, float]]:
    """Pairs of grades in the order in which they move, with the odds of staying and of moving."""
    reach = np.cumsum(matrix, axis=1)
    for better in reversed(range(len(matrix) - 1)):
        for worse in reversed(range(better + 1, len(matrix))):
            if matrix[better, worse] > 0:
                yield better, worse, reach[better, worse - 1], matrix[better, worse]


class Thinnings:
    """The kernel of the group as a product of binomial thinnings, one per pair of grades.

    Worse grades move first, so that no facility moves twice. Each thinning is a
    permutation and a few small matrix products; the kernel itself is never formed.
    """

    def __init__(self, vectors: HealthVectors, matrix: Vector) -> None:
        self.size, self.steps = len(vectors.counts), list[_Thinning]()
        for better, worse, stays, moves in thinning_chances(matrix):
            chances = _binomial(vectors.facilities, stays, moves)
            self.steps.append(_thinning(vectors, better, worse, chances))
        places = [np.argsort(step.order) for step in self.steps]
        orders = [step.order for step in self.steps]
        natural = np.arange(self.size)
        # One gather takes a vector from each step's order straight to the next one's.
        self._onward = [p[o] for p, o in zip([natural, *places], [*orders, natural], strict=True)]
        self._back = [p[o] for p, o in zip([*places, natural], [natural, *orders], strict=True)]

    def push(self, mass: Vector) -> Vector:
        """`mass` has a row per vector, and may have several columns."""
        gathered, result = np.empty((2, *mass.shape), dtype=mass.dtype)
        for step, gather in zip(self.steps, self._onward, strict=False):
            mass.take(gather, axis=0, out=gathered, mode="clip")
            mass = _apply(step, gathered, result, transposed=True)
        return mass.take(self._onward[-1], axis=0)

    def expect(self, values: Vector, first: int) -> Vector:
        """The expectation of `values` from the `first` vectors, which have no worst grade."""
        gathered, result = np.empty((2, *values.shape), dtype=values.dtype)
        for step, gather in zip(reversed(self.steps), reversed(self._back), strict=False):
            values.take(gather, axis=0, out=gathered, mode="clip")
            full_only = step is self.steps[0] and step.into_worst
            values = _apply(step, gathered, result, transposed=False, full_only=full_only)
        return values.take(self._back[0][:first], axis=0)


def _binomial(most: int, stays: float, moves: float) -> Vector:
    stays, moves = stays / (stays + moves), moves / (stays + moves)
    chances = np.zeros((most + 1, most + 1))
    chances[0, 0] = 1
    for n in range(most):
        chances[n + 1] = moves * chances[n]
        chances[n + 1, 1:] += stays * chances[n, :-1]
    return chances / chances.sum(axis=1, keepdims=True)


def _thinning(vectors: HealthVectors, better: int, worse: int, chances: Vector) -> _Thinning:
    counts = vectors.counts
    totals = counts[:, better].astype(np.int64) + counts[:, worse]
    order = np.lexsort((counts[:, better], totals.astype(counts.dtype)))
    return _Thinning(order, offsets_of(np.bincount(totals)), chances, worse == vectors.grades - 1)


def _apply(
    step: _Thinning, values: Vector, result: Vector, transposed: bool, full_only: bool = False
) -> Vector:
    """With `full_only`, computes just the vectors that have nothing in the worse grade."""
    chances = step.single_chances if values.dtype == np.float32 else step.chances
    for size, (begin, end) in enumerate(pairwise(step.offsets.tolist()), 1):
        if end > begin:
            factor, block = chances[:size, :size], values[begin:end].reshape(size, -1)
            rows = slice(-1 if full_only else 0, None)
            out = result[begin:end].reshape(size, -1)[rows]
            np.matmul(factor.T if transposed else factor[rows], block, out=out)
    return result
