"""A policy's Markov chain as a NetworkX graph."""

from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.model import Model
from mdpopt.core.policy import DecisionRule, PolicyTable
from mdpopt.errors import ModelError
from mdpopt.monitor import require_memory
from mdpopt.numerics.arrays import Sparse, Vector

BYTES_PER_EDGE = 400


def as_nodes(states: list[Any]) -> list[Any]:
    if any(state is None for state in states):
        raise ModelError('NetworkX takes no node None. Give that state a name, such as "end".')
    return states


def jumps_of(model: Model, rule: DecisionRule) -> Sparse:
    """From each state to the next post-decision state: chances, or in continuous time rates."""
    weights = rule.chances * (1 if model.jump_rates is None else model.jump_rates[rule.actions])
    mixing = sparse.csr_array((weights, (rule.states, np.arange(len(rule.states)))))
    return mixing @ model.successors(rule.states, rule.actions)


def chain_graph(policy: PolicyTable, values: Vector) -> Any:
    """Over the post-decision states, where the values are."""
    import networkx as nx

    model, rule = policy.model, policy.rule
    if model.has_chance_step:
        need = BYTES_PER_EDGE * model.n_post_states**2 + 8 * model.n_post_states * model.n_states
        require_memory(need, f"{model.sized()} as a graph,", "Make the model smaller.")
    moves, rates = jumps_of(model, rule), model.jump_rates
    if model.has_chance_step:
        moves = (moves.T @ model.kernel.T).T
    edges = sparse.coo_array(moves)
    edges.sum_duplicates()
    states = as_nodes(model.post_state_values(np.arange(model.n_post_states)))
    graph = nx.DiGraph()
    graph.add_nodes_from((s, {"value": v}) for s, v in zip(states, values.tolist(), strict=True))
    if rule.is_pure and not model.has_chance_step:
        actions = model.action_values(rule.states, rule.actions)
        nx.set_node_attributes(graph, dict(zip(states, actions, strict=True)), "action")
    entries = zip(edges.row.tolist(), edges.col.tolist(), edges.data.tolist(), strict=True)
    if rates is None:
        graph.add_edges_from((states[i], states[j], {"probability": p}) for i, j, p in entries)
        return graph
    totals = moves.sum(axis=1).tolist()
    graph.add_edges_from(
        (states[i], states[j], {"probability": q / totals[i], "rate": q}) for i, j, q in entries
    )
    return graph
