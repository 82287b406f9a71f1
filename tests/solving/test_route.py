"""`result.route` for problems of every sort, as `solving/route.py` says that it will be."""

import re

import numpy as np
import pytest
from scipy import sparse
from support import MODELS, ROOT, example

from mdpopt import MDP, Discounted, FiniteHorizon, Limit, Study, Total, frontier, simulate
from mdpopt.maintenance import Grades, Preventive, Units

NINETY, LP, PI = Discounted(factor=0.9), "linear program", "policy iteration"


def line(size, **more):
    """Walk on, or pay to jump to the end."""
    on, end = np.minimum(np.arange(size) + 1, size - 1), np.full(size, size - 1)
    P = [sparse.csr_array((np.ones(size), (np.arange(size), x)), (size, size)) for x in (on, end)]
    cost = np.outer(np.arange(size) < size - 1, [1, 5.5])
    return MDP.from_arrays(P, cost=cost, metrics={"jumps": cost > 1}, **more)


def few_jumps(size, **more):
    return Study(line(size), NINETY, limits=[Limit("jumps", at_most=0.01)], start=0, **more)


def rates():
    return MDP.from_arrays([[[0, 1], [2, 0]]], cost=[1, 2], continuous=True)


def workshop(count):
    counts = {"parts__0__count": count, "parts__1__count": count}
    return Study(example("workshop", **counts).model, FiniteHorizon(3) if count > 2 else NINETY)


CASES = [
    (lambda: Study(line(5), NINETY), {}, [LP, PI]),
    (lambda: Study(line(60), NINETY), {}, [PI]),
    (lambda: Study(line(60), NINETY), {"method": "vi"}, ["value iteration", PI]),
    (lambda: Study(line(60), FiniteHorizon(3)), {}, ["backward induction"]),
    (lambda: Study(line(9_999), Total()), {}, [PI]),
    (lambda: Study(line(10_000), Total()), {}, ["topological order"]),
    (lambda: Study(line(500), NINETY), {"solver": "highs"}, [LP, PI]),
    (lambda: Study(line(3_000), NINETY), {"solver": "highs"}, [PI, "column generation"]),
    (lambda: Study(line(3_000), NINETY), {"solver": "highs", "method": "lp"}, [LP, PI]),
    (lambda: few_jumps(3_000), {"solver": "highs"}, ["column generation"]),
    (lambda: Study(MDP.from_arrays([np.eye(60)], cost=range(60))), {}, [PI, "bounds by state"]),
    (lambda: Study(rates()), {"method": "pi"}, ["uniformisation", PI]),
    (lambda: few_jumps(20), {}, [LP]),
    (lambda: few_jumps(60), {}, ["column generation"]),
    (lambda: few_jumps(20, deterministic=True), {}, [LP, "integer program"]),
    (
        lambda: example("group", facilities=3, objective__variance_weight=0.1),
        {},
        ["mean-variance search"],
    ),
    (lambda: example("group", facilities=10**6), {}, ["one facility", LP, PI]),
    (lambda: example("pavement", sections=30), {}, ["window LP", "simulation"]),
    (lambda: example("impulse"), {}, ["closed form"]),
    (lambda: example("impulse", minimum_level=5), {}, ["grid of levels"]),
    (lambda: example("portfolio"), {}, ["weakly coupled LP", "LP policy"]),
    (lambda: workshop(2), {}, ["weakly coupled LP", LP, PI]),
    (lambda: workshop(30), {}, ["weakly coupled LP", "tuning", "simulation"]),
]


@pytest.mark.parametrize(("study", "settings", "steps"), CASES)
def test_the_steps_that_ran(study, settings, steps):
    assert [ran.step for ran in study().solve(**settings).route] == steps


def test_a_step_that_is_left_says_why(soon_compiled):
    rng = np.random.default_rng(0)
    P = rng.random((2, 450, 450)) * (rng.random((2, 450, 450)) < 0.05) + np.eye(450)
    model = MDP.from_arrays(P / P.sum(axis=2, keepdims=True), cost=rng.random((450, 2)))
    left, last = Study(model, NINETY).solve().route
    assert (left["step"], last["step"]) == ("topological order", PI)
    assert left["outcome"].startswith("Left: a component") and last["outcome"].startswith("Gave")


def test_a_named_solver_gets_the_master_where_the_whole_lp_is_slow():
    study = few_jumps(3_000)
    master, whole = study.solve(solver="highs"), study.solve(solver="highs", method="lp")
    assert (master.method, whole.method) == ("decomposition", "lp")
    assert master.solver == whole.solver == "highs" and master.status == "optimal"
    assert master.objective == pytest.approx(whole.objective, rel=1e-8)
    assert any("master LP" in each for each in master.notices) and not whole.notices


def test_a_curve_tells_of_its_master():
    curve = frontier(few_jumps(2_001), metric="jumps", solver="highs")
    assert curve.method == "decomposition" and any("master LP" in x for x in curve.notices)


@pytest.mark.parametrize("method", ["pi", "vi", "lp"])
def test_a_solver_that_is_not_used_is_told_of(method):
    notices = Study(line(5), NINETY).solve(method=method, solver="highs").notices
    assert any("without the solver" in each for each in notices) == (method != "lp")


def test_a_step_can_be_asked_for(take_steps):
    take_steps("unconstrained", "topological order")
    assert Study(line(20), Total(), start=0).solve(method="pi").objective == pytest.approx(5.5)


def test_explain_prints_the_route(cli):
    assert "Step" not in cli("solve", MODELS / "bridge.toml").err
    assert "Step: linear program (" in cli("solve", MODELS / "bridge.toml", "--explain").err


def test_the_manual_explains_every_step():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "mdpopt").rglob("*.py"))
    names = re.findall(r'\bstep\("([^"]+)"', source)
    names += re.findall(r'\("([\w -]+)",', (ROOT / "mdpopt/solving/route.py").read_text("utf-8"))
    page = (ROOT / "docs" / "routes.md").read_text("utf-8")
    assert len(names) > 20 and {name for name in names if f"`{name}`" not in page} <= {"auto"}


@pytest.mark.parametrize("rule", [None, Grades([3]), Preventive(1.1, [1, 1], [1, 0.5]), Units()])
def test_a_huge_group_acts_as_its_paths_do(rule):
    study = example("group", facilities=10**5)
    result = study.solve() if rule is None else study.evaluate(rule)
    paths = simulate(study, result, periods=30, runs=2)
    assert [result.action(state) for state in paths["state"]] == list(paths["action"])
    assert any(map(any, paths["action"]))


def test_a_long_road_acts_as_its_paths_do():
    result = (study := example("pavement", sections=30)).solve()
    paths = simulate(study, result, periods=20)
    assert [result.action(state) for state in paths["state"]] == list(paths["action"])


@pytest.mark.parametrize("start", [None, 0.5])
def test_paths_of_an_impulse_model_cost_what_the_formula_says(start):
    study = example("impulse", objective__discount_rate=0.05)
    study = Study(study.model, start=start)
    result = study.evaluate((4.0, 9.0))
    paths = simulate(study, result, periods=200, runs=400, seed=1)
    # A cost falls in the middle of its period, on average; a first repair at its very start.
    weights = 0.05 * np.exp(-0.05 * (paths["period"] - 0.5))
    for name, value in result.metrics.items():
        assert (paths[name] * weights).sum() / 400 == pytest.approx(value, rel=0.03)
