"""A group of any size: its bound and its lookahead, against exact optima and brute force."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from support import MODELS, example, printed, seeds

from mdpopt import (
    Average,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    Lookahead,
    ModelError,
    Study,
    TooLargeError,
    Total,
    compare,
    frontier,
    plots,
    save,
    simulate,
    solve,
)
from mdpopt.core.settings import Settings
from mdpopt.maintenance import Grades, Group, Preventive, Repair, Units
from mdpopt.maintenance.group.large.lookahead import Scores
from mdpopt.maintenance.group.large.relaxation import proven

PAPER = example("group").model


def paper(facilities, **limits):
    return PAPER.resized(facilities, **limits)


@pytest.fixture(autouse=True)
def fewer_runs(monkeypatch, request):
    if "full_tuning" not in request.fixturenames:
        monkeypatch.setattr("mdpopt.maintenance.group.simulation.RUNS", 100)
        monkeypatch.setattr("mdpopt.maintenance.group.simulation.LENGTH", 100)


def as_if_large(monkeypatch):
    def refuse(_):
        raise TooLargeError("It is too large.")

    monkeypatch.setattr(Group, "require_room", refuse)


def random_group(rng, facilities, grades):
    """Each grade can be made new, so that any risk limit above a new facility's can be kept."""
    wear = np.triu(rng.dirichlet(np.ones(grades), grades)) + 2 * np.eye(grades)
    wear /= wear.sum(axis=1, keepdims=True)
    costs = np.sort(rng.choice([2, 3, 5, 7.5, 10, 20], grades - 1))
    repairs = [Repair(f"from {g}", g, 1, cost) for g, cost in enumerate(costs, 2)]
    risk = wear[0, -1] + rng.uniform(0.1, 0.8) * np.ptp(wear[:-1, -1])
    cap = rng.uniform(0, 0.4) * facilities * costs[-1]
    limits = {"risk_limit": risk, "budget_cap": cap}
    return Group(
        facilities, wear, repairs, **{k: x for k, x in limits.items() if rng.random() < 0.6}
    )


def allowed(group, found):
    """Each way to repair that the risk limit and the cap leave, with its metrics."""
    ways = []
    for repairs in itertools.product(*(range(n + 1) for n in found[1:-1])):
        repairs = np.array([0, *repairs, found[-1]])
        left = found - repairs
        left[0] += repairs.sum()
        shares = left / group.facilities
        risk = shares @ group.deterioration.matrix[:, -1]
        if group.risk_limit is None or risk <= group.risk_limit * (1 + 1e-9):
            ways.append((tuple(repairs), np.r_[repairs @ group.unit_costs, risk, shares]))
    cap = np.inf if group.budget_cap is None else group.budget_cap
    ceiling = max(cap, min(metrics[0] for _, metrics in ways))
    return {repairs: metrics for repairs, metrics in ways if metrics[0] <= ceiling + 1e-9}


