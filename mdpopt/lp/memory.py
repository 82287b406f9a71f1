"""The memory that an LP takes in Pyomo and in the solver. The constants are measured peaks."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mdpopt.core.model import BYTES_PER_PAIR, Model
from mdpopt.graphs.components import strong_components
from mdpopt.graphs.reachability import state_graph
from mdpopt.monitor import fits_memory, require_memory
from mdpopt.numerics.arrays import Sparse

BYTES_PER_ENTRY, BYTES_PER_COLUMN, BYTES_PER_ROW, BYTES_PER_FILL = 400, 1200, 10_000, 36
LIBRARIES = 170e6
PRUNINGS = 64


def lp_bytes(model: Model, periods: int = 1) -> float:
    per_pair = periods * BYTES_PER_COLUMN + BYTES_PER_PAIR
    need = periods * BYTES_PER_ENTRY * model.n_entries + per_pair * model.n_pairs
    return float(min(need, 10**300))


def _with_libraries(need: float) -> float:
    """Pyomo and the solver count too, but a small LP is not refused for their sake."""
    return need + min(need, LIBRARIES)


def require_lp_room(model: Model, need: float) -> None:
    advice = "Raise --max-memory, or solve with --method decomposition, which writes no such LP."
    require_memory(_with_libraries(need), f"{model.sized()} as an LP,", advice)


def require_room_to_solve(model: Model, copies: int = 1) -> None:
    """A basis of a stationary LP is a policy's chain, whose factors may be far larger than it."""
    need = lp_bytes(model, copies) + BYTES_PER_ROW * model.n_states
    fill = model.n_post_states**2 / 2
    if not (model.has_chance_step or fits_memory(_with_libraries(need + BYTES_PER_FILL * fill))):
        fill = _envelope(state_graph(model.pairs.states, model.pairs.successors))
    require_lp_room(model, need + BYTES_PER_FILL * fill)


def _envelope(graph: Sparse) -> float:
    """The entries within the band of a good ordering, which bound those of the factors."""
    parts, entries = strong_components(graph), graph.tocoo()
    inside = (parts[entries.row] == parts[entries.col]) & (entries.row != entries.col)
    ends = entries.row[inside], entries.col[inside]
    links = sparse.csr_array((np.ones(inside.sum(), dtype=bool), ends), graph.shape)
    links = links + links.T
    # A hub fills one row of the factors, and a leaf fills nothing.
    hubs = np.diff(links.indptr) > 10 * np.sqrt(graph.shape[0])
    fill, kept = float(hubs.sum()) * graph.shape[0], ~hubs
    for _ in range(PRUNINGS):
        links = links[kept][:, kept]
        if (kept := np.diff(links.indptr) > 1).all():
            break
    if not links.nnz:
        return fill
    order = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    band = links[order][:, order] + sparse.eye_array(len(order), dtype=bool)
    first = np.minimum.reduceat(band.indices, band.indptr[:-1])
    return fill + float((np.arange(len(order)) - first).sum())
