"""Limits on the worst periods, curves against risk, and the ranges of shadow prices."""

# ruff: noqa: B023  (each function is called within its own round of the loop)

import warnings

import numpy as np
import pytest
from histories import Tree, as_mdp, random_model, tail_mean, total
from pytest import approx
from scipy.optimize import linprog
from support import METHODS, example, seeds

import mdpopt
from mdpopt import (
    MDP,
    Average,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    MdpoptWarning,
    PathLimit,
    Study,
    TooLargeError,
    Total,
    evaluate,
    frontier,
    solve,
)  # fmt: skip


def stationary_optima(model, factor, metric, objective, tail, side, bound):
    """By the occupation LP at every cut-off: the least cost, and the least mean of the tail."""
    pairs = [(s, outcomes) for s in model for outcomes in model[s].values()]
    flows = np.zeros((len(model) + 1, len(pairs)))
    for k, (state, outcomes) in enumerate(pairs):
        flows[[state, -1], k] += 1
        for p, target, _ in outcomes:
            flows[target, k] -= factor * p
    supply = np.append((1 - factor) * np.eye(len(model))[0], 1)

    def mean(of):
        return [sum(p * of(x) for p, _, x in outcomes) for _, outcomes in pairs]

    cost = mean(lambda x: x[objective] * (1 if objective == "cost" else -1))
    levels = {side * x[metric] for _, outcomes in pairs for _, _, x in outcomes}
    rows = [mean(lambda x: z + max(side * x[metric] - z, 0) / tail) for z in levels]
    if bound is None:
        return min(linprog(row, A_eq=flows, b_eq=supply).fun for row in rows)
    found = [linprog(cost, [row], [bound], flows, supply) for row in rows]
    return min((x.fun for x in found if x.status == 0), default=None)


def ergodic(rng, objective):
    model = random_model(rng, 4, 3, rng.integers(-5, 30, 12), objective)
    for state, actions in model.items():
        for action, outcomes in actions.items():
            onward = (0.1, (state + 1) % 4, outcomes[0][2])
            actions[action] = [(0.9 * p, s, x) for p, s, x in outcomes] + [onward]
    return model


@seeds(20, 200)
def test_the_worst_periods_against_every_cut_off(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        objective, factor = ["cost", "reward"][seed % 2], [1, 0.9][seed // 2 % 2]
        model, metric = ergodic(rng, objective), [objective, "x"][seed % 3 == 0]
        side, tail = -1 if metric == "reward" else 1, rng.choice([0.02, 0.2, 0.5, 1])
        question = (model, factor, metric, objective, tail, side)
        least = stationary_optima(*question, None)
        bound = least + rng.choice([-0.1, 0.05, 0.51, 2.03])
        limit = Limit(metric, tail=tail, **{"at_most" if side > 0 else "at_least": side * bound})
        criterion = Average() if factor == 1 else Discounted(factor=factor)
        study = Study(as_mdp(model, objective), criterion, limits=[limit], start=0)
        if (truth := stationary_optima(*question, bound)) is None:
            with pytest.raises(InfeasibleError, match="can reach is") as caught:
                study.solve()
            assert float(str(caught.value).split()[-1][:-1]) == approx(side * least, abs=1e-6)
            continue
        result = study.solve(method=METHODS[seed % 5 % 4])
        assert result.status == "optimal"
        assert result.sense * result.objective * ((1 - factor) or 1) == approx(truth, abs=1e-6)
        assert not study.evaluate(result).violations


@seeds(10, 50)
def test_a_horizon_against_all_histories(block):
    for seed in block:
        model = random_model(np.random.default_rng(seed))
        tree, limit = Tree(model, 3), Limit("x", tail=0.4, at_most=0)
        limit = limit.at(min(tree.least(row) for row, _ in tree.options(limit, False)) + 0.3)
        truth = tree.best(tree.mean(lambda x, _: total(x, "cost")), tree.options(limit, False))
        result = solve(as_mdp(model), FiniteHorizon(3), limits=[limit], start=0)
        assert (result.status, result.objective) == ("optimal", approx(truth, abs=1e-6))


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("group", {"facilities": 6}),
        ("pavement", {"sections": 3}),
        ("workshop", {"parts__0__count": 2, "parts__1__count": 1}),
    ],
)
def test_other_kinds(name, keys):
    model = example(name, **keys).model
    study = Study(model, Average(), limits=[Limit("cost", tail=0.1, at_most=0)])
    tightest, *_, loosest = frontier(study, metric="cost", tolerance=1e-2).points
    limit = study.limits[0].at((tightest["value"] + loosest["value"]) / 2 + 1e-9)
    result = solve(model, Average(), limits=[limit])
    table = result.to_frame("occupancy").groupby("cost")["frequency"].sum()
    assert result.status == "optimal" and result.limits[0].value <= limit.bound * (1 + 1e-8)
    assert tail_mean(table.to_dict(), 0.1) == approx(result.limits[0].value)
    assert loosest["objective"] - 1e-6 <= result.objective <= tightest["objective"] + 1e-6
    assert mdpopt.compare(Study(model, Average(), limits=[limit])).optimal.status == "optimal"


