"""An answer with its proof, and the tests that an answer must pass."""

from dataclasses import dataclass, field

import numpy as np

from mdpopt.core.arrays import Mask, Vector, typical_size
from mdpopt.core.features import Feature, Goal
from mdpopt.core.limits import Sides
from mdpopt.core.optimum import Values
from mdpopt.core.problem import Problem
from mdpopt.core.results import OPTIMAL_GAP
from mdpopt.dp.evaluation import Blend, Usage
from mdpopt.errors import PrecisionError, SolverError
from mdpopt.monitor import notice

FEASIBLE = 1e-9
"""A search aims to meet a limit within this share of its size."""
WIDE_SPREAD = 1e7
QUICK_LP_STATES = 500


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


def near_zero(blend: Blend, goal: Goal) -> float:
    """Where terms of both signs cancel to less than this, the gap is relative to it."""
    size = OPTIMAL_GAP * blend.value(goal.magnitude())
    for feature, weight in goal.total:
        if isinstance(feature, Feature) and feature.centre is not None:
            size += weight * (1e-11 * feature.centre) ** 2  # the centre is rounded too
    return size


def row_averages(usage: Usage | Blend, sides: Sides) -> Vector:
    return np.array([usage.average(row.feature) for row in sides.rows])


def row_scales(usage: Usage, sides: Sides) -> Vector:
    """Units in which a search weighs one row's excess against another's."""
    rule, model = usage.schedule[-1], usage.model
    last = len(usage.schedule) - 1
    figures = [model.figure(row.feature.at(last), rule.states, rule.choices) for row in sides.rows]
    typical = np.array([typical_size(figure) for figure in figures])
    return np.where(sides.sizes > 0, np.maximum(sides.sizes, 1e-6 * typical), 1e-3 * typical)


def broken_rows(blend: Blend, sides: Sides, extras: Vector, leeway: float = 100 * FEASIBLE) -> Mask:
    """The rows that are missed by more than a share of their bound, or of their own terms."""
    excess = sides.excess(row_averages(blend, sides) + sides.extras.matrix @ extras)
    broken = excess > leeway * np.maximum(sides.sizes, np.abs(sides.extras.matrix) @ np.abs(extras))
    for index in np.flatnonzero(broken):
        feature = sides.rows[index].feature
        noise = sum(usage.noise(feature) for _, usage in blend.parts)
        broken[index] = excess[index] > leeway * blend.average(feature.unsigned()) + noise
    return broken


def disagree(one: float | Vector, other: float | Vector, floor: float | Vector) -> np.ndarray:
    size = np.maximum(np.maximum(np.abs(one), np.abs(other)), floor)
    return ~(np.abs(np.subtract(one, other)) <= OPTIMAL_GAP * size)


def only_to_rounding() -> None:
    notice(
        "The limits are met only to within rounding, so the certificate's bound from this policy "
        f"holds for limits that give way by {100 * FEASIBLE:g} of their size."
    )


def failed_check(problem: Problem, solver: str, what: str) -> SolverError:
    """Where the model's numbers are beyond any solver's tolerances, the solver is not at fault."""
    kind = PrecisionError if spread_of(problem) > WIDE_SPREAD else SolverError
    return kind(f"The answer of {solver} failed the check: {what}.")


def spread_of(problem: Problem) -> float:
    """The largest ratio among the probabilities, or among one metric's figures."""
    model, criterion = problem.model, problem.criterion
    if model.has_chance_step and model.n_entries > 1e6:
        return np.inf  # a product of that many chances has tiny entries
    figures = [model.kernel if model.has_chance_step else model.pairs.successors.data]
    figures += [model.pair_figure(Feature(metric)) for metric in model.metrics]
    sizes = [np.abs(each[each != 0]) for each in figures]
    spread = max(float(each.max()) / float(each.min()) for each in sizes if len(each))
    return max(
        spread * spread if problem.variance_weight else spread, float(criterion.weights.sum())
    )
