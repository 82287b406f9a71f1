"""The shipped Python examples, copied and run as a user would, against textbook methods."""

import runpy

import numpy as np
import pytest
from scipy.optimize import linprog


@pytest.fixture
def run(cli):
    def copied_and_run(name):
        assert cli("examples", name).code == 0
        return runpy.run_path(f"{name}.py")

    return copied_and_run


def by_textbook_lp(states, actions, outcomes, metric, bound, supply=None):
    """The least average cost, or with a `supply` the least total."""
    pairs = [(state, action) for state in states for action in actions(state)]
    net, cost, use = np.zeros((len(states), len(pairs))), *np.zeros((2, len(pairs)))
    for k, (state, action) in enumerate(pairs):
        net[states.index(state), k] += 1
        for chance, following, paid in outcomes(state, action):
            cost[k], use[k] = cost[k] + chance * paid["cost"], use[k] + chance * paid[metric]
            if following in states:
                net[states.index(following), k] -= chance
    if supply is None:
        net, supply = np.vstack([net, np.ones(len(pairs))]), np.append(np.zeros(len(states)), 1)
    return linprog(cost, [use], [bound], net, supply).fun


def test_stock_keeping(run, tmp_path):
    found = run("stock")
    assert len((tmp_path / "stock.py").read_text().splitlines()) <= 15
    truth = by_textbook_lp(range(21), lambda s: range(21 - s), found["outcomes"], "lost", 0.05)
    assert (found["result"].status, found["result"].objective) == ("optimal", pytest.approx(truth))
    assert [s + found["result"].action(s) for s in (0, 1, 3, 4)] == [10, 10, 3, 4]


def test_admission_has_naors_threshold(run):
    def earned(threshold):
        shares = 0.9 ** np.arange(threshold + 1)
        return (20 * 0.9 * shares[:-1].sum() - shares @ np.arange(threshold + 1)) / shares.sum()

    found = run("admission")
    assert found["threshold"] == max(range(31), key=earned)
    assert found["result"].objective == pytest.approx(earned(found["threshold"]))


def test_shortest_path(run):
    found = run("shortest_path")
    cells = [cell for cell in np.ndindex(8, 4) if cell != found["GOAL"]]
    truth = by_textbook_lp(cells, found["actions"], found["outcomes"], "marsh", 0.5, np.eye(31)[0])
    assert found["careful"].objective == pytest.approx(truth)


def test_a_program_is_no_model_file(cli):
    cli("examples", "stock.py")
    outcome = cli("solve", "stock.py")
    assert outcome.code == 2 and "python stock.py" in outcome.err
