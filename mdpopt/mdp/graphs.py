"""Models to and from NetworkX graphs."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from mdpopt.core.arrays import owners
from mdpopt.core.chain_graph import as_nodes
from mdpopt.core.table_model import TableModel
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.mdp.from_function import from_function
from mdpopt.monitor import notice

STRUCTURE = ("action", "probability", "rate", "running")


def from_networkx(graph: Any) -> Transitions:
    import networkx as nx

    if not isinstance(graph, nx.Graph) or not graph.number_of_edges():
        raise ModelError(f"Expected a NetworkX graph with edges, not {graph!s:.80}.")
    graph = graph if graph.is_directed() else graph.to_directed(as_view=True)
    edges = [data for _, _, data in graph.edges(data=True)]
    metrics, objective = _metrics(edges)
    continuous = any("rate" in data for data in edges)
    if continuous and any("probability" in data for data in edges):
        raise ModelError("The edges have both a rate and a probability. Give one of them.")
    # Each node's actions, each with its edges.
    options: dict[Any, dict[Any, list[tuple[Any, Any]]]] = {node: {} for node in graph}
    for source, target, data in graph.edges(data=True):
        own, weight = options[source], "rate" if continuous else "probability"
        action = data.get("action", "move" if weight in data else target)
        if "action" not in data and weight not in data:  # parallel edges are separate choices
            action = (target, len(own)) if action in own else action
        if continuous and "rate" not in data:
            raise ModelError(f"The edge from {source!r} to {target!r} has no rate.")
        try:
            own.setdefault(action, []).append((target, data))
        except TypeError:
            raise ModelError(f"Node {source!r}: the action {action!r} must be hashable.") from None

    def outcomes(node: Any, action: Any) -> Iterator[tuple[Any, Any, Any]]:
        for target, data in options[node][action]:
            paid = {name: data[key] for key, name in metrics.items() if key in data}
            yield data.get("rate", data.get("probability", 1)), target, paid

    def running(node: Any, action: Any) -> Any:
        return next((d["running"] for _, d in options[node][action] if "running" in d), {})

    objective = graph.graph.get("objective", objective)
    found = from_function(
        list(graph), options.get, outcomes, objective, len(graph), continuous,
        running if continuous else None,
    )  # fmt: skip
    start = graph.graph.get("start")
    weights = [start.get(node, 0) for node in graph] if isinstance(start, dict) else [0]
    return replace(found, start=np.array(weights, dtype=float) if any(weights) else None)


def _metrics(edges: list[dict[Any, Any]]) -> tuple[dict[Any, str], str]:
    """The metric that each numeric attribute gives, and which is the objective."""
    numeric: dict[Any, bool] = {}
    for data in edges:
        for key, value in data.items():
            numeric[key] = numeric.get(key, key in ("cost", "reward")) or isinstance(value, Real)
    metrics = {key: str(key) for key, is_so in numeric.items() if is_so and key not in STRUCTURE}
    if ignored := [str(key) for key in numeric if key not in metrics and key not in STRUCTURE]:
        notice(
            f"These attributes of the edges hold no numbers, and are ignored: {', '.join(ignored)}."
        )
    accrued = [data["running"] for data in edges if isinstance(data.get("running"), dict)]
    named = [
        name for name in ("cost", "reward") if any(name in each for each in [metrics, *accrued])
    ]
    if len(named) == 2:
        notice("The edges have a cost and a reward. The cost is minimised.")
    if not named and "weight" in metrics:
        notice("The edges have no cost or reward, so their weight is the cost.")
        metrics["weight"] = "cost"
    elif not named and "running" not in numeric:
        raise ModelError(
            "The edges need a cost (minimised) or a reward (maximised). They have: "
            f"{', '.join(map(str, numeric)) or 'no attributes'}."
        )
    key = named[0] if named else "weight"
    if key in metrics and (bare := sum(key not in data for data in edges)):
        notice(f"{bare:,} of the {len(edges):,} edges have no {key}, so it is 0 on them.")
    return metrics, named[0] if named else "cost"


def to_networkx(model: TableModel) -> Any:
    import networkx as nx

    data, states = model.data, as_nodes(model.states)
    pairs, origins = owners(data.matrix.indptr), model.pairs.states
    actions = model.action_values(origins, model.pairs.actions)
    weights = {"probability": data.as_given.data} if data.rates is None else {"rate": data.rates}
    arrays = weights | {name: data.per_entry(figure) for name, figure in data.figures.items()}
    columns = {name: array.tolist() for name, array in arrays.items()}
    graph = nx.MultiDiGraph(objective=model.metrics[0])
    if data.start is not None:
        graph.graph["start"] = {s: w for s, w in zip(states, data.start.tolist(), strict=True) if w}
    graph.add_nodes_from(states)
    for entry, (pair, target) in enumerate(
        zip(pairs.tolist(), data.matrix.indices.tolist(), strict=True)
    ):
        own = {"action": actions[pair], **{name: each[entry] for name, each in columns.items()}}
        if data.running:
            own["running"] = {name: float(each[pair]) for name, each in data.running.items()}
        graph.add_edges_from([(states[origins[pair]], states[target], own)])
    return graph
