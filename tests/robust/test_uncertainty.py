"""Robust policies, against all policies and all corners of the sets."""

# ruff: noqa: B023  (each function is called within its own round of the loop)

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog
from support import FREE_SOLVERS, example, printed, seeds, shared_file

import mdpopt
from mdpopt import (
    MDP,
    Average,
    Confidence,
    Discounted,
    FiniteHorizon,
    Intervals,
    L1Ball,
    Limit,
    MdpoptWarning,
    ModelError,
    PathLimit,
    Study,
    Total,
    evaluate,
    solve,
)  # fmt: skip
from mdpopt.maintenance import Bridge, Grades

P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]
MACHINE = MDP.from_arrays(P, cost=[[0, 5], [2, 13]])


@pytest.mark.parametrize(
    ("sets", "discounted", "average"),
    [
        (Intervals(0), "-5.9762448", "-0.7139850"),
        (Intervals(0.05), "-7.2960061", "-0.9460003"),
        (Intervals(0.05, best=True), "-4.8122890", None),
        (L1Ball(0.2), "-8.7916440", "-1.2139113"),
        (L1Ball(0.5), "-14.3800885", "-2.0000000"),
    ],
)
@pytest.mark.parametrize("method", ["lp", "pi"])
def test_machine_replacement(sets, discounted, average, method):
    model = MDP.from_table(shared_file("data/robust/machine-replacement.csv"))
    for criterion, figure in ((Discounted(factor=0.8), discounted), (Average(), average)):
        result = solve(model, criterion, uncertainty=sets, method=method)
        assert (result.status, result.method) == ("optimal", method)
        assert figure is None or result.objective == printed(figure)


def corners(row, sets):
    """Each order of the successors gives one: the optimum of an LP with costs in that order."""
    own, found = np.flatnonzero(row), {}
    count, p = len(own), row[own]
    reach, moved = (sets.radius, 2) if isinstance(sets, Intervals) else (1, sets.radius)
    for order in itertools.permutations(10.0 ** np.arange(count)):
        ends = [(0, min(reach, 1 - x)) for x in p] + [(0, min(reach, x)) for x in p]
        signs = np.repeat([1.0, -1.0], count)
        x = linprog(signs * np.tile(order, 2), [np.ones(2 * count)], [moved], [signs], [0], ends).x
        corner = np.zeros(len(row))
        corner[own] = (p + x[:count] - x[count:]).round(12)
        found[tuple(corner)] = corner / corner.sum()
    return list(found.values())


def chain_values(moves, costs, factor):
    if factor < 1:
        return np.linalg.solve(np.eye(len(costs)) - factor * moves, costs)
    limit = (np.eye(len(costs)) + moves) / 2
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit @ costs


def random_case(seed, states=3):
    rng = np.random.default_rng(seed)
    weights = rng.integers(0, 4, (2, states, states)) * (rng.random((2, states, states)) < 0.7)
    weights += (weights.sum(axis=2, keepdims=True) == 0) * np.eye(states, dtype=int)
    costs = rng.integers(-3, 10, (2, states, states) if seed % 2 else (2, states, 1))
    best = seed % 5 == 0
    sets = [
        Intervals(0.1, best=best),
        Intervals(0.4, best=best),
        L1Ball(0.3, best=best),
        L1Ball(1, best=best),
    ]
    moves = weights / weights.sum(axis=2, keepdims=True)
    return rng, moves, np.broadcast_to(costs, moves.shape), sets[rng.integers(4)]


@seeds(30, 600)
def test_against_all_policies_and_corners(block):
    for seed in block:
        rng, moves, costs, sets = random_case(seed)
        factor, sign = [1, 1, 0.9][seed % 3], rng.choice([1, -1])
        rows = [[corners(row, sets) for row in own] for own in moves]
        pick, states, by_policy = np.min if sets.best else np.max, range(3), {}
        for policy in itertools.product(range(2), repeat=3):
            choices = map(np.array, itertools.product(*(rows[a][s] for s, a in enumerate(policy))))
            own = costs[policy, states]
            by_policy[policy] = pick(
                [chain_values(x, (x * own).sum(axis=1), factor) for x in choices], axis=0
            )
        model = MDP.from_arrays(moves, **{"cost" if sign > 0 else "reward": sign * costs})
        criterion = Average() if factor == 1 else Discounted(factor=factor)
        study = Study(model, criterion, uncertainty=sets, start=[0.5, 0.3, 0.2])
        result, truth = (
            study.solve(method=["lp", "pi"][seed % 7 % 2]),
            np.min([*by_policy.values()], axis=0),
        )
        assert (result.status, sign * result.objective) == (
            "optimal",
            approx(truth @ study.start, abs=1e-8),
        )
        assert sign * (result.values if factor < 1 else result.gains) == approx(truth, abs=1e-8)
        assert (
            result.certificate.lower - 1e-10
            <= sign * truth @ study.start
            <= result.certificate.upper + 1e-10
        )
        plain = {"criterion": criterion, "start": study.start}
        assert solve(result.worst_model, **plain).objective == approx(result.objective, abs=1e-8)
        assert result.nominal_objective == approx(evaluate(model, policy=result, **plain).objective)
        for policy, values in by_policy.items():
            measured = study.evaluate(list(policy))
            assert sign * measured.objective == approx(values @ study.start, abs=1e-8)
            assert not [x for x in measured.notices if "proven only" in x]
            assert evaluate(measured.worst_model, policy=list(policy), **plain).objective == approx(
                measured.objective, abs=1e-8
            )


