"""Tables 4 and 5 of Kaito, Yasuda, Kobayashi and Owada, and exact figures beside them."""

import numpy as np
import pytest
from support import METHODS, action_of, example, printed

from mdpopt import Average, ModelError, solve
from mdpopt.maintenance import Bridge, Deterioration, Repair


def repaired_grades(result):
    return [int(grade) for grade in result.policy if action_of(result, grade) != "none"]


@pytest.mark.parametrize(
    ("name", "paper", "exact", "relative"),
    [
        ("coat and inject", 1.772, "1.77440755", [0, 202.91, 260.40, 301.20]),
        ("repair everything", 2.578, "2.57763752", [0, 529.58, 1323.94]),
        ("inject and bond", 2.805, "2.80458966", [0, 28.22, 1034.40]),
        ("replace only", 4.348, "4.34787264", [0, 43.48, 130.44, 230.42]),
    ],
)
def test_table_4(name, paper, exact, relative):
    result = example("bridge").evaluate(name)
    assert result.objective == pytest.approx(paper, rel=2e-3)
    assert result.objective == printed(exact)
    assert result.values[: len(relative)] == pytest.approx(relative, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "paper", "exact"),
    [
        (
            "coat and inject",
            [34.38, 47.24, 99.76, 189.69],
            [34.38344, 47.24702, 99.75308, 189.70044],
        ),
        (
            "inject and bond",
            [33.68, 46.90, 92.84, 189.36],
            [33.68527, 46.90018, 92.83110, 189.36798],
        ),
    ],
)
def test_table_5_values(name, paper, exact):
    values = example("bridge", objective__criterion="discounted").evaluate(name).values
    assert values == pytest.approx(paper, rel=2e-3)
    assert values == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_table_5_optima(method):
    average = example("bridge").solve(method=method)
    assert repaired_grades(average) == [2, 3, 5]
    assert average.values == pytest.approx([0, 202.964097, 260.390506, 301.200864], abs=1e-5)
    discounted = example("bridge", objective__criterion="discounted").solve(method=method)
    assert repaired_grades(discounted) == [3, 4, 5]
    assert discounted.values == pytest.approx([33.68527, 46.90018, 92.83110, 189.36798], abs=1e-4)
    assert discounted.mean == printed("2.80458966")


def test_a_long_horizon_costs_n_times_the_average_plus_the_relative_cost():
    short, long = (
        example(
            "bridge",
            objective__criterion="finite",
            objective__horizon=n,
            objective__discount_rate=0,
        ).evaluate("replace only")
        for n in (800, 801)
    )
    assert long.objective - short.objective == pytest.approx(4.34787264, rel=1e-6)
    assert long.values - long.values[0] == pytest.approx([0, 43.48, 130.44, 230.42], rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_several_methods_and_several_classes(method):
    # Grades worsen one at a time, so a component can cycle between 3 and 4 for ever.
    matrix = 0.5 * (np.eye(5) + np.eye(5, k=1))
    matrix[-1, -1] = 1
    repairs = [
        Repair("a", 2, 1, 3),
        Repair("b", 4, 3, 2),
        Repair("c", 4, 1, 50),
        Repair("d", 5, 1, 99),
    ]
    result = solve(Bridge(matrix, repairs), Average(), method=method)
    assert result.objective == pytest.approx(1)
    assert (action_of(result, "2"), action_of(result, "4")) == ("none", "b")


def test_equal_rates_give_poisson_chances():
    matrix = Deterioration(rates=[0.3, 0.3, 0.3], interval=2).matrix
    assert matrix[0, :3] == pytest.approx(np.exp(-0.6) * np.array([1, 0.6, 0.18]))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.4], [0, 1]], "row 1: the probabilities sum to 0.9"),
        ([[0.5, 0.5], [0.1, 0.9]], "row 2, column 1.*improve"),
        ([[1.5, -0.5], [0, 1]], "row 1, column 2.*not a probability"),
        ([[1, 0, 0], [0, 1]], "rectangular"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(ModelError, match=message):
        Deterioration(matrix)
