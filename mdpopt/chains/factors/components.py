"""Solve a sparse chain in topological order of its strongly connected components.

A cost then touches only the states that can reach it, an acyclic chain takes one pass, and
each large component gets the method that suits it.
"""

import numpy as np
from scipy import sparse

from mdpopt.chains.compiled import components
from mdpopt.chains.factors import kernels
from mdpopt.chains.factors.band import Band
from mdpopt.chains.factors.elimination import (
    DENSE,
    LOST,
    Solve,
    dense,
    require_room,
    without_loops,
)
from mdpopt.chains.factors.fronts import Fronts
from mdpopt.chains.factors.general import Ordering, by_iteration, is_thin
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    csr_parts,
    first_integers,
    offsets_of,
    owners,
)
from mdpopt.numerics.compiling import watched

SMALL = 100
"""Components up to this size are eliminated as dense squares, all in one compiled pass."""
BYTES_PER_ENTRY, BYTES_PER_STATE = 60, 60
"""The measured peak of sorting a chain by its components."""


def by_components(moves: Sparse, exit_prob: Vector, ordering: Ordering | None = None) -> Solve:
    """A chain that is much like one grid is factorised whole, in the order that policies share."""
    checkpoint()
    require_room(copies := BYTES_PER_ENTRY * moves.nnz + BYTES_PER_STATE * len(exit_prob))
    moves = without_loops(moves)
    if ordering and ordering.fronts:
        return ordering.fronts.factorise(moves, exit_prob)
    sizes = np.bincount(labels := _labels(moves))
    checkpoint()
    is_grid = sizes.max() > max(DENSE, len(labels) // 10)
    if ordering and is_grid and (graph := ordering.take()) is not None:
        ordering.fronts = Fronts(graph)
        return ordering.fronts.factorise(moves, exit_prob)
    order = np.argsort(labels, kind="stable")
    moves, labels, bounds = moves[order][:, order], labels[order], offsets_of(sizes)
    inside = labels[moves.indices] == labels[owners(moves.indptr)]
    within, between = _some(moves, inside), _some(moves, ~inside)
    exit_prob = exit_prob[order] + between.sum(axis=1)
    del moves, labels, inside
    places = offsets_of(np.where(sizes > SMALL, 0, sizes**2))
    require_room(copies + 8.0 * float((sizes[sizes <= DENSE] ** 2).sum()))
    large = []
    for number in np.flatnonzero(sizes > SMALL).tolist():
        span = slice(*bounds[number : number + 2])
        large.append((number, span, _one_component(within[span, span], exit_prob[span])))
    layout = (bounds, places, np.zeros(places[-1]))
    watched(kernels.factorise_components, within.nnz, *csr_parts(within), exit_prob + LOST, *layout)
    arrays = (*csr_parts(between), *layout)

    def solve(rhs: Vector, transposed: bool) -> Vector:
        found = rhs[order]
        if transposed:
            end = len(sizes)
            for number, span, solve_one in reversed(large):
                kernels.solve_components_transposed(*arrays, number + 1, end, found)
                found[span], end = solve_one(found[span], True), number + 1
            kernels.solve_components_transposed(*arrays, 0, end, found)
        else:
            begin = 0
            for number, span, solve_one in large:
                kernels.solve_components(*arrays, begin, number + 1, found)
                found[span], begin = solve_one(found[span], False), number + 1
            kernels.solve_components(*arrays, begin, len(sizes), found)
        whole = np.empty(len(found))
        whole[order] = found
        return whole

    return solve


def _labels(moves: Sparse) -> Indices:
    """Each state's component, numbered so that no move leads to a higher one."""
    found = components(first_integers(moves.shape[0] + 1), moves)
    assert found is not None
    labels = np.empty(moves.shape[0], dtype=np.int64)
    labels[found[0]] = owners(found[1])
    return labels


def _some(moves: Sparse, kept: Mask) -> Sparse:
    starts = offsets_of(kept)[moves.indptr].astype(moves.indices.dtype)
    return sparse.csr_array((moves.data[kept], moves.indices[kept], starts), moves.shape)


def _one_component(moves: Sparse, exit_prob: Vector) -> Solve:
    checkpoint()
    if len(exit_prob) <= DENSE:
        return dense(moves.toarray(), exit_prob)
    if (band := Band(moves)).is_narrow:
        return band.factorise(moves, 1.0, exit_prob)
    return (
        Fronts(moves).factorise(moves, exit_prob)
        if is_thin(moves)
        else by_iteration(moves, exit_prob)
    )
