"""The total criterion on models whose answers are known."""

import json
import math

import gymnasium
import highspy
import numpy as np
import pyomo.core as pyo
import pytest
from scipy import sparse
from support import FREE_SOLVERS, METHODS, example, shared_file

from mdpopt import (
    MDP,
    Average,
    InfeasibleError,
    Limit,
    MdpoptWarning,
    ModelError,
    Study,
    Total,
    build_lp,
    compare,
    evaluate,
    plots,
    solve,
)

every_method = pytest.mark.parametrize("method", METHODS)


def model_of(moves, objective="cost", **keywords):
    """From `{state: {action: (next state, cost)}}`, or lists of outcomes. The first starts."""

    def outcomes(state, action):
        given = moves[state][action]
        return given if isinstance(given, list) else [(1, *given)]

    start, actions = list(moves)[:1], lambda state: moves.get(state, [])
    return MDP.from_function(start, actions, outcomes, objective=objective, **keywords)


def trip():
    fast, slow = {"cost": 1, "money": 10}, {"cost": 5, "money": 2}
    return model_of({"home": {"fast": ("end", fast), "slow": ("end", slow)}})


@every_method
def test_waiting_for_ever_is_not_as_good_as_going(method):
    mdp = model_of({"s": {"wait": ("s", 0), "go": ("end", 5)}}, "reward")
    result = solve(mdp, Total(), method=method)
    assert (result.status, result.objective, result.action("s")) == ("optimal", 5, "go")


@every_method
def test_frozen_lake_is_won_as_often_as_it_says(method):
    lake = gymnasium.make("FrozenLake-v1").unwrapped
    result = solve(MDP.from_gymnasium(lake), Total(), start=0, method=method)
    assert (result.status, result.method) == ("optimal", method)
    assert result.objective == pytest.approx(14 / 17, rel=1e-12)
    chain = np.zeros((16, 16))
    for state in range(16):
        for chance, following, _, _ in lake.P[state][result.action(state)]:
            chain[state, following] += chance
    assert np.linalg.matrix_power(chain, 4096)[0, 15] == pytest.approx(14 / 17)


def test_gymnasiums_own_start():
    cliff = gymnasium.make("CliffWalking-v1").unwrapped
    result = solve(MDP.from_gymnasium(cliff), Total(), start=cliff.initial_state_distrib)
    assert result.objective == -13


@every_method
@pytest.mark.parametrize("solver", FREE_SOLVERS)
def test_a_limit_bounds_the_total(method, solver):
    result = solve(
        trip(), Total(), limits=[Limit("money", at_most=6)], method=method, solver=solver
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(3))
    assert result.policy["home"] == pytest.approx({"fast": 0.5, "slow": 0.5})
    assert (result.limits[0].value, result.limits[0].shadow_price) == pytest.approx((6, -0.5))


def test_limits_that_conflict_or_forbid_randomising():
    with pytest.raises(InfeasibleError, match=r"money.*2"):
        solve(trip(), Total(), limits=[Limit("money", at_most=1)])
    result = solve(trip(), Total(), limits=[Limit("money", at_most=6)], deterministic=True)
    assert (result.objective, result.action("home")) == (5, "slow")


def test_the_best_path_under_a_limit_is_found_by_a_milp():
    figures = np.random.default_rng(1).integers(1, 20, (13, 2, 2))
    moves = {
        s: {a: (s + 1, {"cost": figures[s, a, 0], "weight": figures[s, a, 1]}) for a in (0, 1)}
        for s in range(13)
    }
    paths = np.array([figures[range(13), way].sum(axis=0) for way in np.ndindex(*[2] * 13)])
    for bound in (105, 115, 125):
        limits = [Limit("weight", at_most=bound), Limit("weight", at_least=bound - 1)]
        result = solve(model_of(moves), Total(), limits=limits, deterministic=True)
        best = paths[np.isin(paths[:, 1], [bound - 1, bound]), 0].min()
        assert (result.status, result.objective) == ("optimal", pytest.approx(best))


