"""A large component with little fill, such as a grid, by Duff and Reid's multifrontal method.

The order and the fronts depend only on where the moves are. Those of all of a model's actions
therefore serve each of its policies.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from mdpopt.chains.factors import front_kernels as kernels
from mdpopt.chains.factors.elimination import LOST, Solve, require_room
from mdpopt.monitor import checkpoint, interruptibly
from mdpopt.numerics.arrays import Indices, Sparse, Vector, compact, offsets_of, owners
from mdpopt.numerics.compiling import watched

WORK_BETWEEN_CHECKS = 2e8
BYTES_PER_ENTRY, BYTES_PER_STATE = 100, 400
"""The measured peak of finding the order and the fronts."""
SECONDS_TO_ORDER_A_STATE = 2e-6
"""SuperLU holds the interpreter while it orders, so that part cannot be cut short."""


class Fronts:
    def __init__(self, graph: Sparse) -> None:
        size, sources, targets = graph.shape[0], owners(graph.indptr), graph.indices
        require_room(BYTES_PER_ENTRY * len(targets) + BYTES_PER_STATE * size)
        checkpoint(SECONDS_TO_ORDER_A_STATE * size)
        places = interruptibly(_by_least_degree, _links(sources, targets, size))
        links = _links(places[sources], places[targets], size)
        self.order = np.argsort(places)[kernels.postorder(links.indptr, links.indices)]
        self.places = places = np.argsort(self.order).astype(np.int32)
        checkpoint()
        sources, targets = places[sources], places[targets]
        links = _links(sources, targets, size)
        firsts, spans, members, self.children = kernels.find_fronts(links.indptr, links.indices)
        checkpoint()
        pivots, widths = np.diff(firsts), np.diff(spans)
        self.layout = firsts, spans, members, offsets_of(pivots * (2 * widths - pivots))
        # A front's rest waits until the front that holds its first member.
        rests, passed = (widths - pivots) ** 2, members[spans[:-2] + pivots[:-1]]
        freed = np.bincount(owners(firsts)[passed], rests[:-1], len(rests))
        self.widest, self.stack = int(widths.max()), int(np.cumsum(rests - freed).max())
        work = np.cumsum(pivots * widths**2.0) // WORK_BETWEEN_CHECKS
        self.batches = [*np.flatnonzero(np.diff(work, prepend=-1)).tolist(), len(work)]

    def factorise(self, moves: Sparse, exit_prob: Vector) -> Solve:
        """The moves are among those of the graph, and no state moves to itself."""
        layout, order, places, chances = self.layout, self.order, self.places, moves.data
        sources, targets = places[owners(moves.indptr)], places[moves.indices]
        # SciPy sorts the entries by the earlier of their two ends, in linear time.
        ends = np.minimum(sources, targets), np.arange(len(chances))
        grouped = sparse.csr_array((chances, ends), (len(places), len(chances)))
        entries, groups = grouped.indices, grouped.indptr.astype(np.int64)
        sizes = int(layout[3][-1]), self.widest**2, self.stack
        require_room(8.0 * sum(sizes))
        store, front, stack = map(np.empty, sizes)
        given = (
            self.children,
            (groups, sources[entries], targets[entries], grouped.data),
            exit_prob[order] + LOST,
        )
        room, height = (front, np.empty_like(places), stack, np.empty_like(places)), (0, 0)
        for begin, end in pairwise(self.batches):
            checkpoint()
            arguments = (begin, end, layout, *given, store, *room, *height)
            height = watched(kernels.factorise, len(chances), *arguments)

        def solve(rhs: Vector, transposed: bool) -> Vector:
            found = rhs[order]
            (kernels.solve_transposed if transposed else kernels.solve)(layout, store, found)
            return found[places]

        return solve


def _links(sources: Indices, targets: Indices, size: int) -> Sparse:
    ends = np.append(sources, targets), np.append(targets, sources)
    return compact(sparse.csr_array((np.ones(len(ends[0])), ends), (size, size)))


def _by_least_degree(links: Sparse) -> Indices:
    """Each state's place. Hubs come last, as the search would be slow with them."""
    size = links.shape[0]
    is_hub = np.diff(links.indptr) > 10 * np.sqrt(size)
    kept = sparse.diags_array(1.0 * ~is_hub)
    # SciPy gives SuperLU's order only with factors, so ask for ones that drop every entry.
    matrix = sparse.csc_array(kept @ links @ kept + 1e9 * sparse.eye_array(size))
    found = spilu(matrix, 1.0, 1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return np.argsort(np.argsort(found.perm_c + size * is_hub))
