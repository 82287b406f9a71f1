"""Simulated paths of the level under a two-level rule."""

import numpy as np

from mdpopt.maintenance.impulse.grid import METRICS
from mdpopt.maintenance.impulse.model import ImpulseModel, call_cost
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.simulation.estimates import standard_error
from mdpopt.simulation.paths import Period, Periods
from mdpopt.steps import step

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
        span = first_step + time / STEPS
        noise = np.sqrt(dynamics.variance * span) * rng.standard_normal(len(alive))
        ends = heights - dynamics.fall * span + noise
        # A path may touch the level between two steps and come back: the Brownian bridge.
        touched = 2 * heights * ends <= dynamics.variance * span * rng.exponential(size=len(alive))
        lasts = span * np.where(touched, heights / (heights + np.abs(ends)), 1)
        middle = repair_at * np.exp((heights + ends * ~touched) / 2)
        users = model.demand_mean * call_cost(model.user_cost, "user_cost", middle)
        costs[alive] += users * np.exp(-rate * time) * -np.expm1(-rate * lasts) / rate
        discounts[alive[touched]] = np.exp(-rate * (time + lasts[touched]))
        heights, alive, time = ends[~touched], alive[~touched], time + span
    return np.array([costs, discounts]).reshape(2, BATCHES, -1).mean(axis=2)


@step("simulation", "Gave the cost from paths, as a check on the formula.")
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


def level_walk(
    model: ImpulseModel,
    rule: tuple[float | None, float | None],
    start: float,
    runs: int,
    periods: int,
    rng: np.random.Generator,
    unit: float = 1.0,
) -> Periods:
    """A period lasts `unit`. The level's law is exact; the users' cost is summed in short steps."""
    dynamics, (low, high) = model.dynamics(), rule
    height = np.log(high / low) if low and high else np.inf
    speed = max(dynamics.fall / min(height, 1), dynamics.variance / min(height, 1) ** 2)
    count, floor = int(np.ceil(STEPS / 4 * speed * unit)), np.log(low) if low else -np.inf
    logs, span = np.full(runs, np.log(start)), unit / count

    def repair(due: Mask, level: float) -> None:
        if due.any():
            sums["repairs"] += due
            sums["repair_cost"] += due * call_cost(model.repair_cost, "repair_cost", level, high)
            logs[due] += np.log(high / level)  # type: ignore[operator]

    for _ in range(periods):
        state, sums = np.exp(logs), {name: np.zeros(runs) for name in METRICS}
        repair(logs <= floor, start)
        for _ in range(count):
            checkpoint()
            before = logs.copy()
            logs += (
                np.sqrt(dynamics.variance * span) * rng.standard_normal(runs) - dynamics.fall * span
            )
            touch = dynamics.variance * span * rng.exponential(size=runs)
            repair(2 * (before - floor) * (logs - floor) <= touch, low or 0.0)
            logs[:] = np.maximum(logs, floor + CLOSE)
            ends = np.exp([before, logs])
            sums["level"] += ends.mean(axis=0) / count
            users = call_cost(model.user_cost, "user_cost", ends).mean(axis=0)
            sums["user_cost"] += model.demand_mean * span * users
        sums["cost"] = sums["user_cost"] + sums["repair_cost"]
        yield Period(sums.__getitem__, {"state": state, "action": sums["repairs"].astype(int)}.copy)
