"""Gaussian elimination in which nothing is subtracted.

As in Grassmann, Taksar and Heyman's method, a pivot is the sum of what leaves its state.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from mdpopt.monitor import checkpoint, require_more
from mdpopt.numerics.arrays import Indices, Mask, Sparse, Vector, owners, sum_by
from mdpopt.numerics.tolerances import SUM_ROUNDING

Solve = Callable[[Vector, bool], Vector]
"""Solves the equations or, if the flag is set, their transpose."""

LOST = 1e-200
"""Added to each exit probability, so that no pivot is zero. It shows only in stays that long."""
UNBLOCKED = 24
DENSE = 400
"""Up to this many states, a square matrix is factorised sooner than a sparse one."""
DENSE_FROM = 0.08


def keeps_digits(solve: Solve, exit_prob: Vector, within: float) -> bool:
    """From every state the chain exits in the end. A spoilt pivot makes that chance wrong."""
    return bool(np.abs(solve(exit_prob, False) - 1).max() <= within)


def dense(moves: Vector, exit_prob: Vector) -> Solve:
    """Overwrites `moves`. LAPACK is quicker, and serves if it is seen to have lost nothing."""
    net = np.negative(moves, out=moves)
    np.fill_diagonal(net, 0.0)
    order = np.arange(len(exit_prob), dtype=np.int32)
    if len(exit_prob) > UNBLOCKED:
        np.fill_diagonal(net, exit_prob - net.sum(axis=1))
        # The transpose's columns are dominant, so no rows are exchanged and zeros stay zero.
        quick, exchanges, singular = lapack.dgetrf(net.T)

        def solve(rhs: Vector, transposed: bool) -> Vector:
            return lapack.dgetrs(quick, order, rhs, trans=int(not transposed))[0]

        is_unpivoted = not singular and (exchanges == order).all()
        if is_unpivoted and keeps_digits(solve, exit_prob, SUM_ROUNDING):
            return solve
    _eliminate(net, exit_prob + LOST)
    return lambda rhs, transposed: lapack.dgetrs(net, order, rhs, trans=int(transposed))[0]


def band_of(moves: Sparse) -> tuple[int, int] | None:
    """How far the moves go down and up, if they stay near the diagonal."""
    steps = moves.indices - owners(moves.indptr)
    down, up = max(-int(steps.min()), 0), max(int(steps.max()), 0)
    return (down, up) if 3 * (down + 2 * up + 1) <= min(moves.shape[0], DENSE) else None


def banded(moves: Sparse, discount: float, exit_prob: Vector) -> Solve | None:
    """By LAPACK, if the moves stay near the diagonal and it is seen to have lost nothing."""
    if (size := len(exit_prob)) <= UNBLOCKED or (band := band_of(moves)) is None:
        return None
    (down, up), sources = band, owners(moves.indptr)
    steps, width = moves.indices - sources, down + 2 * up + 1
    middle = down + up
    net = sum_by(sources * width + middle + steps, -discount * moves.data, size * width)
    net = net.reshape(size, width)
    net[:, middle] = 0
    net[:, middle] = exit_prob - net.sum(axis=1)
    quick, exchanges, singular = lapack.dgbtrf(net.T, up, down, overwrite_ab=True)

    def solve(rhs: Vector, transposed: bool) -> Vector:
        return lapack.dgbtrs(quick, up, down, rhs, exchanges, trans=int(not transposed))[0]

    in_order = not singular and (exchanges == np.arange(size)).all()
    return solve if in_order and keeps_digits(solve, exit_prob, SUM_ROUNDING) else None


def _eliminate(net: Vector, exit_prob: Vector) -> None:
    """LU in place, by halves. The entries off the diagonal are never positive."""
    if len(exit_prob) <= UNBLOCKED:
        for k in range(len(exit_prob)):
            row, column = net[k, k + 1 :], net[k + 1 :, k]
            net[k, k] = exit_prob[k] - row.sum()
            column /= net[k, k]
            net[k + 1 :, k + 1 :] -= column[:, None] * row
            exit_prob[k + 1 :] -= column * exit_prob[k]
        return
    checkpoint()
    half = len(exit_prob) // 2
    first, right, below = net[:half, :half], net[:half, half:], net[half:, :half]
    _eliminate(first, exit_prob[:half] - right.sum(axis=1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linalg.LinAlgWarning)
        carried = linalg.solve_triangular(
            first, np.column_stack([right, exit_prob[:half]]), lower=True, unit_diagonal=True,
            check_finite=False,
        )  # fmt: skip
        below[:] = linalg.solve_triangular(first, below.T, trans="T", check_finite=False).T
    right[:] = carried[:, :-1]
    net[half:, half:] -= below @ right
    _eliminate(net[half:, half:], exit_prob[half:] - below @ carried[:, -1])


@dataclass(frozen=True)
class Reduction:
    """Some states solved for in terms of the others, whose chain skips the visits to them."""

    gone: Indices
    kept: Indices
    solve_gone: Solve
    entering: Sparse
    """The moves from the kept states to the others."""
    returning: Sparse | Vector
    """From each state that is gone, the chance of meeting each kept state first."""

    def around(self, solve_kept: Solve) -> Solve:
        return lambda rhs, transposed: solve_through([self], solve_kept, rhs, transposed)


def solve_through(steps: list[Reduction], last: Solve, rhs: Vector, transposed: bool) -> Vector:
    held = []
    for step in steps:
        own = rhs[step.gone] if transposed else step.solve_gone(rhs[step.gone], False)
        rhs = rhs[step.kept] + (own @ step.returning if transposed else step.entering @ own)
        held.append(own)
    found = last(rhs, transposed)
    for step, own in zip(reversed(steps), reversed(held), strict=True):
        whole = np.empty(len(step.gone) + len(step.kept))
        whole[step.kept] = found
        if transposed:
            whole[step.gone] = step.solve_gone(own + found @ step.entering, True)
        else:
            whole[step.gone] = own + step.returning @ found
        found = whole
    return found


def without_loops(moves: Sparse) -> Sparse:
    moves = sparse.csr_array(moves, copy=True)
    moves.data[moves.indices == owners(moves.indptr)] = 0
    moves.eliminate_zeros()
    return moves


def by_rounds(moves: Sparse, exit_prob: Vector) -> Solve:
    """For a sparse chain without loops: drop many unlinked states at once, until it is dense."""
    steps, held = [], 0.0
    exit_prob = exit_prob + LOST
    while len(exit_prob) > 8 * UNBLOCKED and moves.nnz < DENSE_FROM * len(exit_prob) ** 2:
        checkpoint()
        held += 4 * moves.nnz
        require_room(held + 100 * moves.nnz)
        chosen = _unlinked(moves)
        gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        leaving, staying = moves[gone], moves[kept]
        pivots = exit_prob[gone] + leaving.sum(axis=1)
        returning, entering = sparse.diags_array(1 / pivots) @ leaving[:, kept], staying[:, gone]
        steps.append(Reduction(gone, kept, _divider(pivots), entering, returning))
        moves = without_loops(staying[:, kept] + entering @ returning)
        exit_prob = exit_prob[kept] + entering @ (exit_prob[gone] / pivots)
    require_room(held + 24 * len(exit_prob) ** 2)
    last = dense(moves.toarray(), exit_prob) if len(exit_prob) else _divider(exit_prob)
    return lambda rhs, transposed: solve_through(steps, last, rhs, transposed)


def _divider(pivots: Vector) -> Solve:
    return lambda rhs, _: rhs / pivots


def _unlinked(moves: Sparse) -> Mask:
    """States that cause little fill, no two of which are neighbours."""
    size, sources, targets = moves.shape[0], owners(moves.indptr), moves.indices
    fill = np.diff(moves.indptr) * np.bincount(targets, minlength=size)
    rank = fill + np.arange(size) * 0.6180339887 % 1
    free, chosen = fill <= 2 * np.median(fill), np.zeros(size, dtype=bool)
    for _ in range(3):
        live = free[sources] & free[targets]
        one, other = sources[live], targets[live]
        best = free.copy()
        best[np.where(rank[one] > rank[other], one, other)] = False
        chosen |= best
        free &= ~best
        free[targets[best[sources]]] = free[sources[best[targets]]] = False
    return chosen


def require_room(n_bytes: float) -> None:
    require_more(n_bytes, "Factorising a policy's chain")
