"""Which states can reach which. Action k is made at `origins[k]`, and moves as row k of `moves`."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mdpopt.monitor import checkpoint, require_more
from mdpopt.numerics.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    offsets_of,
    owners,
    spans,
    worth_compiling,
)

BYTES_PER_ENTRY, BYTES_PER_STATE = 40, 60
"""The measured peak of a search, with its copies of the graph."""


def before_search(moves: Sparse) -> None:
    """SciPy's searches cannot be cut short, and a large one takes more memory than its model."""
    if worth_compiling(size := moves.shape[1]):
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


def state_graph(origins: Indices, moves: Sparse) -> Sparse:
    """All of each state's moves, with repeats. Actions are sorted by their `origins`."""
    before_search(moves)
    size = moves.shape[1]
    starts = moves.indptr[offsets_of(np.bincount(origins, minlength=size))]
    return sparse.csr_array((moves.data, moves.indices, starts), (size, size), copy=True)


def reachable(graph: Sparse, sources: Mask) -> Mask:
    before_search(graph := sparse.csr_array(graph))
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
