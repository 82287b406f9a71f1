"""Files, stored results, reports and bad input of coupled models."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joint import Arm
from support import MODELS, example

import mdpopt
from benchmarks.coupled_models import bandit, machine, ring, three_states, unlike_parts
from mdpopt import (
    MDP,
    Average,
    Coupled,
    Discounted,
    FiniteHorizon,
    Limit,
    ModelError,
    Part,
    Resource,
    Study,
    Whittle,
    solve,
)

CREW = Resource("crew", at_most=1)
SMALL = {"parts__0__count": 2, "parts__1__count": 2, "resources__0__at_most": 1}


@pytest.fixture(autouse=True)
def fewer_runs(monkeypatch):
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.MOST_STEPS", 5_000)
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.LONG_RUN", 60)


def studies():
    crews, money = Resource("crew", at_most=4), Resource("money", at_most=20)
    expected = Resource("crew", at_most=2.5, expected=True)
    limits = [Limit("money", threshold=35, at_most=0.2), Limit("crew", at_least=2)]
    few, seldom = Coupled([Part(machine(), 3, 0)], [CREW]), Limit("crew", at_most=0.2)
    halving = Discounted(factor=0.5)
    return {
        "exact": example("workshop", **SMALL),
        "randomised": Study(few, FiniteHorizon(4), limits=[seldom]),
        "priced": Study(Coupled(unlike_parts(25), [crews, money]), FiniteHorizon(5)),
        "limited": Study(Coupled(unlike_parts(25, 2), [crews]), halving, limits=limits),
        "independent": Study(Coupled(unlike_parts(25), [expected]), FiniteHorizon(5)),
        "replanned": Study(bandit(three_states(), 500, 0.4)),
    }


@pytest.mark.parametrize("name", studies())
@pytest.mark.slow
def test_a_result_is_saved_read_back_and_shown(name, tmp_path):
    study = studies()[name]
    result = study.solve()
    mdpopt.save(result, tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())
    assert (stored["lp_bound"], stored["shadow_prices"]) == (result.lp_bound, result.shadow_prices)
    assert pd.read_csv(tmp_path / "use.csv")["mean"][0] == pytest.approx(
        next(iter(result.use.values()))["mean"][0]
    )
    files = ["result.json"] + ["policy.csv"] * (result.policy is not None)
    for file in files:
        again = studies()[name].evaluate(tmp_path / file)
        assert (again.objective, again.violations) == (pytest.approx(result.objective), ())
    assert len(mdpopt.simulate(study, tmp_path / "result.json", periods=3, runs=2)) == 6
    assert pickle.loads(pickle.dumps(result)).to_dict()["use"] == stored["use"]
    mdpopt.write_report(result, tmp_path / "page.html")
    assert "Use of " in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_stored_policy_keeps_other_resources_and_refuses_other_parts(tmp_path):
    parts, horizon = unlike_parts(25, 2), FiniteHorizon(5)
    mdpopt.save(solve(Coupled(parts, [Resource("crew", at_most=6)]), horizon), tmp_path)
    file = tmp_path / "result.json"
    found = Study(Coupled(parts, [CREW]), horizon).evaluate(file)
    assert found.violations == () and max(found.use["crew"]["most"]) == 1
    for study, words in [
        (Study(Coupled(parts[:-1], [CREW]), horizon), "other parts"),
        (Study(Coupled(parts, [CREW]), FiniteHorizon(6)), "a horizon of 5"),
    ]:
        with pytest.raises(ModelError, match=rf"result.json: .*{words}"):
            study.evaluate(file)
    file.write_text(file.read_text().replace('"scale": ', '"scales": '))
    with pytest.raises(ModelError, match="damaged"):
        Study(Coupled(parts, [CREW]), horizon).evaluate(file)


def test_labels_with_commas_and_brackets_are_read_back(tmp_path):
    states, actions = ["a,b", "(c", "d\\)"], [("go", 1), ""]

    def outcomes(state, action):
        place = states.index(state)
        yield 1, states[(place + bool(action)) % 3], {"cost": place, "crew": bool(action)}

    parts = [Part(MDP.from_function(states, lambda _: actions, outcomes), start=x) for x in states]
    study = Study(Coupled(parts, [CREW]), Discounted(factor=0.9))
    mdpopt.save(result := study.solve(), tmp_path)
    assert result.action(states) == ("", "", ("go", 1))
    for file in ("result.json", "policy.csv"):
        assert study.evaluate(tmp_path / file).objective == pytest.approx(result.objective)


@pytest.mark.slow
def test_the_commands(cli):
    asked = MODELS / "workshop.toml", "--set", "resources.0.cost=[0]"
    out = cli("solve", *asked, "--out", "out").out
    assert "of a proven bound" in out and "Use of crew" in out and Path("out/use.png").exists()
    names = [row["name"] for row in cli("compare", *asked, "--json").json["policies"]]
    assert names == ["index rule", "myopic"]
    runs = cli("sweep", *asked, "--vary", "resources.0.at_most=3,8", "--json").json["runs"]
    assert runs[0]["objective"] > runs[0]["lp_bound"] * 0.99 > runs[1]["objective"]
    assert cli("export", *asked, "bound.mps").code == cli("simulate", *asked).code == 0


def test_a_sweep_over_a_function_resumes(tmp_path):
    def study(crews):
        return Study(Coupled([Part(machine(), 3)], [Resource("crew", at_most=crews)]))

    first, second = (mdpopt.sweep(study, {"crews": [1, 2]}, out=tmp_path) for _ in range(2))
    assert (first.resumed, second.resumed) == (0, 2)
    assert first.runs[1]["objective"] == pytest.approx(study(2).solve().objective)


def test_arrays_and_series_are_taken():
    one = machine()
    bounds = pd.Series([2, 0], index=[2028, 2027])
    model = Coupled(
        [Part(one, np.int64(3), np.array([0, 1, 2]))], [Resource("crew", at_most=bounds)]
    )
    result = solve(model, FiniteHorizon(2))
    assert result.use["crew"]["at_most"] == [0, 2]
    assert result.action(pd.Series([2, 0, 1])) == result.action(np.array([2.0, 0, 1])) == (0, 0, 0)
    assert solve(model, FiniteHorizon(2), start=[0, 0, 0]).objective == pytest.approx(3 * 0.5)


REWARDED = Arm([np.eye(2)], reward=[[0], [1]]).mdp


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: Coupled([Part(machine(), name="press"), REWARDED]),
            r"press has a cost, and parts\[1\] a reward",
        ),
        (
            lambda: Coupled([machine()], [Resource("crews", at_most=1)]),
            "'crews' is used by no part.*cost, crew",
        ),
        (
            lambda: solve(Coupled([machine()]), limits=[Limit("down", at_most=1)]),
            "no metric 'down'",
        ),
        (
            lambda: Coupled([Part(machine(), 2, [0, 7], "press")]),
            "press: start: There is no state '7'",
        ),
        (
            lambda: Part(machine(), 3, [0, 1], "press"),
            "'press': start lists 2 states, and count is 3",
        ),
        (lambda: Part(machine(), 0), "count must be a positive number"),
        (lambda: Part(np.eye(2)), "needs an MDP"),
        (lambda: Coupled([]), "at least one part"),
        (lambda: Coupled([machine()], ["crew"]), r"resources\[0\] is a str"),
        (lambda: Resource("crew"), "needs at_most, at_least or cost"),
        (lambda: Resource("crew", at_most=np.nan), "at_most is a number"),
        (lambda: Resource("crew", cost=200), "cost is a function"),
        (lambda: Resource("crew", cost=abs, expected=True), "Resource of its own"),
        (
            lambda: Study(Coupled([machine()], [Resource("crew", at_most=1, at_least=2)])),
            "above at_most",
        ),
        (
            lambda: Study(
                Coupled([machine()], [Resource("crew", at_most=[1, 1])]), FiniteHorizon(3)
            ),
            "lists 2 periods, and the horizon is 3",
        ),
        (
            lambda: Study(Coupled([machine()], [Resource("crew", at_most=[1])]), Average()),
            "only a finite horizon",
        ),
        (
            lambda: Coupled([ring()], [Resource("reward", at_most=1)]),
            "state 7, action 0, it depends on the next",
        ),
        (
            lambda: solve(Coupled([machine()], [Resource("crew", cost=lambda x: 1 / x)])),
            "cost of the resource 'crew': for 0, your function raised ZeroDiv",
        ),
        (lambda: solve(Coupled([Part(machine(), 2.5)], [CREW])), "not a whole number"),
        (
            lambda: solve(Coupled([Part(machine(), 2)]), start=[0]),
            "start: Give one state for each of the 2 parts",
        ),
        (
            lambda: solve(Coupled([Part(machine(), 2, name="press")])).action((0, 5)),
            r"press \(position 1\) has no state 5",
        ),
        (
            lambda: Study(Coupled([machine()])).evaluate(lambda states: [4]),
            "has in state 0 no action 4",
        ),
        (
            lambda: Study(machine()).evaluate(Whittle("crew")),
            "no rule for a model of the kind 'mdp'",
        ),
        (
            lambda: example("workshop", parts__1__start="new"),
            "lathe: start: There is no state 'new'",
        ),
        (
            lambda: example("workshop", resources__0__at_most="five"),
            r"resources.0: .*at_most is a number",
        ),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(ModelError, match=words):
        make()
