"""Seeded models with rare transitions, large penalties and factors near one, and their checks."""

import itertools
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import oracle
from scipy import sparse

from mdpopt import MDP, Average, Discounted, FiniteHorizon, Limit, solve

FACTORS = [1, 1, 1, 0.9, 0.9999, 1 - 1e-8, 1 - 1e-12]


def awkward_arrays(rng, states, actions):
    P, rare = np.zeros((actions, states, states)), rng.choice([0, 0.3, 0.7])
    for a, s in np.ndindex(actions, states):
        targets = rng.choice(states, rng.integers(1, min(states, 3) + 1), replace=False)
        if rng.random() < 0.4:
            targets[0] = s
        chances = rng.dirichlet(np.ones(len(targets)))
        seldom = (rng.random(len(targets)) < rare) & (np.arange(len(targets)) > 0)
        chances[seldom] *= 10.0 ** -rng.integers(5, 16, seldom.sum())
        np.add.at(P[a, s], targets, chances / chances.sum())
    for state in np.flatnonzero(rng.random(states) < 0.15):
        P[:, state] = np.eye(states)[state]
    cost = [
        rng.random((states, actions)),
        rng.integers(0, 4, (states, actions)).astype(float),
        rng.normal(size=(states, actions)),
    ][rng.integers(3)]
    penalised = rng.random((states, rng.choice([1, actions]))) < rng.choice([0, 0.2, 0.4])
    return P, np.where(penalised, 10.0 ** rng.integers(6, 16, (states, 1)), cost)


