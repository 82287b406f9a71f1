"""Coupled parts as they are worded: every joint state and action is listed, in plain Python."""

import itertools
import math
from functools import cache

import numpy as np
from scipy.optimize import linprog

from mdpopt import MDP, Coupled, Part, Resource


class Arm:
    """`moves[a, s]` is a row of chances, and each figure is by state and action."""

    def __init__(self, moves, **figures):
        self.moves, self.figures = np.array(moves), {k: np.array(x) for k, x in figures.items()}
        objective, *others = figures
        metrics = {name: figures[name] for name in others}
        self.mdp = MDP.from_arrays(moves, **{objective: figures[objective]}, metrics=metrics)
        self.n_actions, self.n_states = self.moves.shape[:2]


def random_arm(rng, states=3, actions=2, sense="cost", forced=0.0, sparse=0.3):
    """Action 0 uses nothing, except in a share `forced` of the states."""
    moves = rng.random((actions, states, states)) * (rng.random((actions, states, states)) > sparse)
    moves[..., 0] += moves.sum(axis=2) == 0
    if rng.random() < 0.5:  # a renewal, whose rows are equal
        moves[-1] = moves[0, 0]
    acts = (np.arange(actions) > 0) | (rng.random((states, 1)) < forced)
    figures = {
        sense: rng.integers(-2, 9, (states, actions)).astype(float),
        "crew": acts * 1.0,
        "money": acts * rng.choice([0.5, 1.25, 2.0], (states, actions)),
        "down": np.outer(np.arange(states) == states - 1, np.ones(actions)),
    }
    return Arm(moves / moves.sum(axis=2, keepdims=True), **figures)


