"""The graph structure of chains and models."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mdpopt.core.arrays import (
    COMPILED_STATES,
    Indices,
    Mask,
    Sparse,
    Vector,
    csr_parts,
    first_of_each,
    offsets_of,
    owners,
    spans,
)
from mdpopt.monitor import checkpoint, require_more

BYTES_PER_ENTRY, BYTES_PER_STATE = 40, 60
"""The measured peak of a search, with its copies of the graph."""


def _before_search(moves: Sparse) -> None:
    """SciPy's searches cannot be cut short, and a large one takes more memory than its model."""
    if (size := moves.shape[1]) > COMPILED_STATES:
        checkpoint()
        need = BYTES_PER_ENTRY * moves.nnz + BYTES_PER_STATE * size
        require_more(need, f"Searching the moves between {size:,} states")


def _rooted(graph: Sparse, targets: Indices, lengths: tuple[float, float | Vector]) -> Sparse:
    """With one more state that leads to `targets`. `lengths` are for the old moves and the new."""
    size, count = graph.shape[0] + 1, graph.nnz + len(targets)
    index = np.int32 if max(size, count) < 2**31 else np.int64
    data = np.full(count, lengths[0])
    data[graph.nnz :] = lengths[1]
    ends = np.concatenate([graph.indices, targets], dtype=index)
    starts = np.concatenate([graph.indptr, [count]], dtype=index)
    return sparse.csr_array((data, ends, starts), (size, size))


def strong_components(graph: Sparse) -> Indices:
    _before_search(graph := sparse.csr_array(graph))
    if not graph.has_canonical_format:
        graph = graph.copy()
        graph.sum_duplicates()  # SciPy's search can loop for ever on repeated entries
    return csgraph.connected_components(graph, connection="strong")[1].astype(np.int64)


def state_graph(origins: Indices, moves: Sparse) -> Sparse:
    """All of each state's moves, with repeats. Actions are sorted by their `origins`."""
    _before_search(moves)
    size = moves.shape[1]
    starts = moves.indptr[offsets_of(np.bincount(origins, minlength=size))]
    return sparse.csr_array((moves.data, moves.indices, starts), (size, size), copy=True)


def reachable(graph: Sparse, sources: Mask) -> Mask:
    _before_search(graph := sparse.csr_array(graph))
    size, rooted = len(sources), _rooted(graph, np.flatnonzero(sources), (1.0, 1.0))
    seen = np.zeros(size + 1, bool)
    seen[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return seen[:size]


def reachable_by(
    origins: Indices, moves: Sparse, among: Mask, sources: Mask, backwards: bool = False
) -> Mask:
    """The states that some of the actions reach from the sources, or that reach the sources."""
    graph = state_graph(origins[among], moves[among])
    return reachable(graph.T if backwards else graph, sources)


def surely_reaching(origins: Indices, moves: Sparse, targets: Mask) -> Mask:
    """The actions after which some policy reaches a target with probability 1.

    Each target must have an action that leads only to targets.
    """
    every = np.ones(len(origins), dtype=bool)
    if reachable(state_graph(origins, moves).T, targets).all():
        return every
    # With each end component as one state, a policy fails only by a way into a dead end.
    homes = end_components(origins, moves)[0]
    groups = np.where(homes >= 0, first_of_each(homes)[homes], np.arange(len(homes)))
    merged = sparse.csr_array((moves.data, groups[moves.indices], moves.indptr), moves.shape)
    spared = np.bincount(groups[targets], minlength=len(groups)) > 0
    alive = _without_dead_ends(groups[origins], merged, every, spared)[1][groups]
    return np.logical_and.reduceat(alive[moves.indices], moves.indptr[:-1])


def staying_put(origins: Indices, moves: Sparse, rows: Mask) -> Sparse:
    """With every move of some rows leading back to their own state."""
    if not rows.any():
        return moves
    moves, entries = moves.copy(), spans(moves.indptr, np.flatnonzero(rows))
    moves.indices[entries] = origins[owners(moves.indptr)[entries]]
    return sparse.csr_array((moves.data, moves.indices, moves.indptr), moves.shape)


def least_reachable(origins: Indices, moves: Sparse, figures: Vector) -> Vector:
    """For each state, the least figure among the states that some actions can lead to."""
    distinct, ranks = np.unique(figures, return_inverse=True)
    if len(distinct) == 1:
        return figures
    # Moves are free, and an extra state leads to each of the others at the price of its rank.
    backwards, size = state_graph(origins, moves).T.tocsr(), len(figures)
    graph = _rooted(backwards, np.arange(size), (0.5 / size, ranks.astype(float) + 1))
    return distinct[csgraph.dijkstra(graph, indices=size)[:size].astype(int) - 1]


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
    leaky = np.zeros(labels.max() + 1, dtype=bool)
    leaky[sources[sources != labels[chain.indices]]] = True
    return _renumbered(labels, ~leaky[labels])


def end_components(
    origins: Indices, moves: Sparse, among: Mask | None = None
) -> tuple[Indices, Mask]:
    """The maximal sets in which a policy can stay for ever, using only some of the actions.

    Action k is made at `origins[k]` and moves as row k of `moves`. Returns each state's
    component, or -1, and the actions that never leave theirs.
    """
    size, inside = moves.shape[1], np.ones(len(origins), bool) if among is None else among.copy()
    if size > COMPILED_STATES and moves.nnz < 2**31:
        from mdpopt.core import graph_kernels
        from mdpopt.core.compiling import watched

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
            homes = _renumbered(labels, np.bincount(origins[rows], minlength=size) > 0)
            return homes, np.bincount(rows, minlength=len(origins)) > 0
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


def outflow_minus_inflow(origins: Indices, moves: Sparse, leak: float | Vector) -> Sparse:
    """Row k is e(origins[k]) - (1 - leak) * moves[k], for rows of `moves` that sum to one.

    The own entry is summed from the chances of leaving, because 1 - p loses a rare one.
    """
    action = owners(moves.indptr)
    discount = 1 - np.broadcast_to(leak, len(origins))
    away = moves.indices != origins[action]
    action, chances = action[away], (moves.data * discount[action])[away]
    own = leak + np.bincount(action, chances, len(origins))
    rows = np.concatenate([action, np.arange(len(origins))])
    columns = np.concatenate([moves.indices[away], origins])
    net = sparse.csr_array((np.concatenate([-chances, own]), (rows, columns)), shape=moves.shape)
    net.eliminate_zeros()
    return net


def drift(origins: Indices, moves: Sparse, values: Vector) -> Vector:
    """The expected change of `values` under each row, free of cancellation."""
    action = owners(moves.indptr)
    changes = moves.data * (values[moves.indices] - values[origins[action]])
    return np.bincount(action, changes, len(origins)).astype(float)
