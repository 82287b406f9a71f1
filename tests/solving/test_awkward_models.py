"""Random models with rare transitions, large penalties and factors near one, against fractions."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import oracle
import pytest
from awkward import Case
from support import METHODS, seeds

from mdpopt import MDP, Average, Discounted, InfeasibleError, Limit, solve


def checked(case, **settings):
    """The result, or None if the limits are rightly found to conflict."""
    try:
        result, _ = case.solve(**settings)
    except InfeasibleError:
        assert case.optimum is None
        return None
    case.check(result)
    return result


@seeds(20, 300)
@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_every_method_proves_the_optimum(block, method):
    results = [checked(Case.of(seed), method=method) for seed in block]
    assert {result.status for result in results} == {"optimal"}


@pytest.mark.slow
def test_the_lp_itself_proves_most():
    methods = [Case.of(seed).solve(method="lp")[0].method for seed in range(30)]
    assert methods.count("lp") >= 24


@seeds(10, 50)
@pytest.mark.parametrize("method", ["auto", "decomposition"])
@pytest.mark.parametrize(
    "asked",
    [{"limits": 1}, {"limits": 2}, {"horizon": 2}, {"horizon": 2, "limits": 1}],
    ids=str,
)
@pytest.mark.slow
def test_limits_and_horizons(block, method, asked):
    for result in filter(None, (checked(Case.of(seed, **asked), method=method) for seed in block)):
        assert result.status == "optimal"


@seeds(10, 50)
@pytest.mark.parametrize("weight", [1e-6, 0.5, 1])
@pytest.mark.slow
def test_a_variance_weight(block, weight):
    assert {checked(Case.of(seed, weight=weight)).status for seed in block} == {"optimal"}


@seeds(10, 200)
@pytest.mark.parametrize("limits", [0, 1])
@pytest.mark.usefixtures("always_compiled", "no_exact_arithmetic")
@pytest.mark.slow
def test_the_routes_of_large_models_are_honest_by_themselves(block, limits):
    results = [checked(Case.of(seed, limits), method="decomposition") for seed in block]
    assert sum(result is not None and result.status != "optimal" for result in results) <= 2


@seeds(10, 100)
@pytest.mark.parametrize("limits", [0, 1])
@pytest.mark.slow
def test_fifty_states_are_always_proven(block, limits):
    for case in (Case.of(seed, limits) for seed in block):
        if case.optimum is not None:
            result, kinds = case.solve(copies=10)
            case.check_copies(result, kinds)
            assert result.status == "optimal"


@seeds(10, 100)
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.slow
def test_large_copies_in_any_order_of_states(block, order):
    """Another order rounds differently, as another processor would."""
    proven = 0
    for case in map(Case.of, block):
        result, kinds = case.solve(copies=600, seed=order)
        case.check_copies(result, kinds)
        proven += result.status == "optimal"
    assert proven >= 8


def test_a_limit_that_rounding_cannot_settle_leaves_the_gap_open():
    """The two best policies are 1e-13 apart in the limit, on either side, and 3e-5 in cost."""
    case = Case.of(1052, limits=1)
    result, _ = case.solve(copies=600)
    assert result.status == "feasible"
    assert result.certificate.lower <= case.optimum <= result.certificate.upper


@seeds(20, 200)
@pytest.mark.slow
def test_durations_with_a_limit(block):
    """Under the average criterion, slowing each action by its duration gives a plain model."""
    for seed in block:
        case = replace(Case.of(seed, limits=1), factor=1)
        durations = 10.0 ** np.random.default_rng(seed).integers(-3, 4, case.cost.shape)
        times, P = oracle.exact(durations), oracle.stochastic(case.P)
        pace = (times.min() / times).T[:, :, None]
        slowed = pace * P + (1 - pace) * np.eye(len(times), dtype=int)
        start, rates = oracle.stochastic(case.start), oracle.exact([case.cost, *case.uses]) / times
        shares = [oracle.measures(slowed, [rule], 1)[0] for rule in oracle.pure_policies(case.P)]
        points = np.array([(np.tensordot(start, x, 1) * rates).sum(axis=(1, 2)) for x in shares])
        bound = float(points[:, 1].min() + Fraction(0.3) * np.ptp(points[:, 1])) * (1 + 1e-12)
        mdp = MDP.from_arrays(
            case.P, cost=case.cost, metrics={"use": case.uses[0]}, durations=durations
        )
        result = solve(mdp, limits=[Limit("use", at_most=bound)], start=case.start)
        optimum = oracle.best_mixture(points, [Fraction(bound)])
        assert result.certificate.lower <= optimum <= result.certificate.upper
        assert result.status == "optimal"


def test_exact_iteration_ends_on_rounded_rows():
    P = [[[0, 1, 0], [0.5, 0, 0.5], [0, 0, 1]], [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]]
    figures = {"reward": [[1, 0], [1, 1], [5, 5]], "metrics": {"e": [[0, 0], [0, 0], [1, 1]]}}
    mdp = MDP.from_arrays(P, durations=[[1, 1e-3], [1, 1], [1e-3, 1e-3]], **figures)
    for criterion in (Average(), Discounted(rate=1e-9)):
        result = solve(mdp, criterion, limits=[Limit("e", at_most=0.1)], start=0)
        assert result.objective / criterion.weights[0] == pytest.approx(0.5, rel=1e-4)


def test_a_deterministic_policy_that_is_over_by_rounding_says_so():
    for use, says in ((0.1 + 0.2, True), (0.3, False)):
        mdp = MDP.from_arrays(np.ones((2, 1, 1)), cost=[[1, 100]], metrics={"use": [[use, 0]]})
        result = solve(mdp, limits=[Limit("use", at_most=0.3)], deterministic=True)
        assert (result.objective, "within rounding" in str(result.notices)) == (1, says)
