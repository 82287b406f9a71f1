import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from mdpopt import MDP, Average, Discounted, Limit, ModelError, evaluate, solve

HEADER = "state,action,next_state,probability,cost\n"


def from_text(tmp_path, rows):
    (tmp_path / "t.csv").write_text(HEADER + rows, encoding="utf-8")
    return MDP.from_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,go,a,0.9,1", "sum to 0.9"),
        ("b,go,a,-0.5,1\nb,go,b,1.5,1", "not negative"),
        ("b,go,a,nan,1", "finite"),
        ("b,go,a,inf,1", "finite"),
        ("b,go,a,1,inf", "finite"),
        ("b,go,a,1,", "empty"),
        ("b,go,a,one,1", "'one'"),
        ("b,go,c,1,1", "'c', which has no action"),
        ("b,go,a,1,1\nb,go,a,1,1", "line 4 and line 5"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, cause):
    with pytest.raises(ModelError, match=rf"t\.csv, line 4: state 'b', action 'go'.*{cause}"):
        from_text(tmp_path, f"a,go,b,1,0\n\n{row}\n")


def test_repeats_that_sum_to_one_are_merged(tmp_path):
    assert solve(from_text(tmp_path, "a,go,a,0.25,4\na,go,a,0.75,8\n")).objective == 7
    pairs = MDP.from_pairs([0, 0], ["go", "go"], [[0.25], [0.75]], cost=[4, 8])
    assert solve(pairs).objective == 7
    with pytest.raises(ModelError, match="Pairs 0 and 2 are both state '0', action 'go'"):
        MDP.from_pairs([0, 0, 0], ["go", "wait", "go"], [[1], [1], [1]], cost=[1, 2, 3])


def test_a_row_near_one_is_rescaled_with_a_notice(tmp_path):
    result = solve(from_text(tmp_path, "a,go,a,0.9995,2\n"), Discounted(factor=0.5))
    assert result.objective == pytest.approx(4)
    assert "0.9995" in result.notices[0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MDP.from_pairs([0, 2], [0, 0], np.eye(2), cost=[1, 1]), "Pair 1.*out of range"),
        (lambda: MDP.from_pairs([0, -1], [0, 0], np.eye(2), cost=[1, 1]), "out of range"),
        (lambda: MDP.from_pairs([0], ["go"], [[0, 1]], cost=[1]), "'1' has no action.*'go'"),
        (lambda: MDP.from_arrays([np.eye(2)], cost=[[1, 1]]), r"shape \(2, 1\)"),
        (lambda: MDP.from_arrays([np.eye(2)], cost=[[1], [np.nan]]), "state '1', action '0'"),
        (
            lambda: MDP.from_arrays(np.ones((2, 3, 2)) / 2, cost=np.ones((2, 3))),
            "indexed by action",
        ),
        (lambda: MDP.from_arrays([np.eye(2)]), "exactly one of cost"),
        (lambda: MDP.from_arrays([[[1]]], cost=[[1]], durations=[[0]]), "must be positive"),
        (lambda: Limit("risk"), "exactly one"),
        (lambda: solve(MDP.from_arrays([[[1]]], cost=[[1]]), start="x"), "start.*no state 'x'"),
        (lambda: solve(MDP.from_arrays([[[1]]], cost=[[1]]), method="x"), "no method"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def test_all_constructors_agree_and_keep_no_link_to_their_input():
    rng = np.random.default_rng(0)
    P, cost = rng.dirichlet(np.ones(3), (2, 3)), rng.random((3, 2))
    order = rng.permutation(6)
    states, actions = np.divmod(order, 2)
    rows = [(s, a, t, P[a, s, t], cost[s, a]) for s, a, t in np.ndindex(3, 2, 3)]
    models = [
        MDP.from_arrays(P, cost=cost),
        MDP.from_arrays([sparse.csr_matrix(block) for block in P], cost=cost),
        MDP.from_pairs(states, actions, P[actions, states], cost=cost[states, actions]),
        MDP.from_table(pd.DataFrame(rows, columns=HEADER.strip().split(","))),
    ]
    P[:], cost[:] = 0, 0
    first, *others = (solve(model, Discounted(factor=0.9)) for model in models)
    assert first.objective > 0
    for other in others:
        assert (other.values, dict(other.policy)) == (
            pytest.approx(first.values),
            dict(first.policy),
        )


def test_results_are_frozen_and_can_be_pickled():
    mdp = MDP.from_arrays([np.eye(2)], cost=[[1], [5]])
    result = solve(mdp, Average(), start={"0": 3, "1": 1})
    assert pickle.loads(pickle.dumps(result)).mean == result.objective == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.objective = 0
    with pytest.raises(ValueError, match="read-only"):
        result.values[0] = 1


def test_a_policy_must_cover_every_state_with_a_choice():
    mdp = MDP.from_arrays([np.eye(2)] * 2, cost=np.ones((2, 2)))
    with pytest.raises(ModelError, match="state '1': no action"):
        evaluate(mdp, Average(), {"0": "1"})
    with pytest.raises(ModelError, match=r"sum to 0\.5"):
        evaluate(mdp, Average(), {"0": {"1": 0.5}, "1": "0"})
