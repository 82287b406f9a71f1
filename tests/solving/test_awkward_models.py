"""Random models with rare transitions, large penalties and factors near one, against fractions."""

import pytest
from awkward import Case
from support import METHODS

from mdpopt import InfeasibleError


def seeds(quick, slow, block=10):
    """In blocks, of which those after the first `quick` are slow."""
    blocks = [range(first, first + block) for first in range(0, quick + slow, block)]
    marks = [[pytest.mark.slow] * (each[0] >= quick) for each in blocks]
    params = [pytest.param(b, marks=m, id=str(b[0])) for b, m in zip(blocks, marks, strict=True)]
    return pytest.mark.parametrize("block", params)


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
def test_limits_and_horizons(block, method, asked):
    for result in filter(None, (checked(Case.of(seed, **asked), method=method) for seed in block)):
        assert result.status == "optimal"


@seeds(10, 50)
@pytest.mark.parametrize("weight", [1e-6, 0.5, 1])
def test_a_variance_weight(block, weight):
    assert {checked(Case.of(seed, weight=weight)).status for seed in block} == {"optimal"}


@seeds(10, 200)
@pytest.mark.parametrize("limits", [0, 1])
@pytest.mark.usefixtures("always_compiled", "no_exact_arithmetic")
def test_the_routes_of_large_models_are_honest_by_themselves(block, limits):
    results = [checked(Case.of(seed, limits), method="decomposition") for seed in block]
    assert sum(result is not None and result.status != "optimal" for result in results) <= 2


@seeds(10, 100)
@pytest.mark.parametrize("limits", [0, 1])
def test_fifty_states_are_always_proven(block, limits):
    for case in (Case.of(seed, limits) for seed in block):
        if case.optimum is not None:
            result, kinds = case.solve(copies=10)
            case.check_copies(result, kinds)
            assert result.status == "optimal"


@seeds(10, 100)
@pytest.mark.parametrize("order", [0, 1])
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
