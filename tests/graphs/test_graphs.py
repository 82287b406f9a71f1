"""End components and sure ways to a target, against their definitions."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from mdpopt.graphs.components import end_components, surely_reaching


def random_table(rng, size):
    origins = np.repeat(np.arange(size), rng.integers(1, 4, size))
    moves = np.zeros((len(origins), size))
    for row, state in enumerate(origins):
        moves[row, np.clip(state + rng.integers(-2, 3, rng.integers(1, 3)), 0, size - 1)] = 1
    return origins, moves, rng.random(len(origins)) < rng.choice([0.7, 1])


def by_every_subset(origins, moves, among):
    size, inside = moves.shape[1], np.zeros(len(origins), dtype=bool)
    for states in (x for n in range(1, size + 1) for x in combinations(range(size), n)):
        member = np.isin(np.arange(size), states)
        rows = among & member[origins] & ~moves[:, ~member].any(axis=1)
        links = np.eye(size)[origins[rows]].T @ moves[rows]
        if np.linalg.matrix_power(links + np.eye(size), size)[member][:, member].all():
            inside |= rows
    return inside


@pytest.mark.parametrize("size", [7, 60, 300])
def test_both_searches_find_the_end_components(size, monkeypatch):
    for seed in range(40):
        origins, moves, among = random_table(np.random.default_rng(seed), size)
        end_ids, inside = end_components(origins, sparse.csr_array(moves), among)
        with monkeypatch.context() as patch:
            patch.setattr("mdpopt.numerics.arrays.COMPILED_STATES", 0)
            others, also = end_components(origins, sparse.csr_array(moves), among)
        assert (also == inside).all() and ((others < 0) == (end_ids < 0)).all(), seed
        assert ((end_ids[:, None] == end_ids) == (others[:, None] == others)).all(), seed
        assert size > 7 or (inside == by_every_subset(origins, moves, among)).all(), seed


def test_a_long_row_of_end_components_that_come_apart_one_by_one():
    """Each pair of states may swap for ever, or move to a neighbouring pair. The last leaks."""
    pairs = 50_000
    first, sink = 2 * np.arange(pairs), 2 * pairs
    origins = np.append(np.column_stack([first, first, first + 1]), sink)
    near = [first + 1, first + 1, np.maximum(first - 2, 0), first + 2, first, first]
    targets = np.append(np.column_stack(near), [sink, sink])
    moves = sparse.csr_array(
        (np.full(len(targets), 0.5), targets, np.arange(0, len(targets) + 1, 2))
    )
    end_ids, inside = end_components(origins, moves)
    assert inside.tolist() == [True, False, True] * pairs + [True]
    assert (end_ids[first] == end_ids[first + 1]).all() and end_ids.max() == pairs


@pytest.mark.parametrize("size", [12, 450])
def test_sure_ways_are_those_that_outlast_every_pruning(size):
    for seed in range(20):
        origins, moves, _ = random_table(rng := np.random.default_rng(seed), size)
        targets = rng.random(size) < 0.1
        moves[targets[origins]] = np.eye(size)[origins[targets[origins]]]
        safe, before = np.ones(len(origins), dtype=bool), None
        while not np.array_equal(safe, before):
            arrives, count = targets.copy(), -1
            while count < (count := arrives.sum()):
                arrives[origins[safe & moves[:, arrives].any(axis=1)]] = True
            before, safe = safe, safe & ~moves[:, ~arrives].any(axis=1)
        assert (surely_reaching(origins, sparse.csr_array(moves), targets) == safe).all(), seed
