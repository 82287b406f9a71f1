"""A long road's bound and policy, against the exact optima of short ones and an integer program."""

import numpy as np
import pytest
from scipy import optimize, sparse
from support import MODELS, seeds

from mdpopt import (
    Average,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    ModelError,
    Study,
    TooLargeError,
    save,
    simulate,
    solve,
)
from mdpopt.core.settings import Settings
from mdpopt.maintenance import Grades, Pavement
from mdpopt.maintenance.pavement.functions import limit_terms
from mdpopt.maintenance.pavement.least_bill import least_bill
from mdpopt.maintenance.pavement.window_lp import WindowLP
from mdpopt.solving.run import make_solver

WEAR = [[0.6922, 0.2633, 0.0445], [0, 0.7399, 0.2601], [0, 0, 1]]
COSTS = {"max_zone_length": 2, "repair_cost": 1, "closure_cost": 1, "zone_cost": 10}


def paper(sections, **limits):
    return Pavement(sections, WEAR, **COSTS, **limits)


@pytest.fixture(autouse=True)
def less_work(monkeypatch, request):
    if "full_tuning" not in request.fixturenames:
        monkeypatch.setattr("mdpopt.maintenance.pavement.window_lp.STEPS_WANTED", 1_000)
        monkeypatch.setattr("mdpopt.maintenance.pavement.simulation.SECTIONS_AT_ONCE", 20_000)


def random_road(rng, sections, grades):
    wear = np.triu(rng.dirichlet(np.ones(grades), grades)) + 2 * np.eye(grades)
    wear /= wear.sum(axis=1, keepdims=True)
    repair, closure, zone = rng.choice([0.7, 1, 2, 5.3, 10], 3)
    return Pavement(
        sections, wear, max_zone_length=int(rng.integers(1, 4)), repair_cost=repair,
        closure_cost=closure, zone_cost=zone, layout=rng.choice(["ring", "line"]),
        risk_limit=wear[0, -1] + rng.uniform(0.05, 0.5) * np.ptp(wear[:-1, -1]),
    )  # fmt: skip


def least_by_integer_program(road, grades, gap=0):
    """Choose zones and repairs, so that each repair lies in a zone."""
    size, risks = road.sections, road.deterioration.matrix[:, -1]
    zones = [
        np.arange(first, first + length) % size
        for first in range(size)
        for length in range(1, road.longest + 1)
        if road.ring or first + length <= size
    ]
    cells = np.concatenate(zones), np.repeat(range(len(zones)), list(map(len, zones)))
    covers = sparse.csr_array((np.ones(len(cells[0])), cells))
    savings = np.r_[risks[grades] - risks[0], np.zeros(len(zones))]
    costs = [road.repair_cost] * size + [road.zone_cost + road.closure_cost * len(x) for x in zones]
    rows = [
        optimize.LinearConstraint(sparse.hstack([-sparse.eye_array(size), covers]), 0),
        optimize.LinearConstraint(
            1e4 * savings, 1e4 * (risks[grades].sum() - road.risk_limit * size)
        ),
    ]
    forced = np.r_[grades == road.grades - 1, np.zeros(len(zones))]
    bounds, exactly = optimize.Bounds(forced, 1), {"mip_rel_gap": gap}
    return optimize.milp(costs, constraints=rows, integrality=1, bounds=bounds, options=exactly).fun