@seeds(quick=20, slow=200)
def test_the_choice_keeps_both_limits_and_is_near_the_best(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        group = random_group(rng, int(rng.integers(5, 25)), int(rng.integers(3, 7)))
        count, size = len(group.metrics), group.facilities
        prices = rng.normal(size=count) * np.r_[1, np.full(count - 1, 10 * size)]
        weights = rng.random(count) * np.r_[0.1, np.full(count - 1, size**2)]
        targets = rng.random(count) * np.r_[5 * size, np.full(count - 1, 0.3)]
        rule = Scores(
            group, *(x[None, None] for x in (prices, weights, targets)), (), np.zeros((1, 0))
        )
        states = rng.multinomial(size, rng.dirichlet(np.ones(group.grades)), 5)
        for found, repairs in zip(states, rule(states), strict=True):
            scores = {
                way: prices @ x + weights @ (x - targets) ** 2
                for way, x in allowed(group, found).items()
            }
            assert tuple(repairs) in scores, seed
            if group.grades == 3 or (group.grades == 4 and found[1] <= 4):
                assert scores[tuple(repairs)] == pytest.approx(min(scores.values())), seed


@seeds(quick=10, slow=200)
def test_no_bound_is_above_the_optimum(block):
    for seed in block:
        rng = np.random.default_rng(seed)
        grades = int(rng.integers(3, 5))
        group = random_group(rng, int(rng.integers(1, 40 if grades == 3 else 12)), grades)
        closing = rng.uniform(-5, 20, grades - 1).tolist() if group.facilities > 1 else None
        horizon = FiniteHorizon(6, factor=0.9, terminal=closing)
        criterion = (Average(), Average(), Discounted(factor=0.8), horizon)[seed % 4]
        weight = 0.0 if criterion is horizon else rng.choice([0, 1e-3, 0.03, 0.3, 1])
        prices = {"risk": 100.0} if rng.random() < 0.3 else None
        free = solve(group, criterion).metrics
        limits = [
            Limit("risk", at_most=0.95 * free["risk"]),
            Limit("grade_1", at_least=min(1.05 * free["grade_1"], 1)),
            Limit("risk", threshold=free["risk"], at_most=0.2),
            Limit("cost", threshold=free["cost"], at_least=0.6),
        ]
        limits = [limit for limit in limits if rng.random() < 0.2]
        study = Study(group, criterion, limits=limits, variance_weight=weight, prices=prices)
        try:
            best = study.solve()
        except InfeasibleError:
            continue
        lower = proven(study.problem, Settings(), best.mean)[1]
        assert lower <= best.objective + 1e-9 * abs(best.objective), seed


@pytest.mark.parametrize(
    ("facilities", "share"), [(20, 0.15), pytest.param(100, 0.5, marks=pytest.mark.slow)]
)
def test_the_variance_raises_the_bound(facilities, share):
    best = {20: 2196.941391, 100: 10281.2638}[facilities]
    bound, lower, _ = proven(Study(paper(facilities), variance_weight=1e-3).problem, Settings(), 0)
    assert bound.lower == pytest.approx(95.6592 * facilities)
    assert bound.lower + share * (best - bound.lower) < lower < best


def test_a_cap_below_the_mean_bill_is_no_bound_on_that_mean(monkeypatch):
    as_if_large(monkeypatch)
    result = solve(paper(20, budget_cap=1920), Discounted(rate=0.04))
    assert result.certificate.lower == printed("44233.372")
    assert result.objective == pytest.approx(44233.372, abs=4 * result.standard_error + 1e-2)


@pytest.mark.parametrize(
    ("criterion", "asked"),
    [
        (Average(), {"variance_weight": 1e-3}),
        (Average(), {"limits": [Limit("cost", threshold=3000, at_most=0.1)]}),
        (FiniteHorizon(8, rate=0.04, terminal=[0, 100, 500]), {"prices": {"grade_3": 500}}),
        (Discounted(rate=0.1), {"start": "5,10,5,0"}),
    ],
)
def test_the_simulation_agrees_with_the_exact_figures(criterion, asked, monkeypatch):
    study = Study(paper(20, risk_limit=0.09, budget_cap=2600), criterion, **asked)
    best = study.solve().objective
    with monkeypatch.context() as patch:
        as_if_large(patch)
        result = study.solve()
    assert (result.status, result.policy) == ("feasible", None)
    assert result.certificate.lower <= best <= result.certificate.upper
    assert result.objective < 1.1 * best
    exact = study.evaluate(result)
    assert not {"risk_limit", "budget_cap"} & set(exact.violations)
    assert exact.method == ("simulation" if isinstance(criterion, Discounted) else "evaluation")
    assert result.objective == pytest.approx(exact.objective, abs=4 * result.standard_error)


def test_a_result_reads_back_for_evaluate_and_plan(cli):
    model = (MODELS / "group-risk.toml", "--set", "facilities=5000", "--set", "budget_cap=5.2e5")
    solved = cli("solve", *model, "--out", "out", "--json").json
    assert solved["certificate"]["gap"] < 0.003
    for stored in ("out/result.json", "out/policy.csv"):
        again = cli("evaluate", *model, "--policy", stored, "--json").json
        assert (again["objective"], again["violations"]) == (pytest.approx(solved["objective"]), [])
        plan = cli("plan", *model, "--policy", stored, "--survey", "1500,1200,1900,400", "--json")
        repairs = np.array(plan.json["action"].split(","), int)
        left = np.array([1500, 1200, 1900]) + repairs[1:] @ [[1, -1, 0], [0, 1, -1], [1, 0, 0]]
        assert 0.0799 < left @ [0.0036, 0.037, 0.2185] / 5000 <= 0.08
    other = cli("evaluate", *model, "--set", "facilities=6000", "--policy", "out/result.json")
    assert "is for 5,000 facilities, not 6,000" in other.err


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda table: table.iloc[1:], "must list, once a period: cost, risk"),
        (lambda table: table.assign(weight=-1.0), "line 2: weight is negative"),
        (lambda table: table.assign(price=np.nan), "line 2: price is empty"),
        (lambda table: table.drop(columns="target"), "has no column 'target'"),
    ],
)
@pytest.mark.slow
def test_a_damaged_policy_is_refused(damage, message, tmp_path):
    study = Study(paper(1000, risk_limit=0.08))
    save(study.solve(), tmp_path)
    damage(pd.read_csv(tmp_path / "policy.csv")).to_csv(tmp_path / "policy.csv", index=False)
    with pytest.raises(ModelError, match=message):
        study.evaluate(tmp_path / "policy.csv")


