"""A chain whose moves stay near the diagonal."""

import numpy as np

from mdpopt.chains.factors import kernels
from mdpopt.chains.factors.elimination import LOST, Solve, require_room
from mdpopt.monitor import fits_memory
from mdpopt.numerics.arrays import Sparse, Vector, csr_parts
from mdpopt.numerics.compiling import watched

WIDEST_BAND = 64


class Band:
    def __init__(self, moves: Sparse) -> None:
        self.size, self.entries = moves.shape[0], max(moves.nnz, 1)
        self.down, self.up = kernels.bandwidths(*csr_parts(moves)[:2], WIDEST_BAND)
        self.width = self.down + self.up + 1

    @property
    def is_narrow(self) -> bool:
        return max(self.down, self.up) <= WIDEST_BAND and fits_memory(16.0 * self.size * self.width)

    @property
    def cost_in_sweeps(self) -> float:
        work = self.down * self.up / 2 + 4 * self.width
        return work * self.size / self.entries if self.is_narrow else np.inf

    def factorise(
        self, moves: Sparse, discount: float, exit_prob: float | Vector, ends: bool = False
    ) -> Solve:
        """With `ends`, a state whose exit probability is one makes no moves."""
        require_room(8.0 * self.size * self.width)
        band, reaches = np.zeros((self.size, self.width)), np.empty(self.size, dtype=np.int32)
        exit_probs = np.full(self.size, exit_prob)
        arguments = (*csr_parts(moves), discount, exit_probs, ends, LOST, self.down, band, reaches)
        watched(kernels.factorise_band, self.entries, *arguments)

        def solve(rhs: Vector, transposed: bool) -> Vector:
            if not transposed:
                return kernels.solve_band(band, reaches, self.down, rhs)
            kernels.solve_band_transposed(band, reaches, self.down, found := rhs.copy())
            return found

        return solve
