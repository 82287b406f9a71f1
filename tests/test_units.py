"""No answer depends on the unit of money or of size, and a constant in every cost does no harm."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from awkward import Case
from episodes import Episode
from scipy import sparse
from support import METHODS, MODELS, example, seeds

from benchmarks.fleet_models import SLABS
from mdpopt import (
    MDP,
    Average,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    ModelError,
    Total,
    evaluate,
    solve,
)
from mdpopt.maintenance import AssetClass, Component, Fleet, Portfolio, Target

slow = pytest.mark.slow
UNITS = (1e-6, 1e9)
MONEY_AND_SIZE = [(1e-6, 1), (1e9, 1), (1, 1e-6), (1, 1e9), (1e9, 1e9), (1e-6, 1e-6)]
CRITERIA = {
    "average": Average(),
    "discounted": Discounted(factor=0.95),
    "finite": FiniteHorizon(4, factor=0.9),
    "total": Total(),
}


def near(expected, rel=1e-6):
    """`pytest.approx` alone has an absolute tolerance, which would pass any small figure."""
    return pytest.approx(expected, rel=rel, abs=rel * np.abs(expected).max(initial=0))


def assert_scaled(result, base, money, limit_units=(), rel=1e-6):
    assert (result.status, result.method) == (base.status, base.method)
    assert result.objective / money == near(base.objective, rel)
    assert (result.certificate is None) == (base.certificate is None)
    if base.certificate:
        assert result.certificate.lower / money == near(base.certificate.lower, rel)
        assert result.certificate.upper / money == near(base.certificate.upper, rel)
    for limit, other, unit in zip(result.limits, base.limits, limit_units, strict=True):
        assert limit.value / unit == near(other.value, rel)
        if other.shadow_price is not None:
            assert limit.shadow_price * unit / money == near(other.shadow_price, 100 * rel)


def assert_same_policy(result, base):
    for (chance, rules), (other, others) in zip(result.schedules, base.schedules, strict=True):
        assert chance == near(other)
        for rule, expected in zip(rules, others, strict=True):
            assert rule.actions.tolist() == expected.actions.tolist()
            assert rule.chances == near(expected.chances, 1e-5)


def outcome(call, *arguments, **keywords):
    """The result, or the type of a refusal. A SolverError is never an answer."""
    try:
        return call(*arguments, **keywords)
    except (InfeasibleError, ModelError) as error:
        return type(error)


def solve_random(seed, criterion, limits, money=1, size=1, constant=0, states=6, **settings):
    """Its figures are continuous, so it has no ties. Under a total, the last state is the end."""
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.full(states, 0.5), (3, states))
    cost, *uses = rng.random((1 + limits, states, 3))
    cost = money * (cost + constant)
    if criterion == "total":
        P[:, -1], cost[-1] = np.eye(states)[-1], 0
        uses = [use * (np.arange(states) < states - 1)[:, None] for use in uses]
    metrics = {f"use{i}": size * use for i, use in enumerate(uses)}
    mdp = MDP.from_arrays(P, cost=cost, metrics=metrics)
    share = rng.uniform(0.45, 0.5) * (states if criterion == "total" else 1)
    rows = [Limit(name, at_most=size * share) for name in metrics]
    return outcome(solve, mdp, CRITERIA[criterion], limits=rows, start=0, **settings)


def check_random(seed, criterion, limits, **settings):
    base = solve_random(seed, criterion, limits, **settings)
    for money, size in [(1e-6, 1e9), (1e9, 1e-6), (1e9, 1e9), (1e-6, 1e-6)][: 4 if limits else 2]:
        result = solve_random(seed, criterion, limits, money, size, **settings)
        if isinstance(base, type):
            assert result is base
        else:
            assert_scaled(result, base, money, [size] * limits)
            assert_same_policy(result, base)


@seeds(1, 4, block=1)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limits", [0, 2])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_general_model(block, criterion, limits, method):
    check_random(block[0], criterion, limits, method=method)


@slow
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_policy_that_never_randomises(criterion):
    for seed in range(3):
        check_random(seed, criterion, 1, deterministic=True)


@slow
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.usefixtures("always_compiled", "no_exact_arithmetic")
def test_the_routes_of_large_models(criterion):
    for limits in (0, 1):
        check_random(0, criterion, limits, method="pi", states=30)


def awkward_case(seed):
    limits = seed % 3
    if seed % 4 == 3:
        return Episode.of(seed, limits, signed=False)
    return Case.of(seed, limits, horizon=2 if seed % 4 == 2 else None)


@seeds(0, 40)
@pytest.mark.parametrize("method", ["lp", "decomposition"])
def test_awkward_models_keep_true_bounds(block, method):
    for case in map(awkward_case, block):
        changes = [{"cost": case.cost * unit, "uses": case.uses / unit} for unit in UNITS]
        for changed in (replace(case, **each) for each in [*changes, {"cost": case.cost + 1e7}]):
            found = outcome(changed.solve, method=method)
            if found is InfeasibleError:
                assert changed.optimum is None
            elif isinstance(found, type):
                assert changed.may_be_refused
            else:
                changed.check_bounds(found[0])
                assert found[0].status == "optimal" or changed.uses is case.uses


@pytest.mark.parametrize(
    "constant", [1e7, pytest.param(-1e10, marks=slow), pytest.param(1e15, marks=slow)]
)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limits", [0, 2])
@pytest.mark.parametrize("criterion", ["average", "discounted", "finite"])
def test_a_constant_in_every_cost(criterion, limits, method, constant):
    base, result = (
        solve_random(1, criterion, limits, constant=c, method=method) for c in (0, constant)
    )
    periods = {"average": 1, "discounted": 1 / (1 - 0.95), "finite": 1 + 0.9 + 0.81 + 0.729}
    expected = base.objective + constant * periods[criterion]
    rounding = 1e-14 * abs(expected)  # of the costs as they were given, and of the line above
    assert -np.inf < result.certificate.lower <= expected + rounding
    assert expected - rounding <= result.certificate.upper < np.inf


def queue(places, holding, constant):
    """One customer arrives or leaves in a step. Fast service costs 1."""
    chains = []
    for service in (0.35, 0.6):
        moves = sparse.diags_array(
            [[0.3] * (places - 1), [service] * (places - 1)], offsets=[1, -1]
        )
        chains.append(sparse.csr_array(moves + sparse.diags_array(1 - moves.sum(axis=1))))
    cost = holding * np.arange(places)[:, None] + [0, 1] + constant
    return MDP.from_arrays(chains, cost=cost, metrics={"fast": np.tile([0, 1], (places, 1))})


@pytest.mark.parametrize("method", ["auto", *(pytest.param(m, marks=slow) for m in METHODS)])
@pytest.mark.parametrize("limits", [[], [Limit("fast", at_least=0.1)]], ids=["free", "limited"])
@pytest.mark.parametrize(
    ("places", "constant"),
    [(300, 1e7), pytest.param(3000, 1e7, marks=slow), pytest.param(300, 1e12, marks=slow)],
)
def test_a_queue_with_a_large_constant(places, constant, limits, method):
    base, result = (
        solve(queue(places, 1e-6, c), Average(), limits=limits, method=method)
        for c in (0, constant)
    )
    assert limits or base.objective == near(6e-6)
    expected, rounding = constant + base.objective, np.spacing(constant)
    assert -np.inf < result.certificate.lower <= expected + rounding
    assert expected - rounding <= result.certificate.upper < np.inf
    assert result.objective == pytest.approx(expected, rel=1e-12)


def repriced(name, money, **keys):
    """A shipped model in another unit of money."""
    document = tomllib.loads((MODELS / f"{name}.toml").read_text())
    amounts = {f"repairs__{i}__cost": x["cost"] for i, x in enumerate(document.get("repairs", []))}
    amounts |= {f"costs__{key}": x for key, x in document.get("costs", {}).items()}
    for key in ("fixed", "before_scale", "after_scale") if name == "impulse" else ():
        amounts[f"repair_cost__{key}"] = document["repair_cost"][key]
        amounts["user_cost__scale"] = document["user_cost"]["scale"]
    if "budget_cap" in keys:
        amounts["budget_cap"] = keys["budget_cap"]
    return example(name, **keys | {key: money * amount for key, amount in amounts.items()})


RISK, BILLS = Limit("risk", at_most=0.07), Limit("cost", threshold=1200, at_most=0.1)
ASSETS = {
    "bridge": ("bridge", {}, []),
    "bridge discounted": ("bridge", {"objective__criterion": "discounted"}, []),
    "bridge limited": ("bridge", {}, [Limit("risk", at_most=0.0005)]),
    "group": ("group", {"facilities": 5}, []),
    "group capped": ("group", {"facilities": 5, "budget_cap": 1000}, [Limit("risk", at_most=0.08)]),
    "group with rare large bills": ("group", {"facilities": 5}, [BILLS]),
    "huge group": ("group", {"facilities": 10**6}, []),
    "pavement": ("pavement", {"sections": 4}, []),
    "pavement capped": ("pavement", {"sections": 4, "budget_cap": 14}, []),
}
LARGER_ASSETS = {
    "group of 20": ("group", {}, [RISK]),
    "group of 40": ("group", {"facilities": 40, "risk_limit": 0.08}, []),
    "pavement of 8": ("pavement", {"sections": 8}, []),
}


@pytest.mark.parametrize(
    ("case", "method"),
    [(case, "auto") for case in ASSETS]
    + [pytest.param(case, "auto", marks=slow) for case in LARGER_ASSETS]
    + [pytest.param(case, method, marks=slow) for case in ASSETS for method in METHODS[1:]],
)
def test_graded_assets(case, method):
    name, keys, limits = (ASSETS | LARGER_ASSETS)[case]

    def solved(money):
        own = [replace(x, threshold=x.threshold and money * x.threshold) for x in limits]
        study = repriced(name, money, **keys)
        return solve(study.model, study.criterion, limits=own, method=method)

    base, plain = solved(1), repriced(name, 1, **keys)
    for money in UNITS:
        assert_scaled(result := solved(money), base, money, [1] * len(limits))
        # Mirror images and alike facilities tie, so the policy need only be as good.
        same = evaluate(plain.model, plain.criterion, result, limits=limits)
        assert (same.objective, same.violations) == (near(base.objective), ())
        assert limits or same.values == near(base.values)


@pytest.mark.parametrize("criterion", ["average", "discounted"])
@pytest.mark.parametrize("facilities", [3, pytest.param(10, marks=slow)])
def test_a_variance_weight_that_is_scaled_to_match(criterion, facilities):
    """Variance grows with the square of the unit, so the odds of the weight must fall with it."""
    keys, weight = {"facilities": facilities, "objective__criterion": criterion}, 1e-3
    base = repriced("group", 1, objective__variance_weight=weight, **keys).solve()
    for money in UNITS:
        own = weight / (weight + money * (1 - weight))
        result = repriced("group", money, objective__variance_weight=own, **keys).solve()
        assert_scaled(result, base, money * (1 - own) / (1 - weight))
        assert_same_policy(result, base)


@slow
def test_a_long_road():
    base = repriced("pavement", 1, sections=30).solve()
    for money in UNITS:
        assert_scaled(repriced("pavement", money, sections=30).solve(), base, money, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({}, "auto"),
        pytest.param({}, "pi", marks=slow),
        pytest.param({}, "lp", marks=slow),
        pytest.param({"minimum_level": 6.5}, "auto", marks=slow),
        pytest.param({"limits": [{"metric": "repairs", "at_most": 0.06}]}, "auto", marks=slow),
    ],
)
def test_impulse(keys, method):
    base = repriced("impulse", 1, **keys).solve(method=method)
    for money in UNITS:
        result = repriced("impulse", money, **keys).solve(method=method)
        assert_scaled(result, base, money, [1] * len(base.limits))
        assert [result.repair_at, result.restore_to] == near(
            [base.repair_at, base.restore_to], 1e-4
        )


def portfolio(money, size, budget, overdue_cost=None, targets=()):
    stock = size * np.array([4000, 3000, 2000, 1000, 0])
    return Portfolio(
        [Component("decks", repriced("bridge", money).model, stock.tolist())],
        years=20,
        budget=budget and money * size * budget,
        overdue_cost=overdue_cost and money * overdue_cost,
        targets=targets,
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"budget": 25000},
        pytest.param({"budget": None}, marks=slow),
        pytest.param({"budget": 18000, "overdue_cost": 20}, marks=slow),
        pytest.param(
            {"budget": 30000, "targets": [Target(grade=4, at_most=0.08, from_year=10)]}, marks=slow
        ),
    ],
)
def test_a_portfolio(keys):
    base = solve(portfolio(1, 1, **keys))
    for money, size in MONEY_AND_SIZE:
        result, unit = solve(portfolio(money, size, **keys)), money * size
        assert_scaled(result, base, unit, [unit if "budget" in x.name else 1 for x in base.limits])
        assert np.divide(result.spending, unit) == near(base.spending)


@pytest.mark.parametrize(
    "targets", [[], pytest.param([Target(grade=4, at_most=0.08, from_year=10)], marks=slow)]
)
def test_a_portfolios_least_budget(targets):
    def least(money, size):
        with pytest.raises(InfeasibleError, match="least flat budget") as raised:
            solve(portfolio(money, size, 18000, targets=targets))
        return float(re.search(r"works is (\S+)", str(raised.value))[1]) / (money * size)

    base = least(1, 1)
    for money, size in [(1000, 1), *MONEY_AND_SIZE]:  # the first is in yen
        assert (found := least(money, size)) == near(base)
        assert solve(portfolio(money, size, found, targets=targets)).status == "optimal"


def solve_fleet(count, years, money, size):
    rng, unit = np.random.default_rng(count), money * size
    sizes = rng.uniform(0.5, 2, count)
    assets = pd.DataFrame({
        "id": range(count), "class": "slab", "grade": rng.integers(1, 4, count),
        "size": size * sizes, "weight": rng.uniform(0.5, 3, count),
    })  # fmt: skip
    classes = [
        AssetClass(
            each.name,
            each.deterioration,
            [money * cost for cost in each.condition_cost],
            [replace(x, cost=money * x.cost, fixed=unit * x.fixed) for x in each.repairs],
        )
        for each in SLABS
    ]
    budget = unit * max(100 * sizes.sum(), 1500)
    return solve(
        Fleet(assets, classes, budget), FiniteHorizon(years, rate=0.04, terminal="ongoing")
    )


@pytest.mark.parametrize(
    ("count", "years"), [(3, 6), pytest.param(20, 6, marks=slow), pytest.param(300, 8, marks=slow)]
)
def test_a_fleet(count, years, monkeypatch):
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.PART_PERIODS", 200_000)
    base = solve_fleet(count, years, 1, 1)
    for money, size in MONEY_AND_SIZE:
        result = solve_fleet(count, years, money, size)
        assert_scaled(result, base, money * size, rel=1e-6 if base.status == "optimal" else 1e-3)
        assert result.certificate.lower / (money * size) == near(base.certificate.lower)
        assert result.shadow_prices == near(base.shadow_prices, 1e-3)
        assert {row["id"] for row in result.projects} == {row["id"] for row in base.projects}