@seeds(10, 100)
def test_a_horizon_against_all_corners(block):
    for seed in block:
        rng, _, _, sets = random_case(seed)
        stages = [random_case(seed + 1000 * t * (seed % 3 == 0))[1:3] for t in range(4)]
        pick, terminal = min if sets.best else max, rng.integers(0, 9, 3)
        best = halves = terminal
        for moves, costs in stages[::-1]:

            def worst(ahead):
                return np.array(
                    [
                        [
                            pick(
                                x @ (costs[a, s] + 0.9 * ahead) for x in corners(moves[a, s], sets)
                            )
                            for s in range(3)
                        ]
                        for a in range(2)
                    ]
                )

            best, halves = worst(best).min(axis=0), worst(halves).mean(axis=0)
        models = [MDP.from_arrays(moves, cost=costs) for moves, costs in stages]
        criterion = FiniteHorizon(4, factor=0.9, terminal=terminal)
        study = Study(models if seed % 3 == 0 else models[0], criterion, uncertainty=sets)
        result = study.solve(method=["lp", "pi"][seed % 2])
        assert result.status == "optimal" and result.values == approx(best)
        assert solve(result.worst_model, criterion).objective == approx(result.objective)
        assert study.evaluate(lambda _: {0: 0.5, 1: 0.5}).values == approx(halves)


@pytest.mark.parametrize(
    "criterion", [Average(), Discounted(rate=0.04), FiniteHorizon(6, terminal=[0, 9, 50, 200])]
)
@pytest.mark.parametrize(
    "sets", [Intervals(0.02), L1Ball(0.1), Intervals(0.02, best=True)], ids=repr
)
def test_a_bridge_against_the_corners_of_its_matrix(criterion, sets):
    bridge = example("bridge").model
    small = Bridge(
        [
            [0.8, 0.15, 0.04, 0.01, 0],
            [0, 0.9, 0.1, 0, 0],
            [0, 0, 0.9, 0.09, 0.01],
            [0, 0, 0, 0.95, 0.05],
            [0, 0, 0, 0, 1],
        ],
        bridge.repairs,
    )
    result = solve(small, criterion, uncertainty=sets)
    assert result.status == "optimal" and result.method == "lp"
    worst, is_finite = result.worst_model, isinstance(criterion, FiniteHorizon)
    same = FiniteHorizon(6, terminal={1: 0, 2: 9, 3: 50, 4: 200}) if is_finite else criterion
    assert all(isinstance(x, MDP) for x in (worst if is_finite else [worst]))
    assert solve(worst, same).objective == approx(result.objective)
    assert evaluate(worst, same, result).objective == approx(result.objective)
    matrices = list(itertools.product(*(corners(row, sets) for row in small.deterioration.matrix)))
    some = [matrices[x] for x in np.random.default_rng(0).permutation(len(matrices))[:40]]
    found = [
        evaluate(Bridge(np.array(x), bridge.repairs), criterion, result).objective for x in some
    ]
    assert (
        min(found) >= result.objective - 1e-9
        if sets.best
        else max(found) <= result.objective + 1e-9
    )
    if not (is_finite or sets.best):
        rules = [Grades(x) for x in ([], [2], [2, 3], [3, 4], [2, 3, 4])]
        assert (
            min(evaluate(small, criterion, x, uncertainty=sets).objective for x in rules)
            >= result.objective - 1e-9
        )


