import brute
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mdpopt import MDP, Average, Discounted, Limit, ModelError, evaluate, solve


def moments(P, figure, use):
    """For every policy: the mean, the mean square and the mean use, from a uniform start."""
    return np.array([
        [brute.averages(P, each, policy, 1).mean() for each in (figure, figure**2, use)]
        for policy in brute.all_policies(P)
    ]).T  # fmt: skip


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.05, 0.5, 1]), st.sampled_from(["cost", "reward"]))
@pytest.mark.slow
def test_the_global_optimum_is_the_best_of_all_policies(seed, weight, objective):
    P, figure, use = brute.random_arrays(seed, 4, 3)
    mean, square, _ = moments(P, figure, use)
    sign = 1 if objective == "cost" else -1
    best = sign * np.min((1 - weight) * sign * mean + weight * (square - mean**2))
    mdp = MDP.from_arrays(P, **{objective: figure})
    for method in ("pi", "lp"):
        result = solve(mdp, Average(), variance_weight=weight, method=method)
        assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=1e-7))
        assert result.certificate.lower - 1e-9 <= best <= result.certificate.upper + 1e-9
        again = evaluate(mdp, Average(), result, variance_weight=weight)
        assert again.objective == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("method", ["lp", "decomposition"])
@pytest.mark.parametrize("seed", range(5))
def test_with_a_limit_it_is_the_best_mixture_of_two(method, seed):
    # The objective is concave, so the optimum is a policy, or where an edge crosses the limit.
    P, cost, use = brute.random_arrays(seed)
    table = moments(P, cost, use)
    bound = table[2].min() + 0.3 * np.ptp(table[2]) + 1e-6
    inside, outside = table[:, table[2] <= bound].T, table[:, table[2] > bound].T
    crossings = [a + (b - a) * (bound - a[2]) / (b[2] - a[2]) for a in inside for b in outside]
    mean, square, _ = np.array([*inside, *crossings]).T
    mdp = MDP.from_arrays(P, cost=cost, metrics={"use": use})
    result = solve(mdp, limits=[Limit("use", at_most=bound)], variance_weight=0.7, method=method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(
        np.min(0.3 * mean + 0.7 * (square - mean**2)), abs=1e-7
    )


def test_a_fixed_point_that_cycles_says_so():
    # With no regard for the future, each mean draws the policy whose own mean is the other one.
    Q = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0.9, 0], [0.1, 0, 0.9]]
    mdp = MDP.from_pairs([0, 0, 1, 2], "abcc", Q, cost=[4, 6, 10, 0])
    result = solve(mdp, Discounted(factor=0), variance_weight=1)
    assert (result.status, result.certificate) == ("feasible", None)
    assert "cycles" in result.notices[0]


def test_a_weight_with_durations_is_refused():
    with pytest.raises(ModelError, match="durations"):
        solve(MDP.from_arrays([[[1]]], cost=[[1]], durations=[[2]]), variance_weight=0.5)
