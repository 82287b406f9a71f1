"""A fleet policy's cost and forecasts: exact for a small fleet, and otherwise simulated."""

from collections.abc import Generator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mdpopt.core.policy import DecisionRule
from mdpopt.core.quantities import MetricFunction
from mdpopt.maintenance.fleet.joint import JointFleet
from mdpopt.maintenance.fleet.kernels import pass_a_year
from mdpopt.maintenance.fleet.policies import FleetPolicy
from mdpopt.monitor import checkpoint, notice, out_of_time, overtime, progress
from mdpopt.numerics.arrays import Indices, Vector, owners, sum_by
from mdpopt.proof.evaluation import Occupation
from mdpopt.simulation.estimates import standard_error
from mdpopt.simulation.paths import Period, Walks, objects
from mdpopt.steps import step

ASSET_YEARS = 40_000_000
"""Simulated for an answer, within the bounds on the runs."""
LEAST_RUNS, MOST_RUNS = 24, 8_000
ASSETS_AT_ONCE = 400_000
METRICS = ("cost", "bill", "worst_grade_share")


@dataclass(frozen=True)
class Forecast:
    objective: float
    standard_error: float | None
    spending: Vector
    costs: Vector
    stock: Vector
    """By year, the expected size in each state after repair."""
    overspends: bool


@dataclass(frozen=True, kw_only=True)
class Year(Period):
    stock: Vector
    """The size in each state after repair, summed over the runs."""


def fleet_walk(
    policy: FleetPolicy, runs: int, periods: int, rng: np.random.Generator
) -> Generator[Year, int | None, None]:
    """With the bill, `control` is what a year adds to the cost beyond the assets' own values."""
    fleet, values, catalogue = policy.fleet, policy.values, policy.catalogue
    states, projects = np.tile(fleet.states, (runs, 1)), dict[tuple[int, int], Any]()

    def metric(name: str) -> Vector:
        if name == "worst_grade_share":
            return catalogue.is_worst[catalogue.targets[options]] @ fleet.sizes / fleet.sizes.sum()
        return figures[0] + figures[1] * (name == "cost")

    def work(states: Indices, options: Indices) -> tuple[Any, ...]:
        assets = np.flatnonzero(options != catalogue.offsets[states])
        keys = zip(assets.tolist(), options[assets].tolist(), strict=True)
        return tuple(projects.setdefault(k, (fleet.ids[k[0]], catalogue.names[k[1]])) for k in keys)

    def columns() -> dict[str, Any]:
        """A state counts the assets found in each grade, and an action lists (id, repair)."""
        counts = (
            np.bincount(x, minlength=catalogue.grades.max()) for x in catalogue.grades[found] - 1
        )
        own = {"state": objects(tuple(x.tolist()) for x in counts)}
        own["action"] = objects(map(work, found, options))
        if policy.problem.is_ongoing:
            is_last = year + 1 == policy.problem.years
            own["terminal"] = _expected_terminal(policy, options) if is_last else np.zeros(runs)
        return own

    for year in range(periods):
        checkpoint()
        found = states.copy()
        options = (
            policy.choose(year, found) if year else np.tile(policy.choose(0, found[:1]), (runs, 1))
        )
        figures, stock = np.empty((3, runs)), np.zeros(len(catalogue.grades))
        pass_a_year(
            catalogue.arrays, values.bases, fleet.sizes, fleet.weights, values.found[year],
            values.repaired[year], states, options, rng.random(states.shape), figures, stock,
        )  # fmt: skip
        over = {"budget": policy.problem.exceeds(year, figures[0])}
        yield Year(metric, columns, figures[2], over, stock=stock)


def _expected_terminal(policy: FleetPolicy, options: Indices) -> Vector:
    """For each run, what the assets will cost for ever after, given the last year's repairs."""
    blocks, catalogue, runs = policy.blocks, policy.catalogue, len(options)
    moves = catalogue.moves[catalogue.targets[options].ravel()]
    run, asset = np.divmod(owners(moves.indptr), options.shape[1])
    values = blocks.final[blocks.bases[blocks.of_assets[asset]] + moves.indices]
    return sum_by(run, moves.data * values * policy.fleet.sizes[asset], runs)


