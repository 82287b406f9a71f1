"""Sample paths, against the exact figures and the model's own moves."""

import numpy as np
import pytest
from dense import Dense
from support import MODELS, example

from mdpopt import MDP, FiniteHorizon, Limit, ModelError, Study, Total, simulate
from mdpopt.maintenance import Grades


def assert_within_noise(samples, truth):
    assert abs(samples.mean() - truth) <= 4.5 * samples.std() / len(samples) ** 0.5 + 1e-9


def test_each_step_is_one_of_the_models_own():
    def outcomes(state, action):
        for step, chance in ((0, 0.25), (1, 0.75)):
            yield chance, ((state[0] + step * action) % 5, step), 10 * action + step

    study = Study(MDP.from_function([(0, 0)], lambda state: [1, 2], outcomes))
    paths = simulate(study, lambda state: 1 + state[1], periods=2_000, seed=3)
    assert list(paths) == ["run", "period", "state", "action", "cost"]
    assert paths["state"][0] == (0, 0) and paths["period"].tolist() == list(range(1, 2_001))
    for now, following in zip(paths.itertuples(), paths["state"][1:], strict=False):
        assert now.action == 1 + now.state[1]
        assert (following, now.cost) in [x[1:] for x in outcomes(now.state, now.action)]
    assert_within_noise(paths["cost"] % 10, 0.75)
    assert paths.equals(simulate(study, lambda state: 1 + state[1], periods=2_000, seed=3))
    assert not paths.equals(simulate(study, lambda state: 1 + state[1], periods=2_000, seed=4))


@pytest.mark.parametrize(
    ("name", "keys", "kernel"),
    [
        ("bridge", {}, 10**6), ("group", {"facilities": 5, "budget_cap": 900}, 10**6),
        ("group", {"facilities": 5, "budget_cap": 900}, 0), ("group", {"facilities": 10**6}, 0),
        ("pavement", {"sections": 4}, 0), ("machine", {}, 0),
    ],
)  # fmt: skip
def test_means_over_a_horizon_are_the_exact_ones(name, keys, kernel, monkeypatch):
    monkeypatch.setattr("mdpopt.simulation.listed.KERNEL_ENTRIES", kernel)
    study = Study(example(name, **keys).model, FiniteHorizon(12))
    exact, paths = study.solve(), simulate(study, runs=3_000)
    assert len(paths) == 36_000 and paths["period"].max() == 12
    for metric, means in paths.groupby("run")[list(study.model.metrics[:2])].mean().items():
        assert_within_noise(means, exact.metrics[metric])


def test_a_long_road_follows_its_rule():
    paths = simulate(example("pavement-100"), Grades(repair=[]), periods=30, runs=3)
    assert all(
        [grade == 3 for grade in state] == [mark == 2 for mark in action]
        for state, action in zip(paths["state"], paths["action"], strict=True)
    )


def test_a_run_ends_at_until_and_a_mixture_is_drawn_once():
    study = Study(Dense.of(0).model(), Total(until=[3]), start=0)
    paths = simulate(study, periods=500, runs=3_000)
    assert 3 not in set(paths["state"])
    assert_within_noise(paths.groupby("run")["cost"].sum(), study.solve().objective)
    mdp = MDP.from_arrays(
        [np.eye(2), [[0, 1], [0, 1]]], reward=[[0, 4], [0, 0]], metrics={"e": [[0, 1], [0, 0]]}
    )
    paths = simulate(
        Study(mdp, Total(), limits=[Limit("e", at_most=0.25)], start=0), periods=5, runs=2_000
    )
    assert_within_noise(paths.groupby("run")["reward"].sum(), 1)


@pytest.mark.parametrize("keywords", [{"continuous": True}, {"durations": Dense.of(2).use + 0.1}])
def test_time_passes_as_the_model_says(keywords):
    study = Study(Dense.of(1).model(**keywords))
    policy = dict.fromkeys(range(4), {0: 0.3, 1: 0.7})  # noqa: RUF024
    sums = (
        simulate(study, policy, periods=3_000, runs=30).groupby("run")[["cost", "duration"]].sum()
    )
    assert_within_noise(sums["cost"] / sums["duration"], study.evaluate(policy).objective)


def test_the_command_gives_bands(cli, tmp_path):
    asked = ("simulate", MODELS / "machine.toml", "--periods", 7, "--runs", 50, "--seed", 2)
    bands = cli(*asked, "--json", "--out", "out").json["bands"]["cost"]
    by_period = simulate(MODELS / "machine.toml", None, 7, 50, 2).groupby("period")["cost"]
    assert bands["mean"] == pytest.approx(by_period.mean().tolist())
    assert bands["q95"] == pytest.approx(by_period.quantile(0.95).tolist())
    assert {"bands.csv", "bands.png", "paths.csv"} <= {x.name for x in (tmp_path / "out").iterdir()}
    with pytest.raises(ModelError, match="takes no simulate"):
        simulate(MODELS / "portfolio.toml")
    with pytest.raises(ModelError, match="fewer runs"):
        simulate(MODELS / "machine.toml", periods=10**6, runs=10**4)