def test_the_paths_follow_the_actions_and_keep_the_limits():
    study = Study(paper(10**12, risk_limit=0.07, budget_cap=9e13), FiniteHorizon(8))
    result = study.solve()
    paths = simulate(study, result, periods=8, runs=3)
    assert 0.06999 < paths["risk"].max() <= 0.07 * (1 + 1e-9)
    for row in paths.itertuples():
        assert result.action(row.state, row.period) == row.action
    assert json.dumps(result.to_dict(), allow_nan=False)


def test_objects_from_other_libraries():
    polars = pytest.importorskip("polars")
    study = Study(paper(1000, risk_limit=0.07), FiniteHorizon(3))
    result, state = study.solve(), (300, 300, 320, 80)
    for same in (list(np.array(state)), list(map(float, state)), polars.Series(state)):
        assert result.action(same, 2) == result.action(state, 2)
    frame = result.to_frame("policy").dropna(axis=1, how="all")
    assert study.evaluate(frame).objective == pytest.approx(result.objective)
    backwards = study.evaluate(lambda x: pd.Series({4: x[3], 3: x[2], 2: 0, 1: 0}))
    assert backwards.metrics["grade_3"] == 0
    with pytest.raises(ModelError, match="terminal: the value of grade 2"):
        solve(study.model, FiniteHorizon(3, terminal=[0, np.nan, 1]))


def test_a_function_of_the_counts_is_a_policy():
    study = Study(paper(1000, risk_limit=0.05), FiniteHorizon(5))
    own = study.evaluate(lambda counts: np.array([0, 0, *counts[2:]]))
    rule = study.evaluate(Grades(repair=[3]))
    assert own.objective == pytest.approx(rule.objective, abs=4 * own.standard_error)
    with pytest.raises(ModelError, match="must repair all of the worst grade"):
        study.evaluate(lambda counts: (0, 0, 0, 0))


def test_terminal_values_in_each_form():
    def solved(terminal):
        return solve(paper(1000), FiniteHorizon(4, rate=0.1, terminal=terminal))

    listed = solved([0, 400, 900])
    assert listed.certificate.gap < 0.01
    for same in (
        {2: 400, "3": 900},
        pd.Series([900, 400], [3, 2]),
        lambda x: 400 * x[1] + 900 * x[2],
    ):
        assert solved(same).certificate.lower == pytest.approx(listed.certificate.lower)
    assert solved({"1000,0,0,0": -1e6}).certificate.lower < -5e5
    curved = solved(lambda counts: counts[2] ** 2)
    assert curved.certificate is None
    assert "There is no bound" in " ".join(curved.notices)
    with pytest.raises(ModelError, match="takes 3 values"):
        solved([0, 1, 2, 3])