class Joint:
    def __init__(self, arms, start, resources=()):
        self.arms, self.start, self.resources = arms, tuple(start), resources
        self.sense = next(iter(arms[0].figures))
        self.sign = 1 if self.sense == "cost" else -1
        self.states = list(itertools.product(*(range(arm.n_states) for arm in arms)))
        self.actions = list(itertools.product(*(range(arm.n_actions) for arm in arms)))
        self.row = cache(self.row)

    @property
    def model(self):
        parts = [Part(arm.mdp, start=x) for arm, x in zip(self.arms, self.start, strict=True)]
        return Coupled(parts, self.resources)

    def own_sum(self, metric, state, action):
        return sum(
            x.figures[metric][s, a] for x, s, a in zip(self.arms, state, action, strict=True)
        )

    def total(self, metric, state, action):
        costly = [x for x in self.resources if x.cost and metric == self.sense]
        shared = sum(x.cost(self.own_sum(x.metric, state, action)) for x in costly)
        return self.own_sum(metric, state, action) + self.sign * shared

    def fits(self, state, action, period=0):
        for each in (x for x in self.resources if not x.expected):
            low, high = (np.ravel(x)[period % np.size(x)] for x in (each.at_least, each.at_most))
            use = self.own_sum(each.metric, state, action)
            if (low is not None and use < low - 1e-9) or (high is not None and use > high + 1e-9):
                return False
        return True

    def row(self, state, action):
        rows = [x.moves[a, s] for x, s, a in zip(self.arms, state, action, strict=True)]
        return np.array([math.prod(each) for each in itertools.product(*rows)])

    def induction(self, periods, factor=1.0, terminal=None, choose=None):
        """Each state's value, which is infinite where the resources cannot be kept."""
        values = np.array([self.sign * terminal(x) if terminal else 0.0 for x in self.states])
        for period in reversed(range(periods)):

            def ahead(state, action, later=values):
                row = self.row(state, action)
                return self.sign * self.total(self.sense, state, action) + factor * (
                    row[row > 0] @ later[row > 0]
                )

            values = np.array([
                ahead(x, tuple(choose(x, period + 1))) if choose else min(
                    (ahead(x, a) for a in self.actions if self.fits(x, a, period)), default=np.inf
                )
                for x in self.states
            ])  # fmt: skip
        return dict(zip(self.states, self.sign * values, strict=True))

    def followed(self, choose, factor):
        """The objective of a stationary policy. A factor of 1 gives the average."""
        actions = [tuple(choose(state)) for state in self.states]
        moves = np.array(list(map(self.row, self.states, actions)))
        costs = [self.total(self.sense, *each) for each in zip(self.states, actions, strict=True)]
        if factor == 1:
            moves = (moves + np.eye(len(moves))) / 2
            for _ in range(40):
                moves = moves @ moves
                moves /= moves.sum(axis=1, keepdims=True)
            return (moves @ costs)[self.states.index(self.start)]
        values = np.linalg.solve(np.eye(len(moves)) - factor * moves, costs)
        return values[self.states.index(self.start)]

    def optimum(self, criterion, limits=()):
        """By the occupation LP, or None if that is infeasible."""
        periods, factor, size = criterion.periods, criterion.factor, len(self.states)
        pairs = [
            (t, s, a)
            for t in range(periods) for s in self.states for a in self.actions if self.fits(s, a, t)
        ]  # fmt: skip
        out, into = np.zeros((2, (periods + 1) * size, len(pairs)))
        for column, (t, state, action) in enumerate(pairs):
            out[t * size + self.states.index(state), column] = 1
            into[(t + 1) * size : (t + 2) * size, column] = self.row(state, action)
        start = np.eye(periods * size)[self.states.index(self.start)]
        times = np.array([t for t, _, _ in pairs])
        if criterion.name == "finite":
            flow, weights, mean = (out - into)[:-size], factor**times, 1 / periods
        elif criterion.name == "discounted":
            flow, weights, mean = out[:size] - factor * into[size:], 1.0, 1 - factor
        else:
            net, weights, mean = out[:size] - into[size:], 1.0, 1.0
            flow, start = np.block([[net, 0 * net], [out[:size], net]]), np.append(0 * start, start)

        def column(metric, threshold=None):
            sums = np.array([self.total(metric, state, action) for _, state, action in pairs])
            return sums if threshold is None else 1.0 * (sums > threshold)

        rows = [
            (column(x.metric, x.threshold) * (weights if x.total else mean), x.at_least, x.at_most)
            for x in limits
        ]
        for each in (x for x in self.resources if x.expected):
            for t in range(periods):
                ends = (np.ravel(x)[t % np.size(x)] for x in (each.at_least, each.at_most))
                rows.append((column(each.metric) * (times == t), *ends))
        sides = [
            (s * x, s * b)
            for x, *ends in rows
            for s, b in zip((-1, 1), ends, strict=True)
            if b is not None
        ]

        def padded(row):
            return np.pad(row, (0, flow.shape[1] - len(row)))

        if not pairs:
            return None
        found = linprog(
            padded(self.sign * weights * column(self.sense)), [padded(x) for x, _ in sides] or None,
            [bound for _, bound in sides] or None, flow, start,
        )  # fmt: skip
        return self.sign * found.fun if found.status == 0 else None


def random_joint(seed, periods=None, hard_to_keep=True):
    """Two to four parts, some of them alike, with resources of every form."""
    rng, sense = np.random.default_rng(seed), ["cost", "reward"][seed % 2]
    forced = rng.choice([0, 0.25]) * hard_to_keep
    kinds = [random_arm(rng, *rng.integers(2, 4, 2), sense, forced) for _ in range(2)]
    arms = [kinds[each] for each in rng.integers(2, size=rng.integers(2, 4))]
    by_period = rng.integers(1, 3, periods).tolist() if periods and rng.random() < 0.5 else 1
    resources = [
        [Resource("crew", at_most=by_period)],
        [Resource("crew", at_most=by_period, at_least=1)],
        [Resource("crew", at_most=2), Resource("money", at_most=2.5)],
        [Resource("crew", cost=lambda total: 3 * (total > 0)), Resource("money", at_most=3)],
        [Resource("down", cost=lambda total: 7 * (total > 1)), Resource("crew", at_most=by_period)],
        [Resource("money", at_most=4, cost=lambda total: total**2)],
    ][rng.integers(6)]
    return Joint(arms, [int(rng.integers(arm.n_states)) for arm in arms], resources)
