"""Against the environments themselves: a policy, stepped through one, earns what is claimed."""

import numpy as np
import pytest

from mdpopt import MDP, Discounted, FiniteHorizon, MdpoptWarning, ModelError, Total, solve

gym = pytest.importorskip("gymnasium")
wrappers = gym.wrappers
NINETY = Discounted(factor=0.9)


def earned(env, result, factor, episodes):
    totals = np.zeros(episodes)
    for episode in range(episodes):
        (state, _), period, over = env.reset(seed=episode), 1, False
        while not over:
            state, reward, *ends, _ = env.step(result.action(state, period))
            totals[episode] += factor ** (period - 1) * reward
            period, over = period + 1, any(ends)
    return totals


def test_reward_wrappers_apply_from_the_inside_out():
    tenth = wrappers.TransformReward(gym.make("CliffWalking-v1"), lambda reward: 0.1 * reward)
    result = solve(MDP.from_gymnasium(tenth), NINETY, start=36)
    assert result.objective == pytest.approx(-0.745813, abs=1e-6)
    env = wrappers.RecordEpisodeStatistics(wrappers.ClipReward(tenth, -0.05, 0))
    result = solve(MDP.from_gymnasium(env), NINETY, start=36)
    assert earned(env, result, 0.9, 1) == pytest.approx([result.objective])


def test_the_time_limit_is_named_and_a_finite_horizon_keeps_it():
    env = gym.make("FrozenLake-v1")
    lake = MDP.from_gymnasium(env)
    assert "FiniteHorizon(100)" in solve(lake, Total(), start=0).notices[0]
    result = solve(lake, FiniteHorizon(100), start=0)
    assert (result.objective, len(result.notices)) == (pytest.approx(0.744190, abs=1e-6), 1)
    assert earned(env, result, 1, 300).mean() == pytest.approx(0.744190, abs=0.08)


def test_a_taxi_in_the_rain_earns_its_value_and_a_fickle_passenger_is_named():
    name = next(key for key in gym.registry if key.startswith("Taxi"))
    env = gym.make(name, is_rainy=True)
    mdp = MDP.from_gymnasium(env)
    assert "initial_state_distrib" in solve(mdp, NINETY).notices[-1]
    result = solve(mdp, NINETY, start=env.unwrapped.initial_state_distrib)
    totals = earned(env, result, 0.9, 300)
    assert totals.mean() == pytest.approx(result.objective, abs=4 * totals.std() / 300**0.5)
    with pytest.warns(MdpoptWarning, match="fickle passenger"):
        solve(MDP.from_gymnasium(gym.make(name, fickle_passenger=True)), NINETY)


class Shaped(gym.RewardWrapper):
    def reward(self, reward):
        return reward + self.unwrapped.s


class Doubled(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (Shaped, "Shaped"),
        (Doubled, "Doubled"),
        (wrappers.NormalizeReward, "NormalizeReward"),
        (wrappers.FlattenObservation, "FlattenObservation"),
        (lambda env: wrappers.StickyAction(env, 0.5), "StickyAction"),
        (lambda env: wrappers.TransformAction(env, lambda a: 3 - a, None), "TransformAction"),
    ],
)
def test_other_wrappers_are_refused_by_name(wrap, name):
    env = wrap(gym.make("FrozenLake-v1"))
    env.reset(seed=0)
    with pytest.raises(ModelError, match=f"wrapper {name}"):
        MDP.from_gymnasium(env)
    assert env.unwrapped.s == 0


def test_numpy_integers_are_their_python_twins():
    here, there = (np.int64(0), np.int64(0)), (0, 1)
    P = {here: {0: [(1, (0, np.int64(1)), 2, False)]}, there: {0: [(1, (0, 0), 4, False)]}}
    mdp = MDP.from_gymnasium(P)
    assert [type(number) for state in mdp.states for number in state] == [int] * 4
    assert (solve(mdp).objective, mdp.actions(str(here))) == (3, [0])


def test_a_reward_wrapper_that_reads_the_environment_is_refused():
    class ByAction(gym.RewardWrapper):
        def reward(self, reward):
            return reward - (self.unwrapped.lastaction == 2)

    (env := gym.make("FrozenLake-v1")).reset(seed=0)
    with pytest.raises(ModelError, match="ByAction is refused"):
        MDP.from_gymnasium(ByAction(env))


def test_the_shortest_time_limit_is_named():
    (told,) = MDP.from_gymnasium(wrappers.TimeLimit(gym.make("FrozenLake-v1"), 3)).notices
    assert "FiniteHorizon(3)" in told
