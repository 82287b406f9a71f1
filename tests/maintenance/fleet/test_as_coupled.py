"""What a fleet has as a coupled model, against the same fleet written out as one MDP."""

import itertools
import math

import pandas as pd
import pyomo.environ as pyo
import pytest
from support import example

import mdpopt
from benchmarks.fleet_models import SLABS
from mdpopt import MDP, Average, Discounted, FiniteHorizon, Limit, Lookahead, Myopic, Study
from mdpopt.maintenance import Fleet

ASSETS = pd.DataFrame({
    "id": list("ab"), "class": ["slab", "patched"], "grade": [2, 3], "size": [1, 1.5],
    "weight": [1, 0.2],
})  # fmt: skip
START, CLASSES = (("slab", 2), ("patched", 3)), {each.name: each for each in SLABS}
BUDGET = 1200
CRITERIA = [Average(), Discounted(factor=0.9), FiniteHorizon(5, factor=0.9)]
SPARING = Limit("bill", at_most=150)


def repaired(states, repairs):
    """The bill, and each asset's class and grade."""
    bill, after = 0, []
    for (name, grade), size, chosen in zip(states, ASSETS["size"], repairs, strict=True):
        for own in (x for x in CLASSES[name].repairs if x.name == chosen):
            bill, name, grade = (
                bill + size * own.cost + own.fixed,
                own.becomes or name,
                own.to_grade,
            )
        after.append((name, grade))
    return bill, after


def written_out(criterion, budget=BUDGET, **asked):
    def actions(states):
        own = [[x.name for x in CLASSES[k].repairs if x.from_grade == g] for k, g in states]
        ways = itertools.product(*(["none", *names] for names in own))
        return [way for way in ways if repaired(states, way)[0] <= budget]

    def outcomes(states, repairs):
        bill, after = repaired(states, repairs)
        worn = [CLASSES[name].condition_cost[grade - 1] for name, grade in after]
        figures = {"cost": bill + (ASSETS["size"] * ASSETS["weight"]) @ worn, "bill": bill}
        rows = [CLASSES[name].deterioration[grade - 1] for name, grade in after]
        for grades in itertools.product(range(3), repeat=len(after)):
            chance = math.prod(row[g] for row, g in zip(rows, grades, strict=True))
            yield (
                chance,
                tuple((x, g + 1) for (x, _), g in zip(after, grades, strict=True)),
                figures,
            )

    states = list(itertools.product(itertools.product(CLASSES, (1, 2, 3)), repeat=2))
    return Study(MDP.from_function(states, actions, outcomes), criterion, start={START: 1}, **asked)


def fleet(criterion, **asked):
    return Study(Fleet(ASSETS, SLABS, BUDGET), criterion, **asked)


@pytest.fixture(autouse=True)
def fewer_runs(monkeypatch):
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.MOST_STEPS", 20_000)
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.LONG_RUN", 90)


@pytest.mark.parametrize("asked", [{}, {"limits": [SPARING]}, {"prices": {"bill": 0.5}}], ids=str)
@pytest.mark.parametrize("criterion", CRITERIA, ids=repr)
def test_a_small_fleet_is_exact_and_is_read_back(criterion, asked, tmp_path, monkeypatch):
    monkeypatch.setattr("mdpopt.files.saving.plots", lambda result: {})
    result, truth = fleet(criterion, **asked).solve(), written_out(criterion, **asked).solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(truth.objective))
    assert [x.shadow_price for x in result.limits] == pytest.approx(
        [x.shadow_price for x in truth.limits]
    )
    mdpopt.save(result, tmp_path)
    again = fleet(criterion, **asked).evaluate(tmp_path / "result.json")
    assert (again.objective, again.violations) == (pytest.approx(truth.objective), ())


@pytest.mark.slow
@pytest.mark.parametrize("asked", [{}, {"limits": [SPARING]}, {"prices": {"bill": 0.5}}], ids=str)
@pytest.mark.parametrize("criterion", CRITERIA, ids=repr)
def test_a_large_fleet_brackets_the_optimum(criterion, asked, tmp_path, monkeypatch):
    monkeypatch.setattr("mdpopt.solving.route.fleet_is_small", lambda *_: False)
    study, best = fleet(criterion, **asked), written_out(criterion, **asked).solve().objective
    result = study.solve()
    assert result.certificate.lower <= best <= result.certificate.upper * (1 + 1e-9)
    mdpopt.save(result, tmp_path)
    again = study.evaluate(tmp_path / "result.json")
    assert again.objective == pytest.approx(result.objective, abs=6 * result.standard_error + 1e-6)
    assert mdpopt.plan(study, ASSETS, tmp_path / "result.json").bill <= BUDGET


@pytest.mark.parametrize("criterion", CRITERIA, ids=repr)
@pytest.mark.parametrize("rule", [Myopic(), Lookahead()], ids=repr)
def test_the_general_rules_cost_what_their_decisions_do(rule, criterion):
    found = fleet(criterion).evaluate(rule)

    def decided(states, year=1):
        classes, grades = zip(*states, strict=True)
        return tuple(name or "none" for name in found.decide(year, grades, classes))

    policy = (lambda x, year: decided(x, year)) if criterion.periods > 1 else lambda x: decided(x)
    assert found.objective == pytest.approx(written_out(criterion).evaluate(policy).objective)


def test_the_curve_against_the_budget():
    points = mdpopt.frontier(fleet(CRITERIA[1]), metric="budget").points
    assert len(points) > 3
    for point in points[::3]:
        truth = written_out(CRITERIA[1], point["value"]).solve()
        assert point["objective"] == pytest.approx(truth.objective)


@pytest.mark.slow
def test_a_row_of_ones_own_is_kept_by_the_plan():
    lp = example("fleet", objective__horizon=6).build_lp()
    lp.model.lean_year = pyo.Constraint(expr=lp.metric("bill", period=3) <= 2000)
    result = lp.solve()
    assert 1700 < result.spending[2] < 2050 and result.spending[1] > 3000
    assert pyo.value(lp.model.objective) == pytest.approx(result.details["lp_bound"])
