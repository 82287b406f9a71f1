"""A fleet policy's cost and forecasts: exact for a small fleet, and otherwise simulated."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mdpopt.core.arrays import Indices, Vector, sum_by
from mdpopt.core.policy import DecisionRule
from mdpopt.dp.evaluation import Occupation
from mdpopt.maintenance.assets.tally import standard_error
from mdpopt.maintenance.fleet.joint import JointFleet
from mdpopt.maintenance.fleet.kernels import pass_a_year
from mdpopt.maintenance.fleet.policies import FleetPolicy
from mdpopt.monitor import checkpoint, notice, out_of_time, overtime, progress

ASSET_YEARS = 40_000_000
"""Simulated for an answer, within the bounds on the runs."""
LEAST_RUNS, MOST_RUNS = 24, 8_000
ASSETS_AT_ONCE = 400_000


@dataclass(frozen=True)
class Forecast:
    objective: float
    standard_error: float | None
    spending: Vector
    stock: Vector
    """By year, the expected size in each state after repair."""
    overspends: bool


@dataclass(frozen=True)
class Year:
    """With a row or an entry for each run."""

    states: Indices
    options: Indices
    bills: Vector
    condition_costs: Vector
    rises: Vector
    stock: Vector
    """Summed over the runs."""


def years_of(policy: FleetPolicy, runs: int, rng: np.random.Generator) -> Iterator[Year]:
    fleet, values, arrays = policy.fleet, policy.values, policy.catalogue.arrays
    states = np.tile(fleet.states, (runs, 1))
    for year in range(policy.problem.years):
        checkpoint()
        found = states.copy()
        options = (
            policy.choose(year, found) if year else np.tile(policy.choose(0, found[:1]), (runs, 1))
        )
        figures, stock = np.empty((3, runs)), np.zeros(len(policy.catalogue.grades))
        pass_a_year(
            arrays, values.bases, fleet.sizes, fleet.weights, values.found[year],
            values.repaired[year], states, options, rng.random(states.shape), figures, stock,
        )  # fmt: skip
        yield Year(found, options, figures[0], figures[1], figures[2], stock)


def simulated(policy: FleetPolicy, seed: object, share: float = 1.0) -> Forecast:
    """One seed gives every policy the same luck. `share` cuts the runs.

    Each deterioration is replaced by its expected effect on the assets' values, which changes no
    mean. With the LP's values, what is left is the bound plus each year's small loss.
    """
    problem, count = policy.problem, len(policy.fleet.ids)
    wanted = int(share * np.clip(ASSET_YEARS / (count * problem.years), LEAST_RUNS, MOST_RUNS))
    wanted, rng = max(wanted, 4), np.random.default_rng(seed)  # type: ignore[arg-type]
    spending, stock = (
        np.zeros(problem.years),
        np.zeros((problem.years, len(policy.catalogue.grades))),
    )
    totals, overspends = np.zeros(0), False
    while len(totals) < wanted:
        if len(totals) and out_of_time():
            notice("The time limit cut the simulation's runs, so its standard error is larger.")
            break
        progress("Simulating", "", len(totals), wanted, minor=True)
        own = np.zeros(min(wanted - len(totals), max(4, ASSETS_AT_ONCE // count), 2_000))
        with overtime():
            for number, year in enumerate(years_of(policy, len(own), rng)):
                own += problem.criterion.factor**number * (year.bills + year.rises)
                spending[number], stock[number] = (
                    spending[number] + year.bills.sum(),
                    stock[number] + year.stock,
                )
                overspends |= bool(problem.exceeds(number, year.bills).any())
        totals = np.append(totals, own)
    objective = max(policy.values.total + float(totals.mean()), 0.0)
    return Forecast(
        objective, standard_error(totals), spending / len(totals), stock / len(totals), overspends
    )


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
    spending, stock, overspends = [], [], False
    for year, (rule, masses) in enumerate(zip(rules, occupation.masses, strict=True)):
        options = joint.options(rule.states, rule.actions)
        bills = catalogue.bills(options, sizes).sum(axis=1)
        overspends |= bool(problem.exceeds(year, bills[masses > 0]).any())
        spending.append(masses @ bills)
        after = catalogue.targets[options].ravel()
        stock.append(sum_by(after, np.outer(masses, sizes).ravel(), len(catalogue.grades)))
    objective = occupation.value(joint.linear_cost(policy.blocks))
    return Forecast(objective, None, np.array(spending), np.array(stock), overspends)
