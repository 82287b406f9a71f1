"""Direct evaluation of a chain whose moves stay near the diagonal."""

import numpy as np
from scipy.linalg import lapack

from mdpopt.core.arrays import Sparse, Vector, owners, sum_by
from mdpopt.core.optimum import Values

WIDEST_BAND = 200


class Band:
    """By LAPACK, for discounted values alone. `large.CompiledBand` takes the average too."""

    def __init__(self, moves: Sparse) -> None:
        self.moves, self.size = moves, moves.shape[0]
        self.down, self.up = self._widths()

    def _widths(self) -> tuple[int, int]:
        rise = self.moves.indices - owners(self.moves.indptr)
        return -int(rise.min(initial=0)), int(rise.max(initial=0))

    @property
    def bytes(self) -> float:
        narrow = max(self.down, self.up) <= WIDEST_BAND
        return 8.0 * self.size * (self.down + self.up + 1) if narrow else np.inf

    @property
    def cost_in_sweeps(self) -> float:
        work = self.down * self.up / 2 + 4 * (self.down + self.up + 1)
        return work * self.size / self.moves.nnz if np.isfinite(self.bytes) else np.inf

    def values(self, costs: Vector, discount: float) -> Values | None:
        """Factorises the transpose, whose columns are dominant, so no rows are exchanged.

        An exchange would let a huge cost spoil the values of states that never reach it.
        """
        moves, size = self.moves, self.size
        states, diagonal = owners(moves.indptr), self.up + self.down
        height = diagonal + self.up + 1
        leaving = discount * moves.data * (moves.indices != states)
        places = states * height + diagonal + moves.indices - states
        band = sum_by(places, -leaving, size * height).reshape(size, height).T
        # Summing what leaves keeps the digits that 1 - discount * P[i, i] would lose.
        band[diagonal] = 1 - discount + sum_by(states, leaving, size)
        factors, order, singular = lapack.dgbtrf(band, self.up, self.down, overwrite_ab=True)
        if singular:
            return None
        return Values(lapack.dgbtrs(factors, self.up, self.down, costs, order, trans=1)[0])
