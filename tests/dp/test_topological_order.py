"""The compiled pass over components, against exact arithmetic and against the other methods."""

from dataclasses import replace

import numpy as np
import pytest
from awkward import Case
from episodes import Episode, plain_arrays
from scipy import sparse

from mdpopt import MDP, Average, Discounted, ModelError, Total, evaluate, solve, steps


@pytest.fixture
def answers(monkeypatch, soon_compiled):
    """Grows by one whenever the topological order gives the answer."""
    found, note = [], steps._note

    def noted(ran):
        if ran.step == "topological order" and ran.outcome.startswith("Gave"):
            found.extend([1] * (steps._ran.get() is not None))
        note(ran)

    monkeypatch.setattr(steps, "_note", noted)
    return found


@pytest.fixture
def for_any_table(answers, monkeypatch):
    monkeypatch.setattr("mdpopt.numerics.arrays.COMPILED_STATES", 0)
    monkeypatch.setattr("mdpopt.dp.topological.THIN_ROW", 100)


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


def test_a_component_that_fills_in_is_left_to_other_methods(answers):
    P, cost = plain_arrays(np.random.default_rng(0), 1_500, 2)
    ring = np.roll(np.eye(1_500), 1, axis=1)
    result = solve(MDP.from_arrays((P + ring) / 2, cost=cost), Discounted(factor=0.9))
    assert (answers, result.status) == ([], "optimal")


@pytest.mark.parametrize(("states", "method"), [(49, "lp"), (50, "pi")])
def test_auto_keeps_the_lp_for_small_tables(states, method):
    P, cost = plain_arrays(np.random.default_rng(0), states, 2)
    assert solve(MDP.from_arrays(P, cost=cost), Discounted(factor=0.9)).method == method


def in_rooms(seed):
    """Two rooms in which a policy can stay, each of which may have a door, and a sink."""
    case, rng = Case.of(seed), np.random.default_rng(seed)
    P, rooms = np.zeros((2, 6, 6)), [[1, 2], [1, 2], [1, 2], [3, 4], [3, 4], [5]]
    for a, s in np.ndindex(2, 6):
        has_door = (a or not s) and rng.random() < 0.5
        for target in rng.choice(np.arange(s, 6) if has_door else rooms[s], 2):
            P[a, s, target] += rng.choice([1, 1, 3, 1e-9 if seed % 2 else 2])
    cost = rng.integers(0, 3, (6, 2)) if seed % 3 else rng.normal(size=(6, 2))
    cost = cost * (rng.random(6) < 0.8)[[0, 1, 1, 3, 3, 5], None]
    P /= P.sum(axis=2, keepdims=True)
    return replace(case, P=P, cost=1.0 * cost, factor=1, start=np.ones(6))


@pytest.mark.parametrize(
    "seeds", [range(25), pytest.param(range(300, 360), marks=pytest.mark.slow)]
)
def test_end_components_that_can_be_left(seeds, for_any_table, answers):
    for seed in seeds:
        case = in_rooms(seed)
        result = case.solve(method="pi")[0]
        case.check(result)
        assert result.status == "optimal", seed
        if seed % 2 == 0:  # among the actions that keep the gain, none has a better bias
            gains, bias = case.sign * result.gains, case.sign * result.values
            ahead = np.where(case.P @ gains <= gains + 1e-12, case.cost.T + case.P @ bias, np.inf)
            assert ahead.min(axis=0) == pytest.approx(gains + bias, abs=1e-9), seed
    assert len(answers) > 0.7 * len(seeds)


@pytest.mark.parametrize("criterion", [Total(), Average()], ids=repr)
def test_news_travels_against_the_order_of_the_states(criterion, answers):
    """At each level one may idle in a free cycle, or try the next level at a small risk."""
    levels, risk = 3_000, 1e-4
    at, end = 2 * np.arange(levels), 2 * levels
    idle, tries = (sparse.lil_array((end + 2, end + 2)) for _ in range(2))
    idle[at, at + 1], tries[at, at + 2], tries[at, end + 1] = 1, 0.9 * (1 - risk), risk
    tries[at, np.maximum(at - 2, 0)] = 0.1 * (1 - risk)
    for each in (idle, tries):
        each[at + 1, at] = each[end, end] = each[end + 1, end + 1] = 1
    reward = np.zeros((end + 2, 2))
    if isinstance(criterion, Total):
        reward[end - 2, 1] = 0.9 * (1 - risk)
    else:
        reward[end] = 1
    result = solve(MDP.from_arrays([idle, tries], reward=reward), criterion, start=0)
    onward, expected = 1.0, 1.0
    for _ in range(levels):  # the chance of getting one level further, given that of the last
        onward = 0.9 * (1 - risk) / (1 - 0.1 * (1 - risk) * onward)
        expected *= onward
    assert (answers, result.status) == ([1], "optimal")
    assert result.objective == pytest.approx(expected, rel=1e-9)
