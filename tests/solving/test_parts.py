"""Prices, and the parts of an answer, against direct computation."""

from dataclasses import replace

import numpy as np
import pyomo.core as pyo
import pytest
from dense import CRITERIA, Dense, as_array
from support import METHODS, example

from mdpopt import (
    MDP,
    Average,
    Discounted,
    FiniteHorizon,
    Limit,
    ModelError,
    Study,
    Total,
    build_lp,
    solve,
)
from mdpopt.lp.program import from_pyomo
from mdpopt.maintenance import Grades

every_criterion = pytest.mark.parametrize("criterion", [*CRITERIA, Total(until=[3])], ids=repr)


@every_criterion
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_price_is_a_change_of_the_cost(criterion, method, sign):
    case = Dense.of(1)
    found = solve(case.model(sign), criterion, prices={"use": sign * 2}, method=method)
    truth = solve(replace(case, cost=case.cost + 2 * case.use).model(sign), criterion)
    assert (found.status, found.objective) == ("optimal", pytest.approx(truth.objective))
    assert found.values == pytest.approx(truth.values)


@pytest.mark.parametrize("price", [3, -3])
@pytest.mark.parametrize("seed", range(3))
def test_mean_and_variance_still_concern_the_bill(price, seed):
    case, truths = Dense.of(seed), []
    for shares in map(case.frequencies, case.pure_policies()):
        mean = (shares * case.cost).sum()
        variance, used = (shares * (case.cost - mean) ** 2).sum(), (shares * case.use).sum()
        truths.append((0.2 * mean + 0.8 * variance + price * used, mean, variance))
    found = solve(case.model(), variance_weight=0.8, prices={"use": price})
    assert (found.objective, found.mean, found.variance) == pytest.approx(min(truths))
    assert found.status == "optimal"


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("bridge", {}),
        ("group", {"facilities": 5}),
        ("group", {"facilities": 5000}),
        ("pavement", {"sections": 4}),
    ],
)
def test_prices_in_maintenance_models(name, size):
    study = example(name, **size, objective__prices__grade_2=300, objective__criterion="average")
    found, free = study.solve(), example(name, **size, objective__criterion="average").solve()
    assert found.objective == pytest.approx(found.mean + 300 * found.metrics["grade_2"])
    assert found.objective <= (free.objective + 300 * free.metrics["grade_2"]) * (1 + 1e-12)
    assert found.to_frame("occupancy")["frequency"].sum() == pytest.approx(1)


def test_simulated_rules_take_prices_and_other_methods_refuse_them():
    study = example("group", facilities=5000, objective__prices__grade_3=1e6)
    simulated, exact = (
        study.evaluate(Grades(repair=[3])),
        example("group", facilities=1).evaluate(Grades(repair=[3])),
    )
    assert simulated.metrics["risk"] == pytest.approx(exact.metrics["risk"], rel=0.01)
    waiting = study.evaluate(Grades(repair=[]))
    assert waiting.objective == pytest.approx(waiting.mean + 1e6 * waiting.metrics["grade_3"])
    with pytest.raises(ModelError, match="simulated"):
        waiting.to_frame("q_values")
    with pytest.raises(ModelError, match="takes no prices"):
        Study(example("impulse").model, prices={"level": 1})
    with pytest.raises(ModelError, match=r"objective\.prices.*'rsk'"):
        example("bridge", objective__prices__rsk=1)


@every_criterion
def test_the_occupation_measure_gives_every_metric(criterion):
    mdp = Dense.of(2).model()
    bound = 0.95 * solve(mdp, criterion).metrics["use"]
    result = solve(mdp, criterion, limits=[Limit("use", at_most=bound)])
    frame = result.to_frame("occupancy")
    assert result.metrics["use"] == pytest.approx(bound)
    assert {m: frame["frequency"] @ frame[m] for m in mdp.metrics} == pytest.approx(result.metrics)
    assert ("period" in frame) == (criterion.name == "finite")
    if criterion.name != "total":
        assert frame["frequency"].sum() == pytest.approx(1)
    if criterion.name in ("average", "discounted"):
        policy = as_array(result.to_frame(), "probability", (4, 3))
        truth = Dense.of(2).frequencies(policy, criterion.factor)
        assert as_array(frame, "frequency", (4, 3)) == pytest.approx(truth)


@every_criterion
@pytest.mark.parametrize("clock", ["periods", "durations", "rates"])
def test_action_values(criterion, clock):
    case, lasts, factor = Dense.of(3), Dense.of(4).use + 0.5, criterion.factor
    if clock == "rates":
        if criterion.name == "finite":
            return
        P = case.P * (1 - np.eye(4))
        case = replace(case, P=P / P.sum(axis=2, keepdims=True))
        mdp = replace(case, P=case.P / lasts.T[:, :, None]).model(-1, continuous=True)
        discounts = 1 / (1 - np.log(factor) * lasts)
        paid = -case.cost * lasts * discounts
    else:
        lasts = lasts if clock == "durations" else np.ones((4, 3))
        mdp = case.model(-1, durations=lasts if clock == "durations" else None)
        paid, discounts = -case.cost, factor**lasts
    result = solve(mdp, criterion)
    frame, ahead = result.to_frame("q_values"), result.values
    if criterion.name == "finite":
        frame, ahead = frame[frame["period"] == 2], result.values_by_period[2]
    truth = paid + discounts * (case.P @ ahead).T
    truth -= result.objective * lasts * (criterion.name == "average")
    truth[3] *= criterion.name != "total"
    assert as_array(frame, "value", (4, 3)) == pytest.approx(truth, abs=1e-12)


def test_action_values_of_a_bridge_are_least_at_its_policy():
    result = example(
        "bridge", objective__criterion="discounted", objective__discount_rate=0.04
    ).solve()
    frame = result.to_frame("q_values").set_index("action")
    best = frame.groupby("state")["value"].idxmin()
    assert dict(best) == {state: next(iter(own)) for state, own in result.policy.items()}
    assert frame.loc["surface coating", "value"] == pytest.approx(
        result.problem.model.repairs[0].cost + result.value(1) / 1.04
    )


@pytest.mark.parametrize(
    "criterion", [Average(), Discounted(factor=0.9), FiniteHorizon(2), Total()], ids=repr
)
@pytest.mark.parametrize("sign", [1, -1])
def test_duals_are_optimal_for_the_dual_lp(criterion, sign):
    case = Dense.of(5)
    case.P[:, 3], case.cost[3], case.use[3] = np.eye(4)[3], 0, 0
    case = case if criterion.name == "total" else Dense.of(5)
    lp = build_lp(case.model(sign), criterion)
    bound = 0.97 * lp.solve().metrics["use"]
    lp.model.mine = pyo.Constraint(expr=lp.metric("use") <= bound)
    result = lp.solve()
    assert lp.model.dual[lp.model.mine] == result.limits[0].shadow_price != 0
    compiled = from_pyomo(lp.model)
    program, duals = compiled.program, np.array([lp.model.dual[x] for x in compiled.constraints])
    assert duals @ program.row_upper == pytest.approx(result.objective)
    assert (program.cost - sign * duals @ program.matrix)[program.upper > 0].min() > -1e-9


def test_a_metric_may_be_named_like_a_column():
    mdp = MDP.from_arrays([[[1]]], cost=[[2]], metrics={"frequency": [[7]]})
    assert solve(mdp).to_frame("occupancy").iloc[0].tolist() == ["0", "0", 1, 2, 7]
