from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from mdpopt import MDP, Discounted, ModelError, solve


def test_both_forms_of_a_discrete_dp():
    Q = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [0, 0]]])
    product = SimpleNamespace(R=np.array([[5, 10], [-1, -np.inf]]), Q=Q)
    indices = {"s_indices": np.array([0, 0, 1]), "a_indices": np.array([0, 1, 0])}
    pairs = SimpleNamespace(
        R=np.array([5, 10, -1]), Q=sparse.csr_matrix(Q.reshape(4, 2)[:3]), **indices
    )
    for ddp in (product, pairs):
        values = solve(MDP.from_quantecon(ddp), Discounted(factor=0.95)).values
        assert values == pytest.approx([-60 / 7, -20])


def test_nothing_is_earned_after_an_episode_ends():
    P = {
        0: {0: [(0.25, 0, 0, False), (0.25, 0, 0, False), (0.5, 1, 1, True)]},
        1: {0: [(1, 1, 9, False)]},
    }
    result = solve(MDP.from_gymnasium(SimpleNamespace(P=P)), Discounted(factor=0.5))
    assert (result.states, result.values) == (["0", "1", "terminal"], pytest.approx([2 / 3, 18, 0]))
    with pytest.raises(ModelError, match="action 0"):
        MDP.from_gymnasium({0: {0: [1.0]}})


def test_quantecon_agrees_and_a_beta_that_is_not_used_is_named():
    markov = pytest.importorskip("quantecon.markov")
    ddp = markov.DiscreteDP([5, 10, -1], [[0.5, 0.5], [0, 1], [0, 1]], 0.95, [0, 0, 1], [0, 1, 0])
    result = solve(mdp := MDP.from_quantecon(ddp), Discounted(factor=0.95))
    assert (result.values, result.notices) == (pytest.approx(ddp.evaluate_policy([0, 0])), ())
    assert "beta = 0.95" in solve(mdp).notices[0]
