"""The quantities that methods price: functions of a metric, and weighted sums of them."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mdpopt.core.criteria import Criterion, FiniteHorizon
from mdpopt.numerics.arrays import Sparse, Vector
from mdpopt.numerics.tolerances import SUM_ROUNDING

F = TypeVar("F", bound=Any)


def exceeds(values: Vector, threshold: float | Vector) -> np.ndarray:
    """Strictly above, but not by rounding alone: 0.1 + 0.2 does not exceed 0.3."""
    return values > threshold + SUM_ROUNDING * np.abs(threshold)


@dataclass(frozen=True)
class MetricFunction:
    """A metric itself, whether it exceeds `threshold`, or its squared distance from `centre`."""

    metric: str
    threshold: float | None = None
    centre: float | None = None
    per_period: bool = False
    """Whether it is averaged, as in a limit; with durations that changes its unit."""
    absolute: bool = False
    excess: bool = False
    """By how much it exceeds the threshold, and not just whether."""
    total: bool = False
    """Whether a limit sums it as the objective is summed, where it would otherwise average it."""

    def of(self, values: Vector) -> Vector:
        if self.threshold is not None:
            above = exceeds(values, self.threshold).astype(float)
            return above * (values - self.threshold) + 0.0 if self.excess else above
        if self.centre is not None:
            return (values - self.centre) ** 2
        return np.abs(values) if self.absolute else values

    def unsigned(self) -> "MetricFunction":
        signed = self.threshold is None and self.centre is None
        return replace(self, absolute=True) if signed else self

    def at(self, period: int) -> "MetricFunction":
        return self


@dataclass(frozen=True)
class TailTerm(MetricFunction):
    """(x - z) / tail where x is `beyond` some level, and otherwise 0. `threshold` is z.

    If that level is z itself, z plus this term's mean is at least the mean of the worst `tail` of
    x, its CVaR, and at the best z they are equal (Rockafellar and Uryasev). With a lower level it
    is a tangent, and so a lower bound for all distributions whose best z lies between the two.
    By default it is the metric itself.
    """

    threshold: float = 0.0
    beyond: float = -np.inf
    tail: float = 1.0
    side: float = 1.0
    """-1 where the worst values are the smallest. Both levels are in units of `side`."""

    def of(self, values: Vector) -> Vector:
        x = self.side * values
        terms = self.side * (x - self.threshold) * (x > self.beyond) / self.tail
        return np.abs(terms) if self.absolute else terms

    def unsigned(self) -> "TailTerm":
        return replace(self, absolute=True)


@dataclass(frozen=True, kw_only=True)
class Increment(MetricFunction):
    """What a step adds to a `term` of the sum so far. Only a model that keeps that sum has it."""

    term: MetricFunction
    weight: float = 1.0
    """The horizon. Only a mean over the periods is undiscounted, and this makes it a sum."""

    def of(self, values: Vector) -> Vector:
        raise NotImplementedError

    def unsigned(self) -> "Increment":
        return replace(self, absolute=True)


@dataclass(frozen=True, eq=False)
class PairFunction:
    """A number for each period and state-action pair: the left side of a user's own row."""

    weights: Sparse
    total = False

    def at(self, period: int) -> "PairFunction":
        return PairFunction(self.weights[[period]])

    def unsigned(self) -> "PairFunction":
        return PairFunction(abs(self.weights))

    @property
    def dense(self) -> Vector:
        return self.weights.toarray()[0]


@dataclass(frozen=True, eq=False)
class Terminal:
    """A value for each post-decision state that the last period may leave."""

    values: Vector

    def unsigned(self) -> "Terminal":
        return Terminal(np.abs(self.values))


Quantity = MetricFunction | PairFunction
Stage = tuple[tuple[Quantity, Any], ...]
"""The cost of one period, as quantities with their weights: floats, or fractions in exact work."""


def magnitude(stage: tuple[tuple[F, Any], ...], times: Any = 1) -> tuple[tuple[F, Any], ...]:
    """The sum of the terms' sizes, to which rounding errors are proportional."""
    return tuple((quantity.unsigned(), times * abs(weight)) for quantity, weight in stage)


@dataclass(frozen=True)
class LinearCost:
    """What is minimised: `total`, summed as the criterion sums, plus `average` per period."""

    total: Stage = ()
    average: Stage = ()
    terminal: tuple[tuple[Terminal, Any], ...] = ()

    @classmethod
    def of(cls, quantity: Quantity, weight: Any = 1) -> "LinearCost":
        """What a limit on the quantity measures."""
        return cls().plus(((quantity, weight),))

    def plus(self, priced: Stage) -> "LinearCost":
        """With the quantities of limits, each as its limit measures it."""
        sums, means = (
            tuple((f, w) for f, w in priced if w and f.total is x) for x in (True, False)
        )
        return LinearCost(self.total + sums, self.average + means, self.terminal)

    def magnitude(self) -> "LinearCost":
        return LinearCost(magnitude(self.total), magnitude(self.average), magnitude(self.terminal))

    def less(self, share: Any) -> "LinearCost":
        """With each term lowered by a share of its size."""
        if not share:
            return self
        parts: Any = (self.total, self.average, self.terminal)
        return LinearCost(*(part + magnitude(part, -share) for part in parts))

    def final_values(self, criterion: Criterion, size: int) -> Vector:
        """The terminal values, in the money that `stage` and `discount` count in."""
        present = criterion.factor**criterion.periods if self.average else 1.0
        return sum((present * w * each.values for each, w in self.terminal), np.zeros(size))

    def discount(self, criterion: Criterion) -> float:
        """The factor between the periods of `stage`."""
        return 1.0 if self.average and isinstance(criterion, FiniteHorizon) else criterion.factor

    def stage(self, criterion: Criterion, period: int = 0) -> Stage:
        if not self.average:
            return self.total
        if isinstance(criterion, FiniteHorizon):
            # A mean over the horizon is undiscounted, so both parts go into present values.
            on_total, on_average = criterion.factor**period, 1 / criterion.horizon
        else:
            on_total, on_average = 1.0, 1 / float(criterion.weights[0])
        return (
            *((quantity, weight * on_total) for quantity, weight in self.total),
            *((quantity.at(period), weight * on_average) for quantity, weight in self.average),
        )
