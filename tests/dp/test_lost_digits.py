"""Models on which plain floating point answers wrongly, and says `optimal`."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from support import METHODS, example, printed, shared_file

from mdpopt import MDP, Average, Discounted, InfeasibleError, Limit, evaluate, solve

every_method = pytest.mark.parametrize("method", ["auto", *METHODS])


def table(*pairs, objective="cost"):
    """From (state, figure, {next state: chance}); a state's actions are numbered as they come."""
    states, figures, rows = zip(*pairs, strict=True)
    moves = [[row.get(to, 0) for to in range(max(states) + 1)] for row in rows]
    actions = [states[:place].count(state) for place, state in enumerate(states)]
    return MDP.from_pairs(states, actions, moves, **{objective: figures})


def assert_proves(result, optimum, rel=1e-9):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(optimum), rel=rel, abs=0)
    if isinstance(optimum, Fraction | int):
        assert result.certificate.lower <= optimum <= result.certificate.upper


@every_method
def test_a_large_number_elsewhere_does_not_hide_a_better_class(method):
    mdp = table(
        (0, 0, {1: 1}), (0, 1, {2: 1}), (1, 1.05, {1: 1}), (2, 1, {2: 1}), (3, 1e12, {3: 1})
    )
    assert_proves(solve(mdp, start=0, method=method), 1)


@every_method
def test_a_rare_way_out_is_taken(method):
    mdp = table((0, 2, {0: 1}), (0, 5, {0: 1 - 1e-6, 1: 1e-6}), (1, 1, {1: 1}), (2, 1e9, {2: 1}))
    assert_proves(solve(mdp, start=0, method=method), 1)


@every_method
def test_a_penalty_does_not_leak(method):
    mdp = MDP.from_arrays([[[1, 0, 0], [0.3, 0.2, 0.5], [0, 0, 1]]], cost=[[1], [1e12], [1e12]])
    result = solve(mdp, Discounted(factor=0.9999), start=0, method=method)
    assert_proves(result, 1 / (1 - Fraction(0.9999)))


@every_method
@pytest.mark.parametrize("order", [1, -1])
def test_the_objective_is_the_policys_own(method, order):
    choices = [(0, 1, {0: 1}), (0, 0, {0: 1 - 1e-14, 1: 1e-14})][::order]
    result = solve(table(*choices, (1, 2, {1: 1})), start=0, method=method)
    assert_proves(result, 1)
    assert result.policy["0"] == {"0" if order == 1 else "1": 1.0}


@every_method
def test_a_rare_end_of_a_cycle(method):
    rows = [
        (0, 0, {1: 1 - 4e-13, 2: 3e-13, 3: 1e-13}),
        (1, 0, {0: 1}),
        (2, 1, {2: 1}),
        (3, 0, {3: 1}),
    ]
    result = solve(table(*rows, objective="reward"), start=0, method=method)
    assert_proves(result, Fraction(3e-13) / (Fraction(3e-13) + Fraction(1e-13)))


@pytest.mark.parametrize("method", ["lp", "pi", "vi"])
def test_a_factor_next_to_one(method):
    gymnasium = pytest.importorskip("gymnasium")
    name = max(key for key in gymnasium.registry if key.startswith("Taxi-"))
    mdp = MDP.from_gymnasium(gymnasium.make(name, is_rainy=True))
    result = solve(mdp, Discounted(factor=1 - 1e-12), start="1", method=method)
    assert (result.status, result.method) == ("optimal", method)
    assert result.objective == printed("8.4953479")


@every_method
def test_a_tiny_rate_is_not_rounded_into_a_factor(method):
    result = solve(table((0, 1, {0: 1})), Discounted(rate=1e-12), method=method)
    assert_proves(result, 1 + 1 / Fraction(1e-12))


@every_method
def test_costs_that_cancel(method):
    rows = [(0, 1e15, {1: 1}), (1, -1e15 + 2, {0: 1}), (1, -1e15 + 1, {0: 1})]
    assert_proves(solve(table(*rows), method=method), Fraction(1, 2))


@every_method
@pytest.mark.parametrize("rare", [1e-40, 1e-250])
def test_chances_far_below_rounding(method, rare):
    rows = [(0, 0, {1: 1, 2: 3 * rare, 3: rare}), (0, 0.8, {0: 1}), (1, 0, {0: 1})]
    result = solve(table(*rows, (2, 1, {2: 1}), (3, 0, {3: 1})), start=0, method=method)
    assert_proves(result, 0.75)
    assert result.mean == pytest.approx(0.75)


