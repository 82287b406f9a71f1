import numpy as np
import pytest
from brute import random_arrays
from scipy import sparse
from support import METHODS, example, printed

from mdpopt import MDP, Discounted, Limit, ModelError, evaluate, solve

P = np.array([[[0.7, 0.3], [0.4, 0.6]], [[1, 0], [0, 1]], [[1, 0], [1, 0]]])
NINETY = Discounted(factor=0.9)


@pytest.mark.parametrize("method", METHODS)
def test_every_way_to_forbid_an_action(method):
    rewards, tempting = np.array([[3, 1, -np.inf], [-1, 1, 0]]), [[3, 1, 99], [-1, 1, 0]]
    empty, broken = P.copy(), P.copy()
    empty[2, 0], broken[2, 0] = 0, np.nan
    models = [
        MDP.from_arrays(P, reward=rewards),
        MDP.from_arrays(P, reward=np.repeat(rewards.T[:, :, None], 2, axis=2)),
        MDP.from_arrays(empty, reward=tempting),
        MDP.from_arrays(broken, reward=tempting, allowed=np.isfinite(rewards)),
        MDP.from_arrays(P, cost=-rewards),
    ]
    for mdp in models:
        values = abs(solve(mdp, NINETY, method=method).values)
        assert values.tolist() == [printed("23.622047"), printed("21.259843")]
        assert (mdp.actions(0), mdp.actions(1)) == ([0, 1], [0, 1, 2])
    assert [bool(mdp.notices) for mdp in models] == [False, False, True, False, False]


@pytest.mark.parametrize("seed", range(4))
def test_rewards_by_state_and_by_transition(seed):
    moves, rng = random_arrays(seed)[0], np.random.default_rng(seed)
    by_move, by_state = rng.random(moves.shape) * (rng.random(moves.shape) < 0.6), rng.random(4)
    blocks = np.empty(2, dtype=object)
    blocks[:] = list(map(sparse.csr_matrix, by_move))
    means = (moves * by_move).sum(axis=2).T
    forms = [(by_move, means), (blocks, means), (list(map(sparse.coo_array, by_move)), means)]
    forms += [(sparse.csr_array(means), means), (by_state, np.tile(by_state, (2, 1)).T)]
    for given, plain in forms:
        ours = solve(MDP.from_arrays(list(map(sparse.csr_array, moves)), reward=given), NINETY)
        assert ours.values == pytest.approx(
            solve(MDP.from_arrays(moves, reward=plain), NINETY).values
        )


def test_a_threshold_sees_each_transition():
    mdp = MDP.from_arrays(P[:1], cost=[[[0, 10], [0, 10]]])
    result = solve(mdp, limits=[Limit("cost", threshold=9, at_most=1)])
    assert result.limits[0].value == pytest.approx(3 / 7)


def test_shapes_that_are_ambiguous_or_wrong():
    assert "read by state" in MDP.from_arrays(P[:2], cost=[1, 2]).notices[0]
    assert "as P is" in MDP.from_arrays(P[:2], cost=P[:2]).notices[0]
    with pytest.raises(ModelError, match="Swap its first two axes"):
        MDP.from_arrays(P, cost=np.ones((3, 2)))
    with pytest.raises(ModelError, match="State '1' has no allowed action"):
        MDP.from_arrays(P, cost=[1, np.inf])
    with pytest.raises(ModelError, match="cost is -inf"):
        MDP.from_arrays(P, cost=[1, -np.inf])


def test_states_and_actions_as_values():
    mdp = MDP.from_arrays(P, cost=[0, 1], state_labels=[(0, 1), (5, 5)], action_labels="abc")
    result = solve(mdp, NINETY, start=(5, 5))
    assert (mdp.states, result.states) == ([(0, 1), (5, 5)], ["(0, 1)", "(5, 5)"])
    assert (result.action((5, 5)), result.value((5, 5)), result.objective) == ("c", 1, 1)
    assert solve(mdp, NINETY, start=(0, 1)).objective == 0  # a state
    assert solve(mdp, NINETY, start=(1, 3)).objective == 0.75  # weights
    assert evaluate(
        mdp, NINETY, {(0, 1): "b", (5, 5): "b"}, start={(5, 5): 1}
    ).objective == pytest.approx(10)
    with pytest.raises(
        ModelError, match=r"no state '\(1, 2, 3\)'. The states are \(0, 1\), \(5, 5\)"
    ):
        solve(mdp, start=(1, 2, 3))


def test_maintenance_models_as_values():
    group, road = example("group", facilities=2).model, example("pavement", sections=2).model
    assert (0, 1, 0, 1) in group.states
    assert group.actions((0, 1, 0, 1)) == [(0, 0, 0, 1), (0, 1, 0, 1)]
    result = solve(group, NINETY, start=(1, 1, 0, 0))
    assert result.value((1, 1, 0, 0)) == pytest.approx(result.objective)
    policy = {state: result.action(state) for state in group.states}
    assert evaluate(group, NINETY, policy).values == pytest.approx(result.values)
    assert solve(road).action((3, 1)) == (2, 0)
    assert example("bridge").model.states == [1, 2, 3, 4, 5]
    assert (
        solve(example("group", facilities=900).model, start=(900, 0, 0, 0)).action(4)
        == "replacement"
    )


def test_a_randomised_action_is_refused():
    result = example("bridge", limits=[{"metric": "risk", "at_most": 0.0005}]).solve()
    with pytest.raises(ModelError, match="randomises"):
        result.action(4)
