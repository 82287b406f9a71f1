"""The figures of Kurino, Kobayashi and Watanabe; the closed form against the grid and paths."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import MODELS, example, printed

from mdpopt import Limit, ModelError, compare
from mdpopt.maintenance import RepairCost, UserCost


@pytest.fixture
def paper():
    return example("impulse").model


@pytest.mark.parametrize(
    ("keys", "levels"),
    [
        ({}, ["5.70538", "11.26278"]),
        ({"demand__mean": 165, "demand__volatility": 40}, ["5.67088", "11.14805"]),
        ({"demand__volatility": 0, "deterioration__volatility": 0}, ["5.72598", "11.32784"]),
        ({"deterioration__rate": 0.02}, ["5.53870", "10.72660"]),
        ({"deterioration__volatility": 0.06}, ["5.65291", "11.09592"]),
    ],
)
def test_the_papers_levels(keys, levels):
    result = example("impulse", **keys).solve()
    assert [result.repair_at, result.restore_to] == list(map(printed, levels))
    assert (result.status, result.method) == ("optimal", "closed_form")
    grid = example("impulse", **keys).solve(method="pi")
    assert grid.objective == pytest.approx(result.objective, rel=1e-8)


def test_the_papers_value_and_what_other_rules_lose():
    comparison = compare(example("impulse"))
    assert comparison.optimal.objective == printed("3134524.83")
    certain, second_root = comparison.policies
    assert 0 < certain["gap"] < 1e-5 < second_root["gap"]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_grid_and_paths_agree_with_the_closed_form(paper, seed):
    u = np.random.default_rng(seed).uniform
    model = replace(
        paper,
        demand_mean=u(50, 400),
        demand_volatility=u(0, 100),
        rate=u(0.002, 0.05),
        volatility=u(0, 0.2),
        discount_rate=10 ** u(-3, -1),
        user_cost=UserCost(u(20, 200), -(10 ** u(-1.7, 0))),
        repair_cost=RepairCost(u(100, 3000), -u(0, 600), u(0.3, 0.7), u(10, 40), u(1.5, 2.5)),
    )
    exact = model.solve()
    grid = model.solve(start=exact.start, method="lp")
    assert (grid.repair_at, grid.restore_to) == pytest.approx(
        (exact.repair_at, exact.restore_to), rel=0.01
    )
    assert grid.objective == pytest.approx(exact.objective, rel=1e-4)
    assert grid.objective >= exact.objective * (1 - 1e-8)
    paths = model.evaluate(exact.repair_at, exact.restore_to, seed=seed).details["simulated"]
    assert paths["objective"] == pytest.approx(exact.objective, abs=4 * paths["standard_error"])


def test_the_logarithmic_limit(paper):
    eta = paper.dynamics().down
    at, near = (
        replace(paper, user_cost=UserCost(65, eta * s)).solve(start=10) for s in (1, 1 + 1e-5)
    )
    assert (at.objective, at.repair_at) == pytest.approx((near.objective, near.repair_at), rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "pi"])
@pytest.mark.parametrize(("scale", "exponent"), [(65, 0), (0, -0.05)])
def test_repair_that_never_pays(paper, method, scale, exponent):
    result = replace(paper, user_cost=UserCost(scale, exponent)).solve(start=10, method=method)
    assert (result.repair_at, result.restore_to) == (None, None)
    assert result.objective == pytest.approx(175 * scale * 300, abs=1e-6)


def test_a_start_below_the_repair_level(paper):
    best = paper.solve()
    once = {z: paper.evaluate(best.repair_at, best.restore_to, start=z).objective for z in (0.5, 4)}
    assert paper.solve(start=4).objective == pytest.approx(once[4], abs=0.1)
    assert paper.solve(start=0.5).objective < once[0.5] - 50


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("objective.discount_rate", 0),
        ("user_cost.exponent", 500),
        ("repair_cost.fixed", -1),
        ("repair_cost.after_scale", 0),
    ],
)
def test_an_infinite_or_unattained_cost_names_its_key(key, value):
    with pytest.raises(ModelError, match=key):
        example("impulse", **{key: value}).solve()


def test_any_cost_functions(paper):
    model = replace(
        paper,
        user_cost=lambda z: 65 * math.pow(z, -0.05),
        repair_cost=lambda z, to: max(500, 500 - 500 * math.sqrt(z) + 20 * to**2.1),
    )
    result = model.solve(start=10)
    assert result.objective == pytest.approx(3134524.83, abs=0.05)
    assert abs(result.repair_at - 5.70538) <= result.details["discretisation_error"]["repair_at"]
    assert model.evaluate(5.70538, 11.26278, start=10).objective == printed("3134524.83")


def test_a_fixed_restore_level_and_a_minimum_level():
    for keys, given in (
        ({"restore_to": 15}, {"restore_to": 15}),
        ({"minimum_level": 8}, {"repair_at": 8}),
    ):
        comparison = compare(example("impulse", **keys, policies=[{"type": "levels", **given}]))
        tuned = comparison.results["levels"]
        found = (comparison.optimal.repair_at, comparison.optimal.restore_to)
        assert found == pytest.approx((tuned.repair_at, tuned.restore_to), rel=2e-3)
        assert comparison.optimal.objective == pytest.approx(tuned.objective, rel=1e-8)


@pytest.mark.parametrize("method", ["lp", "auto"])
@pytest.mark.slow
def test_a_limit_on_repair_spending_acts_as_a_price_on_it(paper, method):
    result = paper.solve(start=10, limits=[Limit("repair_cost", at_most=120)], method=method)
    assert result.limits[0].value == pytest.approx(120)
    dearer = 1 - result.limits[0].shadow_price * paper.discount_rate
    priced = replace(
        paper, repair_cost=RepairCost(500 * dearer, -500 * dearer, 0.5, 20 * dearer, 2.1)
    ).solve()
    assert (result.repair_at, result.restore_to) == pytest.approx(
        (priced.repair_at, priced.restore_to), rel=5e-3
    )


@pytest.mark.slow
def test_the_command_its_charts_and_its_stored_rule(cli):
    out = cli("solve", MODELS / "impulse.toml", "--out", "out").out
    assert "5.70538" in out
    assert "11.26278" in out
    assert {p.stem for p in Path("out").glob("*.png")} == {
        "value",
        "path",
        "control",
        "sensitivity",
    }
    stored = cli("evaluate", MODELS / "impulse.toml", "--policy", "out/policy.csv", "--json").json
    assert stored["objective"] == printed("3134524.83")
    assert cli("export", MODELS / "impulse.toml", "grid.lp").code == 0


def test_an_optimum_on_the_edge_of_the_floor(paper):
    model = replace(
        paper,
        discount_rate=0.02,
        user_cost=UserCost(1, -0.3),
        repair_cost=RepairCost(50, -500, 0.9, 5, 2),
    )
    exact = model.solve()
    assert 5 * exact.restore_to**2 == pytest.approx(500 * exact.repair_at**0.9)
    grid = model.solve(start=exact.start, method="pi")
    assert grid.repair_at == pytest.approx(exact.repair_at, rel=0.01)
    assert grid.objective == pytest.approx(exact.objective, rel=1e-4)
