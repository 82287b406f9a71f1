"""A small well-scaled MDP with a second metric, and textbook algebra on its arrays."""

import itertools
from dataclasses import dataclass

import numpy as np

from mdpopt import MDP, Average, Discounted, FiniteHorizon

CRITERIA = [Average(), Discounted(factor=0.9), FiniteHorizon(3, factor=0.9)]


@dataclass(frozen=True)
class Dense:
    P: np.ndarray
    cost: np.ndarray
    use: np.ndarray

    @classmethod
    def of(cls, seed, states=4, actions=3):
        rng = np.random.default_rng(seed)
        P = rng.dirichlet(np.full(states, 0.5), (actions, states))
        return cls(P, *rng.random((2, states, actions)))

    def model(self, sign=1, **keywords):
        objective = {"cost" if sign > 0 else "reward": sign * self.cost}
        return MDP.from_arrays(self.P, metrics={"use": self.use}, **objective, **keywords)

    def frequencies(self, policy, factor=1.0):
        """Of the pairs, from a uniform start, for an (S, A) array of chances."""
        chain, size = np.einsum("sa,asj->sj", policy, self.P), len(policy)
        if factor < 1:
            shares = np.linalg.solve(np.eye(size) - factor * chain.T, np.full(size, 1 / size))
        else:
            shares = np.linalg.solve(np.eye(size) - chain.T + 1, np.ones(size))
        return shares[:, None] / shares.sum() * policy

    def pure_policies(self):
        states, actions = self.cost.shape
        return np.eye(actions)[list(itertools.product(range(actions), repeat=states))]

    def figures(self, policy, factor=1.0):
        """The objective, and the average use."""
        shares = self.frequencies(policy, factor)
        return (shares * self.cost).sum() / (1 - factor or 1), (shares * self.use).sum()


def as_array(frame, column, shape):
    array = np.zeros(shape)
    np.add.at(array, (frame["state"].astype(int), frame["action"].astype(int)), frame[column])
    return array
