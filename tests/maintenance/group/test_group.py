import tracemalloc
from importlib import import_module

import pytest
from support import example, printed
from twins import random_group

from mdpopt import (
    Average,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    ModelError,
    evaluate,
    solve,
)
from mdpopt.maintenance import Group, Repair


@pytest.mark.parametrize("method", ["lp", "pi", "vi"])
def test_the_group_of_20(method):
    result = example("group").solve(method=method)
    assert [result.objective, result.mean] == [printed("1915.099188")] * 2
    assert result.variance == printed("1731718.94")
    assert (len(result.policy), len(result.values)) == (1771, 231)
    assert result.certificate.gap < 1e-8
    discounted = example("group", objective__criterion="discounted").solve(method=method)
    assert discounted.objective == printed("44233.37218")
    assert example("group-risk").solve(method=method).objective == printed("2006.255694")


@pytest.mark.parametrize("method", ["lp", "decomposition"])
@pytest.mark.parametrize(
    ("limit", "objective", "price"),
    [
        ({"metric": "risk", "at_most": 0.07}, "1987.897763", "-2826.58"),
        ({"metric": "cost", "threshold": 3000, "at_most": 0.02}, "2021.572573", "-2223.59"),
    ],
)
@pytest.mark.slow
def test_limits_on_the_group_of_20(method, limit, objective, price):
    result = example("group", limits=[limit]).solve(method=method)
    assert (result.status, result.objective) == ("optimal", printed(objective))
    assert result.limits[0].shadow_price == printed(price)
    assert sum(len(actions) > 1 for actions in result.policy.values()) == 1


@pytest.mark.parametrize("seed", range(12))
def test_a_group_equals_its_flat_table(seed):
    group, flat, start = random_group(seed)
    for criterion in (Average(), Discounted(factor=0.9), FiniteHorizon(4)):
        expected = solve(flat, criterion, start=start, method="pi")
        for method in ("lp", "pi"):
            result = solve(group, criterion, method=method)
            assert result.objective == pytest.approx(expected.objective)
            assert evaluate(flat, criterion, result, start=start).objective == pytest.approx(
                expected.objective
            )
    risk = solve(flat, limits=[Limit("risk", at_most=1)], start=start).limits[0].value
    limits = [Limit("risk", at_most=risk * 0.999)]
    try:
        expected = solve(flat, limits=limits, start=start).objective
    except InfeasibleError:
        with pytest.raises(InfeasibleError):
            solve(group, limits=limits)
    else:
        assert solve(group, limits=limits).objective == pytest.approx(expected)


def test_a_risk_limit_out_of_reach_gives_the_least_that_works():
    with pytest.raises(InfeasibleError, match=r"least that can be met is 0\.037\."):
        example("group", risk_limit=0.03).solve()
    assert example("group", facilities=5, risk_limit=0.037).solve().status == "optimal"


@pytest.mark.parametrize("method", ["lp", "pi"])
def test_states_that_cannot_keep_the_risk_limit_are_avoided(method):
    # Grade 3 has no repair, but it is never reached if all of grade 2 is repaired.
    matrix = [[0.5, 0.5, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1]]
    group = Group(3, matrix, [Repair("a", 2, 1, 10), Repair("b", 4, 1, 1)], risk_limit=0)
    assert solve(group, method=method).objective == pytest.approx(15)
    with pytest.raises(InfeasibleError):
        solve(group, start="2,0,1,0", method=method)


def test_evaluation_names_the_period_limits_that_a_policy_breaks():
    policies = [
        {"name": "all", "type": "grades", "repair": [2, 3]},
        {"name": "none", "type": "grades", "repair": []},
    ]
    study = example("group", facilities=6, risk_limit=0.1, budget_cap=700, policies=policies)
    assert study.evaluate("all").violations == ("budget_cap",)
    assert study.evaluate("none").violations == ("risk_limit",)
    assert study.evaluate(study.solve()).violations == ()


@pytest.mark.parametrize(("facilities", "method"), [(5000, "auto"), (10**9, "pi"), (100, "lp")])
def test_too_large_is_refused_before_anything_is_allocated(facilities, method):
    criterion = "average" if method == "lp" else "total"
    study = example("group-risk", facilities=facilities, objective__criterion=criterion)
    import_module("mdpopt.maintenance.group.large.solve")
    tracemalloc.start()
    with pytest.raises(ModelError, match=r"states.*max-memory"):
        study.solve(method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
