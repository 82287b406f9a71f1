"""Policies that head for some states."""

import numpy as np
from scipy.sparse import csgraph

from mdpopt.chains.table import Table
from mdpopt.graphs.components import recurrent_classes
from mdpopt.graphs.reachability import reachable, state_graph
from mdpopt.numerics.arrays import Indices, Mask, Vector, first_of_each, segment_argmin


def toward(table: Table, targets: Mask, among: Mask | None = None) -> tuple[Indices, Vector]:
    """In each state a row that may lead nearer to the targets, and how far they are.

    A move is as long as it is unlikely, or the route would wait for rare ones.
    """
    rows = slice(None) if among is None else np.flatnonzero(among)
    states, moves = table.states[rows], table.moves if among is None else table.moves[rows]
    backwards = state_graph(states, moves).T.tocsr()
    backwards.data = np.maximum(1 / np.maximum(backwards.data, 1e-12), 1)
    far = csgraph.dijkstra(backwards, indices=np.flatnonzero(targets), min_only=True)
    nearer = np.minimum.reduceat(far[moves.indices], moves.indptr[:-1]) < far[states]
    lengths = np.full(len(table.states), np.inf)
    lengths[rows] = np.where(nearer, moves @ np.minimum(far, 1e30), np.inf)
    return segment_argmin(lengths, table.offsets)[1], far


def into_best_classes(
    table: Table, policy: Indices, gains: Vector, end_ids: Indices
) -> Indices | None:
    """Leave each end component one recurrent class, its best; None if it is so already."""
    moves = table.moves[policy]
    classes = recurrent_classes(moves)
    if classes.max() == end_ids.max():
        return None
    best = np.zeros(table.size, dtype=bool)
    best[first_of_each(np.where(classes >= 0, end_ids, -1), gains)] = True
    arrives = reachable(moves.T, best)
    return np.where(arrives, policy, toward(table, arrives)[0])
