"""Simulated paths of the level under a two-level rule."""

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.maintenance.assets.tally import standard_error
from mdpopt.maintenance.impulse.model import ImpulseModel, call_cost

BATCHES, PATHS_PER_BATCH = 32, 125
STEPS = 400


def _until_repair(
    model: ImpulseModel, level: float, repair_at: float, rng: np.random.Generator
) -> Vector:
    """For each batch: the users' mean discounted cost until the repair, and its mean discount."""
    dynamics, rate, count = model.dynamics(), model.discount_rate, BATCHES * PATHS_PER_BATCH
    heights, alive = np.full(count, np.log(level / repair_at)), np.arange(count)
    costs, discounts, time = np.zeros(count), np.zeros(count), 0.0
    first_step = min(heights[0] / dynamics.fall, 4 / rate) / STEPS
    while len(alive) and rate * time < 40:
        step = first_step + time / STEPS
        noise = np.sqrt(dynamics.variance * step) * rng.standard_normal(len(alive))
        ends = heights - dynamics.fall * step + noise
        # A path may touch the level between two steps and come back: the Brownian bridge.
        touched = 2 * heights * ends <= dynamics.variance * step * rng.exponential(size=len(alive))
        lasts = step * np.where(touched, heights / (heights + np.abs(ends)), 1)
        middle = repair_at * np.exp((heights + ends * ~touched) / 2)
        users = model.demand_mean * call_cost(model.user_cost, "user_cost", middle)
        costs[alive] += users * np.exp(-rate * time) * -np.expm1(-rate * lasts) / rate
        discounts[alive[touched]] = np.exp(-rate * (time + lasts[touched]))
        heights, alive, time = ends[~touched], alive[~touched], time + step
    return np.array([costs, discounts]).reshape(2, BATCHES, -1).mean(axis=2)


def simulated_cost(
    model: ImpulseModel, repair_at: float, restore_to: float, start: float, seed: int
) -> tuple[float, float]:
    """The cost and its standard error. Each repair renews the path, so one cycle tells all."""
    rng = np.random.default_rng(seed)
    cycles = _until_repair(model, restore_to, repair_at, rng)
    first = np.outer([0.0, 1.0], np.ones(BATCHES))
    if start > repair_at:
        first = _until_repair(model, start, repair_at, rng)
    before = np.array([repair_at, min(start, repair_at)])
    later_repair, first_repair = call_cost(model.repair_cost, "repair_cost", before, restore_to)

    def total(cycle: Vector, opening: Vector) -> Vector:
        restored = (cycle[0] + cycle[1] * later_repair) / (1 - cycle[1])
        return opening[0] + opening[1] * (first_repair + restored)

    return float(total(cycles.mean(axis=1), first.mean(axis=1))), standard_error(
        total(cycles, first)
    )


def sample_path(
    model: ImpulseModel,
    repair_at: float | None,
    restore_to: float | None,
    start: float,
    span: float,
) -> tuple[Vector, Vector]:
    """Times and levels for a picture."""
    dynamics, times = model.dynamics(), np.linspace(0, span, 2_000)
    noise = np.random.default_rng(0).standard_normal(len(times) - 1)
    levels = [start]
    for change in np.sqrt(dynamics.variance * times[1]) * noise - dynamics.fall * times[1]:
        due = repair_at and restore_to and levels[-1] <= repair_at
        levels.append(restore_to if due and restore_to else levels[-1] * np.exp(change))
    return times, np.array(levels)
