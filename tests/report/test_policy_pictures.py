"""Each picture holds the policy's own actions."""

import numpy as np
import pytest
from support import example

from mdpopt import MDP, Average, FiniteHorizon, Total, evaluate, plots, solve
from mdpopt.report.canvas import png_of


def axes_of(states, actions, policy, criterion=None):
    mdp = MDP.from_function(states, lambda state: actions, lambda state, action: [(1, state, 1)])
    chart = plots(evaluate(mdp, criterion or Average(), policy))["policy"]
    assert png_of(chart)
    return chart.axes


def test_numbered_states_get_steps():
    (axes,) = axes_of([3, 0, 2, 1], range(9), lambda stock: 8 - stock if stock < 2 else 0)
    assert axes.lines[0].get_xydata().tolist() == [[0, 8], [1, 7], [2, 0], [3, 0]]


def test_pairs_get_a_heat_map():
    axes, bar = axes_of(list(np.ndindex(3, 2)), ["a", "b"], lambda s: "ab"[s[0] > s[1]])
    names = [text.get_text() for text in bar.get_yticklabels()]
    cells = axes.collections[0].get_array()
    assert [[names[int(x)] for x in row] for row in cells] == [["a", "b", "b"], ["a", "a", "b"]]


def test_a_horizon_gets_state_by_period():
    axes, _ = axes_of(range(3), [0, 1], lambda age, year: int(age >= year), FiniteHorizon(2))
    assert axes.collections[0].get_array().tolist() == [[0, 0], [1, 0], [1, 1]]


def test_a_few_named_states_get_a_graph():
    result = example("machine").solve()
    texts = {text.get_text() for text in plots(result)["policy"].axes[0].texts}
    assert {*result.policy, "replace", "0.2"} <= texts


def test_a_group_gets_its_repairs_by_the_counts_found():
    result = example("group", facilities=4).evaluate(
        lambda found: (0, min(found[1], 2), 0, found[3])
    )
    second = plots(result)["policy"].axes[0].images[0].get_array()
    assert second[0].tolist() == pytest.approx([0, 1, 2, 2, 2])


@pytest.mark.parametrize(
    "states",
    [
        [f"s{n}" for n in range(50)],
        list(np.ndindex(2, 3, 4)),
        [0.5, 1, 2, 4, "end"],
        ["$x_1$", None],
        [(1,)],
    ],
)
def test_any_states_can_be_drawn(states):
    assert axes_of(states, ["a", (1, 2)], lambda state: {"a": 0.5, (1, 2): 0.5})
    assert plots(solve(MDP.from_function(states, lambda s: [], print), Total()))["policy"]
