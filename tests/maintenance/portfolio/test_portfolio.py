import re

import numpy as np
import pyomo.environ as pyo
import pytest
from support import MODELS, SOLVERS, example, printed

from mdpopt import InfeasibleError, ModelError, frontier


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_the_reference_figures(solver):
    free, capped = (example("portfolio", budget=b).solve(solver=solver) for b in (None, 25000))
    assert (free.annual_budget, free.reserve) == (printed("17744.08"), printed("1430874.17"))
    assert [free.objective, free.expected_total] == [printed("1785755.68")] * 2
    assert (capped.status, capped.objective) == ("optimal", printed("1811361.63"))
    assert max(capped.spending) == pytest.approx(25000)
    assert sum(row["cost"] for row in capped.work) + capped.closing_reserve == pytest.approx(
        capped.objective
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_too_small_a_budget_gives_the_least_that_works(solver):
    with pytest.raises(InfeasibleError, match="least flat budget") as raised:
        example("portfolio", budget=18000).solve(solver=solver)
    least = float(re.search(r"works is ([\d.]+)", str(raised.value))[1])
    assert example("portfolio", budget=least).solve(solver=solver).status == "optimal"
    with pytest.raises(InfeasibleError):
        example("portfolio", budget=least * 0.9999).solve(solver=solver)


def test_a_shadow_price_is_the_derivative_by_that_years_budget():
    base = example("portfolio").solve()
    year = int(np.argmin(base.shadow_prices))
    more = example("portfolio", budget=[25000.0 + (t == year) for t in range(20)]).solve()
    assert more.objective - base.objective == pytest.approx(base.shadow_prices[year], rel=1e-3)


def test_the_worst_grade_is_replaced_at_once_unless_it_may_wait():
    keys = {"components__0__stock": [0, 0, 0, 0, 100], "years": 3}
    free = example("portfolio", budget=None, **keys).solve()
    assert (free.spending[0], free.objective) == pytest.approx((35000, free.expected_total))
    with pytest.raises(InfeasibleError, match="35000"):
        example("portfolio", **keys).solve()
    waiting = example("portfolio", overdue_cost=20, **keys).solve()
    assert waiting.overdue_charges == pytest.approx(20 * 10000 / 350)
    assert waiting.objective == pytest.approx(free.objective + (20 - 1.77440755) * 10000 / 350)


def test_splitting_a_stock_changes_nothing():
    halves = [[4000, 0, 2000, 0, 0], [0, 3000, 0, 1000, 0], [0] * 5]
    parts = [{"name": str(i), "model": "bridge.toml", "stock": s} for i, s in enumerate(halves)]
    assert example("portfolio", components=parts).solve().objective == printed("1811361.63")


def test_condition_targets():
    result = example(
        "portfolio", budget=None, targets=[{"grade": 4, "at_most": 0.1, "from_year": 5}]
    ).solve()
    assert max(row["grade_4"] for row in result.condition[5:]) == pytest.approx(1000)
    with pytest.raises(InfeasibleError, match=r"No budget meets.*grade 4 or worse, year 1"):
        example("portfolio", targets=[{"grade": 4, "at_most": 0.01}]).solve()


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("budget", [1, 2], "list of 20"),
        ("components.0.stock", [1], "needs 5"),
        ("components.0.model", "portfolio.toml", "bridge"),
    ],
)
def test_bad_input(key, value, words):
    with pytest.raises(ModelError, match=words):
        example("portfolio", **{key: value})


def test_the_command(cli):
    assert "1,811,361.63" in cli("solve", MODELS / "portfolio.toml", "--out", "out").out
    assert cli("export", MODELS / "portfolio.toml", "plan.mps").code == 0


def test_a_limit_its_price_and_a_row_of_ones_own_agree():
    free = example("portfolio").solve()
    most = 0.8 * free.metrics["grade_4"]
    limited = example("portfolio", limits=[{"metric": "grade_4", "at_most": most}]).solve()
    shares = [row["grade_4"] / 10000 for row in limited.condition[1:]]
    assert (limited.status, np.mean(shares)) == ("optimal", pytest.approx(most))
    price = -limited.limits[-1].shadow_price / 20
    priced = example("portfolio", prices={"grade_4": price}).solve()
    assert priced.objective == pytest.approx(limited.objective + 20 * price * most)
    lp = example("portfolio").build_lp()
    lp.model.own = pyo.Constraint(expr=lp.metric("grade_4") <= most)
    assert lp.solve().objective == pytest.approx(limited.objective)


@pytest.mark.slow
def test_the_curve_against_the_budget():
    curve = frontier(example("portfolio"), metric="budget")
    assert curve.points[-1]["objective"] == printed("1785755.68")
    for point in curve.points[:2]:
        alone = example("portfolio", budget=point["value"]).solve()
        assert point["objective"] == pytest.approx(alone.objective)