@pytest.mark.parametrize(
    "criterion", [Average(), Discounted(factor=0.95), FiniteHorizon(5)], ids=lambda x: x.name
)
def test_a_large_model_by_one_step_of_sorting(criterion):
    rng, size = np.random.default_rng(0), 3_000
    targets, chances = rng.integers(size, size=(3 * size, 6)), rng.dirichlet(np.ones(6), 3 * size)
    Q = sparse.csr_array(
        (chances.ravel(), targets.ravel(), np.arange(0, 18 * size + 1, 6)), (3 * size, size)
    )
    cost = rng.random(3 * size)
    model = MDP.from_pairs(np.arange(size).repeat(3), np.tile(range(3), size), Q, cost=cost)
    plain, point = solve(model, criterion), solve(model, criterion, uncertainty=L1Ball(0))
    assert point.status == "optimal" and point.objective == approx(plain.objective, 1e-8)
    assert point.policy == plain.policy
    result = solve(model, criterion, uncertainty=L1Ball(0.2))
    ahead = (
        result.values_by_period[1]
        if criterion.name == "finite"
        else criterion.factor * result.values
    )
    order = np.argsort(ahead[targets], axis=1)
    worth, own = (np.take_along_axis(x, order, 1) for x in (ahead[targets], chances))
    taken = np.diff(own.cumsum(axis=1).clip(max=0.1), prepend=0)
    backed = (
        (cost + ((own - taken) * worth).sum(axis=1) + 0.1 * worth[:, -1])
        .reshape(size, 3)
        .min(axis=1)
    )
    assert result.status == "optimal"
    assert backed - (result.gains if criterion.name == "average" else 0) == approx(
        result.values, abs=1e-7
    )
    assert evaluate(model, criterion, result, uncertainty=L1Ball(0.2)).objective == approx(
        result.objective, 1e-7
    )


@pytest.mark.parametrize("solver", FREE_SOLVERS)
def test_a_solver_checks_the_worst_model(solver):
    result = solve(MACHINE, uncertainty=Intervals(0.05), solver=solver)
    assert result.solver == solver and result.certificate.reference == approx(13 * 0.15 / 1.15)
    assert pickle.loads(pickle.dumps(result)).worst_model.actions(0) == [0, 1]


def test_every_form_of_intervals(tmp_path):
    truth = solve(MACHINE, uncertainty=Intervals(0.05)).objective
    low, high = np.array(P) - 0.05, (np.array(P) + 0.05) * (np.array(P) > 0)
    flat = [x.transpose(1, 0, 2).reshape(4, 2) for x in (low, high)]
    for lower, upper in [
        (low, high),
        (None, high),
        (low.astype(np.float32), high.astype(np.float32)),
        ([*map(sparse.csr_array, low)], high.tolist()),
        flat,
    ]:
        assert solve(MACHINE, uncertainty=Intervals(lower=lower, upper=upper)).objective == approx(
            truth
        )
    named = MDP.from_arrays(P, cost=[[0, 5], [2, 13]], state_labels=["up", "down"])
    frames = [pd.DataFrame(x, ["up", "down"], ["up", "down"]).iloc[::-1, ::-1] for x in high]
    assert solve(named, uncertainty=Intervals(upper=frames)).objective == approx(truth)
    (tmp_path / "t.csv").write_text(
        "state,action,next_state,probability,cost,Probability Low,probability_high\n"
        "up,keep,up,0.9,0,0.85,0.95\nup,keep,down,0.1,0,0.05,0.15\ndown,renew,up,1,13,1,1\n"
    )
    (tmp_path / "m.toml").write_text(
        'kind = "mdp"\ntransitions = "t.csv"\n[uncertainty]\ntype = "intervals"\n'
    )
    result = mdpopt.load(tmp_path / "m.toml").solve()
    assert result.objective == approx(truth) and list(result.metrics) == ["cost"]
    assert "intervals are not used" in mdpopt.load(tmp_path / "t.csv").solve().notices[0]
    swept = mdpopt.sweep(tmp_path / "m.toml", {"uncertainty.radius": [0, 0.05]}).to_frame()
    assert swept["objective"].tolist() == approx([result.nominal_objective, truth])


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (
            lambda: Study(
                MACHINE,
                uncertainty=Intervals(lower=np.array(P) * 1.1 - 0.1, upper=np.array(P) * 0.95),
            ),
            "one runs from 1 to 0.95|one runs from 0.89",
        ),
        (
            lambda: Study(MACHINE, uncertainty=Intervals(upper=np.array(P) * 0.9)),
            "state '0', action '0' hold no distribution: their upper",
        ),
        (
            lambda: Study(MACHINE, uncertainty=Intervals(lower=np.array(P) + 0.01)),
            "hold no distribution",
        ),
        (
            lambda: Study(MACHINE, uncertainty=Intervals(upper=np.array(P) * np.nan)),
            "hold no distribution",
        ),
        (lambda: Study(MACHINE, uncertainty=Intervals(upper=np.ones((3, 3)))), "shape"),
        (lambda: Study(MACHINE, uncertainty=Intervals()), "needs a radius"),
        (lambda: Study(MACHINE, uncertainty=0.05), "uncertainty is Intervals"),
        (lambda: Study(MACHINE, uncertainty=Confidence(0.9)), "from_counts"),
        (lambda: Study(MACHINE, Total(), uncertainty=L1Ball(0.1)), "Total"),
        (
            lambda: Study(MACHINE, uncertainty=L1Ball(0.1), limits=[Limit("cost", at_most=3)]),
            "limits: each",
        ),
        (lambda: Study(MACHINE, uncertainty=L1Ball(0.1)).build_lp(), "no one LP"),
        (lambda: Intervals(-0.1), "must not be negative"),
        (lambda: L1Ball(5), "at most 2"),
        (lambda: Confidence(95), "Write 95%"),
        (lambda: MDP.from_counts(P, cost=[0, 1]), "0.9 is no count"),
        (
            lambda: MDP.from_counts([[[1, 1], [0, 1]]], cost=[0, 1], support=[np.eye(2)]),
            "support rules out",
        ),
    ],
)
def test_refusals(ask, words):
    with pytest.raises(ModelError, match=words):
        ask()


