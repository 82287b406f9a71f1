"""Every way to factorise a chain, against fractions, entry by entry."""

import numpy as np
import oracle
import pytest
from scipy import sparse

from mdpopt.chains.factors import components, elimination, fronts, general
from mdpopt.chains.factors.anchored import anchored
from mdpopt.chains.factors.band import Band


def by_fronts(moves, exit_prob):
    """In the order of a graph with more moves, as that of all of a model's actions has."""
    more = moves + sparse.eye_array(len(exit_prob), k=1)
    return fronts.Fronts(sparse.csr_array(more)).factorise(moves, exit_prob)


def by_small_components(moves, exit_prob):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(components, "SMALL", 3)
        return components.by_components(moves, exit_prob)


def by_sparse_rounds(moves, exit_prob):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(elimination, "UNBLOCKED", 1)
        patch.setattr(elimination, "DENSE_FROM", 0.5)
        return elimination.by_rounds(moves, exit_prob)


WAYS = {
    "dense": lambda moves, exit_prob: elimination.dense(moves.toarray(), exit_prob),
    "band": lambda moves, exit_prob: Band(moves).factorise(moves, 1.0, exit_prob),
    "rounds": by_sparse_rounds,
    "fronts": by_fronts,
    "superlu": general.by_superlu,
    "components": components.by_components,
    "mixed components": by_small_components,
    "anchored": anchored,
}


@pytest.mark.parametrize("seed", range(3))
def test_every_entry_keeps_its_digits(seed):
    rng, size = np.random.default_rng(seed), 28
    links = (rng.random((size, size)) < 0.07) & ~np.eye(size, dtype=bool)
    moves = links * rng.random((size, size)) * rng.choice([1, 1, 1, 1e-12], (size, size))
    exit_prob, rhs = np.full(size, 1e-15), rng.random(size) * rng.choice([0, 1, 1e12], size)
    net = np.diag(oracle.exact(exit_prob) + oracle.exact(moves).sum(axis=1)) - oracle.exact(moves)
    for transposed in (False, True):
        expected = oracle.solve_linear(net.T if transposed else net, oracle.exact(rhs))[:, 0]
        for name, factorise in WAYS.items():
            found = factorise(sparse.csr_array(moves), exit_prob)(rhs, transposed)
            assert found == pytest.approx(expected.astype(float), rel=1e-9, abs=0), name


@pytest.mark.parametrize("exit_prob", [1e-2, 1e-14])
def test_a_grid_keeps_its_digits(exit_prob):
    line = sparse.diags_array([np.full(69, 0.3), np.full(69, 0.2)], offsets=[-1, 1])
    moves = sparse.csr_array(sparse.kronsum(line, line))
    solve = components.by_components(moves, np.full(4900, exit_prob))
    assert solve(np.full(4900, 3.0), False) == pytest.approx(3 / exit_prob, rel=1e-10)
    assert solve(np.eye(1, 4900)[0], True).sum() == pytest.approx(1 / exit_prob, rel=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_fronts_agree_with_dense_elimination(seed, monkeypatch):
    """On forests, on wide fronts, around a hub, and for other chances on one pattern."""
    monkeypatch.setattr(fronts, "WORK_BETWEEN_CHECKS", 1e3)
    rng = np.random.default_rng(seed)
    size = int(rng.integers(110, 200))
    links = rng.random((size, size)) < rng.choice([0.003, 0.01, 0.05])
    links[:, seed] |= seed % 2 == 0
    links &= ~np.eye(size, dtype=bool)
    for transposed in (False, True):
        moves, exit_prob = (
            links * 10 ** rng.uniform(-9, 0, links.shape),
            10 ** rng.uniform(-15, 0, size),
        )
        rhs = rng.random(size) * rng.choice([0, 1, 1e12], size)
        found = by_fronts(sparse.csr_array(moves), exit_prob)(rhs, transposed)
        assert found == pytest.approx(
            elimination.dense(moves, exit_prob)(rhs, transposed), rel=1e-9
        )