def test_what_could_be_misread():
    steps = {n: {"on": (n - 1, {"cost": 1, "duration": 2})} for n in (3, 2, 1)}
    assert solve(model_of(steps), Total()).objective == 3
    with pytest.warns(MdpoptWarning, match="order of model.states"):
        assert solve(model_of(steps), Total(until=[0, 0, 1, 0])).objective == 2
    misspelt = model_of({0: {"on": [(1, 1, {"cost": 1, "costs": 1}), (1 - 0.8 - 0.2, 0, 0)]}})
    assert "'costs' is a metric of its own" in str(solve(misspelt, Total()).notices)
    failing = model_of({"up": {"run": ("down", 0)}}, continuous=True, running=lambda *_: 5)
    assert "Nothing accrues" in str(failing.notices)
    with pytest.raises(ModelError, match="no node None"):
        solve(model_of({0: {"stop": (None, 1)}}), Total()).to_networkx()


@every_method
@pytest.mark.parametrize(
    "until", [["goal"], "goal", {"goal"}, lambda s: s == "goal", [False, True]]
)
def test_a_free_cycle_before_the_goal(method, until):
    mdp = model_of({"s": {"stay": ("s", 0), "pay": ("goal", 1)}, "goal": {"on": ("s", 7)}})
    free, bound = (solve(mdp, each, method=method) for each in (Total(), Total(until=until)))
    assert (free.objective, free.action("s"), free.value("goal")) == (0, "stay", 7)
    assert (bound.objective, bound.action("s"), bound.value("goal")) == (1, "pay", 0)
    assert bound.action("goal") == "on"


@every_method
def test_stopping_or_going_on_under_a_limit_is_a_mixture(method):
    mdp = model_of({"s": {"rest": ("s", 0), "go": ("end", {"reward": 4, "fuel": 2})}}, "reward")
    result = solve(mdp, Total(), limits=[Limit("fuel", at_most=0.5)], method=method)
    assert result.objective == pytest.approx(1)
    assert sorted(entry.probability for entry in result.mixture) == pytest.approx([0.25, 0.75])


@every_method
def test_a_limit_holds_a_paying_cycle_in_check(method):
    lap = ("s", {"reward": 3, "fuel": 1})
    mdp, limits = (
        model_of({"s": {"lap": lap, "stop": ("end", 0)}}, "reward"),
        [Limit("fuel", at_most=4)],
    )
    result = solve(mdp, Total(), limits=limits, method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(12))
    assert result.policy["s"] == pytest.approx({"lap": 0.8, "stop": 0.2})


@every_method
@pytest.mark.parametrize(
    ("moves", "until", "words"),
    [
        ({"s": {"go": [(0.5, "end", 1), (0.5, "pit", 1)]}, "pit": {"x": ("pit", 1)}}, None,
         "No policy has a finite total: from state 's'.* 'pit'"),
        ({"s": {"go": [(0.5, "end", 1), (0.5, "pit", 1)]}}, "end", "surely reaches.* 'pit'"),
        ({"a": {"x": ("b", 1), "out": ("end", 0)}, "b": {"x": ("a", -2)}}, None,
         "infinite.* cycle through 'a', 'b'"),
        ({"a": {"x": ("b", 1), "out": ("end", 0)}, "b": {"x": ("a", -1)}}, None,
         "no limit.* cycle through 'a', 'b'"),
        ({"s": {"go": ("end", 1)}}, ["edn"], "until.*'edn'"),
        ({"s": {"go": ("end", 1)}}, [], "until names no state"),
    ],
)  # fmt: skip
def test_a_start_with_no_finite_total_is_explained(method, moves, until, words):
    with pytest.raises(ModelError, match=words):
        solve(model_of(moves), Total(until), method=method)


def pit():
    return model_of({"s": {"risk": ("pit", 0), "safe": ("end", 2)}, "pit": {"x": ("pit", 1)}})


@every_method
def test_other_states_may_be_infinite(method):
    result = solve(pit(), Total(), method=method)
    assert (result.status, result.objective, result.value("pit")) == ("optimal", 2, math.inf)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["values"]["pit"] is None
    assert "values" in plots(result)


