"""A group as a coupled problem: copies of one facility, which share the risk limit.

The budget cap is left out. It gives way to forced repairs, so no mean bill is ruled out by it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Average, FiniteHorizon
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.coupled.bounding.levelling import levelled_bound
from mdpopt.coupled.bounding.pricing import Bound
from mdpopt.coupled.bounding.relaxation import LIMIT, Relaxation
from mdpopt.coupled.bounding.search import PriceSearch
from mdpopt.coupled.parts.blocks import Blocks, Lots
from mdpopt.coupled.parts.problem import CoupledProblem, Sharing
from mdpopt.coupled.parts.resources import Curve, HardResource, Resource
from mdpopt.errors import InfeasibleError, TooLargeError
from mdpopt.maintenance.assets.bounded import limits_on_means
from mdpopt.maintenance.assets.period_limits import risk_out_of_reach, with_leeway
from mdpopt.maintenance.assets.terminal import Closing
from mdpopt.maintenance.group.model import Group
from mdpopt.numerics.arrays import Vector, offsets_of


class _Facilities(Sharing):
    def __init__(self, group: Group) -> None:
        self.metrics, self.period_name = ("objective", *group.metrics), group.period_name
        self.group = group

    def describe(self) -> str:
        return self.group.describe()


@dataclass(frozen=True, eq=False)
class _Square(HardResource):
    """A weight times the squared distance from a mean, which the LP sees through its tangents."""

    weight: float
    mean: float

    @cached_property
    def curve(self) -> Curve:
        finest = 0.01 / self.blocks.n_copies**0.5
        return Curve.of_square(self.weight, self.mean, self.extremes[1] or 1.0, finest)

    def lower_curve(self) -> Curve:
        return self.curve


@dataclass(frozen=True, eq=False)
class _Parts(CoupledProblem):
    facility: Any = None
    square: tuple[float, float] | None = None

    @property
    def blocks(self) -> Blocks:
        return self.facility

    @cached_property
    def hard(self) -> tuple[HardResource, ...]:
        return tuple(
            _Square(**vars(each), weight=self.square[0], mean=self.square[1])
            if self.square and each.costs
            else each
            for each in super().hard
        )


def _facility(problem: Problem, bill_weight: float) -> Blocks:
    group = cast(Group, problem.model)
    grades, matrix = np.arange(group.grades), sparse.csr_array(group.deterioration.matrix[:-1])
    may = np.column_stack([grades < group.grades - 1, group.repairable])
    found, repaired = np.nonzero(may)
    posts = np.where(repaired, group.targets[found], found)
    shares = np.eye(group.grades)[posts] / group.facilities
    figures = {"cost": repaired * group.unit_costs[found]}
    figures |= {name: group.share_metric(name, shares) for name in group.metrics[1:]}
    objective = bill_weight * figures["cost"]
    objective += sum(price * figures[quantity.metric] for quantity, price in problem.priced)
    vectors, chances = group.start_vectors(problem)
    start = (chances @ vectors / group.facilities) @ group.deterioration.matrix
    count = np.array([float(group.facilities)])
    return Blocks(
        np.array([0, group.grades]), np.array([0, group.grades - 1]), offsets_of(may.sum(axis=1)),
        posts, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data,
        Closing.of(problem).by_grade, ("objective", *figures),
        np.column_stack([objective, *figures.values()]),
        lots=Lots(np.zeros(1, np.int64), count, np.ones(1), sparse.csr_array(start[None])),
    )  # fmt: skip


def priced_facility(
    problem: Problem, settings: Settings, bill_weight: float, head: int | None = None,
    mean: float | None = None,
) -> Bound:  # fmt: skip
    """The weakly coupled LP. With a `mean`, each period's bill is levelled about that."""
    group = cast(Group, problem.model)
    resources = [] if mean is None else [Resource("cost", cost=float)]
    if group.risk_limit is not None:
        resources.append(Resource("risk", at_most=with_leeway(group.risk_limit)))
    criterion = problem.criterion
    if problem.horizon:  # the facility has the terminal values
        criterion = FiniteHorizon(problem.horizon, factor=criterion.factor)
    parts = _Parts(
        _Facilities(group), criterion, limits_on_means(problem), resources=tuple(resources),
        facility=_facility(problem, bill_weight),
        square=None if mean is None else (problem.variance_weight, mean),
    )  # fmt: skip
    return PriceSearch(Relaxation.of(parts, head), settings).solve()


def proven(problem: Problem, settings: Settings, mean: float) -> tuple[Bound, float, Vector]:
    """The LP's solution, the lower bound, and the limits' prices. `mean` is the policy's own."""
    weight, is_average = problem.variance_weight, isinstance(problem.criterion, Average)
    fixed = mean if weight and not is_average else None
    bound = priced_facility(problem, settings, 1 - weight, mean=fixed)
    lower = levelled_bound(bound, "cost", weight) if weight and is_average else bound.lower
    blocks = bound.relaxation.blocks
    if min(blocks.figures[:, 0].min(), blocks.final.min()) >= 0:
        lower = max(lower, 0.0)
    is_limit = np.array([row.role == LIMIT for row in bound.relaxation.rows], dtype=bool)
    return bound, lower, bound.multipliers[is_limit]


def require_risk_can_be_kept(problem: Problem) -> None:
    """All facilities may share the worst fate, so one facility's game against chance decides."""
    group = cast(Group, problem.model)
    if group.risk_limit is None:
        return
    matrix, vectors = group.deterioration.matrix, group.start_vectors(problem)[0]
    risks, can_reach = np.append(matrix[:-1, -1], np.inf), matrix > 0
    forced, least, may_be, grades = risks, 0.0, vectors.any(axis=0), np.arange(group.grades)
    for _ in range(group.grades**2):
        forced = np.where(can_reach, np.minimum(forced, forced[group.targets]), 0).max(axis=1)
        forced[-1], found = np.inf, may_be @ can_reach
        least = max(least, float((vectors[:, :-1] @ forced[:-1]).max()) / group.facilities)
        may_be = may_be | found | np.isin(grades, group.targets[found])
    sure, limit = float(np.minimum(risks, risks[group.targets])[found].max()), group.risk_limit
    if with_leeway(limit) < sure <= with_leeway(least):
        raise risk_out_of_reach(limit, sure)
    if with_leeway(limit) < least:
        raise InfeasibleError(
            f"No policy keeps risk_limit = {limit:.10g} in every period. None below {least:.10g} "
            "can be met."
        )
    if with_leeway(limit) < sure:
        raise TooLargeError(
            f"{group.describe()} can come to states in which no repairs keep risk_limit = "
            f"{limit:.10g}, and only an exact solve steers clear of those. Use fewer facilities, "
            f"or a limit of {sure:.10g} or more."
        )
