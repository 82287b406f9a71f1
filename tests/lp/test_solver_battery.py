"""One battery for every solver: objectives, policies, values and prices."""

import subprocess

import brute
import highspy
import numpy as np
import pytest
from support import SOLVERS, example, printed

from mdpopt import (
    MDP,
    Average,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    ModelError,
    build_lp,
    solve,
)

pytestmark = pytest.mark.parametrize("solver", SOLVERS)


def test_bridge(solver):
    result = example("bridge").solve(solver=solver)
    assert (result.method, result.solver) == ("lp", solver)
    assert result.objective == printed("1.77440755")
    assert result.values == pytest.approx([0, 202.964097, 260.390506, 301.200864], abs=1e-5)
    assert result.certificate.gap < 1e-9


@pytest.mark.parametrize("method", ["lp", "decomposition"])
def test_bridge_with_a_limit(solver, method):
    study = example("bridge", limits=[{"metric": "risk", "at_most": 0.0005}])
    result = study.solve(solver=solver, method=method)
    assert result.objective == printed("2.30037021")
    assert result.limits[0].shadow_price == printed("-2355.954")
    assert result.limits[0].value == pytest.approx(0.0005, rel=1e-8)


def test_infeasible(solver):
    with pytest.raises(InfeasibleError, match=r"cost at most 1\b.*1\.774407"):
        example("bridge", limits=[{"metric": "cost", "at_most": 1}]).solve(solver=solver)


def test_group(solver):
    result = example("group").solve(solver=solver)
    assert result.objective == printed("1915.099188")
    assert result.certificate.gap < 1e-8


@pytest.mark.parametrize("criterion", [Average(), Discounted(factor=0.99), FiniteHorizon(3)])
@pytest.mark.parametrize("seed", range(5))
def test_random_models_at_any_scale(solver, criterion, seed):
    P, reward, use = brute.random_arrays(seed, 6, 3)
    mdp = MDP.from_arrays(P, reward=reward * [1, 1e15, 1e-9][seed % 3], metrics={"use": use})
    for limits in ([], [Limit("use", at_most=0.55)]):
        expected = solve(mdp, criterion, limits=limits, method="decomposition")
        result = solve(mdp, criterion, limits=limits, solver=solver)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(expected.objective, rel=1e-7, abs=0)


def test_rare_transitions(solver):
    mdp = MDP.from_arrays([[[1 - 1e-10, 1e-10], [3e-10, 1 - 3e-10]]], reward=[[0], [4]])
    assert solve(mdp, solver=solver).objective == pytest.approx(1, rel=1e-10)


def test_an_absent_solver_is_bad_input(solver):
    with pytest.raises(ModelError, match="mdpopt solvers"):
        example("bridge").solve(solver=solver + "x")


def optimum_of_file(solver, path):
    if solver == "highs":
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(path))
        highs.run()
        return highs.getObjectiveValue()
    out = path.with_suffix(".out")
    if solver == "cbc":
        subprocess.run(["cbc", path, "solve", "solution", out], check=True, capture_output=True)
        return float(out.read_text().splitlines()[0].split()[-1])
    form = "--lp" if path.suffix == ".lp" else "--freemps"
    subprocess.run(["glpsol", form, path, "-o", out], check=True, capture_output=True)
    return float(out.read_text().partition("Objective:")[2].split()[2])


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("criterion", ["average", "discounted", "finite"])
def test_an_exported_file_has_the_same_optimum(solver, suffix, criterion, tmp_path):
    limits = [{"metric": "risk", "at_most": 0.07}]
    study = example(
        "group", facilities=3, limits=limits, objective__criterion=criterion, objective__horizon=9
    )
    study.build_lp().write(tmp_path / f"model.{suffix}")
    found = optimum_of_file(solver, tmp_path / f"model.{suffix}")
    assert found == pytest.approx(study.solve().objective, rel=1e-5)


def test_labels_do_not_break_an_exported_file(solver, tmp_path):
    labels = ["a b", "a_b", "<=1:\n\\*", "橋" * 300, "e1"]
    mdp = MDP.from_arrays(
        [np.roll(np.eye(5), 1, 1)], reward=np.arange(5)[:, None], state_labels=labels
    )
    build_lp(mdp, Average()).write(tmp_path / "model.lp")
    assert optimum_of_file(solver, tmp_path / "model.lp") == pytest.approx(2)
