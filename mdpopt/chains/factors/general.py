"""Solve a sparse chain of any shape, without compiled code."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from mdpopt.chains.factors.anchored import NotConverged, anchored
from mdpopt.chains.factors.elimination import DENSE, Solve, by_rounds, keeps_digits, without_loops
from mdpopt.graphs.components import strong_components
from mdpopt.graphs.reachability import state_graph
from mdpopt.monitor import checkpoint, fits_memory
from mdpopt.numerics.arrays import Indices, Sparse, Vector, owners
from mdpopt.numerics.tolerances import SUM_ROUNDING

WORK_PER_ENTRY = 2_000


class Ordering:
    """What the policies of one table share when their chains are factorised."""

    def __init__(self, offsets: Indices, moves: Sparse) -> None:
        self._rows: tuple[Indices, Sparse] | None = offsets, moves
        self.fronts: Any = None

    def take(self) -> Sparse | None:
        """The moves of all actions, if their factors would not fill in. It is given only once."""
        if self._rows is None:
            return None
        (offsets, moves), self._rows = self._rows, None
        graph = without_loops(state_graph(owners(offsets), moves))
        graph.sum_duplicates()
        labels = strong_components(graph)
        is_one = 2 * np.bincount(labels).max() > len(labels)
        return graph if is_one and not fills_much(graph, labels) else None


def by_superlu(moves: Sparse, exit_prob: Vector) -> Solve:
    """SuperLU subtracts, and so serves only if it is seen to have lost nothing."""
    checkpoint()
    labels = strong_components(moves := without_loops(moves))
    if fills_much(moves, labels):
        return by_iteration(moves, exit_prob)
    net, order = sparse.diags_array(exit_prob + moves.sum(axis=1)) - moves, None
    if np.bincount(labels).max() <= DENSE:  # SciPy numbers them in topological order, so none fills
        order = np.argsort(-labels, kind="stable")
        net = net[order][:, order]
    with suppress(RuntimeError):  # a pivot was lost altogether
        # The transpose's columns are dominant, so no rows are exchanged and zeros stay zero.
        ordering = "MMD_AT_PLUS_A" if order is None else "NATURAL"
        factors = splu(sparse.csc_array(net.T), ordering, 0.0, 1, 1, {"SymmetricMode": True})

        def solve(rhs: Vector, transposed: bool) -> Vector:
            found, own = np.empty(len(rhs)), slice(None) if order is None else order
            found[own] = factors.solve(rhs[own], "N" if transposed else "T")
            return found

        is_unpivoted = np.array_equal(factors.perm_r, factors.perm_c)
        if is_unpivoted and keeps_digits(solve, exit_prob, SUM_ROUNDING):
            return solve
    return by_rounds(moves, exit_prob)


def fills_much(moves: Sparse, labels: Indices | None = None) -> bool:
    """Whether some strongly connected component, as `labels` numbers them, is slow to factorise."""
    labels = strong_components(moves) if labels is None else labels
    largest = np.flatnonzero(labels == np.bincount(labels).argmax())
    if len(largest) <= DENSE:
        return False
    return not is_thin(moves if len(largest) == len(labels) else moves[largest][:, largest])


def is_thin(moves: Sparse) -> bool:
    """The widest level of a search parts the component, and ends as a dense square."""
    steps = csgraph.dijkstra(moves, indices=0, unweighted=True)
    width = float(np.bincount(steps[np.isfinite(steps)].astype(int)).max())
    room = 16 * moves.shape[0] * min(width, 200) + 24 * width**2
    return width**3 <= WORK_PER_ENTRY * moves.nnz and fits_memory(room)


def by_iteration(moves: Sparse, exit_prob: Vector) -> Solve:
    """For moves without loops, whose factors would fill in. Those are the last resort."""
    eliminated = cache(lambda: by_rounds(moves, exit_prob))
    try:
        quick = anchored(moves, exit_prob)
    except NotConverged:
        return eliminated()

    def solve(rhs: Vector, transposed: bool) -> Vector:
        if not eliminated.cache_info().currsize:
            with suppress(NotConverged):
                return quick(rhs, transposed)
        return eliminated()(rhs, transposed)

    return solve
