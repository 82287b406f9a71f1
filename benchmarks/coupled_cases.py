"""Coupled models: exact ones beside plain NumPy, large ones beside their bound, and indices."""

from functools import partial

import numpy as np

import mdpopt
from benchmarks import coupled_models as models
from benchmarks.coupled_peer import by_numpy
from benchmarks.measuring import best_of_three, measure
from benchmarks.reporting import Row, Rows, seconds, shown, verdict
from mdpopt import Average, Coupled, Discounted, FiniteHorizon, Resource, Study, solve
from mdpopt.core.settings import Settings
from mdpopt.coupled.bounding.relaxation import Relaxation
from mdpopt.coupled.bounding.search import PriceSearch
from mdpopt.coupled.methods.simulation import simulated
from mdpopt.coupled.methods.tuning import pricing_at
from mdpopt.coupled.policies.lookahead import Priced

TWENTY = FiniteHorizon(20, factor=0.95)
CRITERIA = {"20 periods": TWENTY, "discounted": Discounted(factor=0.95), "average": Average()}


def plain_knapsack(problem) -> float:
    """The simulated cost of a knapsack at the LP's prices, with no tuning."""
    bound = PriceSearch(Relaxation.of(problem), Settings()).solve()
    return simulated(Priced(bound.relaxation, pricing_at(bound)), 0).objective


def _objective(study: Study) -> float:
    return study.solve().objective


def exact() -> Rows:
    parts, crews = models.unlike_parts(9, actions=2), [Resource("crew", at_most=2)]
    for name, criterion in CRITERIA.items():
        solve(Coupled(parts[:6], crews), criterion)  # compiles, for every fork
        ours = best_of_three(lambda c=criterion: Study(Coupled(parts, crews), c), _objective)
        peer = best_of_three(lambda c=criterion: c, partial(by_numpy, parts, 2), 300)
        agrees = ours.outcome == peer.outcome == "ok" and np.isclose(ours.answer, peer.answer, 1e-7)
        yield Row(
            f"9 unlike machines and 2 crews, exactly: 1,953,125 states, {name}",
            "Twice NumPy's time, and 4 GB",
            f"{shown(ours)}, which is {ours.total / peer.total:.2g} times NumPy's {shown(peer)}",
            verdict(agrees and ours.total <= 2 * peer.total and ours.megabytes < 4_000),
        )


def _share(model: Coupled) -> float:
    result = solve(model)
    return 100 * result.objective / result.lp_bound


def bandits() -> Rows:
    solve(models.bandit(models.three_states(), 500, 0.4))
    for name, arm, active, targets in (
        ("three states", models.three_states(), 0.4, {100: 97.5, 1_000: 99}),
        ("eight states in a ring", models.ring(), 0.5, {100: 88, 1_000: 95}),
    ):
        for arms, target in targets.items():
            run = measure(lambda x=(arm, arms, active): models.bandit(*x), _share)
            met = verdict(run.outcome == "ok" and run.answer >= target)
            text = f"{run.answer:.1f}% in {shown(run)}" if run.outcome == "ok" else shown(run)
            yield Row(f"{arms:,} arms of {name}", f"{target}%", text, met)


def machines() -> Rows:
    """How far a policy is from the bound depends much on how scarce the resources are."""
    for crews, money in ((0.2, 1.0), (0.1, 0.6)):
        for count in (30, 300):
            result = solve(models.workshop(count, crews, money), TWENTY)
            costs = result.objective, plain_knapsack(result.problem)
            ours, plain = (100 * (cost / result.lp_bound - 1) for cost in costs)
            noise = 200 * result.standard_error / result.lp_bound
            yield Row(
                f"{count} unlike machines, {crews * count:g} crews and {money * count:g} of money",
                "No more than a plain knapsack",
                f"{ours:.2g}%, where a priced knapsack has {plain:.2g}%",
                verdict(ours <= plain + noise),
            )


def growth() -> Rows:
    def gap(model: Coupled) -> float:
        return 100 * solve(model, TWENTY).certificate.gap

    runs = [measure(lambda n=n: models.workshop(n), gap, 600) for n in (1_000, 10_000, 30_000)]
    small, large, larger = (run.solve for run in runs)
    yield Row(
        "1,000, 10,000 and 30,000 unlike machines with two resources, 20 periods",
        "10,000 in a minute; time in proportion",
        "; ".join(f"{seconds(x.solve)} s for a gap of {x.answer or 0:.2g}%" for x in runs),
        verdict(large < min(60, 12 * small) and larger < 3.6 * large, *runs),
    )


def indices() -> Rows:
    with np.errstate():  # it changes NumPy's settings as it loads
        import markovianbandit

    rng, size = np.random.default_rng(0), 1_000
    moves, rewards = rng.dirichlet(np.ones(size), (2, size)), rng.random((size, 2))
    arm = mdpopt.MDP.from_arrays(moves, reward=rewards, metrics={"active": [[0, 1]] * size})

    def theirs(factor: float, states: int = size) -> np.ndarray:
        own = moves[:, :states, :states] / moves[:, :states, :states].sum(axis=2, keepdims=True)
        bandit = markovianbandit.restless_bandit_from_P0P1_R0R1(*own, *rewards[:states].T)
        return bandit.whittle_indices(discount=factor)

    theirs(1, 10)  # compiles
    for name, criterion in list(CRITERIA.items())[1:]:
        ours = measure(lambda c=criterion: c, lambda c: mdpopt.whittle_indices(arm, c, "active"))
        peer = measure(lambda c=criterion: c.factor, theirs)
        agrees = ours.outcome == peer.outcome == "ok"
        agrees = agrees and np.allclose(ours.answer.indices, peer.answer, 0, 1e-8)
        yield Row(
            f"Whittle's indices and the test of indexability, 1,000 states, {name}",
            "As fast as markovianbandit-pkg",
            f"{seconds(ours.solve)} s against {seconds(peer.solve)} s",
            verdict(agrees and ours.solve <= peer.solve),
        )
