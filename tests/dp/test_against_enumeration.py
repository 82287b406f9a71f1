"""LP = policy iteration = value iteration = every policy tried in turn."""

import itertools

import brute
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import METHODS

from mdpopt import MDP, Average, Discounted, FiniteHorizon, Limit, evaluate, solve

SEEDS = st.integers(0, 10**6)


@settings(max_examples=60)
@given(SEEDS, st.integers(1, 5), st.integers(1, 3), st.sampled_from([1, 1, 0, 0.5, 0.95, 0.9999]))
def test_every_method_finds_the_best_policy_from_every_state(seed, states, actions, factor):
    P, cost, _ = brute.random_arrays(seed, max(states, 2), actions)
    best = brute.best_averages(P, cost, factor)
    criterion, per_period = (
        (Average(), 1) if factor == 1 else (Discounted(factor=factor), 1 - factor)
    )
    for method in METHODS:
        result = solve(MDP.from_arrays(P, cost=cost), criterion, method=method)
        policy = brute.policy_array(result.policy, cost.shape)
        assert result.status == "optimal"
        assert brute.averages(P, cost, policy, factor) == pytest.approx(best, abs=1e-8)
        worth = result.gains if factor == 1 else result.values
        assert worth * per_period == pytest.approx(best, abs=1e-8)
        assert result.certificate.lower * per_period <= best.mean() + 1e-9
        assert result.certificate.upper * per_period >= best.mean() - 1e-9
        if factor == 1:
            ahead = (policy * cost).sum(axis=1) + brute.chain_of(P, policy) @ result.values
            assert result.values + best == pytest.approx(ahead, abs=1e-7)
            assert result.values[0] == 0


@settings(max_examples=15)
@given(SEEDS, st.sampled_from([1, 0.8]))
def test_finite_horizon_beats_every_sequence_of_rules(seed, factor):
    P, reward, _ = brute.random_arrays(seed, 3, 2)
    totals = []
    for rules in itertools.product(list(brute.all_policies(P)), repeat=3):
        value = np.zeros(3)
        for rule in rules:
            value = (rule * reward).sum(axis=1) + factor * brute.chain_of(P, rule) @ value
        totals.append(value)
    mdp, criterion = MDP.from_arrays(P, reward=reward), FiniteHorizon(3, factor=factor)
    for method in METHODS:
        result = solve(mdp, criterion, method=method)
        assert result.values == pytest.approx(np.max(totals, axis=0))
        assert len(result.policy_by_period) == 3
        assert evaluate(mdp, criterion, result).objective == pytest.approx(result.objective)


@settings(max_examples=30)
@given(SEEDS, st.sampled_from([1, 0.9]))
@pytest.mark.slow
def test_semi_markov_models(seed, factor):
    P, cost, metric = brute.random_arrays(seed)
    durations = 0.2 + 3 * metric

    def worth(policy):
        chain, costs = brute.chain_of(P, policy), (policy * cost).sum(axis=1)
        if factor < 1:
            discounted = np.einsum("sa,ast->st", policy * factor**durations, P)
            return np.linalg.solve(np.eye(4) - discounted, costs)
        limit = brute.limit_matrix(chain)
        return limit @ (limit @ costs / (limit @ (policy * durations).sum(axis=1)))

    mdp = MDP.from_arrays(P, cost=cost, durations=durations)
    criterion = Average() if factor == 1 else Discounted(factor=factor)
    best = np.min([worth(policy) for policy in brute.all_policies(P)], axis=0)
    for method in METHODS:
        result = solve(mdp, criterion, method=method)
        assert (result.gains if factor == 1 else result.values) == pytest.approx(best, abs=1e-8)
    mixed = np.random.default_rng(seed).dirichlet([1, 1], 4)
    given_policy = {s: dict(enumerate(row)) for s, row in enumerate(mixed)}
    assert evaluate(mdp, criterion, given_policy).objective == pytest.approx(worth(mixed).mean())


def test_a_limit_on_a_semi_markov_model_is_per_unit_of_time():
    # Cheap steps last 3 and use 3; dear steps last 1 and use nothing.
    mdp = MDP.from_arrays(
        np.ones((2, 1, 1)), cost=[[0, 4]], durations=[[3, 1]], metrics={"use": [[3, 0]]}
    )
    result = solve(mdp, Average(), limits=[Limit("use", at_most=0.5)])
    assert result.objective == pytest.approx(2)
    assert result.policy["0"] == pytest.approx({"0": 0.25, "1": 0.75})
    assert result.limits[0].shadow_price == pytest.approx(-4)
    discounted = solve(mdp, Discounted(factor=0.9999), limits=[Limit("use", at_most=0.5)])
    assert discounted.objective * 1e-4 == pytest.approx(2, rel=1e-3)


def test_a_finite_horizon_discounts_each_step_by_its_duration():
    mdp = MDP.from_arrays(np.ones((1, 1, 1)), cost=[[1]], durations=[[2]])
    for method in METHODS:
        result = solve(mdp, FiniteHorizon(3, factor=0.5), method=method)
        assert result.objective == pytest.approx(1 + 0.25 + 0.0625)
