"""Independent truth: enumeration and dense linear algebra, sharing no code with the package."""

import itertools
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.optimize import linprog


def random_arrays(seed, states=4, actions=2):
    """P, cost and a metric. Few successors and whole costs give cycles, classes and ties."""
    rng = np.random.default_rng(seed)
    P = np.zeros((actions, states, states))
    most = rng.choice([1, 2, states])
    for a, s in np.ndindex(actions, states):
        targets = rng.choice(states, rng.integers(1, most + 1), replace=False)
        P[a, s, targets] = rng.dirichlet(np.ones(len(targets)))
    cost = (
        rng.integers(-2, 6, (states, actions)) if seed % 2 else rng.normal(size=(states, actions))
    )
    return P, cost.astype(float), rng.random((states, actions))


def limit_matrix(chain):
    lazy = (np.eye(len(chain)) + chain) / 2
    for _ in range(70):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)
    return lazy


def shares(chain, factor):
    """From each state, the share of periods in each state."""
    if factor == 1:
        return limit_matrix(chain)
    return (1 - factor) * np.linalg.inv(np.eye(len(chain)) - factor * chain)


def all_policies(P):
    actions, states, _ = P.shape
    for choice in itertools.product(range(actions), repeat=states):
        yield np.eye(actions)[list(choice)]


def chain_of(P, policy):
    return np.einsum("sa,ast->st", policy, P)


def averages(P, figure, policy, factor):
    return shares(chain_of(P, policy), factor) @ (policy * figure).sum(axis=1)


def best_averages(P, cost, factor):
    return np.min([averages(P, cost, policy, factor) for policy in all_policies(P)], axis=0)


def best_mixture(costs, rows, bounds):
    """The least cost of a mixture of policies with rows @ weights <= bounds, or None."""
    found = linprog(costs, rows, bounds, np.ones((1, len(costs))), [1])
    return found.fun if found.status == 0 else None


def policy_array(policy, shape):
    array = np.zeros(shape)
    for state, actions in policy.items():
        for action, chance in actions.items():
            array[int(state), int(action)] = chance
    return array


def flat_table(choices, deteriorate):
    """An ordinary transition table: `choices` maps a state to (action, bill, risk, post)."""
    label = lambda counts: ",".join(map(str, counts))  # noqa: E731
    rows = [
        (label(state), label(action), label(found), chance, bill, risk)
        for state, options in choices.items()
        for action, bill, risk, post in options
        for found, chance in deteriorate(post).items()
        if chance > 0
    ]
    columns = ["state", "action", "next_state", "probability", "cost", "risk"]
    return pd.DataFrame(rows, columns=columns)


def within_period_limits(options, risk_limit, budget_cap):
    if risk_limit is not None:
        options = [option for option in options if option[2] <= risk_limit + 1e-12]
    if budget_cap is not None and options:
        cap = max(budget_cap, min(option[1] for option in options))
        options = [option for option in options if option[1] <= cap + 1e-9]
    return options


def group_next(counts, matrix):
    """Follow each facility on its own."""
    chances = {(0,) * len(counts): 1.0}
    for grade in np.repeat(range(len(counts)), counts):
        grown = defaultdict(float)
        for (vector, chance), to in itertools.product(chances.items(), range(len(counts))):
            grown[(*vector[:to], vector[to] + 1, *vector[to + 1 :])] += chance * matrix[grade][to]
        chances = grown
    return chances


def group_actions(n, matrix, repairs, risk_limit=None, budget_cap=None):
    """`repairs` maps a grade to (grade after, cost)."""
    grades, choices = len(matrix), {}
    for state in itertools.product(range(n + 1), repeat=grades):
        if sum(state) != n:
            continue
        ranges = [range(state[g] + 1) if g + 1 in repairs else [0] for g in range(grades - 1)]
        options = []
        for action in itertools.product(*ranges, [state[-1]]):
            post, bill = list(state), 0.0
            for grade, (to, cost) in repairs.items():
                post[grade - 1] -= action[grade - 1]
                post[to - 1] += action[grade - 1]
                bill += cost * action[grade - 1]
            options.append((action, bill, np.dot(post, np.array(matrix)[:, -1]) / n, tuple(post)))
        choices[state] = within_period_limits(options, risk_limit, budget_cap)
    return choices


def random_deterioration(rng, grades):
    matrix = np.triu(rng.random((grades, grades)) + 0.05 + 3 * np.eye(grades))
    return matrix / matrix.sum(axis=1, keepdims=True)


def road_bills(n, longest, ring, costs):
    """For each set of repairs, the least bill over every way to lay disjoint zones."""
    repair, closure, zone = costs
    covers = {frozenset(): 0.0}
    for start, length in itertools.product(range(n), range(1, min(longest, n) + 1)):
        if ring or start + length <= n:
            span = frozenset((start + step) % n for step in range(length))
            for closed, cost in list(covers.items()):
                if not closed & span:
                    total = cost + zone + closure * length
                    covers[closed | span] = min(total, covers.get(closed | span, np.inf))
    return {
        marks: repair * sum(marks)
        + min(c for closed, c in covers.items() if all(i in closed for i in range(n) if marks[i]))
        for marks in itertools.product((0, 1), repeat=n)
    }


def road_next(post, matrix):
    return {
        found: np.prod([matrix[a - 1][b - 1] for a, b in zip(post, found, strict=True)])
        for found in itertools.product(range(1, len(matrix) + 1), repeat=len(post))
    }


def road_actions(n, matrix, bills, risk_limit, budget_cap):
    worst, choices = len(matrix), {}
    for state in itertools.product(range(1, worst + 1), repeat=n):
        options = []
        for marks in itertools.product(
            *([0] if g == 1 else [1] if g == worst else [0, 1] for g in state)
        ):
            post = tuple(1 if mark else g for g, mark in zip(state, marks, strict=True))
            options.append((marks, bills[marks], np.mean([matrix[g - 1][-1] for g in post]), post))
        choices[state] = within_period_limits(options, risk_limit, budget_cap)
    return choices
