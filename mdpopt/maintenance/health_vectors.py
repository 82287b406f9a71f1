"""All the ways to spread N facilities over M grades, and how they deteriorate."""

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
    blocks: list[tuple[slice, Vector]]
    """For each total, its place in that order, and the chance of k staying out of n."""


class Thinnings:
    """The kernel of the group as a product of binomial thinnings, one per pair of grades.

    Worse grades move first, so that no facility moves twice. Each thinning is a
    permutation and a few small matrix products; the kernel itself is never formed.
    """

    def __init__(self, vectors: HealthVectors, matrix: Vector) -> None:
        self.size, self.steps = len(vectors.counts), list[_Thinning]()
        reach = np.cumsum(matrix, axis=1)
        for better in reversed(range(vectors.grades - 1)):
            for worse in reversed(range(better + 1, vectors.grades)):
                if matrix[better, worse] > 0:
                    moves, stays = matrix[better, worse], reach[better, worse - 1]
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
        for step, gather in zip(self.steps, self._onward, strict=False):
            mass = _apply(step, mass.take(gather, axis=0), transposed=True)
        return mass.take(self._onward[-1], axis=0)

    def expect(self, values: Vector, first: int) -> Vector:
        """The expectation of `values` from each of the `first` vectors."""
        for step, gather in zip(reversed(self.steps), reversed(self._back), strict=False):
            values = _apply(step, values.take(gather, axis=0), transposed=False)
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
    offsets = offsets_of(np.bincount(totals)).tolist()
    blocks = [
        (slice(begin, end), chances[: total + 1, : total + 1])
        for total, (begin, end) in enumerate(pairwise(offsets))
        if end > begin
    ]
    return _Thinning(order, blocks)


def _apply(step: _Thinning, values: Vector, transposed: bool) -> Vector:
    result = np.empty_like(values)
    for span, chances in step.blocks:
        shape = (len(chances), -1)
        factor = chances.T if transposed else chances
        np.matmul(factor, values[span].reshape(shape), out=result[span].reshape(shape))
    return result
