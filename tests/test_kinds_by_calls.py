"""Every kind with every call and option: an answer, or the refusal that the kind declares."""

import json
import pickle
import re
from functools import cache

import pytest
from support import ROOT, example

import mdpopt
from mdpopt import (
    Average,
    Discounted,
    FiniteHorizon,
    L1Ball,
    Limit,
    ModelError,
    PathLimit,
    Study,
    Total,
)
from mdpopt.experiments.kind import ABILITIES, Kind

# Each kind's example, a state in which it decides, a start, and a survey.
KINDS = {
    "mdp": ("machine", {}, None, None, "1,2"),
    "coupled": (
        "workshop",
        {"parts__0__count": 2, "parts__1__count": 1},
        ("worn",) * 3,
        ("good",) * 3,
        "1",
    ),
    "bridge": ("bridge", {}, 2, 1, "1,3"),
    "group": ("group", {"facilities": 3}, (1, 1, 1, 0), "3,0,0,0", "1,1,1,0"),
    "pavement": ("pavement", {"sections": 3}, (1, 3, 2), "1,1,2", "1,3,2"),
    "impulse": ("impulse", {}, 5, 10, "1,2"),
    "portfolio": ("portfolio", {"years": 12}, 1, 1, "1,2"),
    "fleet": ("fleet", {"objective__horizon": 2}, None, 1, None),
}


@cache
def case(kind):
    name, keys, state, start, survey = KINDS[kind]
    study = example(name, **keys)
    if kind == "mdp":
        study = Study(study.model)
        state = start = study.model.states[0]
    if kind == "fleet":
        import pandas as pd

        state = [2] * len(study.model.ids)
        survey = pd.DataFrame({"id": study.model.ids, "grade": state})
    return study, study.solve(), state, start, survey


def use(ability, study, result, state, start, survey):
    def asked(criterion=study.criterion, **more):
        return Study(study.model, criterion, **more).solve()

    level = Average() if isinstance(study.criterion, FiniteHorizon) else study.criterion
    metric = list(result.metrics)[1 % len(result.metrics)]
    ends = getattr(result, "states", [0])
    return {
        "Average": lambda: asked(Average()),
        "Discounted": lambda: asked(Discounted(factor=0.9)),
        "FiniteHorizon": lambda: asked(FiniteHorizon(3)),
        "Total": lambda: asked(Total(until=list(ends))),
        "start": lambda: asked(start=start),
        "limits": lambda: asked(limits=[Limit(metric, at_most=1e9)]),
        "tail": lambda: asked(level, limits=[Limit(metric, tail=0.5, at_most=1e9)]),
        "PathLimit": lambda: asked(
            FiniteHorizon(3) if study.criterion else None,
            limits=[PathLimit("cost", threshold=1, at_most=1)],
        ),
        "uncertainty": lambda: asked(uncertainty=L1Ball(0.1)),
        "distribution": lambda: (
            asked(FiniteHorizon(3)) if study.criterion else result
        ).distribution(),
        "variance_weight": lambda: asked(level, variance_weight=0.01),
        "deterministic": lambda: asked(deterministic=True),
        "prices": lambda: asked(prices={metric: 1}),
        "frontier by metric": lambda: mdpopt.frontier(study, metric=metric),
        "frontier by weight": lambda: mdpopt.frontier(
            study if level is study.criterion else Study(study.model, level), [0, 1]
        ),
        "evaluate": lambda: study.evaluate(result),
        "compare": lambda: mdpopt.compare(study),
        "simulate": lambda: mdpopt.simulate(study, result, periods=2, runs=3),
        "result.action": lambda: result.action(state),
        "plan": lambda: mdpopt.plan(study, survey, result),
        "year": lambda: mdpopt.plan(study, survey, result, year=2),
        "build_lp": lambda: study.build_lp().model,
        "lp.solve": lambda: study.build_lp().solve(),
    }[ability]()


def check_result(answer):
    document = json.loads(json.dumps(answer.to_dict(), allow_nan=False))
    assert [key for key in document if not hasattr(answer, key)] == []
    assert all(
        list(ran) == ["step", "seconds", "outcome"] and ran["outcome"] for ran in answer.route
    )
    assert len(answer.to_frame().columns)
    with pytest.raises(ModelError, match=r"^There is no table 'nope'") as caught:
        answer.to_frame("nope")
    assert isinstance(caught.value, KeyError)


@pytest.fixture(autouse=True)
def fewer_runs(monkeypatch):
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.LONG_RUN", 60)
    monkeypatch.setattr("mdpopt.coupled.methods.simulation.MOST_STEPS", 10_000)


def cell(kind, ability):
    """Fronts take many solves, and a fleet without a horizon a long simulation."""
    is_long = kind == "fleet" and ability in ("Average", "Discounted", "variance_weight")
    is_long |= "frontier" in ability and kind in ("coupled", "fleet", "portfolio")
    return pytest.param(kind, ability, marks=[pytest.mark.slow] * is_long)


@pytest.mark.parametrize(("kind", "ability"), [cell(k, x) for k in KINDS for x in ABILITIES])
def test_an_answer_or_the_declared_refusal(kind, ability):
    own = case(kind)
    if why := Kind.of(own[0].model).lacks.get(ability):
        with pytest.raises(ModelError, match=re.escape(why)):
            use(ability, *own)
    elif hasattr(answer := use(ability, *own), "route"):
        check_result(answer)
    else:
        assert answer is not None


@pytest.mark.parametrize("kind", KINDS)
def test_every_setting_gives_the_same_optimum(kind):
    study, result, *_ = case(kind)
    for settings in (
        *({"method": method} for method in ("lp", "pi", "vi", "decomposition")),
        {"solver": "highs", "solver_options": {"presolve": "off"}},
        {"time_limit": 100, "max_memory": 2, "seed": 3},
    ):
        assert study.solve(**settings).objective == pytest.approx(result.objective, 2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_has_its_metrics_everywhere(kind):
    study, result, *_ = case(kind)
    check_result(result)
    assert result.route and result.to_dict()["metrics"] == result.metrics != {}
    assert pickle.loads(pickle.dumps(result)).objective == result.objective
    swept = mdpopt.sweep(study, {"seed": [0]})
    check_result(swept)
    assert swept.runs[0]["metrics"] == pytest.approx(result.metrics)
    assert {f"metric_{name}" for name in result.metrics} <= set(swept.to_frame())


def test_the_other_results():
    check_result(mdpopt.fit(ROOT / "models" / "inspections.csv"))
    study = case("bridge")[0]
    check_result(study.paths(None, 3, 2, mdpopt.api.Settings()))


def test_the_manual_has_the_table():
    lacks = [Kind.of(case(kind)[0].model).lacks for kind in KINDS]
    rows = [["", *KINDS], ["---"] * (1 + len(KINDS))]
    rows += [[f"`{x}`", *("no" if x in each else "yes" for each in lacks)] for x in ABILITIES]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    assert table in (ROOT / "docs" / "index.md").read_text(encoding="utf-8"), f"\n{table}"
