import json

import networkx as nx
import numpy as np
import pytest
from support import example

from mdpopt import MDP, Discounted, ModelError, Study, simulate, solve

NINETY = Discounted(factor=0.9)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_model_comes_back_from_its_graph(continuous):
    def outcomes(state, action):
        yield 0.25, (min(state[0] + action, 3),), {"reward": state[0], "use": action}
        yield 0.75, (0,), -action

    timed = {"continuous": True, "running": lambda state, _: state[0] ** 2} if continuous else {}
    mdp = MDP.from_function([(1,)], lambda _: [0, 1], outcomes, objective="reward", **timed)
    again = MDP.from_networkx(mdp.to_networkx())
    assert (again.states, again.metrics, again.notices) == (mdp.states, mdp.metrics, ())
    assert solve(again, NINETY).objective == solve(mdp, NINETY).objective


@pytest.mark.parametrize("name", ["machine", "bridge", "group"])
def test_the_chain_of_a_policy(name):
    study = example(name, **{"facilities": 2} if name == "group" else {})
    result = study.solve()
    graph = result.to_networkx()
    assert [value for _, value in graph.nodes(data="value")] == result.values.tolist()
    chain = nx.to_numpy_array(graph, weight="probability")
    assert chain.sum(axis=1) == pytest.approx(1)
    if name == "bridge":  # grades 2 and 3 are repaired at once, so a new deck seldom worsens
        assert chain[0] == pytest.approx(np.array([0.99762, 0.002344, 0, 0.0000342]), abs=5e-5)


def test_a_plain_graph_and_its_faults():
    graph = nx.MultiDiGraph([(0, 1, {"weight": 5, "name": "a"}), (0, 1, {"weight": 3})])
    mdp = MDP.from_networkx(graph)
    assert solve(mdp, NINETY, start=0).objective == 3
    assert ["ignored: name" in mdp.notices[0], "weight is the cost" in mdp.notices[1]] == [True] * 2
    with pytest.raises(ModelError, match=r"State 0, action 'a': the probabilities sum to 0\.5"):
        MDP.from_networkx(nx.DiGraph([(0, 1, {"action": "a", "probability": 0.5, "cost": 1})]))
    with pytest.raises(ModelError, match="need a cost"):
        MDP.from_networkx(nx.path_graph(3))


@pytest.mark.parametrize("states", [(0, 1), (0.5, 1.5), (False, True), ("0", 0)])
def test_a_graph_that_has_been_through_json_keeps_its_start(states):
    def outcomes(state, action):
        return [(1, states[1], state == states[0])]

    graph = MDP.from_function(states[:1], lambda _: [(1, 2)], outcomes).to_networkx()
    again = MDP.from_networkx(nx.node_link_graph(json.loads(json.dumps(nx.node_link_data(graph)))))
    assert (solve(again, NINETY).objective, again.actions(states[0])) == (1, [(1, 2)])
    graph.graph["start"] = {"nowhere": 1}
    with pytest.raises(ModelError, match="'nowhere', which is no node"):
        MDP.from_networkx(graph)


def test_metrics_with_reserved_names_are_kept_apart():
    names = ["probability", "action", "rate", "state", "metric_action"]
    mdp = MDP.from_arrays([[[1]]], cost=[[1]], metrics={k: [[n]] for n, k in enumerate(names, 2)})
    expected = {"cost": 1} | {name: n for n, name in enumerate(names, 2)}
    result = solve(MDP.from_networkx(mdp.to_networkx()))
    assert result.metrics == expected
    for frame in (result.to_frame("occupancy"), simulate(Study(mdp), periods=1)):
        assert frame.iloc[0].tolist()[-6:] == list(expected.values())
        assert str(frame["action"][0]) == "0"


def test_what_a_graph_holds_beside_its_edges_is_named():
    graph = nx.DiGraph([(0, 1, {"cost": 1, "prob": 0.5}), (1, 1, {"cost": 0})], gamma=0.9, start=0)
    graph.nodes[1]["reward"] = 5
    result = solve(MDP.from_networkx(graph), NINETY)
    assert result.objective == 1
    for name in ("'prob' is a metric", "nodes are ignored: reward", "graph are ignored: gamma"):
        assert any(name in text for text in result.notices)


def test_an_edge_has_the_default_of_its_file():
    graph = nx.DiGraph([("a", "b", {"cost": 5}), ("b", "a")], edge_default={"cost": 9})
    assert solve(MDP.from_networkx(graph)).objective == pytest.approx(7)