@pytest.mark.slow
def test_what_a_large_group_refuses():
    with pytest.raises(InfeasibleError, match=r"least that can be met is 0\.037\."):
        solve(paper(1000, risk_limit=0.03))
    with pytest.raises(InfeasibleError, match=r"least that can be met is 0\.037\."):
        solve(paper(10, risk_limit=0.03))
    with pytest.raises(InfeasibleError, match="cost at most 90000"):
        solve(paper(1000, risk_limit=0.1), limits=[Limit("cost", at_most=90_000)])
    with pytest.raises(TooLargeError, match="no policy was found that meets the limit 'cost over"):
        solve(paper(1000), limits=[Limit("cost", threshold=90_000, at_most=0.01)])
    with pytest.raises(TooLargeError, match="a total needs that"):
        solve(paper(1000), Total())
    steps = np.eye(4) * 0.8 + np.eye(4, k=1) * 0.2 + np.diag([0, 0, 0, 0.2])
    repairs = [Repair("early", 2, 1, 1), Repair("late", 4, 1, 9)]
    with pytest.raises(TooLargeError, match=r"or a limit of 0\.2 or more"):
        solve(Group(1000, steps, repairs, risk_limit=0.1))


@pytest.mark.parametrize(
    ("criterion", "weight"),
    [
        (Average(), 1e-3),
        (FiniteHorizon(3, terminal=np.arange(45) * 50), 0),
        (Total([(8, 0, 0, 0)]), 0),
    ],
)
def test_compare_shows_the_lookaheads_true_loss(criterion, weight):
    study = Study(paper(8), criterion, variance_weight=weight, policies={"lookahead": Lookahead()})
    assert "lookahead" in Study(paper(8)).policies
    rows = {row["name"]: row for row in compare(study).policies}
    assert rows["lookahead"]["method"] == "evaluation"
    assert 0 <= rows["lookahead"]["gap"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e-4, 1e-3, 1])
def test_the_lookahead_beats_the_papers_shortcuts(weight, full_tuning):
    study = Study(paper(100), variance_weight=weight)
    own = study.evaluate(Lookahead())
    assert own.method == "evaluation"
    assert own.objective < min(study.evaluate(x).objective for x in (Preventive(), Units(5)))
    assert weight != 1e-3 or own.objective < 1.003 * 10281.2638


@pytest.mark.slow
def test_the_papers_experiments_on_a_thousand(full_tuning):
    risk = solve(paper(1000, risk_limit=0.07))
    assert risk.certificate.lower == printed("99394.888")
    assert risk.certificate.gap < 0.003
    level = solve(paper(1000), variance_weight=1e-3)
    assert level.objective < 99_000
    assert level.certificate.gap < 0.01
    fixed = solve(paper(100_000), Discounted(rate=0.04), variance_weight=1e-3)
    assert f"mean fixed at {fixed.mean:.8g}" in " ".join(fixed.notices)
    assert fixed.certificate.gap < 0.015
    assert fixed.mean < 1.005 * 100_000 * 95.755


@pytest.mark.slow
def test_no_front_is_below_its_floor():
    front = frontier(Study(paper(300), policies={"units": Units(60)}), [0, 1e-4, 1e-3])
    assert front.status == "feasible"
    for point in front.points[1:]:
        weight = point["weight"]
        for other in (*front.rule, *front.aggregated):
            assert (1 - weight) * other["mean"] + weight * other["variance"] > point["bound"]
    names = [line.get_label() for line in plots(front)["frontier"].axes[0].lines]
    assert {"Best found (simulated)", "No policy is below this"} < set(names)
