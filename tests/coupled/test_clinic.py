"""Patients who share visits: rewards, many identical copies, and mixed kinds of bound."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from mdpopt import (
    MDP,
    Average,
    Coupled,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    ModelError,
    Part,
    Resource,
    Study,
    frontier,
)

WAIT = [[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0, 0.05, 0.95]]
SEE = [[0.97, 0.03, 0], [0.6, 0.4, 0], [0.2, 0.5, 0.3]]
REWARD = [[1, 0.95], [0.7, 0.65], [0.2, 0.15]]
PATIENT = MDP.from_arrays(
    [WAIT, SEE], reward=REWARD, metrics={"visit": [[0, 1]] * 3, "sick": [0, 0, 1]}
)
MORTAL = MDP.from_arrays(
    [[[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]], np.eye(3)[[0, 0, 2]]], reward=[1, 0.5, 0]
).with_metric("visit", lambda state, action: action)


def clinic(patients, visits, criterion, *more, model=PATIENT, **asked):
    resources = [Resource("visit", at_most=visits), *more]
    return Study(Coupled([Part(model, patients, 0)], resources), criterion, **asked)


@pytest.fixture(autouse=True)
def fewer_runs(monkeypatch):
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.MOST_STEPS", 60_000)
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.LONG_RUN", 90)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("patients", "most", "mean", "share"), [(3, 2, 0.5, 0.9), (30, 10, 4.5, 0.99)]
)
def test_a_hard_and_an_expected_bound_under_discounting(patients, most, mean, share):
    on_average = Resource("visit", at_most=mean, expected=True)
    result = clinic(patients, most, Discounted(factor=0.9), on_average).solve()
    assert result.objective > share * result.lp_bound and "are not exact" in str(result.notices)
    assert max(result.use["visit"]["mean"]) < 1.1 * mean


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_curve_of_a_limit_ends_at_the_answer_without_it(seed):
    study = clinic(300, 40, FiniteHorizon(4))
    last = frontier(study, metric="sick", seed=seed).points[-1]
    assert last["objective"] == pytest.approx(study.solve(seed=seed).objective, rel=1e-3)


@pytest.mark.slow
def test_a_limit_out_of_reach_is_named_with_its_best_value():
    def solved(most):
        on_average = Resource("visit", at_most=40, expected=True)
        model = Coupled([Part(PATIENT, 300, 0)], [on_average])
        return Study(model, FiniteHorizon(10), limits=[Limit("sick", at_most=most)]).solve()

    with pytest.raises(
        InfeasibleError, match=r"expectation: sick at most 0.5.*cannot be below"
    ) as raised:
        solved(0.5)
    best = float(str(raised.value).split()[-1][:-1])
    assert solved(best * 1.0001).status == "optimal"
    with pytest.raises(InfeasibleError):
        solved(best * 0.9999)


@pytest.mark.slow
def test_in_the_long_run_only_those_survive_who_can_always_be_seen(monkeypatch):
    """Of twice as many as there are visits, half are seen in turn, and a fifth of those are ill."""
    formed = clinic(16, 6, Average(), model=MORTAL).solve()
    monkeypatch.setattr("mdpopt.chains.chain.DENSE_KERNEL_ENTRIES", 0)
    assert clinic(16, 6, Average(), model=MORTAL).solve().objective == pytest.approx(
        formed.objective
    )
    assert (formed.status, formed.objective) == ("optimal", pytest.approx(1.9 * 6))
    assert "never return" in str(clinic(3_000, 600, Average(), model=MORTAL).solve().notices)


@pytest.mark.parametrize("make", [pd.Index, pd.Categorical, pd.array, np.array, pd.Series])
def test_starts_from_any_array(make):
    assert Part(PATIENT, 2, make(["well", "ill"])).start == ["well", "ill"]


@pytest.mark.parametrize("patients", [3, 300])
@pytest.mark.slow
def test_a_row_for_one_period_at_any_size(patients):
    lp = clinic(patients, patients // 3, FiniteHorizon(4)).build_lp()
    lp.model.closed = pyo.Constraint(expr=lp.metric("visit", period=2) <= 0)
    means = lp.solve().use["visit"]["mean"]
    assert means[1] == 0 < means[2]
    with pytest.raises(ModelError, match="Give no period"):
        clinic(patients, 1, Average()).build_lp().metric("visit", period=1)


def test_a_large_model_has_no_values():
    with pytest.raises(ModelError, match="no figures by state"):
        clinic(300, 40, FiniteHorizon(2)).solve().value([0] * 300)


def test_a_rule_that_draws_is_simulated():
    rng = np.random.default_rng(0)
    found = clinic(2, 2, FiniteHorizon(2)).evaluate(lambda states: rng.integers(2, size=2))
    each = np.mean([REWARD[0][a] + np.mean(REWARD, axis=1) @ [WAIT, SEE][a][0] for a in (0, 1)])
    assert found.objective == pytest.approx(2 * each, abs=5 * found.standard_error)


def test_a_metric_for_a_converted_model():
    lake = MDP.from_gymnasium(
        {0: {0: [(1, 0, 1, False)], 1: [(0.5, 0, 4, False), (0.5, 0, 4, True)]}}
    )
    part = Part(lake.with_metric("visit", lambda state, action: 2 * action), 2, 0)
    result = Study(Coupled([part], [Resource("visit", at_most=2)]), FiniteHorizon(1)).solve()
    assert result.objective == pytest.approx(4 + 1)
    for name, function, words in [("reward", max, "its own"), ("x", lambda *_: None, "for 0, 0,")]:
        with pytest.raises(ModelError, match=words):
            lake.with_metric(name, function)