@pytest.mark.parametrize(
    ("name", "keys"),
    [("group", {"facilities": 2000}), ("pavement", {"sections": 60}), ("workshop", {})],
)
def test_a_large_model_refuses_a_tail_and_simulates_its_totals(name, keys):
    model, criterion = example(name, **keys).model, FiniteHorizon(4)
    with pytest.raises(TooLargeError, match="worst 10% of periods"):
        solve(model, criterion, limits=[Limit("cost", tail=0.1, at_most=1e9)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MdpoptWarning)
        result = solve(model, criterion)
    with pytest.warns(MdpoptWarning, match="simulated"):
        frame = result.distribution()
    assert frame.attrs["simulated"] and frame["probability"].sum() == approx(1)
    assert frame["total"] @ frame["probability"] == approx(result.objective, 0.05)


def test_totals_that_are_too_many_are_simulated(monkeypatch):
    rng = np.random.default_rng(0)
    model = MDP.from_arrays(rng.dirichlet(np.ones(40), (1, 40)), cost=rng.random((40, 1)))
    for criterion in (FiniteHorizon(30), Total([0, 1, 2, 3])):
        result = solve(model, criterion)
        with pytest.warns(MdpoptWarning, match="too many values"):
            frame = result.distribution()
        assert frame["total"] @ frame["probability"] == approx(result.objective, 0.05)


def test_a_tail_with_a_variance_or_without_randomising():
    model, limit = example("group", facilities=3).model, Limit("cost", tail=0.1, at_most=1e9)
    worst = solve(model, limits=[limit]).limits[0].value
    assert solve(model, limits=[limit], variance_weight=0.001).objective == approx(
        solve(model, variance_weight=0.001).objective
    )
    mixed = solve(model, limits=[limit.at(0.97 * worst)])
    pure = solve(model, limits=[limit.at(0.97 * worst)], deterministic=True)
    assert pure.randomised_objective == approx(mixed.objective)
    assert pure.objective >= mixed.objective and pure.limits[0].value <= 0.97 * worst


@seeds(10, 80, 5)
def test_a_curve_against_single_solves(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        objective = ["cost", "reward"][seed % 2]
        model, key = as_mdp(ergodic(rng, objective), objective), ["at_most", "at_least"][seed % 2]
        criterion, limit = [
            (Average(), Limit(objective, tail=0.3, **{key: 0})),
            (FiniteHorizon(4), PathLimit(objective, tail=0.2, **{key: 0})),
            (FiniteHorizon(4), PathLimit("x", threshold=-1 if seed % 4 == 3 else 40, **{key: 0})),
            (Discounted(factor=0.9), Limit("x", tail=0.5, at_most=0)),
            (FiniteHorizon(4), PathLimit("x", tail=0.5, at_most=0)),
        ][seed % 5]
        study = Study(model, criterion, limits=[limit], start=0)
        curve = frontier(study, metric=limit.metric, tolerance=1e-7)
        values, objectives = ([x[k] for x in curve.points] for k in ("value", "objective"))
        assert curve.status == "optimal" and values == sorted(values) and mdpopt.plots(curve)
        for bound in [*rng.uniform(values[0], values[-1], 5), values[0], values[-1]]:
            bound = float(bound) if limit.tail else min(max(float(bound), 0), 1)
            result = solve(model, criterion, limits=[limit.at(bound)], start=0)
            assert result.objective == approx(np.interp(bound, values, objectives), 1e-6, 1e-6)


def test_a_tolerance_of_zero_gives_every_corner():
    rng = np.random.default_rng(1)
    P, cost, x = rng.dirichlet(np.ones(40), (3, 40)), 100 + rng.random((40, 3)), rng.random((40, 3))
    study = Study(MDP.from_arrays(P, cost=cost, metrics={"x": x}))
    rough, usual, every = (frontier(study, metric="x", tolerance=t) for t in (1e-2, None, 0))
    assert len(rough.points) < len(usual.points) < len(every.points)
    assert every.status == "optimal" and every.error < 1e-9
    with pytest.raises(mdpopt.ModelError, match="tolerance"):
        frontier(study, metric="x", tolerance=-1)


@seeds(10, 100)
def test_a_price_holds_over_its_range_and_no_further(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        objective = ["cost", "reward"][seed % 2]
        figures = {objective: rng.random((5, 3)), "metrics": {k: rng.random((5, 3)) for k in "xy"}}
        model = MDP.from_arrays(rng.dirichlet(np.ones(5), (3, 5)), **figures)
        criterion = [Average(), Discounted(factor=0.9), FiniteHorizon(3)][seed % 3]
        mixed = evaluate(model, criterion, lambda _: dict.fromkeys(range(3), 1 / 3)).metrics
        limits = [Limit("x", at_most=mixed["x"]), Limit("y", at_least=mixed["y"])][
            : 1 + seed % 4 // 2
        ]
        result = solve(model, criterion, limits=limits, method=METHODS[seed % 5 % 4])

        def loss(index, bound):
            moved = [x.at(bound) if i == index else x for i, x in enumerate(limits)]
            own = result.limits[index]
            try:
                found = solve(model, criterion, limits=moved).objective
            except InfeasibleError:
                return np.inf
            return abs(found - result.objective - own.shadow_price * (bound - own.bound))

        for index, own in enumerate(result.limits):
            assert own.price_range[0] <= own.bound <= own.price_range[1]
            for end, side in zip(own.price_range, (-1, 1), strict=True):
                assert loss(index, float(np.clip(end - side * 1e-9, -9, 9))) < 1e-7
                assert np.isinf(end) or loss(index, end + side * 0.01) > 1e-8
        assert result.to_dict()["limits"][0]["price_range"][0] == result.limits[0].price_range[0]
