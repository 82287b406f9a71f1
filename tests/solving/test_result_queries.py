"""A result answers for a state in any form, and its table is a policy again."""

import numpy as np
import pandas as pd
import pytest
from support import example

from mdpopt import Average, Discounted, FiniteHorizon, ModelError, Study


@pytest.mark.parametrize("criterion", [Average(), Discounted(factor=0.9), FiniteHorizon(4)])
def test_the_value_of_a_group_from_one_facility(criterion, take_steps):
    study = Study(example("group", facilities=6).model, criterion)
    whole = study.solve()
    take_steps("identical_parts", "one facility")
    single = study.solve()
    assert single.per_grade and single.value(2) == single.value((0, 1, 0, 0)) == single.values[1]
    for state in whole.states:
        assert single.value(state) == pytest.approx(whole.value(state), abs=1e-6)
    for state, why in ((4, "worst"), ((5, 0, 0, 1), "worst"), ((2, 1, 0, 0), "not 6")):
        with pytest.raises(ModelError, match=why):
            single.value(state)


@pytest.mark.parametrize(
    ("name", "size", "state"),
    [
        ("group", {"facilities": 10}, (4, 3, 2, 1)),
        ("group", {"facilities": 10**5}, (70_000, 20_000, 9_000, 1_000)),
        ("pavement", {"sections": 5}, (1, 2, 3, 1, 1)),
        ("pavement", {"sections": 30}, (1, 2, 3, 1, 1) * 6),
    ],
)
def test_a_state_as_an_array_or_a_series(name, size, state):
    result = example(name, **size).solve()
    backwards = pd.Series(state, index=range(1, len(state) + 1))[::-1]
    for form in (np.array(state), np.array(state, dtype=float), pd.Series(state), backwards):
        assert result.action(form) == result.action(state)


@pytest.mark.parametrize("criterion", [Average(), FiniteHorizon(4)])
@pytest.mark.parametrize(("name", "size"), [("machine", {}), ("pavement", {"sections": 4})])
def test_a_results_table_is_a_policy(name, size, criterion):
    study = example(name, **size)
    study = Study(study.model, criterion, limits=study.limits)
    best = study.solve()
    assert study.evaluate(best.to_frame()[::-1]).objective == pytest.approx(best.objective)
    with pytest.raises(ModelError, match="action"):
        study.evaluate(best.to_frame().drop(columns="action"))