@seeds(quick=10, slow=50)
def test_the_least_bill_with_any_number_of_grades(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        size = int(rng.integers(3, 40)) if seed % 5 or seed < 10 else 300
        road = random_road(rng, size, int(rng.integers(3, 6)))
        grades = rng.choice(road.grades, size, p=rng.dirichlet(np.full(road.grades, 5)))
        bill, repairs = least_bill(grades, *limit_terms(road))
        assert road.deterioration.matrix[grades * ~repairs, -1].mean() <= road.risk_limit + 1e-9
        assert bill == pytest.approx(least_by_integer_program(road, grades)), seed


@seeds(quick=10, slow=100)
def test_no_bound_is_above_the_optimum(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        grades = int(rng.integers(3, 5))
        road = random_road(rng, int(rng.integers(2, 9 if grades == 3 else 6)), grades)
        horizon = FiniteHorizon(4, factor=0.9, terminal=rng.uniform(-2, 9, grades - 1))
        criterion = (Average(), Discounted(factor=0.8), horizon)[seed % 3]
        free = solve(road, criterion).metrics
        limits = [
            Limit("risk", at_most=0.97 * free["risk"]),
            Limit("cost", at_least=1.05 * free["cost"]),
            Limit("grade_2", threshold=free["grade_2"], at_most=0.1),
        ]
        limits = [limit for limit in limits if rng.random() < 0.25]
        prices = {"grade_2": rng.normal(0, 20), "cost": 0.5} if rng.random() < 0.3 else None
        study = Study(road, criterion, limits=limits, prices=prices)
        try:
            best = study.solve().objective
        except InfeasibleError:
            continue
        width, scenarios = int(rng.integers(1, min(road.sections, 3) + 1)), int(rng.integers(1, 5))
        lp = WindowLP(study.problem, width, (0, 2, 4)[seed % 3], scenarios)
        assert lp.solve(make_solver(Settings())).lower <= best + 1e-9 * abs(best), seed


@pytest.mark.parametrize(
    ("criterion", "asked"),
    [
        (Average(), {"limits": [Limit("risk", at_most=0.08)]}),
        (Average(), {"limits": [Limit("cost", threshold=30, at_most=0.1)]}),
        (FiniteHorizon(6, rate=0.05, terminal=[0, 9]), {"prices": {"risk": 100, "cost": 0.5}}),
    ],
)
@pytest.mark.slow
def test_the_answer_is_near_the_optimum_and_reads_back(criterion, asked, monkeypatch, tmp_path):
    study = Study(paper(8, risk_limit=0.16), criterion, **asked)
    best = study.solve().objective
    with monkeypatch.context() as patch:
        patch.setattr("mdpopt.maintenance.pavement.model.MOST_STATES", 0)
        result = study.solve()
    assert result.certificate.lower <= best <= result.certificate.upper < 1.15 * best
    save(result, tmp_path)
    for stored in ("policy.csv", "result.json"):
        exact = study.evaluate(tmp_path / stored)
        assert (exact.method, exact.violations) == ("evaluation", ())
        assert exact.objective == pytest.approx(result.objective, abs=4 * result.standard_error)


def test_a_function_of_the_grades_is_a_policy():
    study = Study(paper(30, risk_limit=0.1), FiniteHorizon(5, terminal=lambda x: sum(x) - 30))

    def worst_only(grades):
        return 2 * (np.array(grades) == 3)

    own, rule = study.evaluate(worst_only), study.evaluate(Grades(repair=[]))
    assert own.objective == pytest.approx(rule.objective, abs=4 * own.standard_error)
    assert own.violations == ("risk_limit",)
    paths = simulate(study, lambda grades, period: worst_only(grades), periods=5, runs=2)
    last = paths.iloc[-1]
    assert last["terminal"] == last["state"].count(2)
    with pytest.raises(ModelError, match="repairs \\(2\\) all of the worst grade"):
        study.evaluate(lambda grades: (0,) * 30)
    with pytest.raises(ModelError, match="the policy raised IndexError"):
        study.evaluate(lambda grades: grades[30])


def test_what_a_long_road_refuses():
    with pytest.raises(InfeasibleError, match=r"risk at most 0\.01"):
        solve(paper(100), limits=[Limit("risk", at_most=0.01)])
    with pytest.raises(TooLargeError, match="variance_weight needs that"):
        solve(paper(100), variance_weight=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", [Average(), Discounted(rate=0.05)])
@pytest.mark.parametrize(("sections", "gap"), [(100, 0.03), (1000, 0.0125)])
def test_the_gap_under_a_binding_risk_limit(sections, gap, criterion, full_tuning):
    assert solve(paper(sections, risk_limit=0.12), criterion).certificate.gap < gap


@pytest.mark.slow
def test_both_limits_on_ten_thousand_sections_in_four_grades():
    wear = [[0.7, 0.25, 0.04, 0.01], [0, 0.7, 0.25, 0.05], [0, 0, 0.75, 0.25], [0, 0, 0, 1]]
    road = Pavement(10_000, wear, **COSTS, risk_limit=0.06, budget_cap=9_000)
    result = solve(road, FiniteHorizon(6))
    assert result.certificate.gap < 0.1
    paths = simulate(Study(road, FiniteHorizon(6)), result, periods=6, runs=1)
    assert paths["risk"].max() <= 0.06 * (1 + 1e-9)
    last = paths.iloc[-1]
    found = least_by_integer_program(road, np.array(last["state"]) - 1, gap=0.01)
    assert 9_000 < 0.99 * found <= last["cost"] <= found


@pytest.mark.slow
def test_a_sweep_of_cap_against_risk_gives_every_gap(cli):
    varied = ("--vary", "budget_cap=40,60", "--vary", "risk_limit=0.1,0.14")
    model = (MODELS / "pavement.toml", "--set", "sections=30", "--workers", "1")
    outcome = cli("sweep", *model, *varied, "--json")
    assert [0 < run["gap"] < 0.2 for run in outcome.json["runs"]] == [True] * 4
