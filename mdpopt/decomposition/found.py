"""An answer with its proof, and the tests that an answer must pass."""

from dataclasses import dataclass, field

import numpy as np

from mdpopt.core.arrays import Vector, typical_size
from mdpopt.core.features import Feature, Goal
from mdpopt.core.limits import Sides
from mdpopt.core.optimum import Values
from mdpopt.core.results import OPTIMAL_GAP
from mdpopt.dp.evaluation import Blend, Usage
from mdpopt.errors import SolverError

FEASIBLE = 1e-9
"""A limit counts as met within this share of its scale."""


@dataclass(frozen=True)
class Found:
    """A policy and bounds on the least value of `goal`."""

    goal: Goal
    blend: Blend
    objective: float
    lower: float
    upper: float
    values: Values | None = None
    reference: float | None = None
    prices: Vector | None = None
    extras: Vector = field(default_factory=lambda: np.zeros(0))
    certified: bool = True
    """False where the bounds do not speak of the problem that was asked."""


def near_zero(usage: Usage, goal: Goal) -> float:
    """An objective smaller than this is zero but for rounding."""
    rule, criterion = usage.schedule[0], usage.criterion
    some = slice(None, None, max(1, len(rule.states) // 999) | 1)
    costs = usage.model.stage_costs(goal.stage(criterion), rule.states[some], rule.choices[some])
    size, model = typical_size(costs), usage.model
    for feature, weight in goal.total:
        if isinstance(feature, Feature) and feature.centre is not None:
            # A bill that equals the centre leaves only rounding, which is no measure of size.
            bill = abs(feature.centre)
            if not model.has_chance_step:
                bill = max(bill, typical_size(model.pair_figure(Feature(feature.metric))))
            size = max(size, 1e-3 * weight * bill**2)
    return 1e-6 * size * float(criterion.weights.sum())


def row_averages(usage: Usage | Blend, sides: Sides) -> Vector:
    return np.array([usage.average(row.feature) for row in sides.rows])


def row_scales(usage: Usage, sides: Sides) -> Vector:
    rule, model = usage.schedule[-1], usage.model
    last = len(usage.schedule) - 1
    figures = [model.figure(row.feature.at(last), rule.states, rule.choices) for row in sides.rows]
    return sides.scales(np.array([typical_size(figure) for figure in figures]))


def relative_excess(blend: Blend, sides: Sides, extras: Vector) -> Vector:
    values = row_averages(blend, sides) + sides.extras.matrix @ extras
    return sides.excess(values) / row_scales(blend.parts[0][1], sides)


def disagree(one: float | Vector, other: float | Vector, floor: float) -> np.ndarray:
    size = np.maximum(np.maximum(np.abs(one), np.abs(other)), floor)
    return ~(np.abs(np.subtract(one, other)) <= OPTIMAL_GAP * size)


def failed_check(solver: str, what: str) -> SolverError:
    return SolverError(
        f"The answer of {solver} failed the check: {what}. Try another solver, or --method pi."
    )
