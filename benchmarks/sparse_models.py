"""Seeded sparse MDPs, each with the same number of actions and successors everywhere."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Arrays:
    moves: sparse.csr_matrix
    """A row per pair, sorted by state."""
    rewards: np.ndarray
    """States by actions."""

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.arange(self.rewards.size), self.rewards.shape[1])


def arrays_of(targets: np.ndarray, chances: np.ndarray, rewards: np.ndarray) -> Arrays:
    states, actions, width = targets.shape
    chances = np.broadcast_to(chances / chances.sum(axis=-1, keepdims=True), targets.shape)
    entries = (
        chances.flatten(),
        targets.clip(0, states - 1).ravel(),
        np.arange(states * actions + 1) * width,
    )
    moves = sparse.csr_matrix(entries, shape=(states * actions, states))
    moves.sum_duplicates()
    return Arrays(moves, rewards)


def random(states: int) -> Arrays:
    rng, shape = np.random.default_rng(0), (states, 3, 6)
    return arrays_of(
        rng.integers(states, size=shape), rng.random(shape) + 0.01, rng.random(shape[:2])
    )


def banded(states: int) -> Arrays:
    """Each step goes at most two states up or down, so the chain mixes slowly."""
    rng, shape = np.random.default_rng(1), (states, 3, 5)
    targets = np.broadcast_to(np.arange(states)[:, None, None] + np.arange(-2, 3), shape)
    return arrays_of(targets, rng.random(shape) + 0.01, rng.random(shape[:2]))


def inventory(states: int) -> Arrays:
    """Order 0, 6 or 12 units against a demand of 0 to 6; sales are lost when stock runs out."""
    stock, demand = np.arange(states)[:, None] + np.array([0, 6, 12]), np.arange(7)
    chances = np.array([1, 6, 15, 20, 15, 6, 1]) / 64
    sales = np.minimum(stock[..., None], demand) @ chances
    rewards = 8 * sales - np.array([0, 16, 28]) - 0.1 * stock
    return arrays_of(stock[..., None] - demand, chances, rewards)


def queue(states: int) -> Arrays:
    """Serve slowly, at the arrival rate's pace, or fast, at rising cost."""
    length, service = np.arange(states)[:, None], np.array([0.25, 0.4, 0.55])
    chances = np.column_stack([service, 0.65 - service, np.full(3, 0.35)])
    targets = np.broadcast_to(length[..., None] + np.arange(-1, 2), (states, 3, 3))
    return arrays_of(targets, chances, -0.05 * length - 12 * service**2)


FAMILIES = {family.__name__: family for family in (random, banded, inventory, queue)}
