"""Large models of each shape that takes its own route through dynamic programming."""

import numpy as np

from benchmarks import sparse_models
from benchmarks.sparse_models import Arrays, arrays_of


def _with_chances(targets: np.ndarray) -> Arrays:
    rng = np.random.default_rng(0)
    return arrays_of(targets, rng.random(targets.shape) + 0.01, -rng.random(targets.shape[:2]))


def grid(states: int) -> Arrays:
    """A square, on which each action leaves out one of the four directions."""
    side = int(states**0.5)
    x, y = np.divmod(np.arange(side**2)[:, None], side)
    x, y = (x + np.array([1, 0, -1, 0])).clip(0, side - 1), y + np.array([0, 1, 0, -1])
    return _with_chances((x * side + y.clip(0, side - 1))[:, [[0, 1, 2], [1, 2, 3], [2, 3, 0]]])


def ageing(states: int) -> Arrays:
    """One long cycle: grow older, or go back to the start."""
    steps = np.arange(states)[:, None, None] + np.array([[1, 2, 3], [1, 5, 200]])
    steps[:, 1, 0] = 0
    return _with_chances(steps)


def stages(states: int) -> Arrays:
    """Rings of 500 states, each of which leads on to the next."""
    ring, place = np.divmod(np.arange(states)[:, None, None], 500)
    targets = 500 * ring + (place + np.array([[1, 2], [1, 0]])) % 500
    targets[::7, 1, 1] += 500
    return _with_chances(targets)


SHAPES = sparse_models.FAMILIES | {shape.__name__: shape for shape in (grid, ageing, stages)}
