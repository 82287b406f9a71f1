"""Against the generator's own equations, for every policy."""

import itertools
import math

import numpy as np
import pytest
from support import METHODS

from mdpopt import MDP, Average, Discounted, FiniteHorizon, Limit, ModelError, evaluate, solve


def random_model(seed):
    rng = np.random.default_rng(seed)
    rates = rng.random((2, 3, 3)) * 10.0 ** rng.integers(-2, 3, (2, 3, 1))
    lumps, running, use = rng.normal(size=(2, 3, 3)), rng.random((3, 2)), rng.random((3, 2))
    mdp = MDP.from_function(
        range(3),
        lambda s: range(2),
        lambda s, a: zip(rates[a, s], range(3), lumps[a, s], strict=True),
        continuous=True,
        running=lambda s, a: {"cost": running[s, a], "use": use[s, a]},
    )
    return mdp, rates, running + (rates * lumps).sum(axis=2).T, use


def time_shares(rates, policy, force):
    """From state 0, of each state and action: discounted at this force, or in the long run."""
    generator = (policy.T[:, :, None] * rates).sum(axis=0)
    generator -= np.diag(generator.sum(axis=1))
    matrix, supply = force * np.eye(3) - generator.T, force * np.eye(3)[0]
    if not force:
        matrix[0], supply[0] = 1, 1
    return np.linalg.solve(matrix, supply)[:, None] * policy


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("force", [0, 0.3])
def test_the_optimum_with_and_without_a_limit(seed, force):
    mdp, rates, cost, use = random_model(seed)
    criterion = Discounted(factor=math.exp(-force)) if force else Average()
    policies = np.eye(2)[list(itertools.product(range(2), repeat=3))]
    shares = np.array([time_shares(rates, policy, force) for policy in policies])
    costs, uses = (shares * cost).sum(axis=(1, 2)) / (force or 1), (shares * use).sum(axis=(1, 2))
    for method in METHODS:
        result = solve(mdp, criterion, start=0, method=method)
        assert (result.status, result.objective) == ("optimal", pytest.approx(costs.min()))
    bound = (uses.min() + uses[costs.argmin()]) / 2 + 1e-9
    result = solve(mdp, criterion, start=0, limits=[Limit("use", at_most=bound)])
    policy = np.array([[result.policy[s].get(a, 0) for a in "01"] for s in range(3)])
    own = time_shares(rates, policy, force)
    assert result.status == "optimal"
    assert result.objective == pytest.approx((own * cost).sum() / (force or 1))
    assert result.limits[0].value == pytest.approx((own * use).sum())
    assert result.objective <= costs[uses <= bound].min() + 1e-9
    assert evaluate(mdp, criterion, result, start=0).objective == pytest.approx(result.objective)


@pytest.mark.parametrize("method", METHODS)
def test_rates_are_not_fixed_durations(method):
    mdp = MDP.from_arrays([[[-2, 2], [0, 0]]], cost=[1, 0], continuous=True)
    result = solve(mdp, Discounted(factor=math.exp(-0.5)), start=0, method=method)
    assert result.objective == pytest.approx(1 / 2.5, rel=1e-12)


def test_the_bias_and_a_threshold_are_in_units_of_time():
    mdp = MDP.from_arrays([[[0, 1], [3, 0]]], cost=[0, 8], continuous=True)
    result = solve(mdp, limits=[Limit("cost", threshold=1, at_most=1)])
    assert (result.objective, result.value(1)) == pytest.approx((2, 2))
    assert result.limits[0].value == pytest.approx(0.25)


def test_refusals():
    mdp = random_model(0)[0]
    with pytest.raises(ModelError, match="continuous time has none"):
        solve(mdp, FiniteHorizon(3))
    with pytest.raises(ModelError, match="paid at jumps"):
        solve(mdp, limits=[Limit("cost", threshold=1, at_most=0.5)])
    with pytest.raises(ModelError, match="state '0', action '0': the rate -1"):
        MDP.from_arrays([[[1, -1], [0, 0]]], cost=[1, 0], continuous=True)
