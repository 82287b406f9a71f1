"""Dantzig-Wolfe decomposition for blocks that only some shared resources link."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mdpopt.core.limits import Constraints, Row
from mdpopt.core.quantities import MetricFunction
from mdpopt.errors import OutOfTimeError, PrecisionError
from mdpopt.lp.master import best_mix
from mdpopt.lp.solver import Solver
from mdpopt.monitor import dispensable, out_of_time, progress, within
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.tolerances import ACCEPTED_GAP

Pricing = Callable[[Vector], tuple[Vector, Vector]]
"""At these multipliers, each block's best plan: its cost, and the share of each resource used."""

MOST_ROUNDS = 2_000
DUAL_SMOOTHING = 0.7
"""The master's prices swing wildly, so pricing stays this near to the best ones so far."""
IDLE_ROUNDS = 6
"""A column that the master has not used for this long is dropped."""


def coordinating_prices(priced: Pricing, idle: Vector, n_resources: int, solver: Solver) -> Vector:
    """The multipliers with the best Lagrangian bound. `idle` is what each block costs with none."""
    count, best, lower = len(idle), np.zeros(n_resources), -np.inf
    owners, costs, uses = np.arange(count), idle, np.zeros((count, n_resources))
    ages, duals, upper, smoothing = np.zeros(count), best, float(idle.sum()), DUAL_SMOOTHING
    shares = Constraints.of([Row("use", MetricFunction("use"), upper=1.0)] * n_resources)
    for number in range(MOST_ROUNDS):
        trial = smoothing * best + (1 - smoothing) * duals
        new_costs, new_uses = priced(trial)
        if (bound := new_costs.sum() + trial @ (new_uses.sum(axis=0) - 1)) > lower:
            best, lower = trial, bound
        progress("Bounding the cost", within(lower, upper))
        if upper - lower <= ACCEPTED_GAP * abs(upper) or out_of_time():
            break
        kept = (ages < IDLE_ROUNDS) | (np.arange(len(ages)) < count)
        owners, costs = np.append(owners[kept], np.arange(count)), np.append(costs[kept], new_costs)
        uses, ages = np.vstack([uses[kept], new_uses]), np.append(ages[kept], np.zeros(count))
        solved = None
        with suppress(OutOfTimeError, PrecisionError), dispensable():
            solved = best_mix(solver, costs, uses.T, shares, owners)
        if solved is None:
            break
        duals = -solved.multipliers
        fell = solved.objective < upper - 0.01 * ACCEPTED_GAP * abs(upper)
        if number and not fell and not smoothing and lower > bound:
            ages[:] = 0  # the master is degenerate, and needs every column to settle its prices
        ages = np.where(solved.weights > 0, 0, ages + fell)
        upper = min(upper, solved.objective)
        smoothing = DUAL_SMOOTHING if fell or lower == bound else max(smoothing - 0.25, 0.0)
    return best