@dataclass(frozen=True)
class Case:
    """The objective is `sign` times a cost that is minimised."""

    P: np.ndarray
    cost: np.ndarray
    uses: np.ndarray
    factor: float
    start: np.ndarray
    sign: int = 1
    horizon: int | None = None
    levels: tuple = ()
    """For each limit, how far its bound is from the least attainable to the free optimum's."""
    weight: float = 0.0

    @classmethod
    def of(cls, seed, limits=0, horizon=None, weight=0.0):
        rng = np.random.default_rng(seed)
        states = 3 if horizon else int(rng.integers(3, 6 - (limits > 1)))
        P, cost = awkward_arrays(rng, states, 2 if states > 3 or horizon else 3)
        uses = rng.random((limits, *cost.shape)) * (rng.random((limits, *cost.shape)) < 0.7)
        start = np.eye(states)[0] if rng.random() < 0.7 else rng.integers(1, 4, states)
        factor = 1 if weight else FACTORS[rng.integers(len(FACTORS))]
        sign, levels = int(rng.choice([1, -1])), tuple(rng.uniform(-0.05, 1.1, limits))
        return cls(P, cost, uses, factor, start, sign, horizon, levels, weight)

    @property
    def criterion(self):
        if self.horizon:
            return FiniteHorizon(self.horizon, factor=self.factor)
        return Average() if self.factor == 1 else Discounted(factor=self.factor)

    def _measures(self, rules):
        return oracle.measures(
            oracle.stochastic(self.P), rules, Fraction(self.factor), self.horizon
        )

    def _figures(self, total, average):
        """The objective to minimise, and each limit's average."""
        start, cost = oracle.stochastic(self.start), oracle.exact(self.cost)
        total, average = (np.tensordot(start, each, 1) for each in (total, average))
        mean, weight = (total * cost).sum(), Fraction(self.weight)
        objective = (1 - weight) * mean + weight * (total * (cost - mean) ** 2).sum()
        return [objective, *((average * oracle.exact(use)).sum() for use in self.uses)]

    @cached_property
    def _all(self):
        plans = itertools.product(oracle.pure_policies(self.P), repeat=self.horizon or 1)
        return list(map(self._measures, plans))

    @cached_property
    def _points(self):
        return np.array([self._figures(*each) for each in self._all])

    @cached_property
    def bounds(self):
        least, free = self._points.min(axis=0)[1:], min(map(tuple, self._points))[1:]
        ends = zip(least, free, self.levels, strict=True)
        return [float(low + Fraction(level) * (high - low)) for low, high, level in ends]

    @cached_property
    def optimum(self):
        """None if the limits cannot be met."""
        return oracle.best_mixture(self._points, [Fraction(bound) for bound in self.bounds])

    def model(self, copies=1, seed=0):
        """Each state may be split into alike copies, which moves spread over evenly."""
        rng, size = np.random.default_rng(seed), len(self.cost) * copies
        order, blocks = rng.permutation(size) if copies > 1 else np.arange(size), []
        for chain in self.P:
            width = 1 if copies == 1 else int(rng.choice([1, 2, 4]))
            targets = rng.integers(copies, size=copies * width)
            ends = np.repeat(np.arange(copies), width), targets
            spread = sparse.csr_array((np.full(copies * width, 1 / width), ends), (copies,) * 2)
            blocks.append(sparse.csr_array(sparse.kron(chain, spread))[order][:, order])
        kinds = order // copies
        objective = {"cost" if self.sign > 0 else "reward": self.sign * self.cost[kinds]}
        metrics = {f"use{i}": use[kinds] for i, use in enumerate(self.uses)}
        return MDP.from_arrays(blocks, metrics=metrics, **objective), kinds

    def solve(self, copies=1, seed=0, **settings):
        mdp, kinds = self.model(copies, seed)
        limits = [Limit(f"use{i}", at_most=bound) for i, bound in enumerate(self.bounds)]
        asked = {"limits": limits, "start": self.start[kinds], "variance_weight": self.weight}
        return solve(mdp, self.criterion, **asked, **settings), kinds

    def check_bounds(self, result):
        if self.optimum is None and any("within rounding" in text for text in result.notices):
            return
        ends = sorted(
            self.sign * end for end in (result.certificate.lower, result.certificate.upper)
        )
        assert self.optimum is not None
        assert ends[0] <= self.optimum <= ends[1], (ends, float(self.optimum))

    def check_copies(self, result, kinds):
        """A policy on copies is not one of the original's, but if optimal it has its values."""
        self.check_bounds(result)
        if result.status == "optimal" and not (self.levels or self.weight):
            cost = oracle.exact(self.cost)
            best = np.min([(total * cost).sum(axis=(1, 2)) for total, _ in self._all], axis=0)
            size = np.max([
                (total * abs(cost)).sum(axis=(1, 2)) * ((total * cost).sum(axis=(1, 2)) == best)
                for total, _ in self._all
            ], axis=0)  # fmt: skip
            worth = result.values if result.gains is None else result.gains
            errors = np.abs(self.sign * worth - best.astype(float)[kinds])
            assert (errors <= 1e-6 * size.astype(float)[kinds]).all()

    def check(self, result):
        """The bounds hold, and every figure is the returned policy's own."""
        self.check_bounds(result)
        entries = [(entry.probability, [entry.policy]) for entry in result.mixture or ()]
        entries = entries or [(1, result.policy_by_period or [result.policy])]
        parts = [(Fraction(p), list(map(self._rule, policies))) for p, policies in entries]
        total, average = sum(p * np.array(self._measures(rules)) for p, rules in parts)
        cost, start = oracle.exact(self.cost), oracle.stochastic(self.start)
        objective, *averages = self._figures(total, average)
        worth, sizes = ((total * each).sum(axis=(1, 2)) for each in (cost, abs(cost)))
        size = abs(objective) + (1 - self.weight) * (start @ sizes)
        floor = Fraction(self.weight * 1e-24) * (start @ worth) ** 2
        assert_near(self.sign * result.objective, objective, size + 10**6 * floor)
        if result.status == "optimal" and self.optimum is not None:
            assert_near(objective, self.optimum, 2 * abs(objective) + size / 10**6 + 10**6 * floor)
        for limit, value, bound in zip(result.limits, averages, self.bounds, strict=True):
            assert_near(limit.value, value, value)
            assert value <= bound + 1e-7 * abs(bound)
        if not self.horizon:
            P = oracle.stochastic(self.P)
            long_run = sum(p * oracle.measures(P, rules, 1)[0] for p, rules in parts)
            mean, scale = (start @ (long_run * each).sum(axis=(1, 2)) for each in (cost, abs(cost)))
            assert_near(self.sign * result.mean, mean, scale)
        if self.weight:
            return
        found = result.values if result.gains is None else result.gains
        for state, value in enumerate(found.tolist()):
            assert_near(self.sign * value, worth[state], sizes[state])
        if result.gains is not None and len(parts) == 1:
            rule = parts[0][1][0]
            relative = oracle.bias(oracle.chain_of(P, rule), (rule * cost).sum(axis=1))
            slack = np.ptp(relative) + Fraction(1e-9) * abs(rule * cost).max()
            for value, expected in zip(result.values.tolist(), relative, strict=True):
                assert_near(self.sign * value, expected, slack)

    def _rule(self, policy):
        array = np.zeros(self.cost.shape)
        for state, actions in policy.items():
            for action, chance in actions.items():
                array[int(state), int(action)] = chance
        return oracle.stochastic(array)


def assert_near(found, expected, size):
    assert abs(Fraction(found) - expected) <= size / 10**6, (float(found), float(expected))
