"""Small coupled models, against reference figures and a listing of their joint states."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from joint import Arm, Joint, random_arm, random_joint
from support import FREE_SOLVERS, METHODS, printed, seeds

from benchmarks.coupled_models import machine, ring, unlike_parts
from mdpopt import (
    MDP,
    Average,
    Coupled,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    Lookahead,
    ModelError,
    Myopic,
    Part,
    Resource,
    Study,
    Total,
    simulate,
    solve,
)
from mdpopt.maintenance import Bridge, Repair

CRITERIA = [FiniteHorizon(3, factor=0.9), Discounted(factor=0.9), Average()]
by_criterion = pytest.mark.parametrize("criterion", CRITERIA, ids=lambda each: each.name)
ONE_CREW = [Resource("crew", at_most=1)]


def machines(starts):
    return Coupled([Part(machine(), len(starts), starts)], ONE_CREW)


def check(joint, criterion, limits=(), **settings):
    study, optimum = Study(joint.model, criterion, limits=limits), joint.optimum(criterion, limits)
    if optimum is None:
        with pytest.raises(InfeasibleError):
            study.solve(**settings)
        return None
    result = study.solve(**settings)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, abs=1e-6))
    assert result.certificate.lower - 1e-7 <= optimum <= result.certificate.upper + 1e-7
    assert joint.sign * (optimum - result.lp_bound) >= -1e-7
    again = study.evaluate(result)
    assert (again.objective, again.violations) == (pytest.approx(optimum, abs=1e-6), ())
    return result


@pytest.mark.parametrize("solver", FREE_SOLVERS)
@pytest.mark.parametrize(
    ("starts", "optimum", "bound"),
    [([0, 1], "38.769017", "38.247287"), ([0, 1, 2, 0], "91.512693", "83.190305")],
)
def test_the_reference_machines(starts, optimum, bound, solver):
    result = solve(machines(starts), FiniteHorizon(20, factor=0.95), solver=solver)
    assert (result.status, result.method, result.standard_error) == ("optimal", "lp", None)
    assert (result.objective, result.lp_bound) == (printed(optimum), printed(bound))


@by_criterion
@seeds(10, 60)
def test_the_optimum_by_every_method(criterion, block):
    for seed in block:
        joint = random_joint(seed, criterion.periods if criterion.name == "finite" else None)
        for method in METHODS if block[0] else METHODS[seed % 2 :: 2]:
            check(joint, criterion, method=method)


@by_criterion
@seeds(10, 40)
def test_the_optimum_under_limits(criterion, block):
    for seed in block:
        joint = random_joint(seed, criterion.periods if criterion.name == "finite" else None)
        limit = [
            Limit("down", at_most=0.8), Limit("money", threshold=1, at_most=0.3),
            Limit("crew", at_least=0.7), Limit(joint.sense, threshold=6, at_most=0.4),
        ][seed // 2 % 4]  # fmt: skip
        check(joint, criterion, [limit], method=["lp", "decomposition"][seed % 3 == 0])


@pytest.mark.parametrize("criterion", [CRITERIA[0], CRITERIA[2]], ids=["finite", "average"])
@pytest.mark.parametrize("is_alone", [True, False])
@seeds(10, 20)
def test_resources_in_expectation(criterion, is_alone, block):
    for seed in block:
        joint = random_joint(seed, hard_to_keep=False)
        bounds = [0.3, 1.5, 0.8] if criterion.name == "finite" else 0.6
        own = [Resource("money", at_most=bounds, expected=True)]
        joint.resources = own if is_alone else [*own, Resource("crew", at_most=1)]
        check(joint, criterion)


@seeds(10, 20)
def test_actions_and_values_in_every_state_and_period(block):
    for seed in block:
        joint = random_joint(seed, 3, hard_to_keep=False)

        def terminal(states):
            return states[0] - 2.0 * states[-1]

        result = solve(joint.model, FiniteHorizon(3, factor=0.9, terminal=terminal))
        best = joint.induction(3, 0.9, terminal)
        assert joint.induction(3, 0.9, terminal, result.action) == pytest.approx(best)
        assert {state: result.value(state) for state in best} == pytest.approx(best)
        assert all(joint.fits(x, result.action(x, t + 1), t) for x in best for t in range(3))


def test_counted_copies_get_their_actions_in_the_order_given():
    arms = [random_arm(np.random.default_rng(seed), 3, 3) for seed in (1, 2)]
    joint = Joint([arms[0], arms[1], arms[0], arms[0]], (2, 1, 0, 1), ONE_CREW)
    result = solve(joint.model, Discounted(factor=0.8))
    assert len(result.states) == 10 * 3
    assert joint.followed(result.action, 0.8) == pytest.approx(result.objective)
    assert result.objective == pytest.approx(joint.optimum(Discounted(factor=0.8)))
    assert result.value(joint.start) == pytest.approx(result.objective)


def test_forty_identical_machines_are_exact_and_agree_with_their_own_paths():
    study = Study(
        Coupled([Part(machine(), 40, 0)], [Resource("crew", at_most=9)]), FiniteHorizon(8)
    )
    result = study.solve()
    assert (result.status, len(result.states)) == ("optimal", 861)
    paths = simulate(study, result, runs=1500)
    totals = paths.groupby("run")["cost"].sum()
    assert abs(totals.mean() - result.objective) < 4 * totals.sem()
    assert paths["crew"].max() == max(result.use["crew"]["most"]) == 9
    assert result.use["crew"]["mean"] == pytest.approx(paths.groupby("period")["crew"].mean(), 0.03)


def job(chance, cost):
    """It is finished with some chance if it is worked on, and costs until then."""
    moves = [np.eye(3), [[1 - chance, chance, 0], [0, 1 - chance, chance], [0, 0, 1]]]
    return Arm(moves, cost=[[cost] * 2] * 2 + [[0, 0]], crew=[[0, 1]] * 3)


@pytest.mark.parametrize("method", ["lp", "pi"])
@pytest.mark.parametrize("until", [None, [(2, 2, 2)], lambda states: min(states) == 2])
def test_a_total_serves_jobs_by_cost_times_rate(until, method):
    slow, quick = job(0.25, 3), job(0.5, 2)
    study = Study(Joint([slow, quick, slow], (0, 0, 0), ONE_CREW).model, Total(until))
    result = study.solve(method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2 * 4 + 3 * 12 + 3 * 20))
    assert result.action((0, 0, 0)) == (0, 1, 0)
    totals = simulate(study, result, periods=150, runs=300).groupby("run")["cost"].sum()
    assert abs(totals.mean() - 104) < 4 * totals.sem()


def test_a_total_that_ends_when_one_of_two_like_jobs_is_done():
    slow = job(0.25, 3)
    result = solve(
        Joint([slow, slow], (0, 0), ONE_CREW).model, Total(lambda states: states[1] == 2)
    )
    assert result.objective == pytest.approx(6 * 8)


def test_a_dead_end_is_avoided_or_named():
    """Running fast is cheap, but may break a part, which then must have the one crew."""
    moves = [[[1, 0], [1, 0]], [[0.5, 0.5], [1, 0]]]
    risky = Arm(moves, cost=[[1, 0], [0, 0]], crew=[[0, 0], [1, 1]])
    joint = Joint([risky, risky], (0, 0), ONE_CREW)
    for criterion in CRITERIA:
        result = check(joint, criterion)
        assert sorted(result.action((0, 0))) == [0, 1]
        with pytest.raises(ModelError, match="no action that keeps 'crew'"):
            result.action((1, 1))
    assert solve(joint.model, CRITERIA[0]).action((0, 0), 3) == (1, 1)
    with pytest.raises(InfeasibleError, match=r"'crew' on every path.*period 1.*\(1, 1\)"):
        solve(Joint([risky, risky], (1, 1), ONE_CREW).model)


@pytest.mark.parametrize("criterion", CRITERIA[1:], ids=lambda each: each.name)
def test_variance_prices_and_determinism_agree_with_the_listed_product(criterion):
    arm, asked = ring(), {"variance_weight": 0.3, "prices": {"active": -0.01}}

    def outcomes(states, acts):
        own = [
            [
                *zip(
                    arm.data.matrix[[2 * s + a]].indices,
                    arm.data.matrix[[2 * s + a]].data,
                    strict=True,
                )
            ]
            for s, a in zip(states, acts, strict=True)
        ]
        for (x, p), (y, q) in itertools.product(*own):
            reward = sum(s == 7 and t == 0 for s, t in zip(states, (x, y), strict=True))
            yield p * q, (int(x), int(y)), {"reward": reward, "active": sum(acts)}

    listed = MDP.from_function(
        [(0, 0)], lambda _: [(0, 0), (0, 1), (1, 0)], outcomes, objective="reward"
    )
    coupled = Coupled([Part(arm, 2, 0)], [Resource("active", at_most=1)])
    ours, theirs = (solve(model, criterion, **asked) for model in (coupled, listed))
    assert (ours.objective, ours.mean) == pytest.approx((theirs.objective, theirs.mean))
    assert ours.variance == pytest.approx(theirs.variance)


@pytest.mark.parametrize("seed", range(4))
def test_a_deterministic_policy_under_bounds_by_period(seed):
    rng = np.random.default_rng(seed)
    joint = Joint(
        [random_arm(rng, 2), random_arm(rng, 2)], (0, 1), [Resource("crew", at_most=[0, 2, 1])]
    )
    study = Study(
        joint.model, FiniteHorizon(3), limits=[Limit("crew", at_least=0.7)], deterministic=True
    )
    result = study.solve()
    assert result.objective == pytest.approx(joint.induction(3, choose=result.action)[0, 1])
    assert result.objective >= joint.optimum(FiniteHorizon(3), study.limits) - 1e-9
    assert study.evaluate(result.action).violations == ()


def test_bridges_and_a_coupled_model_as_parts():
    wear = [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]]
    deck = Bridge(wear, [Repair("seal", 2, 1, 10), Repair("replace", 3, 1, 300)])
    for criterion in CRITERIA:
        three = solve(Coupled([Part(deck, 3)]), criterion)
        assert three.objective == pytest.approx(3 * solve(deck, criterion).objective)
    assert three.action((2, "2 kept", 3)) == ("seal", "none", "replace")
    one, setup = machine(), Resource("crew", cost=lambda total: 2 * (total > 0))
    site = Coupled([Part(one, 2, 0)], [setup])
    both = solve(Coupled([Part(site), Part(site, start=(1, 2))]), CRITERIA[1])
    alone = [solve(site, CRITERIA[1], start=start).objective for start in ((0, 0), (1, 2))]
    assert both.objective == pytest.approx(sum(alone))
    assert both.action([(2, 2), (0, 0)]) == ((1, 1), (0, 0))


@by_criterion
def test_rules_and_functions_are_evaluated_exactly(criterion):
    rng = np.random.default_rng(3)
    arm, other = random_arm(rng, 3, 3), random_arm(rng, 2, 3)
    resources = [Resource("crew", at_most=2), Resource("money", at_most=2.5)]
    joint = Joint([arm, arm, other], (0, 1, 1), resources)
    study = Study(joint.model, criterion)

    def first_only(states):
        return (int(states[0] > 0), 0, 2)

    for policy in (Myopic(), Lookahead(), first_only, {x: first_only(x) for x in joint.states}):
        found = study.evaluate(policy)
        if criterion.name == "finite":
            truth = joint.induction(3, 0.9, choose=found.action)[joint.start]
        else:
            truth = joint.followed(found.action, criterion.factor)
        assert (found.objective, found.standard_error) == (pytest.approx(truth), None)
    assert study.evaluate(lambda states: (1, 1, 1)).violations == ("crew", "money")


@seeds(10, 30)
def test_myopic_is_the_best_action_for_two_periods(block):
    for seed in block:
        joint = random_joint(seed, hard_to_keep=False)
        myopic = Study(joint.model, Discounted(factor=0.9)).evaluate(Myopic())

        def score(state, action, joint=joint):
            own = zip(joint.arms, state, action, strict=True)
            later = sum(
                x.moves[a, s] @ (joint.sign * x.figures[joint.sense]).min(1) for x, s, a in own
            )
            return joint.sign * joint.total(joint.sense, state, action) + 0.9 * later

        for state in joint.states:
            best = min(score(state, x) for x in joint.actions if joint.fits(state, x))
            assert joint.fits(state, action := myopic.action(state))
            assert score(state, action) == pytest.approx(best)


def test_rows_of_ones_own_in_the_lp_of_the_joint_states():
    study = Study(machines([0, 1, 2]), Discounted(factor=0.9))
    lp = study.build_lp()
    lp.model.rest = pyo.Constraint(expr=lp.metric("crew") <= 0.5)
    limited = solve(study.model, study.criterion, limits=[Limit("crew", at_most=0.5)])
    assert (found := lp.solve()).objective == pytest.approx(limited.objective)
    assert found.limits[0].shadow_price == pytest.approx(limited.limits[0].shadow_price)
    assert found.value((0, 1, 2)) == pytest.approx(found.objective)


def test_seven_machines_agree_with_plain_numpy():
    from benchmarks.coupled_peer import by_numpy

    parts = unlike_parts(7, 2)
    for criterion in (FiniteHorizon(5, factor=0.9), Discounted(factor=0.8)):
        result = solve(Coupled(parts, [Resource("crew", at_most=2)]), criterion)
        assert (result.status, result.objective) == (
            "optimal",
            pytest.approx(by_numpy(parts, 2, criterion)),
        )
