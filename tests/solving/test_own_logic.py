"""Pyomo components beyond linear rows are rewritten or refused, and never passed over."""

import highspy
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from support import SOLVERS, example

from mdpopt import (
    MDP,
    Average,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    ModelError,
    Total,
    build_lp,
    solve,
)

ONE = MDP.from_arrays([[[1]], [[1]]], cost=[[1, 2]], metrics={"u": [[1, 0]]})


def with_a_gap(criterion=None):
    lp = build_lp(ONE, criterion or Average())
    u = lp.metric("u")
    lp.model.either = Disjunction(expr=[[u <= 0.2], [u >= 0.4, u <= 0.5]])
    return lp


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_disjunction(solver):
    lp = with_a_gap()
    result = lp.solve(solver)
    assert (result.objective, result.limits) == (pytest.approx(1.5), ())
    assert result.certificate.lower <= 1.5
    assert [each.indicator_var.value for each in lp.model.either.disjuncts] == [False, True]


@pytest.mark.parametrize(
    ("criterion", "periods"), [(Discounted(factor=0.5), 2), (FiniteHorizon(3), 3)]
)
def test_the_users_model_stays_theirs_to_edit(criterion, periods):
    lp = with_a_gap(criterion)
    assert lp.solve().objective == pytest.approx(1.5 * periods)
    lp.model.either.disjuncts[1].indicator_var.fix(False)
    assert lp.solve().objective == pytest.approx(1.8 * periods)
    lp.model.floor = pyo.Constraint(expr=lp.metric("u") >= 0.3)
    with pytest.raises(InfeasibleError):
        lp.solve()


def test_a_disjunction_is_exported(tmp_path):
    with_a_gap().write(path := tmp_path / "gap.lp")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(1.5)


def test_a_disjunction_on_a_bridge_is_the_better_of_its_two_limits():
    study = example("bridge")
    lp, limits = study.build_lp(), [Limit("risk", at_most=5e-4), Limit("risk", at_least=4e-3)]
    lp.model.either = Disjunction(expr=[[lp.metric("risk") <= 5e-4], [lp.metric("risk") >= 4e-3]])
    best = min(solve(study.model, limits=[limit]).objective for limit in limits)
    assert lp.solve().objective == pytest.approx(best)


def test_a_logical_constraint():
    lp = build_lp(ONE)
    model, u = lp.model, lp.metric("u")
    model.is_on, model.on = pyo.BooleanVar([1, 2]), pyo.Var([1, 2], domain=pyo.Binary)
    model.free = pyo.BooleanVar()
    for key in (1, 2):
        model.is_on[key].associate_binary_var(model.on[key])
    model.room = pyo.Constraint(expr=u <= 0.2 * model.on[1] + 0.5 * model.on[2])
    model.one = pyo.LogicalConstraint(expr=pyo.atmost(1, model.is_on))
    model.other = pyo.LogicalConstraint(expr=model.is_on[2].implies(model.free))
    assert lp.solve().objective == pytest.approx(1.5)
    assert [model.is_on[1].value, model.is_on[2].value, model.free.value] == [False, True, True]


def test_a_complementarity():
    lp = build_lp(ONE)
    lp.model.x = pyo.Var(bounds=(0.1, 1))
    lp.model.both = Complementarity(expr=complements(lp.metric("u") <= 0.5, lp.model.x >= 0))
    assert lp.solve().objective == pytest.approx(1.5)


def test_counts_need_a_big_m():
    trip = MDP.from_arrays(
        [[[0, 1], [0, 1]]] * 2, cost=[[1, 2], [0, 0]], metrics={"u": [[1, 0], [0, 0]]}
    )
    lp = build_lp(trip, Total(), start=0)
    u = lp.metric("u")
    lp.model.either = Disjunction(expr=[[u <= 0.2], [u >= 0.4, u <= 0.5]])
    with pytest.raises(ModelError, match="Suffix named BigM"):
        lp.solve()
    lp.model.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    lp.model.BigM[None] = 10
    assert lp.solve().objective == pytest.approx(1.5)


