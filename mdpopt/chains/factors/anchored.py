"""A component that mixes so well that its factors would be dense, solved by a Krylov method.

Such a method fails on traps, sets of states that are left only by rare moves. So one state
of each trap is held fixed. What remains is well conditioned, and the small chain among the
fixed states is eliminated without subtraction.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from mdpopt.chains.factors.elimination import Reduction, Solve, dense, keeps_digits
from mdpopt.graphs.components import recurrent_classes
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import Indices, Sparse, Vector, first_of_each, owners
from mdpopt.numerics.tolerances import UNDERFLOW

RARE = 1e-3
MOST_TRAPS = 32
PATIENCE = 300
BACKWARD_ERROR = 2e-14


class NotConverged(Exception):
    pass


def traps_of(moves: Sparse, exit_prob: Vector) -> Indices:
    """Each state's trap, or -1. A move is rare beside the likeliest way out of its state."""
    size, sources = len(exit_prob), owners(moves.indptr)
    chances, likeliest = moves.data * (moves.indices != sources), exit_prob.copy()
    np.maximum.at(likeliest, sources, chances)
    usual = chances > RARE * likeliest[sources]
    is_open = np.flatnonzero(exit_prob > RARE * likeliest)
    ends = (
        np.concatenate([sources[usual], is_open]),
        np.concatenate([moves.indices[usual], np.full(len(is_open), size)]),
    )
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size + 1, size + 1))
    return recurrent_classes(graph)[:size]


def anchored(moves: Sparse, exit_prob: Vector) -> Solve:
    """For moves without loops. This, and the solve that it returns, may raise NotConverged."""
    anchors = first_of_each(traps_of(moves, exit_prob), -moves.sum(axis=0))
    if len(anchors) > MOST_TRAPS:
        raise NotConverged
    if not len(anchors):
        solve = _by_krylov(moves, exit_prob)
    else:
        rest = np.setdiff1d(np.arange(len(exit_prob)), anchors)
        arriving, leaving = moves[rest][:, anchors].toarray(), moves[anchors]
        inner = _by_krylov(moves[rest][:, rest], exit_prob[rest] + arriving.sum(axis=1))
        returning = np.column_stack([inner(column, False) for column in arriving.T])
        entering = leaving[:, rest]
        coarse = dense(
            leaving[:, anchors].toarray() + entering @ returning,
            exit_prob[anchors] + entering @ inner(exit_prob[rest], False),
        )
        solve = Reduction(rest, anchors, inner, entering, returning).around(coarse)
    if not keeps_digits(solve, exit_prob, 1e-8):
        raise NotConverged
    return solve


def _by_krylov(moves: Sparse, exit_prob: Vector) -> Solve:
    pivots = exit_prob + moves.sum(axis=1)
    jumps = sparse.diags_array(1 / pivots) @ moves

    def solve(rhs: Vector, transposed: bool) -> Vector:
        if transposed:
            return _fixed_point(jumps.T, rhs) / pivots
        return _fixed_point(jumps, rhs / pivots)

    return solve


def _fixed_point(jumps: Sparse, rhs: Vector) -> Vector:
    """x = rhs + jumps x, with each row's residual small beside that row's own terms.

    Rows that are settled drop out of the next correction, so that it can see the smaller ones.
    """

    def net(vector: Vector) -> Vector:
        checkpoint()
        return vector - jumps @ vector

    operator = LinearOperator(jumps.shape, matvec=net, dtype=float)
    found, record, stalled = np.zeros(len(rhs)), np.inf, 0
    while stalled < 4:
        left = rhs - net(found)
        sizes = np.abs(rhs) + np.abs(found) + jumps @ np.abs(found)
        if (np.abs(left) <= BACKWARD_ERROR * sizes + UNDERFLOW).all():
            return found
        left[np.abs(left) <= BACKWARD_ERROR / 8 * sizes] = 0
        scale = np.abs(left).max()
        if not np.isfinite(scale):
            break
        record, stalled = (scale, 0) if scale < record / 100 else (record, stalled + 1)
        guess = left = left / scale
        for _ in range(8):  # BiCGSTAB breaks down on a residual with few entries
            guess = left + jumps @ guess
        found = found + scale * bicgstab(operator, left, guess, rtol=1e-9, maxiter=PATIENCE)[0]
    raise NotConverged
