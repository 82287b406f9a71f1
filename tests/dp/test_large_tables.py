"""The compiled routes, against the plain ones and against the optimality equations."""

import brute
import numpy as np
import pytest
from scipy import sparse

from benchmarks import sparse_models
from mdpopt import MDP, Average, Discounted, solve
from mdpopt.chains import compiled


@pytest.mark.parametrize("family", sparse_models.FAMILIES)
@pytest.mark.parametrize("factor", [0.9, 0.999, 1])
@pytest.mark.parametrize("states", [2_000, 12_000], ids=["plain", "compiled"])
def test_the_values_satisfy_the_optimality_equations(family, factor, states):
    arrays = sparse_models.FAMILIES[family](states)
    mdp = MDP.from_pairs(*arrays.pairs, arrays.moves, reward=arrays.rewards.ravel())
    result = solve(mdp, Average() if factor == 1 else Discounted(factor=factor))
    ahead = arrays.rewards + factor * (arrays.moves @ result.values).reshape(arrays.rewards.shape)
    residual = ahead.max(axis=1) - result.values - (result.objective if factor == 1 else 0)
    assert result.status == "optimal"
    assert np.abs(residual).max() <= 1e-6 * abs(result.objective) * (1 - factor or 1)


@pytest.mark.parametrize("factor", [0.95, 1])
@pytest.mark.parametrize("seed", range(25))
def test_compiled_routes_on_models_small_enough_to_enumerate(seed, factor, always_compiled):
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


def test_a_long_run_across_a_ridge_keeps_its_digits():
    # Two wells, with a ridge between them that is crossed once in about 1e38 steps.
    P = np.zeros((1, 81, 81))
    for state in range(81):
        up = 0.1 if state < 40 else 0.9
        np.add.at(P[0, state], [max(state - 1, 0), min(state + 1, 80)], [1 - up, up])
    result = solve(MDP.from_arrays(P, cost=np.arange(81)[:, None]), Discounted(factor=0.9))
    shares = np.cumprod([1, *(P[0].diagonal(1) / P[0].diagonal(-1))])
    assert result.mean == pytest.approx(shares @ np.arange(81) / shares.sum(), rel=1e-12)


@pytest.mark.parametrize("threaded_from", [0, 10**9])
def test_chosen_rows_are_those_that_scipy_takes(threaded_from, monkeypatch):
    monkeypatch.setattr(compiled, "THREADED_ENTRIES", threaded_from)
    matrix = sparse.random_array((90, 30), density=0.2, format="csr", rng=0)
    rows = np.random.default_rng(0).permutation(90)[:31]
    assert (compiled.chosen_rows(matrix, rows).toarray() == matrix.toarray()[rows]).all()


@pytest.mark.parametrize("size", [600, 6_000])
def test_a_penalty_in_one_state_does_not_blur_the_choices_in_the_others(size):
    arrays = sparse_models.random(size)
    states, actions = arrays.pairs
    criterion, costs = Discounted(factor=0.9), arrays.rewards.ravel()
    alone = solve(MDP.from_pairs(states, actions, arrays.moves, cost=costs), criterion)
    moves = sparse.block_diag([arrays.moves, [[1.0]]], format="csr")
    doomed = MDP.from_pairs([*states, size], [*actions, 0], moves, cost=[*costs, 1e10])
    result = solve(doomed, criterion)
    assert result.status == "optimal"
    assert result.values[:size] == pytest.approx(alone.values, rel=1e-6)