def test_evaluation_and_comparison():
    safe, risky = ({"s": action, "pit": "x", "end": "stay"} for action in ("safe", "risk"))
    assert evaluate(pit(), Total(), safe).objective == 2
    with pytest.raises(ModelError, match=r"no finite total.*'pit'"):
        evaluate(pit(), Total(), risky)
    found = compare(Study(pit(), Total(), policies={"safe": safe, "risky": risky}))
    assert list(found.results) == ["safe"] and "pit" in str(found.notices)


def test_the_lp_takes_rows_and_is_exported(tmp_path):
    lp = build_lp(trip(), Total())
    lp.model.purse = pyo.Constraint(expr=lp.metric("money") <= 4)
    result = lp.solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(4))
    assert lp.occupancy("home", "slow").value == pytest.approx(0.75)
    lake = build_lp(MDP.from_gymnasium(gymnasium.make("FrozenLake-v1")), Total(), start=0)
    for program, name, expected in ((lp, "trip.lp", 4), (lake, "lake.mps", 14 / 17)):
        program.write(tmp_path / name)
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(tmp_path / name))
        highs.run()
        assert abs(highs.getObjectiveValue()) == pytest.approx(expected)


def test_a_model_file(cli, tmp_path):
    rows = ["s,stay,s,1,0", "s,pay,end,0.5,1", "s,pay,s,0.5,1", "end,on,end,1,3", "pit,x,pit,1,1"]
    (tmp_path / "t.csv").write_text("\n".join(["state,action,next_state,probability,cost", *rows]))
    objective = '[objective]\ncriterion = "total"\nuntil = ["end"]\nstart = "s"'
    (tmp_path / "t.toml").write_text(f'kind = "mdp"\ntransitions = "t.csv"\n{objective}')
    found = cli("solve", "t.toml", "--json", "--out", "out").json
    assert (found["objective"], found["values"]) == (2, {"s": 2, "end": 0, "pit": None})
    assert "expected total cost: 2" in cli("solve", "t.toml").out
    for stored in ("out/policy.csv", "out/result.json"):
        assert cli("evaluate", "t.toml", "--policy", stored, "--json").json["objective"] == 2


@every_method
def test_totals_in_continuous_time(method):
    moves = {"s": {"slow": [(0.5, "end", 0)], "fast": [(4, "end", 1), (3, "s", 0)]}}
    mdp = model_of(moves, continuous=True, running=lambda state, action: 2)
    assert solve(mdp, Total(), method=method).objective == pytest.approx(1.5)


@pytest.mark.parametrize("name", ["bridge", "group", "pavement"])
def test_maintenance_models_until_a_state(name):
    sizes = {"group": {"facilities": 3}, "pavement": {"sections": 3}}
    model = example(name, **sizes.get(name, {})).model
    with pytest.raises(ModelError, match="No policy has a finite total"):
        solve(model, Total())
    first, second = solve(model, Average()).states[:2]
    by_lp, by_pi = (solve(model, Total([first]), start=second, method=m) for m in ("lp", "pi"))
    assert (by_lp.status, by_lp.method) == ("optimal", "lp")
    assert by_lp.objective == pytest.approx(by_pi.objective) and by_pi.objective > 0
    assert evaluate(model, Total([first]), by_lp, start=second).objective == pytest.approx(
        by_lp.objective
    )


LARGE = ["consensus", "csma", "firewire-deadline", "zeroconf"]


@pytest.mark.parametrize(
    "name",
    ["haddad-monmege-20", "haddad-monmege-100"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in LARGE],
)
def test_public_benchmarks(name):
    about = json.loads(shared_file("data/benchmarks/index.json").read_text())[name]
    arrays = np.load(shared_file(f"data/benchmarks/{name}.npz"))
    states = arrays["pair_state"]
    parts = (arrays["data"], arrays["indices"], arrays["indptr"])
    mdp = MDP.from_pairs(
        states,
        np.arange(len(states)) - np.searchsorted(states, states),
        sparse.csr_array(parts, (len(states), about["states"])),
        **{"reward" if about["sense"] == "max" else "cost": arrays["figure"]},
    )
    result = solve(mdp, Total(), start=int(arrays["start"]))
    assert (result.status, result.objective) == ("optimal", pytest.approx(about["answer"], 1e-8))
