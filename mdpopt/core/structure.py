"""The graph structure of chains and models."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mdpopt.core.arrays import Indices, Mask, Sparse, Vector, owners


def _components(graph: Sparse) -> Indices:
    graph = sparse.csr_array(graph, copy=True)
    graph.sum_duplicates()  # SciPy's search can loop for ever on repeated entries
    return csgraph.connected_components(graph, connection="strong")[1].astype(np.int64)


def _renumbered(labels: Indices, kept: Mask) -> Indices:
    result = np.full(len(labels), -1)
    result[kept] = np.unique(labels[kept], return_inverse=True)[1]
    return result


def recurrent_classes(chain: Sparse | Vector) -> Indices:
    """Each node's recurrent class, or -1 if it is transient."""
    if isinstance(chain, np.ndarray) and (hubs := chain.all(axis=0)).any():
        # Every node enters a hub, so there is one class: what the hubs reach.
        while ((grown := hubs | chain[hubs].any(axis=0)) != hubs).any():
            hubs = grown
        return np.where(hubs, 0, -1)
    chain = sparse.csr_array(chain)
    labels = _components(chain)
    sources = labels[owners(chain.indptr)]
    leaky = np.zeros(labels.max() + 1, dtype=bool)
    leaky[sources[sources != labels[chain.indices]]] = True
    return _renumbered(labels, ~leaky[labels])


def end_components(origins: Indices, moves: Sparse) -> Indices:
    """Each node's maximal end component, or -1: the sets in which a policy can stay for ever.

    Choice k is made at `origins[k]` and moves as row k of `moves`.
    """
    n_nodes = moves.shape[1]
    choice = owners(moves.indptr)
    sources, targets = origins[choice], moves.indices
    while True:
        edges = (np.ones(len(sources)), (sources, targets))
        labels = _components(sparse.csr_array(edges, shape=(n_nodes, n_nodes)))
        leaves = np.zeros(len(origins), dtype=bool)
        leaves[choice[labels[sources] != labels[targets]]] = True
        if not leaves.any():
            return _renumbered(labels, np.bincount(sources, minlength=n_nodes) > 0)
        kept = ~leaves[choice]
        choice, sources, targets = choice[kept], sources[kept], targets[kept]


def steps_to(origins: Indices, moves: Sparse, target: int) -> Vector:
    """From each node, the fewest steps in which some choices can reach `target`."""
    edges = (np.ones(moves.nnz), (moves.indices, origins[owners(moves.indptr)]))
    backwards = sparse.csr_array(edges, shape=(moves.shape[1],) * 2)
    return csgraph.dijkstra(backwards, indices=target, unweighted=True)


def outflow_minus_inflow(origins: Indices, moves: Sparse, discount: float | Vector) -> Sparse:
    """Row k is e(origins[k]) - discount * moves[k], for rows of `moves` that sum to one.

    The own entry is summed from the chances of leaving, because 1 - p loses a rare one.
    """
    choice = owners(moves.indptr)
    discount = np.broadcast_to(discount, len(origins))
    away = moves.indices != origins[choice]
    choice, chances = choice[away], (moves.data * discount[choice])[away]
    own = 1 - discount + np.bincount(choice, chances, len(origins))
    rows = np.concatenate([choice, np.arange(len(origins))])
    columns = np.concatenate([moves.indices[away], origins])
    net = sparse.csr_array((np.concatenate([-chances, own]), (rows, columns)), shape=moves.shape)
    net.eliminate_zeros()
    return net


def drift(origins: Indices, moves: Sparse, values: Vector) -> Vector:
    """The expected change of `values` under each row, free of cancellation."""
    choice = owners(moves.indptr)
    changes = moves.data * (values[moves.indices] - values[origins[choice]])
    return np.bincount(choice, changes, len(origins)).astype(float)
