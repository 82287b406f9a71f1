"""Models to and from NetworkX graphs."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from mdpopt.core.axes import unwrapped
from mdpopt.core.naming import own_columns
from mdpopt.core.table_model import TableModel
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.mdp.from_function import from_function
from mdpopt.monitor import caution, notice
from mdpopt.numerics.arrays import Vector, owners
from mdpopt.numerics.checks import start_weights
from mdpopt.results.chain_graph import as_nodes

STRUCTURE = ("action", "probability", "rate", "running")
RENAMED = "renamed_metrics"
"""The graph's attribute that gives back the names of metrics which are called as those are."""


def from_networkx(graph: Any) -> Transitions:
    import networkx as nx

    if not isinstance(graph, nx.Graph) or not graph.number_of_edges():
        raise ModelError(f"Expected a NetworkX graph with edges, not {graph!s:.80}.")
    graph = graph if graph.is_directed() else graph.to_directed(as_view=True)
    default = graph.graph.get("edge_default", {})  # GraphML's
    listed = [(*ends, default | data) for *ends, data in graph.edges(data=True)]
    edges = [data for _, _, data in listed]
    metrics, objective = _metrics(edges, graph.graph.get("objective"))
    metrics |= {key: name for key, name in graph.graph.get(RENAMED, {}).items() if key in metrics}
    _note_unused(graph)
    continuous = any("rate" in data for data in edges)
    if continuous and any("probability" in data for data in edges):
        raise ModelError("The edges have both a rate and a probability. Give one of them.")
    # Each node's actions, each with its edges.
    options: dict[Any, dict[Any, list[tuple[Any, Any]]]] = {node: {} for node in graph}
    for source, target, data in listed:
        own, weight = options[source], "rate" if continuous else "probability"
        action = _tuples(data.get("action", "move" if weight in data else target))
        if "running" in data and not continuous:
            raise ModelError(f"The edge from {source!r} to {target!r} has running, but no rate.")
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
        given = [data["running"] for _, data in options[node][action] if "running" in data]
        if any(each != given[0] for each in given):
            raise ModelError(f"Node {node!r}, action {action!r}: its edges differ in running.")
        return given[0] if given else {}

    found = from_function(
        list(graph), options.get, outcomes, objective, len(graph), continuous,
        running if continuous else None,
    )  # fmt: skip
    start = unwrapped(graph.graph.get("start"), "The graph's start")
    return replace(found, start=None if start is None else _start_weights(graph, start))


def _tuples(value: Any) -> Any:
    """JSON turns a tuple into a list."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _start_weights(graph: Any, start: Any) -> Vector:
    """From a node, a list of nodes, or their weights. JSON turns a mapping's keys into text."""
    if not isinstance(start, Mapping):
        is_one = not isinstance(start, list | set) or _tuples(start) in graph
        start = dict.fromkeys([_tuples(start)] if is_one else map(_tuples, start), 1)
    places = {node: place for place, node in enumerate(graph)}
    texts = {json.dumps(x) if isinstance(x, bool) else str(x): place for x, place in places.items()}
    weights = np.zeros(len(places))
    for node, weight in zip(start, start_weights(start), strict=True):
        if (place := places.get(node, texts.get(node))) is None:
            raise ModelError(f"The graph's start names {node!r}, which is no node.")
        weights[place] += weight
    return weights


def _note_unused(graph: Any) -> None:
    def names(*attributes: Mapping[Any, Any]) -> str:
        found = {key for each in attributes for key, x in each.items() if isinstance(x, Real)}
        return ", ".join(sorted(map(str, found - {"start"})))

    if unused := names(*graph.nodes.values()):
        notice(f"Only the edges count, so these attributes of the nodes are ignored: {unused}.")
    if unused := names(graph.graph):
        notice(f"These attributes of the graph are ignored: {unused}. The criterion discounts.")


def _metrics(edges: list[dict[Any, Any]], objective: str | None) -> tuple[dict[Any, str], str]:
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
    named = [objective] if objective in named else named
    if "probability" not in numeric and "rate" not in numeric:
        for name in (
            x for x in metrics.values() if x.lower() == "p" or x.lower().startswith("prob")
        ):
            caution(
                f"{name!r} is a metric, and every move is sure. For a chance, name it probability."
            )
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
    return metrics, objective or (named[0] if named else "cost")


def to_networkx(model: TableModel) -> Any:
    import networkx as nx

    data, states = model.data, as_nodes(model.states)
    pairs, origins = owners(data.matrix.indptr), model.pairs.states
    actions = model.action_values(origins, model.pairs.actions)
    weights = {"probability": data.as_given.data} if data.rates is None else {"rate": data.rates}
    names = dict(zip(own_columns(data.figures, *STRUCTURE), data.figures, strict=True))
    arrays = weights | {key: data.per_entry(data.figures[name]) for key, name in names.items()}
    columns = {name: array.tolist() for name, array in arrays.items()}
    graph = nx.MultiDiGraph(objective=model.metrics[0])
    if renamed := {key: name for key, name in names.items() if key != name}:
        graph.graph[RENAMED] = renamed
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
