"""Strongly connected components, recurrent classes and end components."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mdpopt.graphs.reachability import before_search, reachable, state_graph
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    csr_parts,
    first_of_each,
    offsets_of,
    owners,
    spans,
    worth_compiling,
)


def strong_components(graph: Sparse) -> Indices:
    before_search(graph := sparse.csr_array(graph))
    if not graph.has_canonical_format:
        graph = graph.copy()
        graph.sum_duplicates()  # SciPy's search can loop for ever on repeated entries
    return csgraph.connected_components(graph, connection="strong")[1].astype(np.int64)


def surely_reaching(origins: Indices, moves: Sparse, targets: Mask) -> Mask:
    """The actions after which some policy reaches a target with probability 1.

    Each target must have an action that leads only to targets.
    """
    every = np.ones(len(origins), dtype=bool)
    if reachable(state_graph(origins, moves).T, targets).all():
        return every
    # With each end component as one state, a policy fails only by a way into a dead end.
    end_ids = end_components(origins, moves)[0]
    groups = np.where(end_ids >= 0, first_of_each(end_ids)[end_ids], np.arange(len(end_ids)))
    merged = sparse.csr_array((moves.data, groups[moves.indices], moves.indptr), moves.shape)
    spared = np.bincount(groups[targets], minlength=len(groups)) > 0
    alive = _without_dead_ends(groups[origins], merged, every, spared)[1][groups]
    return np.logical_and.reduceat(alive[moves.indices], moves.indptr[:-1])


def _renumbered(labels: Indices, kept: Mask) -> Indices:
    numbers = np.cumsum(np.bincount(labels[kept], minlength=len(labels)) > 0) - 1
    return np.where(kept, numbers[labels], -1)


def recurrent_classes(chain: Sparse | Vector) -> Indices:
    """Each state's recurrent class, or -1 if it is transient."""
    if isinstance(chain, np.ndarray) and (hubs := chain.all(axis=0)).any():
        # Every state enters a hub, so there is one class: what the hubs reach.
        while ((grown := hubs | chain[hubs].any(axis=0)) != hubs).any():
            hubs = grown
        return np.where(hubs, 0, -1)
    chain = sparse.csr_array(chain)
    labels = strong_components(chain)
    sources = labels[owners(chain.indptr)]
    is_open = np.zeros(labels.max() + 1, dtype=bool)
    is_open[sources[sources != labels[chain.indices]]] = True
    return _renumbered(labels, ~is_open[labels])


def end_components(
    origins: Indices, moves: Sparse, among: Mask | None = None
) -> tuple[Indices, Mask]:
    """The maximal sets in which a policy can stay for ever, using only some of the actions.

    Action k is made at `origins[k]` and moves as row k of `moves`. Returns each state's
    component, or -1, and the actions that never leave theirs.
    """
    size, inside = moves.shape[1], np.ones(len(origins), bool) if among is None else among.copy()
    if worth_compiling(size) and moves.nnz < 2**31:
        from mdpopt.graphs import graph_kernels
        from mdpopt.numerics.compiling import watched

        starts, targets, _ = csr_parts(moves)
        offsets, labels = offsets_of(np.bincount(origins, minlength=size)), None
        while labels is None:
            checkpoint()
            arguments = origins, offsets, starts, targets.copy(), inside
            labels = watched(graph_kernels.end_components, moves.nnz, *arguments)
        return _renumbered(labels, np.bincount(origins[inside], minlength=size) > 0), inside
    rows = np.flatnonzero(inside)
    moves = moves if among is None else moves[rows]
    while len(rows):
        checkpoint()
        labels = strong_components(state_graph(origins[rows], moves))
        crosses = labels[moves.indices] != np.repeat(labels[origins[rows]], np.diff(moves.indptr))
        stays = ~np.logical_or.reduceat(crosses, moves.indptr[:-1])
        if stays.all():
            end_ids = _renumbered(labels, np.bincount(origins[rows], minlength=size) > 0)
            return end_ids, np.bincount(rows, minlength=len(origins)) > 0
        stays = _without_dead_ends(origins[rows], moves, stays)[0]
        rows, moves = rows[stays], moves[stays]
    return np.full(size, -1), np.zeros(len(origins), dtype=bool)


def _without_dead_ends(
    origins: Indices, moves: Sparse, stays: Mask, spared: Mask | bool = False
) -> tuple[Mask, Mask]:
    """Also drop each action that may lead to a state that cannot move on, and so on back.

    Gives the actions that stay, and the states that can move on or are `spared`.
    """
    entering, sources = sparse.csc_array(moves), origins[owners(moves.indptr)]
    moving = stays & np.logical_or.reduceat(moves.indices != sources, moves.indptr[:-1])
    loops, left = stays & ~moving, np.bincount(origins[moving], minlength=moves.shape[1]) + spared
    dead = np.flatnonzero(left == 0)
    while len(dead):
        checkpoint()
        rows = entering.indices[spans(entering.indptr, dead)]
        rows = np.unique(rows[moving[rows]])
        moving[rows] = False
        np.subtract.at(left, origins[rows], 1)
        dead = origins[rows][left[origins[rows]] == 0]
    return moving | loops, left > 0
