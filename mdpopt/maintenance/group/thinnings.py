"""How a group deteriorates: a product of binomial thinnings, with no kernel ever formed.

In a thinning each facility of one grade moves to one worse grade, all with the same chance.
Worse grades move first, so that no facility moves twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from mdpopt.maintenance.group.health_vectors import HealthVectors
from mdpopt.numerics.arrays import Indices, Sparse, Vector, branches, compact, offsets_of

NEGLIGIBLE_IN_SINGLE = 1e-12


def thinning_odds(matrix: Vector) -> Iterator[tuple[int, int, float, float]]:
    """Pairs of grades in the order in which they move, with the odds of staying and of moving."""
    reach = np.cumsum(matrix, axis=1)
    for better in reversed(range(matrix.shape[1] - 1)):
        for worse in reversed(range(better + 1, matrix.shape[1])):
            if matrix[better, worse] > 0:
                yield better, worse, reach[better, worse - 1], matrix[better, worse]


def split_law(matrix: Vector) -> tuple[Vector, Vector]:
    """Two laws whose product is `matrix` without its last row. The first spares the worst grade.

    Thinnings of the first act on the few vectors with none in that grade, and so cost little.
    It takes all that it can, which usually leaves the second one move per grade.
    """
    size = len(matrix) - 1
    early, late = np.zeros((size, size)), matrix[:-1].copy()
    for grade in reversed(range(size)):
        row = late[grade]
        for via in range(size - 1, grade, -1):
            reached = np.flatnonzero(late[via])
            with np.errstate(over="ignore"):
                room = row[reached] / late[via, reached]
            early[grade, via] = room.min()
            row[reached] = np.maximum(row[reached] - room.min() * late[via, reached], 0)
            row[reached[room.argmin()]] = 0
        early[grade, grade] = row.sum()
        late[grade] = row / row.sum() if row.any() else np.eye(1, size + 1, grade)
    return early, late


class Thinnings:
    """The kernel from the post-decision states, which lead the health vectors, to all of them."""

    def __init__(self, vectors: HealthVectors, matrix: Vector) -> None:
        n_states, n_post_states = vectors.ways[-1, -1], vectors.ways[-2, -1]
        early, late = (list(thinning_odds(law)) for law in split_law(matrix))
        # The first thinning of the late law starts after repair too, if only by standing still.
        early, late = [*early, late[0] if late else (0, 1, 1.0, 0.0)], late[1:]
        tables = _binomials(vectors.facilities, [odds[2:] for odds in early + late])
        self._blocks = [
            _Blocks.of(vectors, *odds[:2], table)
            for odds, table in zip(late, tables[len(early) :], strict=True)
        ]
        natural = np.arange(n_states)
        orders = [*(each.order for each in self._blocks), natural]
        places = list(map(_inverse, orders))
        # One gather takes a vector from each thinning's order straight to the next one's.
        self._onward = [place[order] for place, order in zip(places, orders[1:], strict=False)]
        self._back = [place[order] for place, order in zip(places[1:], orders, strict=False)]
        columns = [natural[:n_post_states]] * (len(early) - 1) + [places[0]]
        self._from_post_states = [
            _from_post_states(vectors, *odds[:2], table, column)
            for odds, table, column in zip(early, tables, columns, strict=False)
        ]

    @cached_property
    def _single_from_post_states(self) -> list[Sparse]:
        matrices = [each.astype(np.float32) for each in self._from_post_states]
        for matrix in matrices:
            matrix.data[matrix.data < NEGLIGIBLE_IN_SINGLE] = 0
            matrix.eliminate_zeros()
        return matrices

    def push(self, mass: Vector) -> Vector:
        """`mass` has a row per post-decision state, and may have several columns."""
        for matrix in self._from_post_states:
            mass = matrix.T @ mass
        moved = np.empty(mass.shape)
        for blocks, gather in zip(self._blocks, self._onward, strict=True):
            blocks.apply(mass, moved, transposed=True)
            moved.take(gather, axis=0, out=mass, mode="clip")
        return mass

    def expect(self, values: Vector) -> Vector:
        """Answers in the precision that it is given."""
        gathered, result = np.empty((2, *values.shape), dtype=values.dtype)
        for blocks, gather in zip(reversed(self._blocks), reversed(self._back), strict=True):
            values.take(gather, axis=0, out=gathered, mode="clip")
            values = blocks.apply(gathered, result, transposed=False)
        single = values.dtype == np.float32
        for matrix in reversed(self._single_from_post_states if single else self._from_post_states):
            values = matrix @ values
        return values


def _inverse(order: Indices) -> Indices:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _binomials(most: int, odds: list[tuple[float, float]]) -> Vector:
    """For each pair of odds, the chance that k facilities stay out of n, by n and k."""
    stays, moves = (np.array(odds) / np.sum(odds, axis=1, keepdims=True)).T[..., None]
    chances = np.zeros((len(odds), most + 1, most + 1))
    chances[:, 0, 0] = 1
    for n in range(most):
        chances[:, n + 1] = moves * chances[:, n]
        chances[:, n + 1, 1:] += stays * chances[:, n, :-1]
    chances /= chances.sum(axis=2, keepdims=True)
    return chances


def _from_post_states(
    vectors: HealthVectors, better: int, worse: int, chances: Vector, columns: Indices
) -> Sparse:
    """A thinning with a row per post-decision state. `columns` holds each rank's column."""
    counts = vectors.counts[: vectors.ways[-2, -1]]
    offsets = offsets_of(counts[:, better] + 1)
    post_states, moved = branches(counts[:, better] + 1)
    after = counts.take(post_states, axis=0)
    entries = chances[after[:, better], after[:, better] - moved]
    after[:, better] -= moved
    after[:, worse] += moved
    targets = columns[vectors.rank(after)]
    return compact(sparse.csr_array((entries, targets, offsets), (len(counts), len(columns))))


@dataclass(frozen=True)
class _Blocks:
    """A thinning of all vectors: a small matrix product for each total of its two grades."""

    order: Indices
    """Sorts the vectors by that total, and then by the count in the better grade."""
    offsets: list[int]
    chances: Vector

    @classmethod
    def of(cls, vectors: HealthVectors, better: int, worse: int, chances: Vector) -> "_Blocks":
        totals = vectors.counts[:, better] + vectors.counts[:, worse]
        order = np.lexsort((vectors.counts[:, better], totals))
        return cls(order, offsets_of(np.bincount(totals)).tolist(), chances)

    @cached_property
    def _single_chances(self) -> np.ndarray:
        return np.where(self.chances > NEGLIGIBLE_IN_SINGLE, self.chances, 0).astype(np.float32)

    def apply(self, values: Vector, result: Vector, transposed: bool) -> Vector:
        chances = self._single_chances if values.dtype == np.float32 else self.chances
        chances = chances.T if transposed else chances
        for size, (begin, end) in enumerate(pairwise(self.offsets), 1):
            if end > begin:
                block, out = values[begin:end].reshape(size, -1), result[begin:end]
                np.matmul(chances[:size, :size], block, out=out.reshape(size, -1))
        return result
