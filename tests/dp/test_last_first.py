"""The compiled pass over components, against exact arithmetic and against the other methods."""

from dataclasses import replace

import numpy as np
import pytest
from awkward import Case
from episodes import Episode, plain_arrays
from scipy import sparse

from mdpopt import MDP, Average, Discounted, ModelError, Total, evaluate, solve
from mdpopt.dp.last_first import Enclosure


@pytest.fixture
def answers(monkeypatch):
    """Grows by one whenever the pass gives the answer."""
    found, from_start = [], Enclosure.from_start
    monkeypatch.setattr(Enclosure, "from_start", lambda *own: found.append(1) or from_start(*own))
    return found


@pytest.fixture
def for_any_table(always_compiled, monkeypatch):
    monkeypatch.setattr("mdpopt.dp.last_first.THIN_ROW", 100)


def mostly_forward(case, seed):
    """Most rows lose their moves back, and some costs vanish."""
    rng, P = np.random.default_rng(seed), case.P.copy()
    forward = rng.random(P.shape[:2]) < 0.7
    P[forward] = np.triu(P + 1e-3 * (seed % 2) * np.eye(len(P[0])))[forward]
    P[..., -1] += P.sum(axis=2) == 0
    cost = case.cost * (rng.random(case.cost.shape) < rng.choice([0.5, 1]))
    return replace(case, P=P / P.sum(axis=2, keepdims=True), cost=cost)


BLOCKS = [range(60), pytest.param(range(60, 600), marks=pytest.mark.slow)]


@pytest.mark.parametrize("seeds", BLOCKS)
def test_awkward_models(seeds, for_any_table, answers):
    for seed in seeds:
        case = mostly_forward(Case.of(seed), seed)
        result = case.solve(method="pi")[0]
        case.check(result)
        assert result.status == "optimal", seed
    assert len(answers) > len(seeds) / 3


@pytest.mark.parametrize("seeds", BLOCKS)
def test_totals(seeds, for_any_table, answers):
    for seed in seeds:
        case = Episode.of(seed, awkward=seed % 2)
        case = mostly_forward(case, seed) if seed % 3 else case
        try:
            case.check(case.solve(method="pi")[0])
        except ModelError:
            assert case.may_be_refused, seed
    assert len(answers) > len(seeds) / 6


def staged(seed, stages=60, width=12):
    """Cycles within each stage, which is surely left; the last ones are closed."""
    rng, size, blocks = np.random.default_rng(seed), stages * width, []
    states, last = np.arange(size), np.arange(size) >= size - 2 * width
    for _ in range(2):
        near = states // width * width + (states + rng.choice([1, 3], size)) % width
        onward = np.where(last, near, np.minimum(states + rng.integers(width, 40, size), size - 1))
        chances = rng.choice([0.5, 0.9, 0.999], size)
        entries = np.append(chances, 1 - chances), (np.tile(states, 2), np.append(near, onward))
        blocks.append(sparse.csr_array(entries, (size, size)))
    return blocks, rng.integers(1, 4, (size, 2)) * 1.0, last


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("criterion", [Total(), Average(), Discounted(factor=0.9999)], ids=repr)
def test_stages_agree_with_value_iteration(criterion, seed, answers):
    blocks, cost, last = staged(seed)
    cost[last] *= not isinstance(criterion, Total)
    model = MDP.from_arrays(blocks, cost=cost)
    found = solve(model, criterion)
    assert answers == [1] and found.status == "optimal"
    other = solve(model, criterion, method="vi")
    assert found.certificate.lower <= other.certificate.upper
    assert other.certificate.lower <= found.certificate.upper
    own = evaluate(model, criterion, found).values
    assert found.values == pytest.approx(own, abs=1e-6 * np.ptp(own))


def test_a_tangled_component_is_left_to_other_methods(answers):
    P, cost = plain_arrays(np.random.default_rng(0), 1_500, 2)
    ring = np.roll(np.eye(1_500), 1, axis=1)
    result = solve(MDP.from_arrays((P + ring) / 2, cost=cost), Discounted(factor=0.9))
    assert (answers, result.status) == ([], "optimal")


@pytest.mark.parametrize(("states", "method"), [(49, "lp"), (50, "pi")])
def test_auto_keeps_the_lp_for_small_tables(states, method):
    P, cost = plain_arrays(np.random.default_rng(0), states, 2)
    assert solve(MDP.from_arrays(P, cost=cost), Discounted(factor=0.9)).method == method
