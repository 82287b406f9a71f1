"""Seeded coupled models: machines that share crews and money, and bandits on which indices fail."""

import numpy as np

from mdpopt import MDP, Coupled, Part, Resource


def machine():
    """It runs or is renewed, which takes a crew."""
    run = np.array([[0.7, 0.25, 0.05], [0, 0.7, 0.3], [0, 0, 1]])
    cost, crew = [[0, 4], [0, 4], [10, 10]], [[0, 1]] * 3
    return MDP.from_arrays([run, run[[0, 0, 0]]], cost=cost, metrics={"crew": crew})


def wear_matrix(rng, states=5):
    """It worsens by one state or by two."""
    run, rates = np.eye(states), rng.uniform(0.05, 0.3, states - 1)
    for state, rate in enumerate(rates):
        run[state, state] -= rate
        run[state, state + 1] += 0.8 * rate
        run[state, min(state + 2, states - 1)] += 0.2 * rate
    return run


def unlike_machine(rng, actions=3, states=5):
    """It runs, is renewed, or with a third action is patched up by one state."""
    run, worn = wear_matrix(rng, states), np.arange(states)
    running = rng.uniform(5, 20) * (worn / (states - 1)) ** 2
    renewal, patch = rng.uniform(8, 16), rng.uniform(2, 5)
    moves = [run, run[0 * worn], run[np.maximum(worn - 1, 0)]][:actions]
    money = np.tile([0, renewal, patch][:actions], (states, 1))
    metrics = {
        "crew": 1.0 * (money > 0),
        "money": money,
        "down": np.outer(worn == states - 1, np.ones(actions)),
    }
    return MDP.from_arrays(moves, cost=running[:, None] + money, metrics=metrics)


def unlike_parts(count, actions=3, seed=0):
    rng = np.random.default_rng(seed)
    return [Part(unlike_machine(rng, actions), start=int(rng.integers(3))) for _ in range(count)]


def workshop(count, crews=0.1, money=0.6):
    """Crews and money are both scarce. Each is given per machine."""
    bounds = {"crew": max(round(crews * count), 1), "money": money * count}
    return Coupled(unlike_parts(count), [Resource(k, at_most=x) for k, x in bounds.items()])


def three_states():
    """From Gast, Gaujal and Yan, "Exponential convergence rate for the asymptotic optimality of
    Whittle index policy"."""
    resting = [
        [0.02232142, 0.10229283, 0.87538575],
        [0.03426605, 0.17175704, 0.79397691],
        [0.52324756, 0.45523298, 0.02151947],
    ]
    acting = [
        [0.14874601, 0.30435809, 0.54689589],
        [0.56845754, 0.41117331, 0.02036915],
        [0.2526557, 0.27310439, 0.4742399],
    ]
    reward = [[0, 0.37401552], [0, 0.11740814], [0, 0.07866135]]
    return MDP.from_arrays([resting, acting], reward=reward, metrics={"active": [[0, 1]] * 3})


def ring():
    """From Hong, Xie, Chen and Wang, "Restless bandits with average reward: breaking the uniform
    global attractor assumption"."""
    back = [1, 1, 0.48, 0.47, 0.46, 0.45, 0.44, 0.43]

    def outcomes(state, acts):
        if acts == (state < 4):
            yield 0.1, (state + 1) % 8, {"reward": state == 7, "active": acts}
            yield 0.9, state, {"reward": 0, "active": acts}
        else:
            yield back[state], max(state - 1, 0), {"reward": 0, "active": acts}
            yield 1 - back[state], state, {"reward": 0, "active": acts}

    return MDP.from_function(range(8), lambda _: [0, 1], outcomes, objective="reward")


def bandit(arm, arms, share, start=None):
    active = round(share * arms)
    return Coupled([Part(arm, arms, start)], [Resource("active", at_most=active, at_least=active)])
