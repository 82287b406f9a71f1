"""The equations of one transient chain, solved to the digits that each state's value has."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from mdpopt.chains.factors.elimination import DENSE, Solve, banded, dense
from mdpopt.chains.factors.general import Ordering, by_superlu
from mdpopt.chains.table import Costs, Table
from mdpopt.core.values import Values
from mdpopt.errors import PrecisionError
from mdpopt.numerics.arrays import Indices, Sparse, Vector, spans, sum_by, worth_compiling
from mdpopt.numerics.tolerances import UNDERFLOW

if TYPE_CHECKING:
    from mdpopt.chains.factors.band import Band

SHORT_STAY = 1e6
"""If no state is further than this from the end, one solve leaves differences their digits."""
REFINABLE_STAY = 1e23
"""Past this many moves, two doubles cannot hold the differences, and refining would add noise."""
LONGEST_STAY = 1e180
REFINEMENTS = 8


def beyond_precision() -> PrecisionError:
    return PrecisionError(
        "A policy's values are beyond double precision: it stays in some states for over 1e180 "
        "periods, or its costs overflow. Use the discounted criterion, or rescale the costs."
    )


@dataclass(frozen=True, eq=False)
class Equations:
    """A `Table` with one row for each state. The moves may be a dense matrix.

    A state whose exit probability is one makes no moves.
    """

    moves: Sparse
    rounding: float
    discount: float = 1.0
    exit_prob: float | Vector = 0.0
    ordering: Ordering | None = None

    @property
    def size(self) -> int:
        return self.moves.shape[0]

    @property
    def is_dense(self) -> bool:
        return not sparse.issparse(self.moves) or (self.size <= DENSE and not self.is_compiled)

    @property
    def is_compiled(self) -> bool:
        return worth_compiling(self.size) and sparse.issparse(self.moves)

    @cached_property
    def table(self) -> Table:
        offsets, moves = np.arange(self.size + 1), sparse.csr_array(self._live_moves)
        return Table(offsets, moves, self.rounding, self.discount, self.exit_prob)

    @cached_property
    def band(self) -> "Band":
        from mdpopt.chains.factors.band import Band

        return Band(self.moves)

    @cached_property
    def solve(self) -> Solve:
        if not self.is_compiled:
            moves, exit_prob = self._live_moves, np.full(self.size, self.exit_prob)
            if not sparse.issparse(moves):
                return dense(self.discount * moves, exit_prob)
            if solve := banded(moves, self.discount, exit_prob):
                return solve
            if not self.is_dense:
                return by_superlu(self.discount * moves, exit_prob)
            square = moves.toarray()
            square *= self.discount
            return dense(square, exit_prob)
        if self.band.is_narrow:
            return self.band.factorise(self.moves, self.discount, self.exit_prob, ends=True)
        from mdpopt.chains.factors.components import by_components

        exit_prob = np.full(self.size, self.exit_prob)
        return by_components(self.discount * self._live_moves, exit_prob, self.ordering)

    @cached_property
    def longest_stay(self) -> float:
        """No state is more periods than this from the end, on average."""
        if not isinstance(self.exit_prob, np.ndarray):
            return 1 / self.exit_prob
        stay = float(self.solve(np.ones(self.size), False).max())
        if not stay <= LONGEST_STAY:
            raise beyond_precision()
        return stay

    @cached_property
    def is_refinable(self) -> bool:
        if self.longest_stay <= REFINABLE_STAY:
            return True
        return bool(self.solve(self.table.leaving, False).max() <= REFINABLE_STAY)

    def refines(self, thorough: bool) -> bool:
        return (self.longest_stay > SHORT_STAY or thorough) and self.is_refinable

    def moves_from(self, states: Indices) -> Vector:
        if not sparse.issparse(self.moves):
            return self.moves[states].sum(axis=0)
        entries = spans(self.moves.indptr, states)
        return sum_by(self.moves.indices[entries], self.moves.data[entries], self.size)

    def ending_at(self, anchors: Indices) -> "Equations":
        """The chain that ends on reaching an anchor, whose value is then its own right side."""
        exit_prob = np.zeros(self.size)
        exit_prob[anchors] = 1
        ending = replace(self, exit_prob=exit_prob)
        if self.is_compiled:
            vars(ending)["band"] = self.band
        return ending

    @cached_property
    def _live_moves(self) -> Sparse:
        if not isinstance(self.exit_prob, np.ndarray):
            return self.moves
        moves, ends = self.moves.copy(), np.flatnonzero(self.exit_prob == 1)
        if sparse.issparse(moves):
            moves.data[spans(moves.indptr, ends)] = 0
        else:
            moves[ends], moves[ends, ends] = 0, 1
        return moves

    def values(self, costs: Vector, thorough: bool) -> Values:
        refines, first = self.refines(thorough), Values(self.solve(costs, False))
        if not refines:
            return first
        at, sized = replace(first, fine=np.zeros(self.size)), Costs(costs)
        for _ in range(REFINEMENTS):
            if (left := unsettled(self.table, sized, at)) is None:
                return at
            at = at.plus(self.solve(left, False))
        return first


def unsettled(table: Table, costs: Costs, at: Values) -> Vector | None:
    """The residuals that stand out from their own rounding, or None if all are within it.

    The rest are left out, or the noise of the largest would drown the smallest.
    """
    left, allowance = table.residuals(costs, at)
    sizes = np.abs(left)
    allowance += UNDERFLOW
    sizes /= allowance
    if sizes.max() <= 0.5:
        return None
    left *= sizes > 0.25
    return left
