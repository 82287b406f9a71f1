"""A small policy's Markov chain, drawn as a graph."""

from functools import partial
from typing import Any

import numpy as np

from mdpopt.core.model import Model
from mdpopt.core.policy import DecisionRule, PolicyTable
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.results.chain_graph import jumps_of

NODE_SIZE, BEND = 3_800, "arc3,rad=0.16"
MOST_LABELLED_EDGES = 30


def draw_chain(model: Model, rule: DecisionRule) -> Any:
    import networkx as nx

    policy, names = PolicyTable(model, rule), model.state_labels(np.arange(model.n_states))
    moves = jumps_of(model, rule).toarray()
    moves /= moves.sum(axis=1, keepdims=True)
    graph = nx.from_numpy_array(moves - np.diag(moves.diagonal()), create_using=nx.DiGraph)
    places = nx.circular_layout(list(nx.dfs_preorder_nodes(graph)))  # so that few edges cross
    chart, axes = new_figure(size=(7.5, 4.5 + 0.25 * len(names)))
    style = {"ax": axes, "node_size": NODE_SIZE}
    nx.draw_networkx_nodes(graph, places, node_color="#e3f0f8", edgecolors=COLOURS[0], **style)
    widths = [0.6 + 2 * chance for _, _, chance in graph.edges(data="weight")]
    style["connectionstyle"] = BEND
    nx.draw_networkx_edges(
        graph, places, width=widths, edge_color=COLOURS[-1], arrowsize=14, **style
    )
    if 0 < len(graph.edges) <= MOST_LABELLED_EDGES:
        chances = {(a, b): f"{chance:.2g}" for a, b, chance in graph.edges(data="weight")}
        nx.draw_networkx_edge_labels(graph, places, chances, 0.35, 8, rotate=False, **style)
    for state, name in enumerate(names):
        own = policy[name]
        lines = [label(a, 14) + f" {100 * p:.0f}%" * (len(own) > 1) for a, p in own.items()][:3]
        write = partial(axes.annotate, xy=places[state], textcoords="offset points", ha="center")
        write(label(name, 14), xytext=(0, 3), size=9, weight="bold")
        write("\n".join(lines), xytext=(0, -1), va="top", size=8, color=COLOURS[1])
    axes.margins(0.12)
    axes.set_axis_off()
    jumps = "jumps" if model.jump_rates is not None else "moves"
    axes.set_title(f"Each state's action, and the chances of its {jumps} to other states", size=10)
    return chart
