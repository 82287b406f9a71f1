"""Policies as functions and arrays, and the two approximations, against direct computation."""

import numpy as np
import pytest
from dense import Dense
from scipy.optimize import linprog
from support import FREE_SOLVERS, example

from mdpopt import (
    MDP,
    Aggregated,
    ApproximateLP,
    Average,
    Discounted,
    FiniteHorizon,
    Limit,
    ModelError,
    Study,
    Total,
    compare,
    evaluate,
    solve,
)
from mdpopt.maintenance import Grades

both_criteria = pytest.mark.parametrize("criterion", [Average(), Discounted(factor=0.9)], ids=repr)


@both_criteria
def test_functions_and_arrays(criterion):
    case, sigma = Dense.of(0), [2, 0, 1, 1]
    named = case.model(action_labels=[1, 2, 3], state_labels=[(0, 0), (0, 1), (1, 0), (1, 1)])
    truth = case.figures(np.eye(3)[sigma], criterion.factor)[0]
    for policy in (sigma, np.array(sigma), lambda state: sigma[2 * state[0] + state[1]] + 1):
        assert evaluate(named, criterion, policy).objective == pytest.approx(truth)
    mixed = evaluate(case.model(), criterion, lambda state, low=0.25: {0: low, 1: 0, 2: 1 - low})
    truth = case.figures(np.tile([0.25, 0, 0.75], (4, 1)), criterion.factor)[0]
    assert mixed.objective == pytest.approx(truth)


def test_a_function_of_the_period_and_states_with_no_action():
    mdp = MDP.from_function(
        [0], lambda s: ["a", "b"][: 2 * (s < 2)], lambda s, a: [(1, s + 1, {"a": 1, "b": 10}[a])]
    )
    assert evaluate(mdp, FiniteHorizon(3), lambda s, period: "aba"[period - 1]).objective == 11
    assert evaluate(mdp, Total(), lambda s: "b").objective == 20


def test_a_function_covers_the_states_found_in_a_group():
    study = example("group", facilities=5)
    own = study.evaluate(lambda found: (0, 0, found[2], found[3]))
    assert own.objective == pytest.approx(study.evaluate(Grades(repair=[3])).objective)
    assert not any("leaves out" in text for text in own.notices)
    with pytest.raises(ModelError, match=r"state \(4, 0, 0, 1\).*are \(0, 0, 0, 1\)"):
        study.evaluate(lambda found: (0, 0, 0, 0))


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (lambda s: s + 1, "In state 2 the policy takes 3, which is not allowed.* 0, 1, 2"),
        (lambda s: None, "takes None"),
        (lambda s: 1 // s, "In state 0, the policy raised ZeroDivisionError"),
        (lambda s: {0: 0.5}, "state '0'.*0.5"),
        (lambda s: {}, "no action has a chance"),
        (lambda i, j: 0, "only a finite horizon has periods"),
        ([0, 1, -1, 0], "In state 2.*index -1"),
        ([0, 1], "2 actions, for 4 states"),
        (np.full((4, 3), 1 / 3), "one whole number for each state"),
        (Aggregated(by=lambda s: [s]), "a key such as a tuple"),
        (ApproximateLP(features=lambda s: [1] * (s + 1)), "In state 1 it gives"),
    ],
)
def test_wrong_policies(policy, words):
    with pytest.raises(ModelError, match=words):
        evaluate(Dense.of(0).model(), Average(), policy)


@both_criteria
@pytest.mark.parametrize("seed", range(4))
def test_aggregation_follows_the_optimum_of_the_averaged_model(criterion, seed):
    case, keys = Dense.of(seed, states=7), np.array([0, 0, 1, 1, 1, 2, 2])
    allowed = np.arange(21).reshape(7, 3) != 7
    members = np.eye(3)[keys]
    means = (members / members.sum(axis=0)).T
    small = Dense(means @ case.P @ members, means @ case.cost, means @ case.use)
    policies = [policy for policy in small.pure_policies() if not policy[1, 1]]
    best = min(policies, key=lambda policy: small.figures(policy, criterion.factor)[0])
    result = evaluate(case.model(allowed=allowed), criterion, Aggregated(by=keys.__getitem__))
    assert result.objective == pytest.approx(case.figures(best[keys], criterion.factor)[0])


@pytest.mark.parametrize(
    "criterion", [Average(), FiniteHorizon(3, terminal=[0, 5, 1, 2]), Total(until=[3])], ids=repr
)
def test_with_a_key_for_each_state_aggregation_is_exact(criterion):
    durations = None if criterion.name == "finite" else Dense.of(2).use + 0.5
    study = Study(Dense.of(1).model(durations=durations), criterion, prices={"use": -0.1})
    assert study.evaluate(Aggregated(by=str)).objective == pytest.approx(study.solve().objective)


@pytest.mark.parametrize("name", ["bridge", "group", "pavement", "machine"])
def test_at_full_detail_both_are_exact_on_every_kind(name):
    study = example(name, **{"group": {"facilities": 4}, "pavement": {"sections": 3}}.get(name, {}))
    best = study.solve().objective
    assert study.evaluate(Aggregated(by=str)).objective == pytest.approx(best)
    bound = study.evaluate(ApproximateLP(features=lambda state: {state: 1})).details["bound"]
    assert bound == pytest.approx(solve(study.model, study.criterion, start=study.start).objective)


def test_states_that_share_no_action_are_named():
    with pytest.raises(ModelError, match=r"key 0.*no action in common"):
        example("bridge").evaluate(Aggregated(by=lambda grade: 0))


@both_criteria
@pytest.mark.parametrize("solver", FREE_SOLVERS)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_the_approximate_lp_has_the_textbook_optimum(criterion, solver, sign, monkeypatch):
    monkeypatch.setattr("mdpopt.decomposition.approximate_lp.ROWS_PER_ROUND", 0)
    case, factor = Dense.of(3, states=40), criterion.factor
    basis = np.arange(40.0)[:, None] ** np.arange(4)
    rows = (basis - factor * case.P @ basis).reshape(-1, 4)
    weights = basis.mean(axis=0) if factor < 1 else np.eye(4)[0]
    rows[:, 0] += factor == 1
    truth = linprog(-weights, rows, case.cost.T.ravel(), bounds=(None, None))
    greedy = (case.cost.T + factor * case.P @ basis @ truth.x).argmin(axis=0)
    rule = ApproximateLP(features=lambda s: [s, s**2, s**3, 2 * s, 7])
    found = compare(Study(case.model(sign), criterion), policies={"alp": rule}, solver=solver)
    (row,) = found.policies
    assert sign * row["bound"] == pytest.approx(-truth.fun)
    assert sign * row["bound"] <= sign * found.optimal.objective
    assert sign * row["objective"] == pytest.approx(case.figures(np.eye(3)[greedy], factor)[0])
    assert row["parameters"]["rows"] < 120 and row["seconds"] == 0


def test_what_the_approximate_lp_cannot_take():
    mdp, rule = Dense.of(0).model(), ApproximateLP(features=float)
    with pytest.raises(ModelError, match="Average or Discounted"):
        evaluate(mdp, FiniteHorizon(2), rule)
    result = evaluate(mdp, Average(), rule, limits=[Limit("use", at_most=0)])
    assert result.violations == ("use",) and "ignores the limits" in str(result.notices)
