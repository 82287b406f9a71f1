"""An optimal total that goes round a cycle and then rests in it needs a policy with memory."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import METHODS, seeds

from mdpopt import MDP, Average, Limit, ModelError, Study, Total, evaluate, simulate, solve

FUEL = [Limit("fuel", at_most=4)]
TABLE = "state,action,next_state,probability,reward,fuel\ns,lap,s,1,3,1\ns,stop,s,1,0,0\n"


def laps():
    figures = {"reward": [[3, 0]], "metrics": {"fuel": [[1, 0]]}}
    return MDP.from_arrays(
        [[[1]], [[1]]], state_labels=["s"], action_labels=["lap", "stop"], **figures
    )


@pytest.mark.parametrize("method", METHODS)
def test_laps_until_the_fuel_is_used(method):
    result = solve(laps(), Total(), limits=FUEL, method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(12))
    assert result.policy["s"] == pytest.approx({"lap": 0.8, "stop (and rest)": 0.2})
    assert any("takes memory" in each for each in result.notices)
    for policy in (result, dict(result.policy)):
        assert evaluate(laps(), Total(), policy, limits=FUEL).objective == pytest.approx(12)
    with pytest.raises(ModelError, match="only for a total"):
        evaluate(laps(), Average(), result)


def test_a_simulated_run_stays_at_rest():
    paths = simulate(Study(laps(), Total(), limits=FUEL), periods=80, runs=4000, seed=1)
    rewards = paths.pivot(index="run", columns="period", values="reward").to_numpy()
    assert (np.diff(rewards) <= 0).all()
    assert rewards.sum(axis=1).mean() == pytest.approx(12, abs=0.7)


@pytest.mark.parametrize("stored", ["policy.csv", "result.json"])
def test_the_policy_is_stored_and_read_back(cli, tmp_path, stored):
    (tmp_path / "laps.csv").write_text(TABLE)
    (tmp_path / "laps.toml").write_text(
        'format = 1\nkind = "mdp"\ntransitions = "laps.csv"\n[objective]\ncriterion = "total"\n'
        '[[limits]]\nmetric = "fuel"\nat_most = 4\n'
    )
    assert cli("solve", "laps.toml", "--out", "out").code == 0
    again = cli("evaluate", "laps.toml", "--policy", f"out/{stored}", "--json")
    assert again.json["objective"] == pytest.approx(12)


@seeds(10, 50)
@pytest.mark.parametrize("method", ["lp", "decomposition"])
def test_against_the_textbook_lp(block, method):
    """Two actions can reach every state. The third is free, and leads to one."""
    for seed in block:
        rng, states = np.random.default_rng(seed), 4
        P = rng.dirichlet(np.ones(states), (3, states))
        P[-1] = np.eye(states)[rng.integers(states, size=states)]
        reward, fuel = rng.random((2, states, 3)) * [1, 1, 0]
        mdp = MDP.from_arrays(P, reward=reward, metrics={"fuel": fuel})
        result = solve(mdp, Total(), limits=FUEL, start=0, method=method)

        # Free moves alone cost nothing for ever, so the sum may stop in any state.
        net = (np.eye(states)[:, None] - P.transpose(1, 0, 2)).reshape(-1, states).T
        stops = np.eye(states)
        best = -linprog(
            np.append(-reward, np.zeros(states)),
            [np.append(fuel, np.zeros(states))],
            [4],
            np.hstack([net, stops]),
            stops[0],
        ).fun
        assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-6))
        own = evaluate(mdp, Total(), result, limits=FUEL, start=0)
        assert (own.objective, own.violations) == (pytest.approx(best, rel=1e-6), ())
