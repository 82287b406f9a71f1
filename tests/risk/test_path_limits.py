"""Limits on the sum along a path, against all history-dependent policies."""

# ruff: noqa: B023  (each function is called within its own round of the loop)

import json
import pickle
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from histories import Tree, as_mdp, followed, random_model, tail_mean, total
from pytest import approx
from support import FREE_SOLVERS, METHODS, example, printed, seeds

import mdpopt
from mdpopt import (
    MDP,
    Average,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    ModelError,
    PathLimit,
    SolverError,
    Study,
    TooLargeError,
    Total,
    evaluate,
    solve,
)  # fmt: skip
from mdpopt.maintenance import Grades

RUN = [[0.7, 0.25, 0.05], [0, 0.7, 0.3], [0, 0, 1]]
MACHINE = MDP.from_arrays([RUN, [RUN[0]] * 3], cost=[[0, 4], [0, 4], [10, 10]])
TEN = FiniteHorizon(10)
OVER_20, WORST_TENTH = (
    PathLimit("cost", threshold=20, at_most=0.1),
    PathLimit("cost", tail=0.1, at_most=27),
)


def chances_of(result, metric=None):
    frame = result.distribution(metric)
    assert list(frame) == ["total", "probability"] and not frame.attrs["simulated"]
    return dict(zip(frame["total"].round(6), frame["probability"], strict=True))


def test_the_machines_figures():
    free = solve(MACHINE, TEN, start=0)
    chances = chances_of(free)
    assert free.objective == approx(12.03125)
    assert sum(p for x, p in chances.items() if x > 20) == printed("0.146336")
    assert tail_mean(chances, 0.1) == printed("27.853416")
    measured = evaluate(MACHINE, TEN, free, start=0, limits=[OVER_20, WORST_TENTH])
    assert [x.value for x in measured.limits] == [printed("0.146336"), printed("27.853416")]
    assert measured.violations == ("total cost over 20", "total cost in the worst 10% of paths")
    with pytest.raises(InfeasibleError, match=r"total cost over 20 can reach is 0\.0[789]"):
        solve(MACHINE, TEN, start=0, limits=[OVER_20.at(0.07)])


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize(("limit", "figure"), [(OVER_20, "12.089222"), (WORST_TENTH, "12.122121")])
def test_the_machines_optima(limit, figure, method):
    result = solve(MACHINE, TEN, start=0, limits=[limit], method=method)
    assert (result.status, result.objective) == ("optimal", printed(figure))
    assert result.limits[0].value == approx(limit.bound) and result.limits[0].shadow_price < 0


@pytest.mark.parametrize("solver", FREE_SOLVERS)
def test_every_solver(solver):
    result = solve(MACHINE, TEN, start=0, limits=[WORST_TENTH], solver=solver)
    assert (result.method, result.solver, result.objective) == ("lp", solver, printed("12.122121"))


def random_limit(rng, tree, objective, metric):
    totals, side = tree.totals(metric), "at_least" if metric == "reward" else "at_most"
    if rng.random() < 0.5:
        key = rng.choice(["at_most", "at_least"])
        limit = PathLimit(metric, threshold=float(rng.choice(totals)), **{key: 0})
    else:
        limit = PathLimit(metric, tail=float(rng.choice([0.05, 0.3, 0.6, 1])), **{side: 0})
    best = min(tree.least(row) for row, _ in tree.options(limit))
    room = rng.choice([-0.02, 0.003, 0.02, 0.1, 0.3]) * (1 if limit.tail is None else 5)
    bound = limit.side * (best + room)
    return limit.at(bound if limit.tail else float(np.clip(bound, 0, 1)))


def check(model, criterion, limits, truth, **more):
    if truth is None:
        with pytest.raises(InfeasibleError):
            solve(model, criterion, limits=limits, start=0, **more)
        return None
    result = solve(model, criterion, limits=limits, start=0, **more)
    assert (result.status, result.objective) == (
        "optimal",
        approx(result.sense * truth, abs=1e-6),
    )
    again = evaluate(model, criterion, result, limits=limits, start=0)
    assert again.objective == approx(result.objective) and not again.violations
    assert [x.value for x in again.limits] == approx([x.value for x in result.limits], abs=1e-8)
    return result