def test_other_components_are_refused_by_name(tmp_path):
    lp = build_lp(ONE)
    model = lp.model
    model.x, model.block = pyo.Var([1, 2], bounds=(0, 1)), pyo.Block()
    model.a, model.b = Port(initialize={"f": model.x[1]}), Port(initialize={"f": model.x[2]})
    added = {
        "pipe": Arc(source=model.a, destination=model.b),
        "sos": pyo.SOSConstraint(var=model.x, sos=1),
        "lone": Disjunct(),
    }
    for name, component in added.items():
        model.block.add_component(name, component)
        for call in (lp.solve, lambda: lp.write(tmp_path / "a.lp")):
            with pytest.raises(ModelError, match=f"block.{name}"):
                call()
        model.block.del_component(name)
    assert lp.solve().objective == 1


@pytest.mark.parametrize("values", [(0, 10, 5), (0.5, 9.5, 1), [0, 3, 10]])
def test_a_domain_with_steps_is_refused(values, tmp_path):
    lp = build_lp(ONE)
    is_range = isinstance(values, tuple)
    lp.model.steps = pyo.RangeSet(*values) if is_range else pyo.Set(initialize=values)
    lp.model.k = pyo.Var(domain=lp.model.steps)
    lp.model.tied = pyo.Constraint(expr=10 * lp.metric("u") == lp.model.k)
    for call in (lp.solve, lambda: lp.write(tmp_path / "a.lp")):
        with pytest.raises(ModelError, match="k has the domain"):
            call()


def test_a_range_of_integers_is_kept():
    lp = build_lp(ONE)
    lp.model.k = pyo.Var(domain=pyo.RangeSet(0, 2))
    lp.model.tied = pyo.Constraint(expr=2 * lp.metric("u") == lp.model.k)
    lp.model.most = pyo.Constraint(expr=lp.metric("u") <= 0.8)
    assert lp.solve().objective == pytest.approx(1.5)


@pytest.mark.parametrize("sense", ["cost", "reward"])
def test_reduced_costs_are_those_of_pyomo_alone(sense):
    P = [[[0.9, 0.1], [0.2, 0.8]], [[1, 0], [1, 0]], [[0.5, 0.5], [0.5, 0.5]]]
    mdp = MDP.from_arrays(
        P, **{sense: [[0, 5, 3], [2, 33, 9]]}, metrics={"u": [[1, 1, 0], [1, 1, 0]]}
    )
    lp = build_lp(mdp, Discounted(factor=0.9))
    lp.model.mine = pyo.Constraint(expr=lp.metric("u") <= 0.8)
    lp.model.rc, lp.model.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    alone = lp.model.clone()
    alone.del_component("slack")
    pyo.SolverFactory("appsi_highs").solve(alone)
    assert "The suffix slack is not filled." in lp.solve().notices
    ours, theirs = ([m.rc[x] for x in m.occupancy.values()] for m in (lp.model, alone))
    assert ours == pytest.approx(theirs, abs=1e-7) and any(theirs)


def test_a_row_over_another_lp_is_refused():
    old, lp = build_lp(ONE), build_lp(ONE)
    lp.model.cap = pyo.Constraint(expr=old.metric("u") <= 0.5)
    with pytest.raises(ModelError, match=r"cap uses .* of another LP"):
        lp.solve()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_big_m_gives_the_right_answer_or_a_warning(solver):
    lp = build_lp(ONE)
    lp.model.open = pyo.Var(domain=pyo.Integers, bounds=(-0.5, 1.5))
    lp.model.gate = pyo.Constraint(expr=lp.occupancy(0, 0) <= 1e6 * lp.model.open)
    lp.model.objective.expr += 0.25 * lp.model.open
    result = lp.solve(solver)
    assert result.objective == pytest.approx(1.25) or "big M" in result.notices[0]
