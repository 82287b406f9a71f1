"""The figures of the cost-levelling paper, and exact ones beside them."""

import csv

import numpy as np
import pytest
from support import MODELS, action_of, example, printed, shared_file
from twins import random_group

from mdpopt import Average, Discounted, solve
from mdpopt.maintenance import Group, Repair
from mdpopt.maintenance.assets import actions

OVERRUN = [{"metric": "cost", "threshold": 12000, "at_most": 0.01}]


@pytest.mark.parametrize("method", ["pi", "lp"])
@pytest.mark.parametrize(
    ("weight", "mean", "variance"),
    [(1e-4, "1937.408334", "1124484.46"), (1, "2214.533302", "66286.199")],
)
@pytest.mark.slow
def test_the_papers_fixed_points(method, weight, mean, variance):
    study = example("group", objective__criterion="discounted", objective__variance_weight=weight)
    result = study.solve(method=method)
    assert (result.mean, result.variance) == (printed(mean), printed(variance))
    assert "fixed point" in result.notices[-1]


@pytest.mark.parametrize("weight", [0.0001, 1])
def test_the_papers_printed_policies_in_every_state(weight):
    path = shared_file(f"reference/group-policy-weight-{weight}.csv")
    with path.open() as file:
        listed = {row["state"]: row["action"] for row in csv.DictReader(file)}
    study = example("group", objective__criterion="discounted", objective__variance_weight=weight)
    result = study.solve()
    expected = {state: listed.get(state, f"0,0,0,{state.split(',')[3]}") for state in result.policy}
    assert len(expected) == 1771
    assert {state: action_of(result, state) for state in expected} == expected
    assert study.evaluate(path).objective == pytest.approx(result.objective)


