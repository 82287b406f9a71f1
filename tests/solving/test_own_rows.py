import numpy as np
import pyomo.environ as pyo
import pytest
from support import example, installed, printed

from mdpopt import (
    MDP,
    Average,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    ModelError,
    SolverError,
    build_lp,
    solve,
)
from mdpopt.lp.external import External
from mdpopt.lp.program import Program


@pytest.fixture
def mdp():
    rng = np.random.default_rng(5)
    P, reward = rng.dirichlet(np.ones(4), (3, 4)), rng.random((4, 3))
    return MDP.from_arrays(P, reward=reward, metrics={"risk": reward**2})


def by_pyomo_alone(lp):
    model = lp.model.clone()
    pyo.SolverFactory("highs").solve(model)
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


@pytest.mark.parametrize(
    "criterion", [Average(), Discounted(factor=0.9), FiniteHorizon(4, rate=0.1)]
)
def test_an_own_row_acts_as_the_limit_does(mdp, criterion):
    lp = build_lp(mdp, criterion)
    lp.model.mine = pyo.Constraint(expr=lp.metric("risk") + 1 <= 1.3)
    result, expected = lp.solve(), solve(mdp, criterion, limits=[Limit("risk", at_most=0.3)])
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected.objective) == by_pyomo_alone(lp)
    assert result.limits[0].shadow_price == pytest.approx(expected.limits[0].shadow_price)
    assert pyo.value(lp.metric("risk")) == pytest.approx(0.3)
    lp.model.mine.deactivate()
    assert lp.solve().objective == pytest.approx(solve(mdp, criterion).objective)


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_own_variables_and_objective(mdp, domain):
    lp = build_lp(mdp, Average())
    lp.model.permits = pyo.Var(domain=domain)
    lp.model.mine = pyo.Constraint(expr=lp.metric("risk") <= 0.1 + 0.13 * lp.model.permits)
    lp.model.objective.expr += 7 - 0.1 * lp.model.permits
    result = lp.solve()
    assert result.objective == pytest.approx(by_pyomo_alone(lp))
    assert result.objective == pytest.approx(pyo.value(lp.model.objective))
    assert result.certificate.lower - 1e-9 <= result.objective <= result.certificate.upper + 1e-9


def test_a_fixed_variable_forbids_an_action():
    lp = example("bridge").build_lp()
    lp.occupancy("2", "surface coating").fix(0)
    assert lp.solve().objective == pytest.approx(by_pyomo_alone(lp))
    assert lp.solve().policy["2"] == {"none": 1}


@pytest.mark.slow
def test_an_own_row_on_the_group_of_20():
    lp = example("group").build_lp()
    lp.model.mine = pyo.Constraint(expr=lp.metric("risk") <= 0.07)
    result = lp.solve()
    assert (result.status, result.objective) == ("optimal", printed("1987.897763"))


def test_what_cannot_be_checked_is_refused(mdp):
    lp = build_lp(mdp, Average())
    lp.model.mine = pyo.Constraint(expr=lp.metric("risk") <= -1)
    with pytest.raises(InfeasibleError, match="mine"):
        lp.solve()
    lp.model.mine.set_value(lp.metric("risk") ** 2 <= 1)
    with pytest.raises(ModelError, match="mine is not linear"):
        lp.solve()
    lp.model.flow_balance[0].deactivate()
    with pytest.raises(ModelError, match="flow rows"):
        lp.solve()


def test_a_huge_coefficient_is_not_lost(mdp):
    lp = build_lp(mdp, Average())
    lp.model.mine = pyo.Constraint(expr=1e16 * lp.metric("risk") <= 0.3e16)
    expected = solve(mdp, limits=[Limit("risk", at_most=0.3)])
    assert lp.solve().objective == pytest.approx(expected.objective)


def test_a_solver_without_duals_gets_them_from_the_dual_lp():
    from scipy import sparse

    solver = External("highs", {})
    solver._gives_duals = False
    found = solver.solve(
        Program.flows(np.array([3.0, 4]), sparse.csr_array([[1.0, 2]]), np.ones(1))
    )
    assert (found.x, found.duals) == (pytest.approx([0, 0.5]), pytest.approx([2]))


@pytest.mark.parametrize("objective_is_free", [False, True])
def test_an_infeasible_model_with_a_free_variable_is_not_called_unbounded(objective_is_free):
    lp = example("bridge").build_lp()
    model = lp.model
    model.slack = pyo.Var(domain=pyo.NonNegativeReals)
    model.free = pyo.Var()
    model.budget = pyo.Constraint(expr=lp.metric("cost") + model.slack == 1)
    if objective_is_free:
        model.objective.set_value(model.objective.expr + model.free)
    with pytest.raises(InfeasibleError, match=r"budget.*1\.774407"):
        lp.solve()


@pytest.mark.parametrize("solver", installed("highs", "gurobi"))
def test_an_unbounded_objective_is_named(solver):
    lp = example("bridge").build_lp()
    lp.model.free = pyo.Var()
    lp.model.objective.set_value(lp.model.objective.expr + lp.model.free)
    with pytest.raises(SolverError, match="objective is unbounded"):
        lp.solve(solver)
