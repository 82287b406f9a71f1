"""The compiled routes, against the plain ones and against the optimality equations."""

import brute
import numpy as np
import pytest

from benchmarks import sparse_models
from mdpopt import MDP, Average, Discounted, solve


@pytest.mark.parametrize("family", sparse_models.FAMILIES)
@pytest.mark.parametrize("factor", [0.9, 0.999, 1])
def test_the_values_satisfy_the_optimality_equations(family, factor):
    arrays = sparse_models.FAMILIES[family](12_000)
    mdp = MDP.from_pairs(*arrays.pairs, arrays.moves, reward=arrays.rewards.ravel())
    result = solve(mdp, Average() if factor == 1 else Discounted(factor=factor))
    ahead = arrays.rewards + factor * (arrays.moves @ result.values).reshape(arrays.rewards.shape)
    residual = ahead.max(axis=1) - result.values - (result.objective if factor == 1 else 0)
    assert result.status == "optimal"
    assert np.abs(residual).max() <= 1e-6 * abs(result.objective) * (1 - factor or 1)


@pytest.mark.parametrize("factor", [0.95, 1])
@pytest.mark.parametrize("seed", range(25))
def test_compiled_routes_on_models_small_enough_to_enumerate(seed, factor, monkeypatch):
    monkeypatch.setattr("mdpopt.dp.chain.COMPILED_STATES", 0)
    monkeypatch.setattr("mdpopt.dp.chain.DENSE_NODES", 0)
    P, cost, _ = brute.random_arrays(seed, 5, 2)
    result = solve(
        MDP.from_arrays(P, cost=cost),
        Average() if factor == 1 else Discounted(factor=factor),
        method="pi",
    )
    best = brute.best_averages(P, cost, factor)
    assert result.status == "optimal"
    assert (result.gains if factor == 1 else result.values * (1 - factor)) == pytest.approx(
        best, abs=1e-7
    )
    policy = brute.policy_array(result.policy, cost.shape)
    assert result.mean == pytest.approx(brute.averages(P, cost, policy, 1).mean(), abs=1e-7)


def test_a_long_run_beyond_double_precision_is_not_guessed():
    # Two wells, with a ridge between them that is crossed once in about 1e38 steps.
    P = np.zeros((1, 81, 81))
    for state in range(81):
        up = 0.1 if state < 40 else 0.9
        np.add.at(P[0, state], [max(state - 1, 0), min(state + 1, 80)], [1 - up, up])
    result = solve(MDP.from_arrays(P, cost=np.arange(81)[:, None]), Discounted(factor=0.9))
    assert (result.status, result.mean, result.variance) == ("optimal", None, None)
