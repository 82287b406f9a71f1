"""A queue that cannot be kept short within its limit, and so is sometimes left to fill."""

import numpy as np
import pytest

from benchmarks.sparse_models import arrays_of
from mdpopt import MDP, Limit, solve

ARRIVAL, SERVICE, COST, EFFORT = 0.3, np.array([0.25, 0.5]), np.array([0, 10]), np.array([0, 3])


def long_run(actions):
    """The mean cost and effort, by detailed balance."""
    logs = np.append(0, np.log(ARRIVAL / SERVICE[actions[1:]]).cumsum())
    shares = np.exp(logs - logs.max())
    figures = 0.1 * np.arange(len(actions)) + COST[actions], EFFORT[actions]
    return np.array(figures) @ shares / shares.sum()


@pytest.mark.slow
def test_a_mixture_stands_if_the_policies_between_its_parts_cannot_be_evaluated():
    length = np.arange(4_000)
    targets = np.broadcast_to(length[:, None, None] + np.arange(-1, 2), (4_000, 2, 3))
    chances = np.column_stack([SERVICE, 1 - ARRIVAL - SERVICE, [ARRIVAL] * 2])
    arrays = arrays_of(targets, chances, 0.1 * length[:, None] + COST)
    metrics = {"effort": np.tile(EFFORT, 4_000)}
    model = MDP.from_pairs(
        *arrays.pairs, arrays.moves, cost=arrays.rewards.ravel(), metrics=metrics
    )
    result = solve(model, limits=[Limit("effort", at_most=0.5)])
    full = long_run(0 * length)[0]
    rules = [long_run(1 * (length >= threshold)) for threshold in range(1, 200)]
    best = min(full + (cost - full) * min(0.5 / effort, 1) for cost, effort in rules)
    assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-8)
