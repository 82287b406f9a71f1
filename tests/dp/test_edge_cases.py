import tracemalloc

import brute
import numpy as np
import pytest
from scipy import sparse
from support import METHODS

from mdpopt import MDP, Average, Discounted, FiniteHorizon, Limit, ModelError, solve

every_method = pytest.mark.parametrize("method", METHODS)
CRITERIA = [Average(), Discounted(factor=0.9), FiniteHorizon(4)]


@every_method
@pytest.mark.parametrize(
    ("P", "reward", "factor", "values"),
    [
        ([[[1]]], [[1]], 0.999, [1000]),
        ([[[0.6, 0.4], [0.4, 0.6]]], [[1], [3]], 0.99, [200 - 1 / 0.802, 200 + 1 / 0.802]),
        ([np.eye(2), np.eye(2)], [[1, 4], [2, 3]], 0.5, [8, 6]),
    ],
)
def test_discounted_values(method, P, reward, factor, values):
    result = solve(MDP.from_arrays(P, reward=reward), Discounted(factor=factor), method=method)
    assert result.values == pytest.approx(values, rel=1e-12)


@every_method
@pytest.mark.parametrize(
    ("chain", "reward", "gains"),
    [
        ([[0, 1], [1, 0]], [0, 2], [1, 1]),
        ([[1, 0], [0, 1]], [1, 5], [1, 5]),
        *(([[1 - p, p], [3 * p, 1 - 3 * p]], [0, 4], [1, 1]) for p in (1e-7, 1e-10, 1e-14)),
    ],
)
def test_gains(method, chain, reward, gains):
    mdp = MDP.from_arrays([chain], reward=np.array(reward)[:, None])
    result = solve(mdp, Average(), method=method)
    assert (result.status, result.method) == ("optimal", method)
    assert result.gains == pytest.approx(gains, rel=1e-10)


@every_method
@pytest.mark.parametrize("rare", [1e-7, 1e-11])
def test_a_rare_transition_decides_the_policy(method, rare):
    # Action 1 earns a little more now, and once in a very long while ends in the bad state.
    P = [np.eye(2), [[1 - rare, rare], [0, 1]]]
    result = solve(MDP.from_arrays(P, reward=[[1, 1.1], [0, 0]]), Average(), method=method)
    assert result.gains == pytest.approx([1, 0])


@every_method
@pytest.mark.parametrize("criterion", CRITERIA)
def test_ties_go_to_the_first_action(method, criterion):
    P, cost, _ = brute.random_arrays(4, 5, 1)
    result = solve(MDP.from_arrays([P[0]] * 3, cost=cost.repeat(3, 1)), criterion, method=method)
    assert all(actions == {"0": 1.0} for actions in result.policy.values())


@every_method
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("scale", [1e15, 1e-9])
def test_scale_does_not_change_the_policy(method, criterion, scale):
    rng = np.random.default_rng(1)
    P, cost, use = rng.dirichlet(np.ones(5), (3, 5)), rng.random((5, 3)), rng.random((5, 3))
    for limited in (False, True):
        unit, scaled = (
            solve(
                MDP.from_arrays(P, cost=cost * s, metrics={"use": use * s}),
                criterion,
                method=method,
                limits=[Limit("use", at_most=0.35 * s)] * limited,
            )
            for s in (1, scale)
        )
        assert scaled.status == "optimal"
        assert scaled.objective / scale == pytest.approx(unit.objective)
        assert all(scaled.policy[s] == pytest.approx(unit.policy[s]) for s in unit.policy)


@every_method
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_huge_penalty_does_not_drown_the_other_costs(method, criterion):
    rng = np.random.default_rng(2)
    P, cost = rng.dirichlet(np.ones(5), (3, 5)), rng.random((5, 3))
    expected = solve(MDP.from_arrays(P[:2], cost=cost[:, :2]), criterion, method="pi")
    cost[:, 2] = 1e15
    result = solve(MDP.from_arrays(P, cost=cost), criterion, method=method)
    assert (result.status, dict(result.policy)) == ("optimal", dict(expected.policy))


def test_no_discounting_is_refused():
    for arguments in ({"factor": 1}, {"rate": 0}):
        with pytest.raises(ModelError, match="average"):
            Discounted(**arguments)


def test_a_rate_that_looks_like_a_factor_gets_a_notice():
    result = solve(MDP.from_arrays([[[1]]], cost=[[1]]), Discounted(rate=0.95))
    assert result.objective == pytest.approx(1.95 / 0.95)
    assert "factor meant" in result.notices[0]


@pytest.mark.parametrize("criterion", [Average(), Discounted(factor=0.99)])
@pytest.mark.slow
def test_sparse_input_stays_sparse(criterion):
    n, rng = 100_000, np.random.default_rng(0)
    entries = (np.full(10 * n, 0.1), rng.integers(n, size=10 * n), np.arange(n + 1) * 10)
    chain, cost = sparse.csr_array(entries, shape=(n, n)), rng.random((n, 2))
    tracemalloc.start()
    result = solve(MDP.from_arrays([chain, chain[::-1]], cost=cost), criterion)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.status, result.method) == ("optimal", "pi")
    assert peak < 150 * 2 * chain.nnz
    factor = criterion.factor
    ahead = cost + factor * np.stack([chain @ result.values, chain[::-1] @ result.values], axis=1)
    gain = result.objective if factor == 1 else 0
    assert ahead.min(axis=1) == pytest.approx(result.values + gain, abs=1e-7)
