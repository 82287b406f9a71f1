import itertools

import brute
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdpopt import MDP, Average, Discounted, FiniteHorizon, InfeasibleError, Limit, evaluate, solve

both_methods = pytest.mark.parametrize("method", ["lp", "decomposition"])


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([1, 1, 0.9]), st.integers(1, 3), st.booleans())
@pytest.mark.slow
def test_limits_match_the_best_mixture_of_all_policies(seed, factor, count, from_one_state):
    P, cost, use = brute.random_arrays(seed)
    rng = np.random.default_rng(seed + 1)
    start = np.eye(4)[0] if from_one_state else np.full(4, 0.25)
    figures = [use, -(use**2), (cost > 1).astype(float)][:count]
    policies = list(brute.all_policies(P))
    costs, *rows = (
        np.array([start @ brute.averages(P, figure, policy, factor) for policy in policies])
        for figure in [cost, *figures]
    )
    bounds = [row.min() + rng.uniform(0.1, 0.8) * np.ptp(row) + 1e-4 for row in rows]
    limits = [
        Limit("use", at_most=bounds[0]),
        Limit("square", at_least=-bounds[1 % count]),
        Limit("cost", threshold=1, at_most=min(1, bounds[-1])),
    ][:count]
    mdp = MDP.from_arrays(P, cost=cost, metrics={"use": use, "square": use**2})
    criterion, per_period = (
        (Average(), 1) if factor == 1 else (Discounted(factor=factor), 1 - factor)
    )
    best = brute.best_mixture(costs, rows, bounds)
    for method in ("lp", "decomposition"):
        if best is None:
            with pytest.raises(InfeasibleError):
                solve(mdp, criterion, limits=limits, start=start, method=method)
            continue
        result = solve(mdp, criterion, limits=limits, start=start, method=method)
        assert result.status == "optimal"
        assert result.objective * per_period == pytest.approx(best, abs=1e-7)
        parts = [(e.probability, e.policy) for e in result.mixture or ()] or [(1, result.policy)]
        achieved = [
            sum(
                p * start @ brute.averages(P, f, brute.policy_array(x, f.shape), factor)
                for p, x in parts
            )
            for f in [cost, *figures]
        ]
        assert achieved[0] == pytest.approx(best, abs=1e-7)
        assert np.all(np.array(achieved[1:]) <= np.array(bounds) + 1e-7)
        assert evaluate(mdp, criterion, result, limits=limits, start=start).violations == ()


@both_methods
@pytest.mark.parametrize("seed", range(4))
def test_a_finite_limit_is_the_undiscounted_mean(method, seed):
    P, cost, use = brute.random_arrays(seed, 2, 2)
    costs, uses = [], []
    for rules in itertools.product(list(brute.all_policies(P)), repeat=3):
        mass, total, used = np.full(2, 0.5), 0, 0
        for period, rule in enumerate(rules):
            total += 0.7**period * mass @ (rule * cost).sum(axis=1)
            used += mass @ (rule * use).sum(axis=1) / 3
            mass = mass @ brute.chain_of(P, rule)
        costs.append(total)
        uses.append(used)
    bound = min(uses) + 0.2 * np.ptp(uses)
    mdp = MDP.from_arrays(P, cost=cost, metrics={"use": use})
    result = solve(
        mdp, FiniteHorizon(3, factor=0.7), limits=[Limit("use", at_most=bound)], method=method
    )
    assert result.objective == pytest.approx(brute.best_mixture(costs, [uses], [bound]))


@both_methods
@pytest.mark.parametrize(
    "criterion", [Average(), Discounted(factor=0.9), FiniteHorizon(5, rate=0.1)]
)
@pytest.mark.parametrize("objective", ["cost", "reward"])
@pytest.mark.parametrize(("side", "bound"), [("at_most", 0.3), ("at_least", 0.7)])
def test_the_shadow_price_is_the_derivative(method, criterion, objective, side, bound):
    rng = np.random.default_rng(3)
    P, figure = rng.dirichlet(np.ones(4), (4, 4)), rng.random((4, 4))
    mdp = MDP.from_arrays(
        P, metrics={"use": np.tile([0, 0.4, 0.6, 1], (4, 1))}, **{objective: figure}
    )
    here, there = (
        solve(mdp, criterion, limits=[Limit("use", **{side: b})], method=method)
        for b in (bound + 1e-3, bound + 1e-3 + 1e-6)
    )
    slope = (there.objective - here.objective) / 1e-6
    assert here.limits[0].shadow_price == pytest.approx(slope, rel=1e-4, abs=1e-6)


