"""Seeded totals with free cycles, dead ends and cycles that pay, and their checks."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
import oracle
from awkward import Case, assert_near, awkward_arrays
from scipy.optimize import linprog

from mdpopt import Limit, Total, solve


def plain_arrays(rng, states, actions):
    P = np.zeros((actions, states, states))
    for a, s in np.ndindex(actions, states):
        np.add.at(P[a, s], rng.integers(states, size=rng.choice([1, 1, 2, 4])), 1)
    least = rng.choice([0, 0, -1, -2])
    return P / P.sum(axis=2, keepdims=True), rng.integers(least, 5, (states, actions)) * 1.0


def from_start(start, values):
    return sum(weight * value for weight, value in zip(start, values, strict=True) if weight)


@dataclass(frozen=True)
class Episode(Case):
    until: list | None = None

    @classmethod
    def of(cls, seed, limits=0, awkward=True, signed=True):
        rng = np.random.default_rng(seed)
        states = int(rng.integers(3, 6))
        P, cost = (awkward_arrays if awkward else plain_arrays)(rng, states, 2 + (states == 3))
        cost = (cost if signed else abs(cost)) * (rng.random(cost.shape) < rng.choice([0.4, 0.9]))
        uses = rng.integers(0, 4, (limits, *cost.shape)) * (rng.random(cost.shape) < 0.7) * 1.0
        if rng.random() < 0.8:
            P[:, -1], cost[-1], uses[:, -1] = np.eye(states)[-1], 0, 0
        start = np.eye(states)[0] if rng.random() < 0.7 else rng.integers(1, 4, states)
        sign, levels = int(rng.choice([1, -1])), tuple(rng.uniform(-0.05, 1.1, limits))
        until = [states - 1] if rng.random() < 0.4 else None
        return cls(P, cost, uses, 1, start, sign, None, levels, until=until)

    def _totals(self, rule, *more):
        figures = oracle.exact([self.cost, *self.uses, *more])
        return oracle.totals(oracle.stochastic(self.P), rule, figures, self.until)

    @cached_property
    def _all(self):
        """Each policy's totals by state. The last figure is finite where the policy ends."""
        watched = abs(self.cost) + self.uses.sum(axis=0)
        return [self._totals(rule, watched) for rule in oracle.pure_policies(self.P)]

    @cached_property
    def _from_start(self):
        start = oracle.stochastic(self.start)
        return [[from_start(start, values) for values in each] for each in self._all]

    @cached_property
    def _points(self):
        return np.array([each[:-1] for each in self._from_start if each[-1] < math.inf])

    @cached_property
    def bounds(self):
        return super().bounds if len(self._points) else [1.0] * len(self.levels)

    @property
    def may_be_refused(self):
        """No policy ends, or one that does not end may be the best."""
        return not len(self._points) or any(not each[0] > -math.inf for each in self._from_start)

    def by_linprog(self):
        """With `until`, on a well-scaled model: the textbook LP over the pairs that can be used."""
        ends = np.any([each[-1] < math.inf for each in self._all], axis=0)
        live = ~np.isin(np.arange(len(ends)), self.until)
        usable = (self.P[:, :, ~ends].sum(axis=2).T == 0) & (ends & live)[:, None]
        seen = self.start > 0
        for _ in seen:
            seen = seen | (self.P.transpose(1, 0, 2)[usable & seen[:, None]].sum(axis=0) > 0)
        states, actions = np.nonzero(usable & seen[:, None])
        net = (np.eye(len(ends))[states] - self.P[actions, states]).T[live]
        supply = (self.start / self.start.sum())[live]
        uses = self.uses[:, states, actions]
        return linprog(self.cost[states, actions], uses, self.bounds, net, supply)

    def solve(self, copies=1, seed=0, **settings):
        mdp, kinds = self.model(copies, seed)
        limits = [Limit(f"use{i}", at_most=bound) for i, bound in enumerate(self.bounds)]
        criterion = Total(until=self.until and np.isin(kinds, self.until))
        return solve(mdp, criterion, limits=limits, start=self.start[kinds], **settings), kinds

    def check_own(self, result):
        """Every figure is the returned policy's own."""
        entries = [(each.probability, each.policy) for each in result.mixture or ()]
        *figures, sizes = sum(
            Fraction(chance) * self._totals(self._rule(policy), abs(self.cost))
            for chance, policy in entries or [(1, result.policy)]
        )
        start = oracle.stochastic(self.start)
        objective, *used = (from_start(start, each) for each in figures)
        assert from_start(start, sizes) < math.inf
        assert_near(self.sign * result.objective, objective, from_start(start, sizes))
        for limit, value, bound in zip(result.limits, used, self.bounds, strict=True):
            assert_near(limit.value, value, value)
            assert value <= bound + 1e-7 * abs(bound)
        for found, value, size in zip(self.sign * result.values, figures[0], sizes, strict=True):
            if size < math.inf:
                assert_near(found, value, size)
            else:
                np.testing.assert_equal(found, value)

    def check(self, result):
        self.check_bounds(result)
        self.check_own(result)
        for state, found in () if self.levels else enumerate(self.sign * result.values):
            all_ = [(each[0, state], each[-1, state]) for each in self._all]
            ending = [(value, size) for value, size in all_ if size < math.inf]
            if ending and all(value > -math.inf for value, _ in all_):
                assert_near(found, *min(ending))
