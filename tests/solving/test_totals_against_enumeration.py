"""Random totals with free cycles, dead ends and cycles that pay, against fractions."""

import numpy as np
import pytest
from episodes import Episode
from support import seeds

from mdpopt import InfeasibleError, ModelError


def solved(case, **settings):
    """The result, or None if the problem is rightly refused."""
    try:
        return case.solve(**settings)[0]
    except InfeasibleError:
        assert case.optimum is None
    except ModelError:
        assert case.may_be_refused
    return None


@seeds(20, 200)
@pytest.mark.parametrize("awkward", [False, True])
def test_every_method_proves_the_optimum(block, awkward):
    for case in (Episode.of(seed, awkward=awkward) for seed in block):
        for result in filter(None, (solved(case, method=m) for m in ("lp", "pi", "vi"))):
            case.check(result)
            assert result.status == "optimal"


@seeds(10, 100)
@pytest.mark.usefixtures("always_compiled", "no_exact_arithmetic")
def test_the_routes_of_large_models_are_honest_by_themselves(block):
    for case in map(Episode.of, block):
        if result := solved(case, method="pi"):
            case.check(result)


@seeds(10, 50)
@pytest.mark.slow
def test_large_copies(block):
    for case in (Episode.of(seed, signed=False) for seed in block):
        if result := solved(case, copies=300):
            case.check_bounds(result)
            assert result.status == "optimal"


@seeds(10, 60)
@pytest.mark.parametrize(("limits", "awkward"), [(1, False), (2, False), (1, True)])
@pytest.mark.slow
def test_limits(block, limits, awkward):
    for case in (Episode.of(seed, limits, awkward, signed=False) for seed in block):
        for result in filter(None, (solved(case, method=m) for m in ("lp", "decomposition"))):
            case.check(result)
            assert result.status == "optimal"


@pytest.mark.parametrize("method", ["lp", "decomposition"])
@pytest.mark.slow
def test_limits_that_hold_a_paying_cycle_in_check(method):
    cases = [Episode.of(seed, 1, awkward=False) for seed in range(150)]
    cases = [case for case in cases if case.until and case.cost.min() < 0 and case.may_be_refused]
    cases = [(case, case.by_linprog()) for case in cases if len(case._points)]
    assert sum(truth.success for _, truth in cases) >= 3
    for case, truth in cases:
        if result := solved(case, method=method):
            case.check_own(result)
        assert (case.sign * result.objective if result else -np.inf) == pytest.approx(
            truth.fun if truth.success else -np.inf
        )


def test_a_state_that_cannot_reach_until_has_its_own_policys_total():
    case = Episode.of(875)
    case.check(solved(case))