def fleet_walks(policy: FleetPolicy) -> Walks:
    at_once = max(1, ASSETS_AT_ONCE // len(policy.fleet.ids))
    return Walks([(1.0, partial(fleet_walk, policy))], METRICS, at_once)


@step("simulation", "Gave the policy's cost, with a standard error.")
def simulated(policy: FleetPolicy, seed: object, share: float = 1.0) -> Forecast:
    """One seed gives all policies common random numbers. `share` cuts the runs.

    Each deterioration is replaced by its expected effect on the assets' values, which changes no
    mean. With the LP's values, what is left is the bound plus each year's small loss.
    """
    problem, count = policy.problem, len(policy.fleet.ids)
    wanted = int(share * np.clip(ASSET_YEARS / (count * problem.years), LEAST_RUNS, MOST_RUNS))
    wanted, rng = max(wanted, 4), np.random.default_rng(seed)  # type: ignore[arg-type]
    (spending, costs), stock = (
        np.zeros((2, years := problem.years)),
        np.zeros((years, len(policy.catalogue.grades))),
    )
    totals, overspends = np.zeros(0), False
    while len(totals) < wanted:
        if len(totals) and out_of_time():
            notice("The time limit cut the simulation's runs, so its standard error is larger.")
            break
        progress("Simulating", "", len(totals), wanted, minor=True)
        own = np.zeros(min(wanted - len(totals), max(4, ASSETS_AT_ONCE // count), 2_000))
        with overtime():
            for number, year in enumerate(fleet_walk(policy, len(own), years, rng)):
                own += problem.criterion.factor**number * (
                    (bills := year.metric("bill")) + year.control
                )
                spending[number] += bills.sum()
                costs[number] += year.metric("cost").sum()
                stock[number] += year.stock
                overspends |= bool(year.breaches["budget"].any())
        totals = np.append(totals, own)
    objective = max(policy.values.total + float(totals.mean()), 0.0)
    means = spending / len(totals), costs / len(totals), stock / len(totals)
    return Forecast(objective, standard_error(totals), *means, overspends)


@step("evaluation", "Gave the policy's figures, exactly.")
def exact(policy: FleetPolicy, joint: JointFleet) -> Forecast:
    problem, catalogue, sizes = policy.problem, policy.catalogue, policy.fleet.sizes
    rules, reached = [], joint.start
    for year in range(problem.years):
        checkpoint()
        # A user's function need not know the states that cannot occur.
        found, actions = joint.push(reached) > 0, np.zeros(joint.n_states, dtype=np.int64)
        actions[found] = joint.actions(options := policy.choose(year, joint.states[found]))
        rules.append(DecisionRule.pure(actions))
        reached = np.zeros(joint.n_post_states)
        reached[joint.index(catalogue.targets[options])] = 1
    occupation = Occupation(joint, problem.criterion, tuple(rules), joint.start)
    spending, costs, stock, overspends = [], [], [], False
    for year, (rule, masses) in enumerate(zip(rules, occupation.masses, strict=True)):
        options = joint.options(rule.states, rule.actions)
        bills = catalogue.bills(options, sizes).sum(axis=1)
        overspends |= bool(problem.exceeds(year, bills[masses > 0]).any())
        spending.append(masses @ bills)
        costs.append(masses @ occupation.figures(MetricFunction("cost"), year))
        after = catalogue.targets[options].ravel()
        stock.append(sum_by(after, np.outer(masses, sizes).ravel(), len(catalogue.grades)))
    objective = occupation.value(joint.linear_cost(policy.blocks))
    return Forecast(
        objective, None, np.array(spending), np.array(costs), np.array(stock), overspends
    )