def benchmark_model(name, in_targets):
    data = np.load(shared_file(f"data/benchmarks/{name}.npz"))
    states = data["pair_state"]
    moves = sparse.csr_array((data["data"], data["indices"], data["indptr"]))
    moves.resize(len(states), states.max() + 1)
    reward = 1.0 * data["target"][states] if in_targets else data["figure"]
    actions = np.arange(len(states)) - np.searchsorted(states, states)
    return MDP.from_pairs(states, actions, moves, reward=reward), int(data["start"])


@every_method
def test_an_exit_behind_many_unlikely_steps(method):
    mdp, start = benchmark_model("haddad-monmege-100", in_targets=True)
    assert_proves(solve(mdp, start=start, method=method), 0.7)


@pytest.mark.slow
def test_many_end_components_of_equal_gain():
    mdp, start = benchmark_model("resource-gathering", in_targets=False)
    result = solve(mdp, start=start)
    assert (result.status, result.objective) == ("optimal", printed("0.11203320"))
    assert evaluate(mdp, Average(), result, start=start).objective == printed("0.11203320")


@pytest.mark.parametrize(
    "facilities", [40, *(pytest.param(n, marks=pytest.mark.slow) for n in (80, 100))]
)
def test_a_chance_limit_on_a_large_group(facilities):
    limits = [{"metric": "cost", "threshold": 120 * facilities, "at_most": 0.01}]
    result = example("group", facilities=facilities, limits=limits).solve()
    assert (result.status, result.notices) == ("optimal", ())
    assert result.limits[0].value == pytest.approx(0.01, rel=1e-7)
    assert facilities < 100 or result.objective == printed("9993.2380")


@every_method
def test_a_limit_that_nothing_counts_toward(method):
    mdp = MDP.from_arrays(np.ones((2, 1, 1)), cost=[[1, 2]], metrics={"use": [[3, 4]]})
    with pytest.raises(InfeasibleError, match="can reach is 0"):
        solve(mdp, limits=[Limit("use", threshold=5, at_least=0.1)], method=method)
    assert_proves(solve(mdp, limits=[Limit("use", threshold=5, at_most=0.1)], method=method), 1)


@every_method
def test_a_rare_failure_is_not_within_the_tolerance_of_a_limit(method):
    P = [[[1 - 1e-14, 1e-14], [1, 0]], [[1, 0], [1, 0]]]
    mdp = MDP.from_arrays(P, cost=[[1, 2], [0, 0]], metrics={"down": [[0, 0], [1, 1]]})
    limits = [Limit("down", at_most=0)]
    assert_proves(solve(mdp, limits=limits, start=0, method=method), 2)
    assert evaluate(mdp, Average(), {0: 0, 1: 0}, limits=limits).violations == ("down",)


@every_method
def test_a_limit_that_is_missed_by_a_hair_has_its_price(method):
    use = [[0.5 + 2.0**-43, 0]]
    mdp = MDP.from_arrays(np.ones((2, 1, 1)), cost=[[1, 1e12]], metrics={"use": use})
    share = 1 - Fraction(1, 2) / Fraction(use[0][0])
    result = solve(mdp, limits=[Limit("use", at_most=0.5)], method=method)
    assert_proves(result, 1 + share * (10**12 - 1), rel=1e-6)


def test_a_policy_keeps_its_smallest_chances():
    mdp = table((0, 1, {0: 1}), (0, 1, {1: 1}), (1, 2, {1: 1}))
    assert evaluate(mdp, Average(), {0: {0: 1, 1: 1e-20}}, start=0).objective == 2


@pytest.mark.parametrize("stay", [0.0001, 0.7, 0.9])
def test_a_long_road_with_many_grades(stay, monkeypatch):
    """Where the first failure is hundreds of years away, its cost is below the solver's noise."""
    monkeypatch.setattr("mdpopt.maintenance.assets.simulation.MOST_WARM_UP", 50)
    matrix = stay * np.eye(200) + (1 - stay) * np.eye(200, k=1)
    matrix[-1, -1] = 1
    result = example("pavement-100", deterioration__matrix=matrix.tolist(), risk_limit=1).solve()
    # No policy repairs a section later than this, nor for less than half a zone.
    step = (1 - stay) / (1.05 - stay)
    least = 100 * 7 * 1.05 * step**199
    assert 0 <= result.certificate.lower <= 2 * least / (1 - step**199)
    assert result.objective <= result.certificate.upper < 0.1
