"""The limits that users set on time and memory. The clock is fake, and counts work."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from support import MODELS, example

import mdpopt
from mdpopt import MDP, Discounted, MdpoptWarning, SolverError, TooLargeError, monitor, solve
from mdpopt.cli import process

CHANCE_LIMIT = [{"metric": "cost", "threshold": 1500, "at_most": 0.12}]
STUDIES = {
    "plain": ("group", {"facilities": 12, "risk_limit": 0.06}),
    "limit": ("group", {"facilities": 8, "limits": CHANCE_LIMIT}),
    "variance": ("group", {"facilities": 8, "objective__variance_weight": 0.01}),
    "road": ("pavement", {"sections": 6}),
}


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_a_time_limit_gives_honest_bounds_wherever_it_falls(name, clock):
    study = example(STUDIES[name][0], **STUDIES[name][1])
    optimum, statuses = study.solve(method="decomposition").objective, set()
    clock.tick = 0.002
    for limit in (0.001 * 2**power for power in range(16)):
        began = clock.time
        try:
            result = study.solve(method="decomposition", time_limit=limit)
        except SolverError as error:
            assert "time limit" in str(error)
        else:
            assert result.certificate.lower <= optimum * (1 + 1e-9)
            assert optimum * (1 - 1e-9) <= result.objective <= result.certificate.upper
            assert (result.status == "optimal") == (result.certificate.gap <= 1e-6)
            statuses.add(result.status)
        assert clock.time - began <= limit + max(3, limit / 10)
    assert statuses == {"feasible", "optimal"}


def test_a_deterministic_search_that_is_cut_short_keeps_a_rounded_policy(clock, monkeypatch):
    monkeypatch.setattr("mdpopt.solving.deterministic.DEFAULT_SECONDS", 1e-3)
    clock.tick = 0.01
    study = example("group", facilities=10, limits=CHANCE_LIMIT, objective__deterministic=True)
    with pytest.warns(MdpoptWarning, match="not proven optimal"):
        result = study.solve()
    assert (result.status, result.limits[0].value <= 0.12) == ("feasible", True)
    assert result.certificate.lower == pytest.approx(result.details["randomised_objective"])


def passing_time(monkeypatch, clock, target, seconds):
    """Make each call of a function take that long."""
    module, _, name = target.rpartition(".")
    function = getattr(pytest.importorskip(module), name)

    def slow(*arguments, **keywords):
        answer = function(*arguments, **keywords)
        clock.time += seconds
        return answer

    monkeypatch.setattr(target, slow)


def test_seconds_count_loading_and_writing(cli, clock, monkeypatch):
    passing_time(monkeypatch, clock, "mdpopt.kinds.load", 2)
    passing_time(monkeypatch, clock, "mdpopt.files.saving.stage_plots", 3)
    assert cli("solve", MODELS / "bridge.toml", "--json", "--out", "out").json["seconds"] == 5
    assert '"seconds": 5' in Path("out/result.json").read_text()


def test_what_there_is_no_time_to_write_is_left_out_and_named(cli, clock, monkeypatch):
    command = ["solve", MODELS / "pavement.toml", "--set=sections=11", "--method=pi", "--json"]
    cli("solve", MODELS / "bridge.toml", "--out", "out")
    passing_time(monkeypatch, clock, "mdpopt.experiments.kind.solve_problem", 20)
    result = cli(*command, "--out", "out", "--time-limit", 10).json
    assert (result["status"], result["policy"], len(result["values"])) == ("optimal", None, 2**11)
    assert {path.name for path in Path("out").glob("[!.]*")} == {"result.json", "values.csv"}
    for part in ("JSON's policy", "policy.csv", "plots"):
        assert any(part in text for text in result["notices"])


@pytest.mark.slow
def test_a_road_with_too_many_states_for_the_time_gets_the_window_policy(cli):
    command = ["solve", MODELS / "pavement.toml", "--set=sections=14", "--time-limit=2", "--json"]
    result = cli(*command).json
    assert result["certificate"]["lower"] <= 414.5753186 <= result["certificate"]["upper"]
    assert result["certificate"]["gap"] < 0.01
    assert result["policy_function"]


@pytest.mark.slow
def test_a_simulation_gives_up_runs_to_end_in_time(clock, monkeypatch):
    study = example("pavement-100")
    whole = study.evaluate("grade 3 only")
    from mdpopt.maintenance.pavement import kernels

    deteriorate = kernels.deteriorate

    def timed(roads, *rest):
        clock.time += 1e-4 * len(roads)
        deteriorate(roads, *rest)

    monkeypatch.setattr(kernels, "deteriorate", timed)
    cut = study.evaluate("grade 3 only", time_limit=10)
    assert cut.seconds <= 10
    assert whole.standard_error < cut.standard_error
    assert abs(cut.objective - whole.objective) < 4 * cut.standard_error


def test_compare_keeps_its_finished_rows(clock, monkeypatch):
    passing_time(monkeypatch, clock, "mdpopt.maintenance.group.preventive.best_of", 60)
    with pytest.warns(MdpoptWarning, match="'aggregation' is left out"):
        found = mdpopt.compare(example("group", facilities=6), time_limit=30)
    assert found.optimal.status == "optimal"
    assert [row["name"] for row in found.policies] == ["preventive rule"]


def test_frontier_keeps_its_finished_points(clock, monkeypatch):
    passing_time(monkeypatch, clock, "mdpopt.experiments.kind.solve_problem", 20)
    front = mdpopt.frontier(example("group", facilities=6), [0, 0.01, 1], time_limit=30)
    assert [point["weight"] for point in front.points] == [0, 0.01]
    assert any("no time for the weight 1" in text for text in front.notices)


def test_each_run_of_a_sweep_has_the_whole_limit(cli, clock, monkeypatch):
    passing_time(monkeypatch, clock, "mdpopt.kinds.build_study", 8)
    command = ["sweep", MODELS / "bridge.toml", "--vary=repairs.3.cost=300,400,500", "--json"]
    runs = cli(*command, "--time-limit=10").json["runs"]
    assert [(run["status"], run["seconds"]) for run in runs] == [("optimal", 8)] * 3


def test_compiling_does_not_count(clock):
    with monitor.collect_notices() as told, monitor.allowance(1):
        monitor.compiling.begin()
        clock.time += 30
        monitor.compiling.end()
        assert monitor.seconds_left() == 1
    assert "compiled" in told[0]


def test_a_step_that_cannot_be_interrupted_is_ended(clock, monkeypatch):
    from threading import Event

    ended, said = Event(), []
    monkeypatch.setattr(process._command, "owns_process", True)
    monkeypatch.setattr(process.sys, "stderr", process.sys.stderr)
    monkeypatch.setattr(process.os, "_exit", lambda code: (said.append(code), ended.set()))
    with monitor.allowance(1) as deadline, process.watchdog(deadline, lambda: said.append("late")):
        clock.time = 4
        ended.wait()
    assert said[:2] == ["late", 4]


def walk(targets):
    states, width = targets.shape
    parts = np.full(targets.size, 1 / width), targets.ravel(), width * np.arange(states + 1)
    return MDP.from_arrays([sparse.csr_array(parts, (states, states))], cost=targets[:, :1] % 7)


def test_the_fill_of_an_lp_counts_toward_the_memory():
    """The two have as many entries, but only the random one's factors are dense."""
    states, criterion = np.arange(5000)[:, None], Discounted(factor=0.9)
    scattered = walk(np.random.default_rng(0).integers(5000, size=(5000, 3)))
    with pytest.raises(TooLargeError, match="--method decomposition"):
        solve(scattered, criterion, method="lp", max_memory=0.3)
    assert solve(scattered, criterion, method="decomposition", max_memory=0.3).status == "optimal"
    tree = walk(np.hstack([states // 2, np.minimum(2 * states + [0, 1], 4999)]))
    assert solve(tree, criterion, method="lp", max_memory=0.3).method == "lp"


def test_the_memory_that_an_error_asks_for_is_enough():
    study = example("group", facilities=10)
    with pytest.raises(TooLargeError) as refused:
        study.solve(method="lp", max_memory=0.001)
    asked = float(re.search(r"about (\S+) GB", str(refused.value))[1])
    assert study.solve(method="lp", max_memory=asked).status == "optimal"
