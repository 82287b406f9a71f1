"""Whittle's indices, against the papers and against every policy at many charges."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from joint import Arm, Joint
from support import seeds

from benchmarks.coupled_models import machine, three_states
from mdpopt import (
    Average,
    Coupled,
    Discounted,
    FiniteHorizon,
    ModelError,
    Part,
    Resource,
    Study,
    Whittle,
    solve,
    whittle_indices,
)


def solved(matrix, rhs):
    rows = [[*row, side] for row, side in zip(matrix, rhs, strict=True)]
    for i, pivot in enumerate(rows):
        pivot[:] = [x / pivot[i] for x in pivot]
        for row in rows:
            row[:] = (
                row if row is pivot else [x - row[i] * y for x, y in zip(row, pivot, strict=True)]
            )
    return np.array([row[-1] for row in rows])


def by_fractions(arm, factor):
    """The indices or None, from who rests between the charges at which two policies tie."""
    exact = np.frompyfunc(Fraction, 1, 1)
    moves, states = exact(arm.moves), np.arange(arm.n_states)
    moves /= moves.sum(axis=2, keepdims=True)
    figures, lines = [exact(arm.figures[name] * 1.0) for name in ("cost", "crew")], []
    for policy in map(list, itertools.product((0, 1), repeat=arm.n_states)):
        matrix = np.eye(arm.n_states, dtype=int) - factor * moves[policy, states]
        values = [solved(matrix, each[states, policy]) for each in figures]
        gaps = [
            x[:, 1] - x[:, 0] + factor * (moves[1] - moves[0]) @ v
            for x, v in zip(figures, values, strict=True)
        ]
        lines.append((sum(values[0]), sum(values[1]), *gaps))
    ties = sorted(
        {-a / b for *_, some, more in lines for a, b in zip(some, more, strict=True) if b}
    )
    edges = [ties[0] - 1, *ties, ties[-1] + 1]
    found = np.full(arm.n_states, np.nan)
    for low, high in itertools.pairwise(edges):
        if high - low < 1e-12 or high < -1e12 or low > 1e12:  # these vanish with the discount
            continue
        charge = (low + high) / 2
        *_, a, b = min(lines, key=lambda line, charge=charge: line[0] + charge * line[1])
        rests = (a + charge * b >= 0).astype(bool)
        if (~rests & ~np.isnan(found)).any():
            return None
        found[rests & np.isnan(found)] = float(low) if low > edges[0] else -np.inf
    found[np.isnan(found)] = np.inf
    return np.where(np.abs(found) > 1e12, np.sign(found) * np.inf, found)


def random_arm(seed, zeros):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 5))
    moves = rng.random((2, size, size)) ** 3 * (rng.random((2, size, size)) > zeros)
    moves += np.eye(size) * (moves.sum(axis=2, keepdims=True) == 0)
    uses = np.column_stack(
        [np.zeros(size), rng.choice([1, 2.5], size) if seed % 3 == 0 else np.ones(size)]
    )
    return Arm(moves / moves.sum(axis=2, keepdims=True), cost=rng.random((size, 2)), crew=uses)


@pytest.mark.parametrize(
    ("criterion", "indices"),
    [
        (Average(), [0.374016, 0.181994, -0.021157]),
        (Discounted(factor=0.95), [0.374016, 0.180424, -0.015406]),
    ],
)
def test_the_papers_arm(criterion, indices):
    found = whittle_indices(three_states(), criterion, "active")
    assert found.indexable and found.indices == pytest.approx(indices, abs=1e-6)


@pytest.mark.parametrize(("factor", "zeros"), [(0.9, 0.5), (1, 0.2), (1, 0.7)])
@seeds(40, 400, 40)
def test_against_every_policy_in_fractions(factor, zeros, block):
    """With many zeros the arms are multichain."""
    criterion = Average() if factor == 1 else Discounted(factor=factor)
    for seed in block:
        arm = random_arm(seed, zeros)
        truth = by_fractions(arm, min(Fraction(factor), 1 - Fraction(1, 10**25)))
        found = whittle_indices(arm.mdp, criterion, "crew")
        assert found.indexable == (truth is not None), seed
        assert truth is None or found.indices == pytest.approx(truth, rel=1e-8, abs=1e-7), seed


def test_some_of_those_arms_are_not_indexable():
    verdicts = [
        whittle_indices(random_arm(x, 0.5).mdp, Average(), "crew").indexable for x in range(150)
    ]
    assert 0 < verdicts.count(False) < 50


def test_a_rested_arm_has_its_gittins_indices():
    """It earns 1, then 5, and then 2 for ever."""
    arm = Arm([np.eye(3), np.eye(3)[[1, 2, 2]]], reward=[[0, 1], [0, 5], [0, 2]], crew=[[0, 1]] * 3)
    assert whittle_indices(arm.mdp, Average(), "crew").indices == pytest.approx([3, 5, 2])


def test_a_large_arm_is_indifferent_at_its_indices():
    rng = np.random.default_rng(0)
    arm = Arm(rng.dirichlet(np.ones(150), (2, 150)), cost=rng.random((150, 2)), crew=[[0, 1]] * 150)
    indices = whittle_indices(arm.mdp, Discounted(factor=0.9), "crew").indices
    for state in np.argsort(indices)[[0, 70, 149]].tolist():
        priced = (
            solve(arm.mdp, Discounted(factor=0.9), prices={"crew": indices[state] + x})
            for x in (-1e-6, 1e-6)
        )
        assert [each.action(state) for each in priced] == [1, 0]


@pytest.mark.parametrize(
    "criterion", [Average(), Discounted(factor=0.8), FiniteHorizon(4, factor=0.8)]
)
@pytest.mark.parametrize("at_least", [None, 2])
def test_the_rule_serves_by_index(criterion, at_least):
    rng = np.random.default_rng(1)
    arms = [
        Arm(rng.dirichlet(np.ones(3), (2, 3)), cost=rng.random((3, 2)), crew=[[0, 1]] * 3)
        for _ in range(2)
    ]
    joint = Joint([*arms, arms[0]], (0, 1, 2), [Resource("crew", at_most=2, at_least=at_least)])
    own = Discounted(factor=0.8) if criterion.factor < 1 else criterion
    indices = [whittle_indices(arm.mdp, own, "crew").indices for arm in joint.arms]

    def by_index(states, period=1):
        index = [each[state] for each, state in zip(indices, states, strict=True)]
        first = sorted(range(3), key=lambda part: -index[part])[:2]
        return tuple(int(part in first and bool(index[part] > 0 or at_least)) for part in range(3))

    found = Study(joint.model, criterion).evaluate(Whittle("crew"))
    assert all(found.action(state) == by_index(state) for state in joint.states)
    if criterion.name == "finite":
        assert found.objective == pytest.approx(
            joint.induction(4, 0.8, choose=by_index)[joint.start]
        )
    else:
        assert found.objective == pytest.approx(joint.followed(by_index, criterion.factor))


def test_what_has_no_index():
    three = Arm([np.eye(2)] * 3, cost=np.ones((2, 3)), crew=[[0, 1, 1]] * 2).mdp
    for call, words in [
        (lambda: whittle_indices(three, Average(), "crew"), "State 0 has 3 actions"),
        (lambda: whittle_indices(machine(), Average(), "crews"), "no metric 'crews'"),
        (lambda: whittle_indices(machine(), FiniteHorizon(3), "crew"), "Average.. or Discounted"),
        (lambda: Study(Coupled([machine()])).evaluate(Whittle("crew")), "needs a resource"),
        (
            lambda: Study(
                Coupled([Part(three, name="mill")], [Resource("crew", at_most=1)])
            ).evaluate(Whittle("crew")),
            "In mill, the state 0",
        ),
    ]:
        with pytest.raises(ModelError, match=words):
            call()
