"""Terminal values, limits on totals and a model per period, against every policy in fractions."""

import itertools
from fractions import Fraction

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from awkward import awkward_arrays
from support import METHODS, MODELS, example

import mdpopt
from mdpopt import (
    MDP,
    Average,
    Discounted,
    FiniteHorizon,
    Limit,
    ModelError,
    Study,
    evaluate,
    solve,
)
from mdpopt.maintenance import Grades, Preventive, Units

PERIODS = 3


class Season:
    """Two states, with other actions, another order and other numbers in each period."""

    def __init__(self, seed, awkward=False):
        rng = np.random.default_rng(seed)
        self.factor, self.terminal = rng.choice([1, 0.5]), rng.normal(size=2) * 3
        self.sign, self.data, self.models = int(rng.choice([1, -1])), [], []
        for _ in range(PERIODS):
            P, cost = rng.dirichlet(np.ones(2), (3, 2)), rng.random((2, 3))
            if awkward:
                P, cost = awkward_arrays(rng, 2, 3)
            use, order = rng.random((2, 3)), rng.permutation(2)
            allowed = np.array([rng.permutation(3) < rng.integers(1, 3) for _ in range(2)])
            self.data.append((oracle.stochastic(P), oracle.exact(cost), oracle.exact(use), allowed))
            objective = {"cost" if self.sign > 0 else "reward": self.sign * cost[order]}
            self.models.append(
                MDP.from_arrays(
                    P[:, order][:, :, order], metrics={"use": use[order]}, allowed=allowed[order],
                    state_labels=order, **objective,
                )
            )  # fmt: skip
        terminal = dict(enumerate(self.sign * self.terminal))
        self.criterion = FiniteHorizon(PERIODS, factor=self.factor, terminal=terminal)

    def figures(self, rules):
        """The values by period, then from state 0 the use's discounted sum and its mean."""
        values, total, mean = [oracle.exact(self.terminal)], *oracle.exact(np.zeros((2, 2)))
        for (P, cost, use, _), rule in reversed(list(zip(self.data, rules, strict=True))):
            chain, factor = oracle.chain_of(P, rule), Fraction(self.factor)
            values.insert(0, (rule * cost).sum(axis=1) + factor * chain @ values[0])
            total = (rule * use).sum(axis=1) + factor * chain @ total
            mean = (rule * use).sum(axis=1) / PERIODS + chain @ mean
        return np.array(values[:-1]), total[0], mean[0]

    def every_policy(self):
        options = [np.flatnonzero(row) for *_, allowed in self.data for row in allowed]
        one_hot = oracle.exact(np.eye(3))
        return [self.figures(one_hot[np.reshape(x, (-1, 2))]) for x in itertools.product(*options)]

    def own(self, result):
        rules = [
            [[p[s].get(a, 0) for a in "012"] for s in range(2)] for p in result.policy_by_period
        ]
        return self.figures(oracle.stochastic(rules))

    def assert_bounds(self, result, optimum):
        assert result.status == "optimal"
        assert result.certificate.lower <= self.sign * optimum <= result.certificate.upper
        by_period = [[result.value(s, t + 1) for s in range(2)] for t in range(PERIODS)]
        assert by_period == pytest.approx(self.sign * self.own(result)[0].astype(float))


@pytest.mark.parametrize("seed", range(8))
def test_without_limits(seed):
    season = Season(seed, awkward=seed % 2)
    optimum = min(values[0, 0] for values, *_ in season.every_policy())
    for method in METHODS:
        result = solve(season.models, season.criterion, start=0, method=method)
        season.assert_bounds(result, optimum)
    assert result.values_by_period.shape == (PERIODS, 2)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 40))]
)
@pytest.mark.parametrize("total", [False, True])
def test_with_a_limit(seed, total, tmp_path):
    season = Season(seed, awkward=seed % 3 == 2)
    points = [
        (values[0, 0], each if total else mean) for values, each, mean in season.every_policy()
    ]
    bound = float(min(points)[1] + min(use for _, use in points)) / 2 + 1e-9
    optimum = oracle.best_mixture(points, [Fraction(bound)])
    asked = {"start": 0, "limits": [Limit("use", at_most=bound, total=total)]}
    study = Study(season.models, season.criterion, **asked)
    lp = Study(season.models, season.criterion, start=0).build_lp()
    lp.model.cap = pyo.Constraint(expr=lp.metric("use", total=total) <= bound)
    for result in (study.solve(method="lp"), study.solve(method="decomposition"), lp.solve()):
        season.assert_bounds(result, optimum)
        assert [x.value for x in result.limits] == [pytest.approx(season.own(result)[2 - total])]
    result.to_frame().to_csv(tmp_path / "policy.csv", index=False)
    for policy in (result, result.to_dict()["policy_by_period"], tmp_path / "policy.csv"):
        assert study.evaluate(policy).objective == pytest.approx(result.objective)
    if seed % 3 != 2:
        assert pyo.value(lp.model.objective) == pytest.approx(result.objective)
    pure = solve(season.models, season.criterion, deterministic=True, **asked)
    assert season.sign * pure.objective == pytest.approx(
        min(c for c, use in points if use <= bound)
    )


