"""An answer with its proof, and the tests that an answer must pass."""

from dataclasses import dataclass, field

import numpy as np

from mdpopt.core.criteria import Total
from mdpopt.core.limits import Constraints
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost, MetricFunction
from mdpopt.core.values import Values, describe_bounds
from mdpopt.errors import PrecisionError, SolverError
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Mask, Vector, typical_size
from mdpopt.numerics.tolerances import FEASIBLE, OPTIMAL_GAP
from mdpopt.proof.evaluation import Occupation
from mdpopt.proof.mixtures import MixedOccupation

WIDE_SPREAD = 1e7
QUICK_LP_STATES = 500


@dataclass(frozen=True)
class CertifiedPolicy:
    """A policy and bounds on the least value of `linear_cost`."""

    linear_cost: LinearCost
    mixed: MixedOccupation
    objective: float
    lower: float = -np.inf
    upper: float = np.inf
    values: Values | None = None
    reference: float | None = None
    multipliers: Vector | None = None
    extras: Vector = field(default_factory=lambda: np.zeros(0))
    certified: bool = True
    """False where the bounds do not speak of the problem that was asked."""
    outcome = property(describe_bounds)


def near_zero(mixed: MixedOccupation, linear_cost: LinearCost) -> float:
    """Where terms of both signs cancel to less than this, the gap is relative to it."""
    size = OPTIMAL_GAP * mixed.value(linear_cost.magnitude())
    for quantity, weight in linear_cost.total:
        if isinstance(quantity, MetricFunction) and quantity.centre is not None:
            size += weight * (1e-11 * quantity.centre) ** 2  # the centre is rounded too
    return size


def row_averages(occupation: Occupation | MixedOccupation, constraints: Constraints) -> Vector:
    return np.array([occupation.average(row.quantity) for row in constraints.rows])


def row_scales(occupation: Occupation, constraints: Constraints) -> Vector:
    """Units in which a search weighs one row's excess against another's."""
    figures = [
        occupation.figures(row.quantity, len(occupation.schedule) - 1) for row in constraints.rows
    ]
    typical = np.array([typical_size(figure) for figure in figures])
    return np.where(
        constraints.sizes > 0, np.maximum(constraints.sizes, 1e-6 * typical), 1e-3 * typical
    )


def broken_rows(
    mixed: MixedOccupation, constraints: Constraints, extras: Vector, leeway: float = 100 * FEASIBLE
) -> Mask:
    """The rows that are missed by more than a share of their bound, or of their own terms."""
    values = row_averages(mixed, constraints) + constraints.extras.matrix @ extras
    excess = constraints.excess(values)
    broken = excess > leeway * np.maximum(
        constraints.sizes, np.abs(constraints.extras.matrix) @ np.abs(extras)
    )
    for index in np.flatnonzero(broken):
        quantity = constraints.rows[index].quantity
        noise = sum(occupation.noise(quantity) for _, occupation in mixed.parts)
        broken[index] = excess[index] > leeway * mixed.average(quantity.unsigned()) + noise
    return broken | np.isinf(excess) | np.isnan(values)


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
    if isinstance(criterion, Total):
        return np.inf  # even plain chances can make an end take ages to reach
    stages = list(dict.fromkeys(map(model.at, range(model.n_stages))))
    groups = [[(x.sparse_kernel if x.has_chance_step else x.pairs.successors).data for x in stages]]
    groups += [
        [each.pair_values(MetricFunction(metric)) for each in stages] for metric in model.metrics
    ]
    if problem.terminal:
        groups[1].append(problem.terminal.values)
    figures = list(map(np.concatenate, groups))
    sizes = [np.abs(each[each != 0]) for each in figures]
    spread = max(float(each.max()) / float(each.min()) for each in sizes if len(each))
    return max(
        spread * spread if problem.variance_weight else spread, float(criterion.weights.sum())
    )