@seeds(30, 300)
def test_a_horizon_against_all_histories(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        objective, sign = [("cost", 1), ("reward", -1)][seed % 2]
        values = [(0, 1, 2, 5, 9), (-3, 0, 0.1, 0.2, 4), (-1, -2, -7), (0, 1 / 3, np.pi)][
            seed % 8 // 2
        ]
        stages = [random_model(rng, values=values, objective=objective) for _ in range(3)]
        stages = stages if seed % 3 == 0 else stages[:1] * 3
        tree, factor, ends = Tree(stages, 3), rng.choice([1, 0.8]), rng.integers(0, 4, 3)
        cost = sign * tree.mean(
            lambda steps, last: (
                sum(factor**t * x[objective] for t, x in enumerate(steps)) + factor**3 * ends[last]
            )
        )
        metrics = [[objective], ["x"], [objective, "x"]][seed % 5 % 3]
        limits = [random_limit(rng, tree, objective, metric) for metric in metrics]
        if len(limits) > 1 and all(x.tail for x in limits) and seed > 30:
            limits.pop()  # the brute force takes a pair of cut-offs at a time
        models = [as_mdp(x, objective) for x in stages]
        criterion = FiniteHorizon(3, factor=factor, terminal=dict(enumerate(ends)))
        truth = tree.best(cost, *map(tree.options, limits))
        method = METHODS[seed % 7 % 4]
        result = check(
            models if seed % 3 == 0 else models[0], criterion, limits, truth, method=method
        )
        if result and seed % 3 and len(limits) == 1:
            walked = followed(stages[0], result, 3, limits[0].metric)
            assert chances_of(result, limits[0].metric) == approx(walked)


@seeds(10, 150)
def test_a_total_against_all_histories(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        objective, sign = [("cost", 1), ("reward", -1)][seed % 2]
        model = random_model(rng, 4, values=(-2, 0, 1, 3, 8), objective=objective, dag=True)
        tree = Tree(model, 4)
        cost = sign * tree.mean(lambda steps, _: total(steps, objective))
        limit = random_limit(rng, tree, objective, rng.choice([objective, "x"]).item())
        criterion = Total(until=[4]) if seed % 3 else Total()
        truth = tree.best(cost, tree.options(limit))
        check(as_mdp(model, objective), criterion, [limit], truth, method=METHODS[seed % 5 % 4])


def gamble(objective, sign=1):
    """Stop for a sure amount, or go on at 1 a try, with a chance of ending each time."""
    model = {
        0: {
            "stop": [
                (
                    1,
                    1,
                    {
                        objective: sign
                        * (4.5 if sign * (objective == "cost") > 0 or sign < 0 else 2.5)
                    },
                )
            ],
            "try": [(0.7, 0, {objective: sign}), (0.3, 1, {objective: sign})],
        },
        1: {"stay": [(1, 1, {objective: 0})]},
    }
    return as_mdp(model, objective)


@pytest.mark.parametrize("until", [None, [1]])
@pytest.mark.parametrize(
    "limit",
    [
        PathLimit("cost", threshold=6, at_most=0.05),
        PathLimit("cost", tail=0.2, at_most=6.5),
        PathLimit("reward", tail=0.2, at_least=-6.5),
        PathLimit("reward", threshold=-7, at_least=0.95),
    ],
    ids=lambda x: x.label,
)
def test_a_total_with_a_cycle_is_a_long_horizon(limit, until):
    model = gamble(limit.metric, 1 if limit.metric == "cost" else -1)
    result = solve(model, Total(until), limits=[limit], start=0)
    long = solve(model, FiniteHorizon(70), limits=[limit], start=0)
    assert result.status == "optimal" and result.objective == approx(long.objective, 1e-7)
    assert abs(result.objective) > 1 / 0.3 + 1e-3
    assert 0 <= 1 - result.distribution()["probability"].sum() + 1e-15 < 1e-11
    assert evaluate(model, Total(until), result, limits=[limit], start=0).limits[0].value == approx(
        limit.bound
    )


@pytest.mark.parametrize("tail", [0.3, 0.9, 1])
def test_rewards_that_grow_on_a_cycle(tail):
    model, limit = (
        gamble("reward"),
        PathLimit("reward", tail=tail, at_least=2 if tail < 0.5 else 2.6),
    )
    result = solve(model, Total([1]), limits=[limit], start=0)
    assert result.objective == approx(
        solve(model, FiniteHorizon(70), limits=[limit], start=0).objective, 1e-7
    )


def test_a_mean_that_is_infinite_and_a_sum_that_can_come_back():
    model = MDP.from_arrays([[[1]]], cost=[[0]], metrics={"wear": [[1]]})
    with pytest.raises(ModelError, match=r"'wear'.* infinite"):
        solve(model, Total()).distribution("wear")
    with pytest.raises(ModelError, match=r"No policy has a finite total"):
        solve(model, Total(), limits=[PathLimit("wear", tail=0.5, at_most=3)])
    swings = as_mdp({0: {0: [(0.4, 0, {"cost": 1}), (0.4, 0, {"cost": -1}), (0.2, 1, {})]}, 1: {}})
    with pytest.raises(ModelError, match=r"'cost'.* negative on a cycle"):
        solve(swings, Total(), limits=[PathLimit("cost", threshold=2, at_most=0.5)])


@seeds(10, 60)
def test_a_step_is_safe_and_its_bounds_hold(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        model = random_model(rng, values=rng.uniform(0, 9, 6))
        tree = Tree(model, 3)
        limit = random_limit(rng, tree, "cost", "x")
        if limit.at_most is None:
            continue
        truth = tree.best(tree.mean(lambda steps, _: total(steps, "cost")), tree.options(limit))
        coarse = PathLimit(
            "x", threshold=limit.threshold, tail=limit.tail, at_most=limit.bound, step=0.25
        )
        try:
            result = solve(as_mdp(model), FiniteHorizon(3), limits=[coarse], start=0)
        except InfeasibleError:
            assert truth is None
        except SolverError as error:
            assert "smaller step" in str(error)
        else:
            assert result.certificate.lower - 1e-7 <= truth <= result.objective + 1e-7
            assert any("rounded" in text for text in result.notices)
            step = result.to_frame()["step"][0]
            walked = followed(model, result, 3, "x", step=step)
            assert chances_of(result, "x") == approx(walked)
            exact = evaluate(as_mdp(model), FiniteHorizon(3), result, limits=[limit], start=0)
            assert not exact.violations and exact.objective == approx(result.objective)


@pytest.mark.parametrize("criterion", [FiniteHorizon(12), Total([5])], ids=["finite", "total"])
def test_too_many_sums_are_refused_with_a_step_that_fits(criterion):
    rng = np.random.default_rng(0)
    model = MDP.from_arrays(rng.dirichlet(np.ones(6), (2, 6)), cost=rng.uniform(1, 9, (6, 2)))
    with pytest.raises(TooLargeError, match="would fit with step=") as caught:
        solve(
            model, criterion, limits=[PathLimit("cost", threshold=70, at_most=0.5)], max_memory=0.2
        )
    step = float(re.search(r"step=(\S+) ", str(caught.value))[1])
    limit = PathLimit("cost", threshold=70, at_most=0.5, step=step)
    assert solve(model, criterion, limits=[limit], max_memory=0.2).limits[0].value <= 0.5


def test_a_policy_is_saved_read_back_and_simulated(tmp_path):
    study = Study(MACHINE, TEN, start=0, limits=[WORST_TENTH, Limit("cost", at_most=5)])
    result = study.solve()
    names = {path.name for path in mdpopt.save(result, tmp_path)}
    assert {"policy.csv", "distribution.csv", "distribution.png"} <= names
    assert json.loads((tmp_path / "result.json").read_text())["limits"][0]["value"] == approx(27)
    plain = Study(MACHINE, TEN, start=0)
    frame = pd.read_csv(tmp_path / "policy.csv").sample(frac=1, random_state=0)
    stored = [
        tmp_path / "policy.csv",
        tmp_path / "result.json",
        frame,
        pickle.loads(pickle.dumps(result)),
    ]
    for policy in stored:
        again = plain.evaluate(policy)
        assert again.objective == approx(result.objective, 1e-12) and not again.notices
        assert tail_mean(chances_of(again), 0.1) == approx(27)
    for policy in (None, frame):
        paths = mdpopt.simulate(study, policy, runs=20_000)
        totals = paths.groupby("run")["cost"].sum().sort_values()
        assert totals.iloc[-2_000:].mean() == approx(27, abs=0.4)
        assert set(paths["state"]) == {0, 1, 2}
    with pytest.raises(ModelError, match="rules for 10 periods, but the horizon is 9"):
        evaluate(MACHINE, FiniteHorizon(9), result, start=0)
    with pytest.raises(ModelError, match="no action for the state '1' in period 1"):
        evaluate(MACHINE, TEN, result, start=1)
    with pytest.raises(ModelError, match="needs the criterion"):
        evaluate(MACHINE, Average(), result)


def test_asking_for_an_action():
    result = solve(MACHINE, TEN, start=0, limits=[OVER_20])
    assert result.action(0) == 0 and result.action(1, 9, so_far=500) == result.action(1, 9, 22)
    assert {result.action(1, 10, so_far=x) for x in (0, 20)} == {0}
    with pytest.raises(ModelError, match="so_far=0"):
        result.action(1, 5)
    with pytest.raises(ModelError, match="cannot be 3"):
        result.action(1, 5, so_far=3)
    assert solve(MACHINE, TEN).action_probabilities(1, 2, so_far=7) == {1: 1.0}


def test_the_lp_takes_rows_of_ones_own():
    lp = mdpopt.build_lp(MACHINE, TEN, start=0, limits=[OVER_20])
    assert lp.solve().objective == printed("12.089222")
    lp.model.first = pyo.Constraint(expr=lp.occupancy("0|0", 1, period=1) >= 0.01)
    assert lp.solve().action_probabilities(0)[1] == approx(0.01)
    with pytest.raises(ModelError, match="several LPs"):
        mdpopt.build_lp(MACHINE, TEN, limits=[WORST_TENTH])


@pytest.mark.parametrize("method", ["auto", "lp"])
@pytest.mark.parametrize(
    ("name", "keys"),
    [("bridge", {}), ("group", {"facilities": 2}), ("pavement", {"sections": 2})],
)
def test_a_chance_step_is_the_same_model_listed(name, keys, method, tmp_path):
    model, criterion = example(name, **keys).model, FiniteHorizon(5, factor=0.9)
    free = solve(model, criterion)
    worst = tail_mean(chances_of(free), 0.02)
    least = mdpopt.frontier(
        Study(model, criterion, limits=[PathLimit("cost", tail=0.02, at_most=0)]), metric="cost"
    ).points[0]["value"]
    study = Study(
        model, criterion, limits=[PathLimit("cost", tail=0.02, at_most=(worst + least) / 2 + 1e-6)]
    )
    result = study.solve(method=method)
    moves = model.pairs.successors @ model.sparse_kernel
    bills = model.bills(model.pairs.actions)
    listed = MDP.from_pairs(model.pairs.states, model.pairs.actions, moves, cost=bills)
    same = solve(listed, criterion, limits=study.limits, start=model.push(model.default_start()))
    assert (result.status, result.objective) == ("optimal", approx(same.objective, 1e-7))
    mdpopt.save(result, tmp_path)
    for file in ("policy.csv", "result.json"):
        assert study.evaluate(tmp_path / file).objective == approx(result.objective)
    assert len(mdpopt.simulate(study, result, runs=3)) == 15
    assert (
        mdpopt.plan(
            study, {"bridge": "1,2", "group": "1,1,0,0", "pavement": "1,2"}[name], result
        ).bill
        >= 0
    )
    compared = mdpopt.compare(study.replaced({**study.rules, "worst": Grades([]), "own": result}))
    assert compared.policies[-1]["limits"] == {
        study.limits[0].label: approx(result.limits[0].value)
    }
    assert "distribution" in mdpopt.plots(compared)


def test_a_policy_that_never_randomises():
    result = solve(
        MACHINE,
        FiniteHorizon(5),
        start=0,
        limits=[PathLimit("cost", threshold=13, at_most=0.1)],
        deterministic=True,
    )
    assert set(result.to_frame()["probability"]) == {1} and result.limits[0].value <= 0.1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tail": 0, "at_most": 1}, "tail .* above 0 and at most 1, not 0"),
        ({"tail": 10, "at_most": 1}, "Write 10% as 0.1"),
        ({"at_most": 1}, "needs a threshold or a tail"),
        ({"threshold": 1, "tail": 0.1, "at_most": 1}, "not both"),
        ({"threshold": 1, "at_most": 5}, "share of paths"),
        ({"tail": 0.1, "at_most": 5, "step": 0}, "step .* must be positive"),
        ({"tail": 0.1, "at_least": 5}, "its bound is at_most"),
    ],
)
def test_wrong_limits(keys, words):
    with pytest.raises(ModelError, match=words):
        solve(MACHINE, TEN, limits=[PathLimit("cost", **keys)])


def test_a_step_costs_nothing_where_the_exact_sums_meet_the_limit():
    model = MDP.from_arrays([RUN, [RUN[0]] * 3], cost=[[0, 4.01], [0.01, 4.01], [10.01, 10.01]])
    result = solve(model, TEN, start=0, limits=[PathLimit("cost", tail=0.1, at_most=28, step=2)])
    assert result.status == "optimal" and result.objective == approx(
        solve(model, TEN, start=0).objective
    )
    assert result.limits[0].value == approx(tail_mean(chances_of(result), 0.1))


def test_single_precision_is_pointed_out():
    model = MDP.from_arrays([RUN], cost=np.float32([0, 0.4, 1]))
    with pytest.warns(mdpopt.MdpoptWarning, match="single precision"):
        solve(model, TEN, limits=[PathLimit("cost", threshold=2, at_most=1)])


def test_wrong_criteria():
    with pytest.raises(ModelError, match="FiniteHorizon"):
        solve(MACHINE, Average(), limits=[OVER_20])
    with pytest.raises(ModelError, match="FiniteHorizon"):
        solve(MACHINE, Average()).distribution()
    for criterion, total_ in ((Total([2]), False), (TEN, True)):
        with pytest.raises(ModelError, match="use PathLimit"):
            solve(MACHINE, criterion, limits=[Limit("cost", tail=0.1, at_most=5, total=total_)])
