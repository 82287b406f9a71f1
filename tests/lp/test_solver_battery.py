"""One battery for every solver: objectives, policies, values and prices."""

import json
import subprocess
import sys

import brute
import highspy
import numpy as np
import pytest
from support import FREE_SOLVERS, MODELS, SOLVERS, example, installed, printed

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

every_solver = pytest.mark.parametrize("solver", SOLVERS)
file_readers = pytest.mark.parametrize("solver", FREE_SOLVERS)
OTHER_INTERFACES = installed(
    *("appsi_cbc", "appsi_gurobi", "gurobi_direct", "gurobi_persistent", "gurobi_persistent_v2"),
    *("cplex_persistent", "xpress_persistent", "scip_persistent"),
)
every_interface = pytest.mark.parametrize("solver", SOLVERS + OTHER_INTERFACES)


@every_solver
def test_bridge(solver):
    result = example("bridge").solve(solver=solver)
    assert (result.method, result.solver) == ("lp", solver)
    assert result.objective == printed("1.77440755")
    assert result.values == pytest.approx([0, 202.964097, 260.390506, 301.200864], abs=1e-5)
    assert result.certificate.gap < 1e-9


@pytest.mark.parametrize("method", ["lp", "decomposition"])
@every_interface
def test_bridge_with_a_limit(solver, method):
    study = example("bridge", limits=[{"metric": "risk", "at_most": 0.0005}])
    result = study.solve(solver=solver, method=method)
    assert result.objective == printed("2.30037021")
    assert result.limits[0].shadow_price == printed("-2355.954")
    assert result.limits[0].value == pytest.approx(0.0005, rel=1e-8)


@every_interface
def test_infeasible(solver):
    with pytest.raises(InfeasibleError, match=r"cost at most 1\b.*1\.774407"):
        example("bridge", limits=[{"metric": "cost", "at_most": 1}]).solve(solver=solver)


@pytest.mark.parametrize("facilities", [15, pytest.param(20, marks=pytest.mark.slow)])
@every_solver
@pytest.mark.slow
def test_group(solver, facilities):
    result = example("group", facilities=facilities).solve(solver=solver)
    assert (result.method, result.solver, result.notices) == ("lp", solver, ())
    assert result.objective / facilities * 20 == printed("1915.099188")
    assert result.certificate.gap < 1e-8


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
@every_interface
@pytest.mark.slow
def test_a_milp_is_not_stopped_at_the_solvers_default_gap(solver, seed):
    """Every policy costs nearly the same, so a gap of 1e-4 would admit many."""
    rng, states = np.random.default_rng(seed), 12
    P = rng.dirichlet(np.full(states, 0.5), (2, states))
    cost, *uses = np.array([1000, 0, 0])[:, None, None] + 2 * rng.random((3, states, 2))
    actions = np.arange(2**states)[:, None] >> np.arange(states) & 1
    everywhere = np.arange(states)
    equations = (np.eye(states) - P[actions, everywhere] + 1).transpose(0, 2, 1)
    shares = np.linalg.solve(equations, np.ones((len(actions), states, 1)))[..., 0]
    costs, *used = [(shares * each[everywhere, actions]).sum(axis=1) for each in (cost, *uses)]
    bounds = np.quantile(used, 0.3, axis=1) + 1e-6
    best = costs[(bounds >= np.array(used).T).all(axis=1)].min()
    result = solve(
        MDP.from_arrays(P, cost=cost, metrics=dict(zip("ab", uses, strict=True))),
        limits=[Limit(name, at_most=bound) for name, bound in zip("ab", bounds, strict=True)],
        deterministic=True,
        solver=solver,
    )
    assert result.objective == pytest.approx(best, rel=3e-7)
    assert result.certificate.lower <= best * (1 + 1e-8)
    assert result.status == "optimal" or solver == "appsi_cbc"  # which reports no bound


@every_interface
def test_an_unknown_option_is_bad_input(solver):
    with pytest.raises(ModelError, match="no option 'nonsense'"):
        example("bridge").solve(solver=solver, solver_options={"nonsense": 1})


@pytest.mark.parametrize("solver", installed("gurobi"))
def test_a_gap_that_the_user_allows_is_not_called_optimal(solver):
    P, reward, use = brute.random_arrays(3, 30, 3)
    mdp = MDP.from_arrays(P, reward=reward, metrics={"use": use, "rest": use**3})
    asked = {
        "limits": [Limit("use", at_most=0.4), Limit("rest", at_most=0.15)],
        "deterministic": True,
    }
    best = solve(mdp, **asked).objective
    result = solve(mdp, **asked, solver=solver, solver_options={"MIPGap": 0.2})
    assert result.objective <= best * (1 + 1e-9) <= result.certificate.upper * (1 + 1e-7)


@pytest.mark.parametrize("solver", installed("appsi_gurobi", "xpress"))
@pytest.mark.slow
def test_no_banner_spoils_the_json(solver):
    command = ["-m", "mdpopt", "solve", MODELS / "bridge.toml", "--json", "--solver", solver]
    run = subprocess.run([sys.executable, *command], check=True, capture_output=True, text=True)
    assert json.loads(run.stdout)["status"] == "optimal"
    assert "Warning" not in run.stderr


@pytest.mark.parametrize("criterion", [Average(), Discounted(factor=0.99), FiniteHorizon(3)])
@pytest.mark.parametrize("seed", range(5))
@every_solver
@pytest.mark.slow
def test_random_models_at_any_scale(solver, criterion, seed):
    P, reward, use = brute.random_arrays(seed, 6, 3)
    mdp = MDP.from_arrays(P, reward=reward * [1, 1e15, 1e-9][seed % 3], metrics={"use": use})
    for limits in ([], [Limit("use", at_most=0.55)]):
        expected = solve(mdp, criterion, limits=limits, method="decomposition")
        result = solve(mdp, criterion, limits=limits, solver=solver)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(expected.objective, rel=1e-7, abs=0)


@every_solver
def test_rare_transitions(solver):
    mdp = MDP.from_arrays([[[1 - 1e-10, 1e-10], [3e-10, 1 - 3e-10]]], reward=[[0], [4]])
    assert solve(mdp, solver=solver).objective == pytest.approx(1, rel=1e-10)


@every_solver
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
@file_readers
def test_an_exported_file_has_the_same_optimum(solver, suffix, criterion, tmp_path):
    limits = [{"metric": "risk", "at_most": 0.07}]
    study = example(
        "group", facilities=3, limits=limits, objective__criterion=criterion, objective__horizon=9
    )
    study.build_lp().write(tmp_path / f"model.{suffix}")
    found = optimum_of_file(solver, tmp_path / f"model.{suffix}")
    assert found == pytest.approx(study.solve().objective, rel=1e-5)


@file_readers
def test_labels_do_not_break_an_exported_file(solver, tmp_path):
    labels = ["a b", "a_b", "<=1:\n\\*", "橋" * 300, "e1"]
    mdp = MDP.from_arrays(
        [np.roll(np.eye(5), 1, 1)], reward=np.arange(5)[:, None], state_labels=labels
    )
    build_lp(mdp, Average()).write(tmp_path / "model.lp")
    assert optimum_of_file(solver, tmp_path / "model.lp") == pytest.approx(2)