def test_a_pair_that_is_ruled_out_has_no_stand_in():
    wide, narrow = (MDP.from_arrays(np.ones((n, 1, 1)), cost=[[9, 1, 5][:n]]) for n in (3, 2))
    lp = mdpopt.build_lp([wide, narrow])
    lp.occupancy(0, 1, period=2).fix(0)
    assert lp.solve().objective == 1 + 9
    with pytest.raises(ModelError, match="Period 2: State '0' has no action '2'"):
        evaluate([wide, narrow], None, {0: 2})


def test_models_that_do_not_fit():
    one, two = (MDP.from_arrays(np.eye(n)[None], cost=np.ones(n)) for n in (1, 2))
    with pytest.raises(ModelError, match="Period 2 has the state '1', and period 1 does not"):
        solve([one, two])
    with pytest.raises(ModelError, match=r"must be FiniteHorizon\(2\)"):
        solve([one, one], FiniteHorizon(3))
    with pytest.raises(ModelError, match="terminal: in state 0 your function raised"):
        solve(one, FiniteHorizon(1, terminal=lambda state: 1 / state))
    with pytest.raises(ModelError, match="terminal needs 1 values"):
        solve(one, FiniteHorizon(1, terminal=[1, 2]))
    with pytest.raises(ModelError, match="is on a total"):
        solve(one, Average(), limits=[Limit("cost", at_most=1, total=True)])


@pytest.mark.parametrize("method", ["lp", "pi"])
@pytest.mark.parametrize("name", ["bridge", "group", "pavement"])
def test_the_discounted_values_as_terminal_ones_change_nothing(name, method):
    model = example(
        name, **{"group": {"facilities": 4}, "pavement": {"sections": 3}}.get(name, {})
    ).model
    ever = solve(model, Discounted(factor=0.9))
    for terminal in (ever.values, ever.value):
        result = solve(model, FiniteHorizon(3, factor=0.9, terminal=terminal), method=method)
        assert result.status == "optimal"
        assert result.values_by_period == pytest.approx(np.tile(ever.values, (3, 1)))


def test_the_rules_of_a_group_see_terminal_values():
    group = example("group", facilities=6).model
    criterion = FiniteHorizon(2, terminal=lambda counts: 5000 * counts[2])
    rules = {"rule": Preventive(), "units": Units(2), "all": Grades()}
    compared = mdpopt.compare(Study(group, criterion, policies=rules))
    assert [row["gap"] >= 0 for row in compared.policies] == [True] * 3
    assert compared.results["all"].details["parameters"] == {"repair": [3]}


def test_a_discounted_total_is_the_average_times_the_horizon():
    def limit_of(name, bound, total, **keys):
        limits = [{"metric": keys.pop("metric"), "at_most": bound, "total": total}]
        result = example(name, limits=limits, **keys).solve()
        return (
            result.objective,
            result.limits[0].value / bound,
            result.limits[0].shadow_price * bound,
        )

    discounted = {"objective__criterion": "discounted", "objective__discount_factor": 0.9}
    mean = limit_of("group", 0.04, False, metric="risk", facilities=3, **discounted)
    assert mean[2] < 0
    assert limit_of("group", 0.4, True, metric="risk", facilities=3, **discounted) == pytest.approx(
        mean
    )


@pytest.mark.slow
def test_a_total_in_continuous_repair():
    def objective(bound, total):
        return (
            example("impulse", limits=[{"metric": "repair_cost", "at_most": bound, "total": total}])
            .solve()
            .objective
        )

    assert objective(120 / example("impulse").model.discount_rate, True) == pytest.approx(
        objective(120, False)
    )


def test_a_model_file(cli):
    keys = ["criterion=finite", "horizon=2", "terminal.2=1000"]
    stored = cli(
        "solve", MODELS / "bridge.toml", *(f"--set=objective.{k}" for k in keys), "--json"
    ).json
    expected = solve(example("bridge").model, FiniteHorizon(2, rate=0.04, terminal={2: 1000}))
    assert stored["values_by_period"][1]["2"] == pytest.approx(expected.value(2, period=2))
