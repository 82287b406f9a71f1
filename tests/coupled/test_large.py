"""The bound, the policy and its simulated figures, on models small enough to know the truth."""

import numpy as np
import pyomo.environ as pyo
import pytest
from joint import Arm, Joint, random_arm, random_joint
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog, milp
from support import SOLVERS, printed, seeds

from benchmarks.coupled_models import bandit, machine, ring, three_states, unlike_parts, workshop
from mdpopt import (
    Average,
    Coupled,
    Discounted,
    FiniteHorizon,
    InfeasibleError,
    Limit,
    ModelError,
    Myopic,
    Part,
    Resource,
    Study,
    Total,
    Whittle,
    compare,
    frontier,
    save,
    simulate,
    solve,
)
from mdpopt.core.settings import Settings
from mdpopt.coupled.bounding.levelling import levelled_bound
from mdpopt.coupled.bounding.relaxation import Relaxation
from mdpopt.coupled.bounding.search import PriceSearch

CRITERIA = [FiniteHorizon(3, factor=0.9), Discounted(factor=0.7), Average()]
by_criterion = pytest.mark.parametrize("criterion", CRITERIA, ids=lambda each: each.name)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("mdpopt.solving.route.product_is_small", lambda *_: False)


@pytest.fixture(autouse=True)
def fewer_runs(monkeypatch, request):
    if "full_runs" not in request.fixturenames:
        monkeypatch.setattr("mdpopt.coupled.methods.simulation.MOST_STEPS", 10_000)
        monkeypatch.setattr("mdpopt.coupled.methods.simulation.LONG_RUN", 90)


@pytest.fixture
def full_runs():
    return None


def plain_lp(arms, starts, periods, factor, bounds):
    """The weakly coupled LP, with `bounds` as (metric, at_most)."""
    flows, supplies, costs = [], [], []
    for arm, start in zip(arms, starts, strict=True):
        taken = np.kron(np.eye(arm.n_states), np.ones(arm.n_actions))
        moves = arm.moves.transpose(2, 1, 0).reshape(arm.n_states, -1)
        flows.append(np.kron(np.eye(periods), taken) - np.kron(np.eye(periods, k=-1), moves))
        supplies.append(np.eye(periods * arm.n_states)[start])
        costs.append(np.kron(factor ** np.arange(periods), arm.figures["cost"].ravel()))
    rows = [
        np.hstack([np.kron(np.eye(periods), x.figures[k].ravel()) for x in arms]) for k, _ in bounds
    ]
    sides = np.concatenate([np.broadcast_to(each, periods) for _, each in bounds])
    flow = sparse.block_diag(list(map(sparse.csr_array, flows)))
    return linprog(np.concatenate(costs), np.vstack(rows), sides, flow, np.concatenate(supplies))


@by_criterion
@seeds(5, 60, 5)
@pytest.mark.usefixtures("as_if_large")
def test_the_bound_holds_and_the_simulation_is_unbiased(criterion, block):
    for seed in block:
        joint = random_joint(seed, criterion.periods if criterion.name == "finite" else None, False)
        result = solve(joint.model, criterion, method=["lp", "decomposition"][seed % 3 == 0])
        proven = result.certificate.lower if joint.sign > 0 else result.certificate.upper
        assert result.status == "feasible"
        assert joint.sign * (joint.optimum(criterion) - proven) >= -1e-7
        assert all(
            joint.fits(x, result.action(x, t + 1), t) for x in joint.states for t in range(3)
        )
        if criterion.name == "average":
            truth = joint.followed(result.action, 1)
        else:
            periods = 3 if criterion.name == "finite" else 45
            truth = joint.induction(periods, criterion.factor, choose=result.action)[joint.start]
        assert abs(result.objective - truth) <= 4.5 * result.standard_error + 1e-3


