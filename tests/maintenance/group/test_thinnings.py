"""The group's kernel and compiled search, against the facilities' fates and choices one by one."""

import brute
import numpy as np
import pytest

from mdpopt.maintenance import Group, Repair
from mdpopt.maintenance.assets.actions import NO_CEILINGS, Ceilings


def random_law(rng, grades):
    """With gaps, grades that are never kept or never left, and rare moves."""
    matrix = np.triu(rng.choice([0, 1e-12, 1, 1], (grades, grades)) * rng.random((grades, grades)))
    matrix += np.diag(matrix.sum(axis=1) == 0)
    return matrix / matrix.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_thinnings_keep_every_chance_and_every_zero(seed):
    rng = np.random.default_rng(seed)
    grades = 2 + seed % 5
    matrix = random_law(rng, grades)
    group = Group(int(rng.integers(1, 5)), matrix, [Repair("new", grades, 1, 1)])
    expected = np.zeros((group.n_post_states, group.n_states))
    for post_state, counts in enumerate(group.vectors.counts[: group.n_post_states].tolist()):
        for found, chance in brute.group_next(tuple(counts), matrix).items():
            expected[post_state, group.find_state(",".join(map(str, found)))] = chance
    values = rng.random(group.n_states)
    assert group.expect(values) == pytest.approx(expected @ values, rel=1e-13)
    assert group.expect(values.astype(np.float32)) == pytest.approx(expected @ values, rel=1e-5)
    assert group.kernel == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(12))
def test_the_compiled_search_finds_the_first_best_choice(seed):
    rng = np.random.default_rng(seed)
    grades, facilities = [(3, 41), (4, 19), (5, 9)][seed % 3]
    repairs = [
        Repair("fix", grade, int(rng.integers(1, grade)), grade)
        for grade in range(2, grades + 1)
        if grade == grades or rng.random() < 0.8
    ]
    group = Group(facilities, random_law(rng, grades), repairs)
    costs, ahead = (
        rng.integers(30, size=n).astype(float) for n in (group.n_actions, group.n_post_states)
    )
    least_bills = group.bills(group.default_actions())
    for ceilings in (NO_CEILINGS, Ceilings(least_bills + rng.integers(20, size=group.n_states))):
        listed = group.search(costs, ahead, ceilings)
        assert np.array_equal(group.compiled_search(costs, ahead, ceilings), listed)
