"""Brute force over all policies that may depend on the whole history, and may randomise.

A model is `{state: {action: [(probability, next_state, {metric: value})]}}`.
"""

import itertools
from collections import defaultdict

import numpy as np
from scipy.optimize import linprog

from mdpopt import MDP


def random_model(rng, states=3, actions=2, values=(0, 1, 2, 5, 9), objective="cost", dag=False):
    def outcomes(state):
        targets = range(state + 1, states + 1) if dag else range(states)
        chances = rng.dirichlet(np.ones(2))
        return [
            (p, int(rng.choice(targets)), {k: float(rng.choice(values)) for k in (objective, "x")})
            for p in chances
        ]

    model = {s: {a: outcomes(s) for a in range(actions)} for s in range(states)}
    return model | ({states: {0: [(1.0, states, {objective: 0, "x": 0})]}} if dag else {})


def as_mdp(model, objective="cost"):
    return MDP.from_function(
        list(model), lambda s: list(model[s]), lambda s, a: model[s][a], objective=objective
    )


class Tree:
    """A variable for each history and action: the chance that both occur."""

    def __init__(self, models, horizon, start=0):
        models = models if isinstance(models, list) else [models] * horizon
        self.flows, self.leaves, self.size = [], [], 0
        self._grow(models, start, None, 1.0, [])

    def _grow(self, models, state, parent, chance, steps):
        if len(steps) == len(models):
            self.leaves.append((parent, chance, steps, state))
            return
        own = models[len(steps)][state]
        first, self.size = self.size, self.size + len(own)
        self.flows.append((range(first, self.size), parent, chance))
        for index, outcomes in enumerate(own.values(), first):
            for p, target, figures in outcomes:
                self._grow(models, target, index, p, [*steps, figures])

    def mean(self, of_path):
        row = np.zeros(self.size)
        for index, chance, steps, last in self.leaves:
            row[index] += chance * of_path(steps, last)
        return row

    def totals(self, metric):
        return sorted({total(steps, metric) for _, _, steps, _ in self.leaves})

    def least(self, cost, rows=()):
        """`rows` are pairs of coefficients and an upper bound. None if they cannot be met."""
        flows, supply = np.zeros((len(self.flows), self.size)), np.zeros(len(self.flows))
        for row, (own, parent, chance) in enumerate(self.flows):
            flows[row, own] = 1
            if parent is None:
                supply[row] = 1
            else:
                flows[row, parent] = -chance
        upper = {"A_ub": [x for x, _ in rows], "b_ub": [x for _, x in rows]} if rows else {}
        found = linprog(cost, A_eq=flows, b_eq=supply, **upper)
        return found.fun if found.status == 0 else None

    def options(self, limit, is_path=True):
        """The rows of which a policy must meet one."""
        metric, side = limit.metric, 1 if limit.at_least is None else -1
        bound = side * limit.bound
        if limit.threshold is not None:
            over = self.mean(lambda steps, _: total(steps, metric) > limit.threshold + 1e-9)
            return [(side * over, bound)]

        def outcomes(steps):
            return [side * total(steps, metric)] if is_path else [side * x[metric] for x in steps]

        def row(z):
            return self.mean(
                lambda x, _: np.mean([z + max(v - z, 0) / limit.tail for v in outcomes(x)])
            )

        levels = {round(v, 9) for _, _, steps, _ in self.leaves for v in outcomes(steps)}
        return [(row(z), bound) for z in levels]

    def best(self, cost, *options):
        found = (self.least(cost, rows) for rows in itertools.product(*options))
        return min((x for x in found if x is not None), default=None)


def total(steps, metric):
    return sum(each[metric] for each in steps)


def followed(model, result, horizon, metric, start=0, step=None):
    """The distribution of the total, by asking the result along every path."""
    found = defaultdict(float)

    def go(state, period, true, kept, chance):
        if period > horizon:
            found[round(true, 6)] += chance
            return
        for action, share in result.action_probabilities(state, period, so_far=kept).items():
            for p, target, figures in model[state][action]:
                x = figures[metric]
                rounded = (
                    np.ceil(x / step - 1e-12) * step if step else x
                )  # a negative step rounds down
                go(target, period + 1, true + x, kept + rounded, chance * share * p)

    go(start, 1, 0.0, 0.0, 1.0)
    return dict(sorted(found.items()))


def tail_mean(chances, tail, side=1):
    """Of the worst `tail` of `{value: chance}`, by filling it from the worst value on."""
    left, found = tail, 0.0
    for value in sorted(chances, reverse=side > 0):
        found, left = found + value * min(left, chances[value]), max(left - chances[value], 0)
    return found / tail
