"""The objective against a limit, beside the hull of all policies and single solves."""

import numpy as np
import pytest
from dense import Dense
from support import MODELS, example

from mdpopt import (
    MDP,
    Average,
    Discounted,
    FiniteHorizon,
    Limit,
    ModelError,
    Study,
    Total,
    frontier,
    solve,
)


def corners(curve):
    return np.array([[point["value"], point["objective"]] for point in curve.points])


@pytest.mark.parametrize("criterion", [Average(), Discounted(factor=0.9)], ids=repr)
@pytest.mark.parametrize(
    ("seed", "sign", "method"), [(0, 1, "auto"), (1, -1, "auto"), (2, 1, "lp")]
)
def test_the_corners_are_the_hull_of_all_policies(criterion, seed, sign, method):
    case = Dense.of(seed)
    points = np.array([case.figures(each, criterion.factor)[::-1] for each in case.pure_policies()])
    hull = [points[points[:, 0].argmin()]]
    while len(later := points[(points[:, 0] > hull[-1][0]) & (points[:, 1] < hull[-1][1])]):
        hull.append(later[((later - hull[-1])[:, 1] / (later - hull[-1])[:, 0]).argmin()])
    curve = frontier(Study(case.model(sign), criterion), metric="use", method=method)
    assert curve.status == "optimal"
    assert corners(curve) * [1, sign] == pytest.approx(np.array(hull))


def test_ties_at_both_ends_are_broken_by_the_other_figure():
    mdp = MDP.from_arrays(
        np.ones((5, 1, 1)), cost=[[9, 5, 1, 1, 3]], metrics={"e": [[0, 0, 7, 4, 2]]}
    )
    assert corners(frontier(Study(mdp), metric="e")).tolist() == [[0, 5], [4, 1]]
    assert corners(frontier(Study(mdp), metric="cost")).tolist() == [[1, 1]]


@pytest.mark.parametrize(
    ("study", "metric"),
    [
        (lambda: Study(Dense.of(3).model(), FiniteHorizon(4, factor=0.9)), "use"),
        (lambda: Study(Dense.of(3).model(), Total(until=[0])), "use"),
        (lambda: Study(Dense.of(3).model(durations=Dense.of(4).use), Discounted(rate=0.1)), "use"),
        (
            lambda: Study(Dense.of(3).model(), limits=[Limit("cost", threshold=0.6, at_most=0.3)]),
            "use",
        ),
        (lambda: example("bridge"), "risk"),
        (lambda: example("group", facilities=6, budget_cap=1100), "risk"),
        (lambda: example("group", facilities=10**6), "risk"),
        (lambda: example("pavement", sections=4), "risk"),
    ],
)
def test_the_lines_agree_with_single_solves(study, metric):
    study = study()
    values, objectives = corners(frontier(study, metric=metric)).T
    for bound in np.linspace(values[0] * (1 + 1e-9), values[-1], 4):
        limits = [*study.limits, Limit(metric, at_most=bound)]
        truth = solve(study.model, study.criterion, limits=limits, method="decomposition")
        assert np.interp(bound, values, objectives) == pytest.approx(truth.objective, rel=1e-4)


def test_a_limit_of_the_study_is_the_one_that_varies():
    dear = Limit("use", threshold=0.5, at_most=0.01, name="dear")
    curve = frontier(Study(Dense.of(0).model(), limits=[dear]), metric="dear")
    free = solve(Dense.of(0).model(), limits=[Limit("use", threshold=0.5, at_most=1)])
    assert corners(curve)[-1] == pytest.approx([free.limits[0].value, free.objective])


@pytest.mark.slow
def test_continuous_repair():
    study = example("impulse")
    values, objectives = corners(frontier(study, metric="repairs")).T
    truth = study.model.solve(limits=[Limit("repairs", at_most=0.04)], start=study.solve().start)
    assert np.interp(0.04, values, objectives) == pytest.approx(truth.objective, rel=1e-4)


def test_when_time_runs_out_the_curve_says_so(clock):
    study, clock.tick = Study(Dense.of(0, states=30).model()), 0.1
    curve = frontier(study, metric="use", time_limit=1)
    assert curve.status == "feasible" and "time limit" in str(curve.notices)


def test_the_command_and_its_refusals(cli, tmp_path):
    found = cli(
        "frontier", MODELS / "group.toml", "--metric", "risk", "--report", "c.html", "--json"
    )
    assert found.json["points"][-1]["objective"] == pytest.approx(1915.099, abs=1e-3)
    assert "Plot: frontier" in (tmp_path / "c.html").read_text(encoding="utf-8")
    for name, metric, words in [
        ("bridge", "rsk", "no metric 'rsk'"),
        ("group-levelling", "risk", "variance weight"),
        ("portfolio", "risk", "no metric 'risk'"),
        ("pavement-100", "risk", "needs a model that is smaller"),
    ]:
        with pytest.raises(ModelError, match=words):
            frontier(example(name), metric=metric)