def test_intervals_that_miss_the_model_warn():
    with pytest.warns(MdpoptWarning, match="outside the intervals"):
        result = solve(
            MACHINE, uncertainty=Intervals(lower=[[[0.5, 0.3], [0, 0]], [[0, 0], [0, 0]]])
        )
    assert result.objective == approx(2)


def test_confidence_has_its_radius_and_reaches_what_was_not_seen():
    counts, cost = np.array([[[400, 0, 0], [0, 0, 0], [0, 0, 50]]]), [0, 1, 10]
    support = np.array([[[1, 1, 1], [1, 1, 0], [0, 0, 1]]], dtype=bool)
    model = MDP.from_counts(counts, cost=cost, support=support).with_metric("x", lambda s, a: s)
    result = solve(model, FiniteHorizon(2), uncertainty=Confidence(0.9), start=0)
    radius = np.sqrt(2 / 400 * np.log((2**3 - 2) * 3 / 0.1))
    assert (result.objective, result.nominal_objective) == (approx(10 * radius / 2), 0)
    assert result.values[1:] == approx([2, 20]) and "no counts" in result.notices[0]
    assert result.worst_model[0].metrics == ("cost", "x")


def test_confidence_covers_as_it_says():
    rng, level, held, safe = np.random.default_rng(0), 0.8, 0, 0
    truth, cost, criterion = (
        rng.dirichlet(np.ones(2), (2, 2)),
        rng.random((2, 2)),
        Discounted(factor=0.9),
    )
    real = MDP.from_arrays(truth, cost=cost)
    for _ in range(200):
        counts = rng.multinomial(60, truth)
        study = Study(MDP.from_counts(counts, cost=cost), criterion, uncertainty=Confidence(level))
        misses = np.abs(counts / 60 - truth).sum(axis=2).T.ravel()
        held += (is_held := (misses <= 2 * study.problem.sets[0].movable).all())
        result = study.solve(method="pi")
        safe += (is_safe := evaluate(real, criterion, result).objective <= result.objective + 1e-12)
        assert is_safe or not is_held
    assert level * 200 <= held <= safe


def test_a_comparison_shows_both_cases():
    study = Study(example("bridge").model, Discounted(rate=0.04), uncertainty=L1Ball(0.05))
    compared = mdpopt.compare(study)
    (row,), frame = compared.policies, compared.to_frame()
    assert (
        row["nominal_objective"] == printed("33.68527")
        and row["objective"] > compared.optimal.objective
    )
    assert frame["nominal_objective"].tolist() == [
        compared.optimal.nominal_objective,
        row["nominal_objective"],
    ]
    assert mdpopt.plots(compared) and mdpopt.plots(compared.optimal)


@pytest.mark.parametrize("model", [MACHINE, example("bridge").model], ids=["mdp", "bridge"])
def test_the_worst_case_of_a_policy_with_sums(model):
    criterion, sets = FiniteHorizon(8), Intervals(0.03)
    loose = solve(model, criterion, limits=[PathLimit("cost", threshold=20, at_most=1)])
    same = evaluate(model, criterion, solve(model, criterion), uncertainty=sets)
    result = evaluate(model, criterion, loose, uncertainty=sets)
    assert (result.objective, result.nominal_objective) == approx((same.objective, loose.objective))
    assert len(result.worst_model) == 8