@pytest.mark.parametrize("method", ["lp", "decomposition"])
def test_the_bound_and_its_prices_are_those_of_the_plain_lp(method):
    rng = np.random.default_rng(0)
    arms, starts = [random_arm(rng, 4, 3) for _ in range(30)], rng.integers(4, size=30).tolist()
    bounds = [("crew", [6, 5, 9, 4]), ("money", 7.3)]
    joint = Coupled(
        [Part(arm.mdp, start=x) for arm, x in zip(arms, starts, strict=True)],
        [Resource(metric, at_most=each) for metric, each in bounds],
    )
    result, plain = (
        solve(joint, FiniteHorizon(4, factor=0.9), method=method),
        plain_lp(arms, starts, 4, 0.9, bounds),
    )
    assert (result.method, result.lp_bound) == (method, pytest.approx(plain.fun, 1e-7))
    prices = [*result.shadow_prices["crew"], *result.shadow_prices["money"]]
    assert prices == pytest.approx(plain.ineqlin.marginals, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.usefixtures("as_if_large")
def test_any_solver_gives_the_bound(solver):
    model = Coupled([Part(machine(), 4, [0, 1, 2, 0])], [Resource("crew", at_most=1)])
    result = solve(model, FiniteHorizon(20, factor=0.95), solver=solver)
    assert (result.solver, result.lp_bound) == (solver, printed("83.190305"))
    assert result.certificate.lower <= 91.512693 <= result.certificate.upper


@pytest.mark.slow
def test_a_set_up_cost_counts_by_its_envelope():
    one, count = machine(), 400
    model = Coupled([Part(one, count, 0)], [Resource("crew", cost=lambda total: 200 * (total > 0))])
    per_job = solve(one, Average(), prices={"crew": 200 / count}).objective
    assert solve(model).lp_bound == pytest.approx(count * per_job)


def test_the_start_counts_on_a_multichain_part():
    """From state 1 there is no way back to state 0, which costs nothing."""
    arm = Arm([np.eye(2)] * 2, cost=[[0, 0], [3, 1]], crew=[[0, 1]] * 2)
    parts = [Part(arm.mdp, 9000, 0), Part(arm.mdp, 100, 1)]
    result = solve(Coupled(parts, [Resource("crew", at_most=40)]))
    assert (result.lp_bound, result.objective) == pytest.approx((40 + 60 * 3,) * 2)


def test_the_knapsack_of_two_resources_is_near_that_of_an_integer_program():
    model, rng = workshop(60), np.random.default_rng(0)
    myopic = Study(model, Discounted(factor=0.9)).evaluate(Myopic())
    data = [part.model.data for part in model.parts]
    scores = [
        x.figures["cost"] + 0.9 * x.matrix @ x.figures["cost"].reshape(5, 3).min(1) for x in data
    ]
    for states in rng.integers(5, size=(10, 60)):
        own, crew, money = (
            np.array([each[3 * s : 3 * s + 3] for each, s in zip(figures, states, strict=True)])
            for figures in (scores, *([x.figures[k] for x in data] for k in ("crew", "money")))
        )
        rows = LinearConstraint([crew.ravel(), money.ravel()], 0, [6, 36])
        one_each = LinearConstraint(np.kron(np.eye(60), np.ones(3)), 1, 1)
        best = milp(
            own.ravel(), integrality=1, constraints=[rows, one_each], options={"mip_rel_gap": 0}
        )
        chosen = np.arange(60), list(myopic.action(states))
        assert crew[chosen].sum() <= 6 and money[chosen].sum() <= 36
        assert own[chosen].sum() == pytest.approx(best.fun, 1e-4)


def test_every_path_keeps_every_resource():
    resources = [
        Resource("crew", at_least=[2, 0, 5, 3], at_most=[4, 0, 5, 9]),
        Resource("money", at_most=[50, 0, 90, 60], cost=lambda total: 5 * (total > 20)),
    ]
    study = Study(Coupled(unlike_parts(40), resources), FiniteHorizon(4))
    paths = simulate(study, result := study.solve(), runs=300)
    ranges = paths.groupby("period")["crew"].agg(["min", "max"])
    assert (ranges["min"] >= [2, 0, 5, 3]).all() and (ranges["max"] <= [4, 0, 5, 9]).all()
    assert (paths.groupby("period")["money"].max() <= [50, 0, 90, 60]).all()
    totals = paths.groupby("run")["cost"].sum()
    assert abs(totals.mean() - result.objective) < 4 * totals.sem()
    assert all(
        result.action(x, t) == a for x, t, a in paths[["state", "period", "action"]][:20].values
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arm", "share", "bound", "arms", "earned"),
    [
        (three_states, 0.4, 0.1238002, 100, 0.975), (three_states, 0.4, 0.1238002, 1000, 0.99),
        (ring, 0.5, 0.0125, 100, 0.88), (ring, 0.5, 0.0125, 1000, 0.95),
    ],
)  # fmt: skip
def test_it_does_not_stall_where_indices_do(arm, share, bound, arms, earned, full_runs):
    study = Study(bandit(arm(), arms, share, 0))
    result = study.solve()
    assert result.lp_bound == pytest.approx(arms * bound, 1e-6)
    assert result.objective >= earned * result.lp_bound
    states = np.random.default_rng(0).integers(3, size=(5, arms))
    first = list(map(result.action, states))
    assert [sum(each) for each in first] == [share * arms] * 5
    assert list(map(result.action, states[::-1])) == first[::-1]  # whatever was asked before
    if arm is three_states:
        assert study.evaluate(Whittle("active")).objective < 0.94 * result.lp_bound


@pytest.mark.parametrize(
    ("criterion", "limit"),
    [
        (Average(), Limit("money", at_most=36)),
        (Discounted(factor=0.8), Limit("crew", at_least=4.5)),
        (FiniteHorizon(8), Limit("money", at_most=250, total=True)),
        (FiniteHorizon(8), Limit("money", threshold=50, at_most=0.1)),
    ],
)
@pytest.mark.slow
def test_a_limit_is_met_at_little_more_than_its_bound(criterion, limit):
    study = Study(
        Coupled(unlike_parts(40, 2), [Resource("crew", at_most=6)]), criterion, limits=[limit]
    )
    result, free = study.solve(), solve(study.model, criterion)
    assert study.evaluate(free).violations == (limit.label,)
    fresh = study.evaluate(result, seed=5)
    assert fresh.violations == () and result.certificate.gap < 0.06
    assert result.limits[0].value == pytest.approx(limit.bound, 0.3 if limit.threshold else 0.05)


@by_criterion
def test_with_only_expected_resources_the_lp_is_exact(criterion):
    one = machine()
    model = Coupled([Part(one, 1000.5, 0)], [Resource("crew", at_most=40.02, expected=True)])
    result = solve(model, criterion)
    assert (result.status, result.standard_error) == ("optimal", None)
    assert result.objective == pytest.approx(result.lp_bound)
    if criterion.name == "average":
        alone = solve(one, criterion, limits=[Limit("crew", at_most=0.04)])
        assert result.objective == pytest.approx(1000.5 * alone.objective)
    else:
        assert max(result.use["crew"]["mean"]) == pytest.approx(40.02)
    with pytest.raises(ModelError, match="not a whole number"):
        simulate(Study(model, criterion))


def test_the_lps_own_policy_on_simulated_paths():
    model = Coupled(unlike_parts(300, 3), [Resource("money", at_most=200, expected=True)])
    study = Study(model, FiniteHorizon(6))
    result = study.solve()
    assert (result.status, result.method) == ("optimal", "decomposition")
    paths = simulate(study, result, runs=200)
    assert paths.groupby("period")["money"].mean().tolist() == pytest.approx(
        result.use["money"]["mean"], 0.05
    )
    totals = paths.groupby("run")["cost"].sum()
    assert abs(totals.mean() - result.objective) < 4 * totals.sem()


def test_rows_of_ones_own_in_the_weakly_coupled_lp(tmp_path):
    one, crews = machine(), [Resource("crew", at_most=60)]
    study = Study(Coupled([Part(one, 300, 0, "press")], crews), FiniteHorizon(6))
    lp = study.build_lp()
    lp.model.quiet = pyo.Constraint(expr=lp.metric("crew", period=3) <= 20)
    lp.occupancy(1, 1, 2, part="press").setub(0.05)
    result, theirs = lp.solve(), lp.model.clone()
    pyo.SolverFactory("highs").solve(theirs)
    assert result.lp_bound == pytest.approx(pyo.value(theirs.objective))
    assert result.lp_bound == pytest.approx(pyo.value(lp.model.objective))
    assert lp.model.dual[lp.model.quiet] == result.limits[0].shadow_price < 0
    assert result.use["crew"]["mean"][2] == pytest.approx(20, 0.05)
    assert study.evaluate(result).objective == pytest.approx(result.objective)
    lp.write(tmp_path / "bound.lp")
    lp.model.spare = pyo.Var(bounds=(0, 1))
    lp.model.more = pyo.Constraint(expr=lp.metric("crew") <= 50 * lp.model.spare)
    with pytest.raises(ModelError, match="not the variable spare"):
        lp.solve()


def test_policies_meet_the_same_chance():
    study = Study(Coupled(unlike_parts(30, 2), [Resource("crew", at_most=30)]), FiniteHorizon(5))
    rules = [lambda states: [0] * 30, lambda states: [int(i == 0) for i in range(30)]]
    idle, busy = (simulate(study, rule, runs=4)["state"] for rule in rules)
    assert [each[1:] for each in idle] == [each[1:] for each in busy]
    found = compare(study, policies={"index": Whittle("crew"), "idle": rules[0]})
    assert all(row["standard_error"] is not None for row in found.policies)
    assert found.policies[1]["gap"] > max(found.policies[0]["gap"], 0)


@pytest.mark.slow
def test_the_curve_against_the_crews():
    one = machine()

    def model(crews):
        return Coupled([Part(one, 4, [0, 1, 2, 0])], [Resource("crew", at_most=crews)])

    curve = frontier(Study(model(1), FiniteHorizon(6)), metric="crew")
    truth = [solve(model(crews), FiniteHorizon(6)).objective for crews in range(5)]
    assert [(x["value"], x["objective"]) for x in curve.points] == list(enumerate(truth))
    assert curve.status == "optimal"
    large = Study(Coupled(unlike_parts(30, 2), [Resource("crew", at_most=3)]), FiniteHorizon(5))
    points = frontier(large, metric="crew").points
    assert {0, 1, 2, 3} <= {point["value"] for point in points}
    assert all(x["bound"] <= x["objective"] + 4 * x["standard_error"] + 1e-9 for x in points)
    assert np.diff([point["bound"] for point in points]).max() <= 1e-9
    down = frontier(large, metric="money").points
    assert down[0]["value"] < down[-1]["value"] and down[0]["objective"] > down[-1]["objective"]


@pytest.mark.slow
def test_what_a_large_model_refuses():
    forced = Arm([[[0.5, 0.5], [1, 0]]] * 2, cost=np.ones((2, 2)), crew=[[0, 1], [1, 1]])
    some, crews = (
        [*unlike_parts(20, 2), Part(forced.mdp, 6, 0, "pump")],
        Resource("crew", at_most=5),
    )
    with pytest.raises(
        ModelError, match=r"'crew' has at_most = 5.*pump \(position 20\) can reach the state 1"
    ):
        solve(Coupled(some, [crews]))
    assert (
        solve(Coupled(some, [Resource("crew", at_most=6)]), FiniteHorizon(2)).status == "feasible"
    )
    with pytest.raises(InfeasibleError, match="at_least = 27, and the parts use at most 26"):
        solve(Coupled(some, [Resource("crew", at_least=27)]))
    plant = Coupled(some[:20], [crews])
    for method in ("lp", "decomposition"):
        with pytest.raises(InfeasibleError, match=r"expectation: crew at least 6; crew at most 5"):
            solve(plant, limits=[Limit("crew", at_least=6)], method=method)
    for criterion in (Total(), FiniteHorizon(3, terminal=sum)):
        with pytest.raises(ModelError, match="too large to solve exactly"):
            solve(plant, criterion)


@pytest.mark.slow
def test_a_cost_that_still_drifts_is_labelled():
    slow = Arm([[[1 - 1e-4, 1e-4], [0, 1]]] * 2, cost=[[0, 0], [1, 1]], crew=[[0, 1]] * 2)
    result = solve(Coupled([Part(slow.mdp, 6000, 0)], [Resource("crew", at_most=1)]))
    assert result.lp_bound == pytest.approx(6000)
    assert result.objective == pytest.approx(6000, 1e-3) or "drifts" in str(result.notices)
    assert Joint([slow], [0]).optimum(Average()) == pytest.approx(1)


@seeds(quick=0, slow=40)
def test_a_levelled_bound_is_below_the_optimum(block):
    """Unlike parts, some with many copies, since only then does the variance add to the bound."""
    for seed in block:
        rng = np.random.default_rng(seed)
        counts = rng.permutation([int(rng.integers(4, 11)), 1])[: 1 + seed % 2]
        parts = [Part(random_arm(rng, 2, 2).mdp, int(count), 0) for count in counts]
        crews = [Resource("crew", at_most=int(rng.integers(2, 9)))] * (seed % 3 == 0)
        study = Study(Coupled(parts, crews), variance_weight=rng.choice([0.01, 0.1, 0.5]))
        bound = PriceSearch(Relaxation.of(study.problem), Settings()).solve()
        lower = levelled_bound(bound, "cost", study.variance_weight)
        assert bound.lower <= lower <= study.solve().objective + 1e-9, seed


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0.01, 0.1])
def test_levelling_unlike_parts(weight, monkeypatch, tmp_path, full_runs):
    wear = np.array([[0.7, 0.25, 0.05], [0, 0.75, 0.25], [0, 0, 1]])
    costs = [[[0, size], [0, 5 * size], [9 * size, 9 * size]] for size in (1, 1.2, 1.5, 2, 3)]
    arms = [Arm([wear[[0, 1, 0]], wear[[0] * 3]], cost=x, crew=[[0, 1]] * 3) for x in costs]
    plant = Coupled([Part(arm.mdp, start=0) for arm in arms], [Resource("crew", at_most=2)])
    study = Study(plant, variance_weight=weight)
    best = study.solve()
    with monkeypatch.context() as patch:
        patch.setattr("mdpopt.solving.route.product_is_small", lambda *_: False)
        save(result := study.solve(), tmp_path)
    assert result.certificate.lower <= best.objective <= result.certificate.upper
    exact = study.evaluate(tmp_path / "result.json")
    assert exact.objective == pytest.approx(result.objective, abs=4 * result.standard_error)
    assert exact.objective < 1.05 * best.objective


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0.002, 0.02])
def test_levelling_does_not_put_off_work_for_ever(weight, full_runs):
    """No repair is forced, and leaving every machine broken has a level cost too."""
    wear, losses = np.diag([0.8, 0.8, 0.8, 1]) + np.diag([0.2] * 3, 1), np.array([0, 20, 80, 400])
    arm = Arm([wear, np.eye(4)[[0] * 4]], cost=np.c_[losses, losses + 600], crew=[[0, 1]] * 4)
    plant = Coupled([Part(arm.mdp, 30, 0)], [Resource("crew", at_most=8)])
    study = Study(plant, variance_weight=weight)
    three = study.evaluate(lambda x: np.isin(range(30), np.argsort(x)[-3:]).astype(int).tolist())
    assert study.solve().objective < 1.03 * three.objective
