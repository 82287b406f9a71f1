import enum
import itertools
from collections import namedtuple
from fractions import Fraction

import numpy as np
import pytest
from brute import random_arrays

from mdpopt import MDP, Average, Discounted, Limit, ModelError, TooLargeError, evaluate, solve
from mdpopt.monitor import watch_progress


def single(outcomes, start=(0,), **keywords):
    return MDP.from_function(list(start), lambda state: ["go"], outcomes, **keywords)


@pytest.mark.parametrize("seed", range(6))
def test_functions_equal_their_arrays(seed, monkeypatch):
    monkeypatch.setattr("mdpopt.mdp.from_function.BATCH", seed)
    P, rng = random_arrays(seed, states=6)[0], np.random.default_rng(seed)
    cost, use = rng.random((2, *P.shape)) * (rng.random((2, *P.shape)) < 0.7)

    def outcomes(state, action):
        for j in range(6):
            paid = {"cost": cost[action, state[1], j], "use": use[action, state[1], j]}
            paid = {name: value for name, value in paid.items() if value}
            yield P[action, state[1], j], ("s", j), paid["cost"] if [*paid] == ["cost"] else paid

    made = MDP.from_function([("s", j) for j in range(6)], lambda _: range(2), outcomes)
    flat = MDP.from_arrays(P, cost=cost, metrics={"use": use})
    asked = {"criterion": Discounted(factor=0.9), "limits": [Limit("use", at_most=9)]}
    ours, theirs = solve(made, **asked), solve(flat, **asked)
    assert [ours.value(("s", j)) for j in range(6)] == pytest.approx(theirs.values)
    assert ours.limits[0].value == pytest.approx(theirs.limits[0].value)


def test_one_state_with_two_spellings():
    spellings = [(np.int64(0), np.int64(1)), (0, 1), (0.0, True)]
    mdp = single(lambda *_: [(Fraction(1, 3), each, 1) for each in spellings], [spellings[0]])
    assert (mdp.states, type(mdp.states[0][0])) == ([(0, 1)], int)
    assert solve(mdp, start=spellings[0]).policy == {"0,1": {"go": 1.0}}


def test_labels_never_collide_and_a_stored_policy_reads_back(tmp_path):
    Colour, Point = enum.Enum("Colour", "RED"), namedtuple("Point", "x y")
    states = [1, "1", (1,), (1, 2), "1,2", ((1, 2), 3), (1, (2, 3)), Point(4, 5), Colour.RED]
    states += [None, frozenset("ba"), (), 0.5, "int(1)"]
    mdp = MDP.from_function(
        states, lambda s: ["1", 1], lambda s, a: [(1, s, states.index(s) + (a == "1") * 99)]
    )
    result = solve(mdp, Discounted(factor=0.5))
    assert len(set(result.states)) == len(states)
    assert {"1", "(1,2),3", "4,5", "RED", "{a,b}"} <= set(result.states)
    assert [result.value(state) for state in states] == list(range(0, 2 * len(states), 2))
    assert {result.action(state) for state in states} == {1}
    result.to_frame().to_csv(tmp_path / "policy.csv", index=False)
    for policy in (tmp_path / "policy.csv", result.to_dict()["policy"], dict.fromkeys(states, 1)):
        assert evaluate(mdp, Discounted(factor=0.5), policy).objective == result.objective


def test_the_start_an_end_and_what_cannot_happen():
    def outcomes(state, action):
        yield 0, "never"
        yield 1, "end", {"cost": state}

    mdp = MDP.from_function({2: 3, 6: 1}, lambda s: [] if s == "end" else ["go"], outcomes)
    assert (mdp.states, mdp.actions("end")) == ([2, 6, "end"], ["stay"])
    assert solve(mdp, Discounted(factor=0.5)).objective == 3


def test_a_dict_that_is_filled_again():
    def outcomes(state, action):
        paid = {}
        for paid["cost"] in (0, 4):
            yield 0.5, 0, paid

    assert solve(single(outcomes), Average()).objective == 2


def test_endless_states_and_endless_outcomes():
    with pytest.raises(TooLargeError, match=r"max_states = 50 .* \(49, 'x'\), \(50, 'x'\)"):
        single(lambda state, _: [(1, (state[0] + 1, "x"), 0)], [(0, "x")], max_states=50)
    with pytest.raises(TooLargeError):
        single(lambda *_: ((1e-9, n, 0) for n in itertools.count()), max_states=50)


@pytest.mark.parametrize("batch", [0, 2, 4096])
@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (lambda: [(0.9, 0, 1)], "sum to 0.9"),
        (lambda: [(-1, 0, 1), (2, 0, 1)], "probability -1"),
        (lambda: [(np.nan, 0, 1)], "probability nan"),
        (lambda: [("1", 0, 1)], "the probability must be a number, not '1'"),
        (lambda: [(None, 0, 1), (1, 0, 1)], "the probability must be a number, not None"),
        (lambda: [(1, 0, None)], "cost must be a number, not None"),
        (lambda: [(1, 0, {"lost": [1]})], "lost must be a number"),
        (lambda: [(1, 0, np.inf)], "cost is inf"),
        (lambda: [(1, [0], 1)], "must be hashable"),
        (lambda: [(1, 0, 1, False)], "not (1, 0, 1, False)"),
        (lambda: (1, 0, 1), "tuples of (probability, next state, cost)"),
        (lambda: {(1, 0): 1}, "tuples of (probability, next state, cost)"),
        (lambda: None, "tuples of (probability, next state, cost)"),
        (lambda: [], "no outcome"),
        (lambda: [(1 / 0, 0, 1)], "your function raised ZeroDivisionError"),
        (lambda: (1 / 0 for _ in "x"), "your function raised ZeroDivisionError"),
    ],
)
def test_a_fault_names_its_state_and_action(bad, words, batch, monkeypatch):
    monkeypatch.setattr("mdpopt.mdp.from_function.BATCH", batch)

    def outcomes(state, action):
        return bad() if (state, action) == (3, "b") else [(1, (state + 1) % 6, 1)]

    with pytest.raises(ModelError) as error:
        MDP.from_function([0], lambda _: ["a", "b", "c"], outcomes)
    assert str(error.value).startswith("State 3, action 'b': ")
    assert words in str(error.value)


@pytest.mark.parametrize(
    ("start", "actions", "keywords", "words"),
    [
        (0, lambda s: [0], {}, "list of states"),
        ([[0, 1]], lambda s: [0], {}, "hashable"),
        ((0, 1), lambda s: [s[0]], {}, "If (0, 1) is one state, put it in a list"),
        ([0], lambda s: "go", {}, "State 0: actions(state) must give a list"),
        ([0], lambda s: [[1]], {}, "an action must be hashable"),
        ([0], lambda s: [1, 1], {}, "lists this action twice"),
        ([0], lambda s: [1], {"objective": "reward"}, 'objective="cost"'),
        ([0], lambda s: [1], {"running": max}, "continuous=True"),
    ],
)
def test_misuse(start, actions, keywords, words):
    with pytest.raises(ModelError) as error:
        MDP.from_function(start, actions, lambda s, a: [(1, s, {"cost": 1})], **keywords)
    assert words in str(error.value)


def test_progress():
    told = []
    with watch_progress(lambda task, detail, *_: told.append(detail)):
        single(lambda state, _: [(1, min(state + 1, 3000), 0)])
    assert told[-1].startswith("2,048 of")