def two_rooms(moving_cost):
    """Stay in room 0 or 1, or change rooms. Room 0 is cheap but in use."""
    P = [np.eye(2), np.eye(2)[::-1]]
    cost, use = [[0, moving_cost], [1, 1 + moving_cost]], [[1, 1], [0, 0]]
    return MDP.from_arrays(P, cost=cost, metrics={"use": use})


@both_methods
def test_a_mixture_is_returned_only_where_no_stationary_policy_will_do(method):
    question = {"limits": [Limit("use", at_most=0.3)], "start": 0, "method": method}
    result = solve(two_rooms(5), Average(), **question)
    assert result.policy is None
    assert result.objective == pytest.approx(0.7)
    assert sorted(entry.probability for entry in result.mixture) == pytest.approx([0.3, 0.7])
    assert "mixture" in result.notices[0]
    free = solve(two_rooms(0), Average(), **question)
    assert (free.mixture, free.objective) == (None, pytest.approx(0.7))


@both_methods
def test_a_transient_state_can_split_the_start_between_classes(method):
    Q = [[0, 1, 0], [0, 0, 1], [0, 1, 0], [0, 0, 1]]
    mdp = MDP.from_pairs([0, 0, 1, 2], "lrss", Q, cost=[0, 0, 0, 1], metrics={"use": [0, 0, 1, 0]})
    result = solve(mdp, Average(), limits=[Limit("use", at_most=0.3)], start=0, method=method)
    assert result.policy["0"] == pytest.approx({"l": 0.3, "r": 0.7})


@both_methods
def test_a_conflict_names_only_its_own_limits(method):
    limits = [
        Limit("use", at_most=0.3, name="wear"),
        Limit("use", at_least=0.0, name="harmless"),
        Limit("cost", at_most=0.5, name="budget"),
    ]
    with pytest.raises(InfeasibleError) as raised:
        solve(two_rooms(5), Average(), limits=limits, method=method)
    message = str(raised.value)
    assert "wear can reach is 0.5" in message
    assert "budget can reach is 0.7" in message
    assert "harmless" not in message


def test_a_threshold_looks_at_each_transition_and_not_at_their_mean():
    rows = [("s", "gamble", "s", 0.9, 0), ("s", "gamble", "s", 0.1, 10), ("s", "pay", "s", 1, 2)]
    table = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "cost"])
    mdp = MDP.from_table(table)
    assert solve(mdp).variance == pytest.approx(9)
    result = solve(mdp, limits=[Limit("cost", threshold=5, at_most=0.05)])
    assert result.objective == pytest.approx(1.5)


def test_a_choice_between_traps_needs_no_mixture_and_no_routing_lp(monkeypatch):
    for module in ("decomposition.stationary", "solving.limited"):
        monkeypatch.setattr(f"mdpopt.{module}.ROUTED_ENTRIES", 0)  # as in a large model
    steps, size = 30, 93
    P, traps = np.zeros((2, size, size)), np.arange(steps + 1, size)
    for state, action in np.ndindex(steps, 2):
        P[action, state, [state + 1, traps[2 * state + action]]] = 0.2, 0.8
    P[:, [steps, *traps], [steps, *traps]] = 1
    cost, uses = np.zeros((2, size, 2))
    cost[traps[::2]], uses[traps[1::2]] = 1, 1
    model = MDP.from_arrays(P, cost=cost, metrics={"use": uses})
    result = solve(model, Average(), start=0, limits=[Limit("use", at_most=0.3)])
    assert (result.status, result.mixture) == ("optimal", None)
    assert (result.objective, result.limits[0].value) == pytest.approx((0.7, 0.3))