@pytest.mark.parametrize("method", ["auto", pytest.param("lp", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("weight", "figures"),
    [
        (1e-4, ["1974.4796", "589266.3", "2033.208817"]),
        (1e-3, ["2099.3759", "99664.84", "2196.941391"]),
        (1, ["2204.5295", "65750.357", "65750.35718"]),
    ],
)
def test_the_global_optima_of_20(method, weight, figures):
    result = example("group", objective__variance_weight=weight).solve(method=method)
    assert [result.mean, result.variance, result.objective] == list(map(printed, figures))
    assert result.status == "optimal"


@pytest.mark.slow
def test_100_facilities():
    result = example("group-100", objective__variance_weight=0).solve(max_memory=2)
    assert (result.mean, result.variance) == (printed("9575.495941"), printed("8658594.72"))
    assert len(result.policy) == 176_851
    rule = example("group-100").evaluate("paper rule")
    assert (rule.mean, rule.variance) == (printed("10786.763"), printed("224965.25"))


@pytest.mark.slow
def test_100_facilities_levelled():
    assert example("group-100").solve().objective == printed("10281.2638")
    study = example("group-100", objective__variance_weight=1)
    result = study.solve()
    assert (result.mean, result.objective) == (printed("10794.18"), printed("12864.31"))
    assert result.status == "optimal"
    units = study.evaluate("aggregation")
    assert units.details["scaled_mean"] == printed("11022.647")
    assert units.details["scaled_variance"] == printed("328751.79")
    assert 10_900 < units.mean < 11_100
    assert 1.5e6 < units.variance < 2.5e6


@pytest.mark.slow
def test_100_facilities_with_a_limit_on_overruns():
    study = example("group-100", objective__variance_weight=0, limits=OVERRUN)
    result = study.solve(method="decomposition")
    assert (result.status, result.objective) == ("optimal", printed("9993.238"))
    assert result.limits[0].value == pytest.approx(0.01)


def test_the_papers_rule_for_20():
    result = example("group-levelling").evaluate("paper rule")
    assert result.details["cap"] == printed("2106.609")
    assert (result.mean, result.variance) == (printed("2243.789535"), printed("101718.935"))


@pytest.mark.parametrize("seed", range(6))
def test_the_matrix_free_route_equals_the_listed_one(seed, monkeypatch):
    def figures():
        group = random_group(seed)[0]
        results = [
            solve(group, criterion, variance_weight=0.1, method="pi")
            for criterion in (Average(), Discounted(factor=0.9))
        ]
        return [[result.objective, result.mean, result.variance] for result in results]

    listed = figures()
    monkeypatch.setattr(actions, "LISTED_PAIRS", 0)
    monkeypatch.setattr("mdpopt.chains.chain.DENSE_KERNEL_ENTRIES", 0)
    assert np.array(figures()) == pytest.approx(np.array(listed))


def test_the_matrix_free_route_with_several_classes(monkeypatch):
    # Grade 3 is never left, so gains differ with the number of facilities stuck there.
    matrix = [[0.5, 0.5, 0, 0], [0, 0.5, 0, 0.5], [0, 0, 1, 0], [0, 0, 0, 1]]
    repairs = [Repair("a", 2, 1, 1), Repair("b", 4, 1, 9)]
    monkeypatch.setattr(actions, "LISTED_PAIRS", 0)
    monkeypatch.setattr("mdpopt.chains.chain.DENSE_KERNEL_ENTRIES", 0)
    monkeypatch.setattr("mdpopt.chains.chain.fits_memory", lambda _: False)
    result = solve(Group(4, matrix, repairs), start="2,1,1,0", method="pi")
    assert (result.status, result.objective, result.mean) == ("optimal", *[pytest.approx(1.5)] * 2)


@pytest.mark.parametrize("criterion", ["average", "discounted", "finite"])
@pytest.mark.parametrize("policy", ["paper rule", "units of 5", "replace only"])
@pytest.mark.slow
def test_simulation_agrees_with_exact_evaluation(criterion, policy, monkeypatch):
    limits = [{"metric": "cost", "threshold": 1500, "at_most": 0.5}]
    keys = {"objective__criterion": criterion, "objective__horizon": 12, "limits": limits}
    weight = 0 if criterion == "finite" else 0.001
    study = example("group-levelling", facilities=13, objective__variance_weight=weight, **keys)
    exact = study.evaluate(policy)
    for module in ("assets.rules", "group.preventive", "group.rules"):
        monkeypatch.setattr(f"mdpopt.maintenance.{module}.fits", lambda problem: False)
    simulated = study.evaluate(policy, seed=1)
    assert (exact.standard_error, simulated.method) == (None, "simulation")
    assert simulated.objective == pytest.approx(exact.objective, abs=4 * simulated.standard_error)
    error = simulated.details["variance_standard_error"]
    assert simulated.variance == pytest.approx(exact.variance, abs=4 * error)
    assert simulated.limits[0].value == pytest.approx(exact.limits[0].value, abs=0.02)
    assert study.evaluate(policy, seed=1).objective == simulated.objective


def test_units_of_one_are_the_optimum():
    study = example("group-levelling", facilities=6, policies=[{"type": "aggregated", "unit": 1}])
    assert study.evaluate("aggregated").objective == pytest.approx(study.solve().objective)


@pytest.mark.parametrize("criterion", ["average", "discounted"])
@pytest.mark.parametrize(
    "limit", [{"metric": "risk", "at_most": 0.07}, {"metric": "cost", "at_least": 700}]
)
def test_one_facility_answers_for_a_group_that_separates(criterion, limit, take_steps):
    study = example(
        "group",
        facilities=6,
        objective__criterion=criterion,
        objective__start="3,2,1,0",
        limits=[limit],
    )
    whole = study.solve()
    take_steps("identical_parts", "one facility")
    single = study.solve()
    assert list(single.policy) == ["1", "2", "3", "4"]
    assert single.objective == pytest.approx(whole.objective)
    assert single.limits[0].shadow_price == pytest.approx(whole.limits[0].shadow_price)


def test_a_million_facilities(cli):
    model = [MODELS / "group.toml", "--set=facilities=1000000", "--json"]
    result = cli("solve", *model, "--out", "out").json
    assert result["objective"] == pytest.approx(1915.099188 * 50_000)
    assert result["variance"] == pytest.approx(1731718.94 * 50_000)
    assert result["policy"]["4"] == {"replacement": 1}
    stored = cli("evaluate", *model, "--policy", "out/policy.csv").json
    assert stored["objective"] == pytest.approx(result["objective"])
