"""Limits on averages, as users state them and as methods see them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from fractions import Fraction

import numpy as np

from mdpopt.core.criteria import Criterion, Total
from mdpopt.core.quantities import MetricFunction, Quantity, Stage
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.numerics.checks import finite_number
from mdpopt.numerics.tolerances import CLOSE


@dataclass(frozen=True)
class Limit:
    """A constraint on a metric's average per period, or on its total.

    Under discounting the average is discounted too: (1 - factor) times the discounted sum.

    Parameters
    ----------
    metric : str
        One of the model's `metrics`. Maintenance models have "cost", "risk" and "grade_1" on.
    at_most, at_least : float
        The bound. Give one of them.
    threshold : float, optional
        Bound the share of periods in which the metric exceeds this: a chance constraint.
    name : str, optional
        What results call it.
    total : bool
        Bound the expected sum, discounted as the objective is. Under `Total` every limit does.

    Examples
    --------
    >>> from mdpopt import Limit
    >>> Limit("cost", threshold=12_000, at_most=0.01).label
    'cost over 12000'
    """

    metric: str
    _: KW_ONLY
    at_most: float | None = None
    at_least: float | None = None
    threshold: float | None = None
    name: str | None = None
    total: bool = False

    def __post_init__(self) -> None:
        if (self.at_most is None) == (self.at_least is None):
            raise ModelError(
                f"The limit on {self.metric!r} needs exactly one of at_most and at_least. "
                "For a range, give two limits."
            )
        for key in ("at_most", "at_least", "threshold"):
            if getattr(self, key) is not None:
                finite_number(getattr(self, key), f"{key} in the limit on {self.metric!r}")
        if self.total not in (True, False):
            raise ModelError(f"total is True or False, not {self.total!r}. The bound is at_most.")
        if self.threshold is not None and self.bound > 1 and not self.total:
            raise ModelError(
                f"The limit {self.label!r} bounds a share of periods, so {self.bound:g} is too "
                "large. Write 2% as 0.02, or bound their number with total=True."
            )

    @property
    def bound(self) -> float:
        return float(self.at_most if self.at_most is not None else self.at_least or 0.0)

    @property
    def label(self) -> str:
        if self.name:
            return self.name
        return self.metric if self.threshold is None else f"{self.metric} over {self.threshold:g}"

    def is_total_under(self, criterion: Criterion) -> bool:
        return bool(self.total) or isinstance(criterion, Total)

    def counting_notice(self, criterion: Criterion) -> str | None:
        """A threshold with a total reads like a limit on the chance of a large sum, and is none."""
        if self.threshold is None or not self.is_total_under(criterion):
            return None
        return (
            f"The limit {self.label!r} counts the periods in which {self.metric} exceeds "
            f"{self.threshold:g}. It does not bound the chance that a path's sum exceeds that. "
            "Such a PathLimit is not offered yet; make the sum so far a part of the state."
        )


@dataclass(frozen=True)
class Row:
    """lower <= the quantity's average per period, or its total <= upper."""

    name: str
    quantity: Quantity
    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def of(cls, limit: Limit, metric: str, criterion: Criterion) -> "Row":
        total = limit.is_total_under(criterion)
        quantity = MetricFunction(metric, limit.threshold, per_period=not total, total=total)
        if limit.at_most is None:
            return cls(limit.label, quantity, lower=limit.bound)
        return cls(limit.label, quantity, upper=limit.bound)

    def __str__(self) -> str:
        if self.lower == self.upper:
            return f"{self.name} equal to {self.upper:.10g}"
        constraints = [("at least", self.lower), ("at most", self.upper)]
        bounds = [f"{word} {bound:.10g}" for word, bound in constraints if math.isfinite(bound)]
        return f"{self.name} {' and '.join(bounds)}"


@dataclass(frozen=True)
class Extras:
    """A user's own variables: their entries in the rows, their costs and their bounds."""

    matrix: Vector
    cost: Vector = field(default_factory=lambda: np.zeros(0))
    lower: Vector = field(default_factory=lambda: np.zeros(0))
    upper: Vector = field(default_factory=lambda: np.zeros(0))
    integer: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))


@dataclass(frozen=True)
class Constraints:
    """All that an LP holds beside the flow of probability."""

    rows: tuple[Row, ...]
    extras: Extras

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Constraints":
        return cls(tuple(rows), Extras(np.zeros((len(rows), 0))))

    def __bool__(self) -> bool:
        return bool(self.rows) or bool(len(self.extras.cost))

    @property
    def lower(self) -> Vector:
        return np.array([row.lower for row in self.rows])

    @property
    def upper(self) -> Vector:
        return np.array([row.upper for row in self.rows])

    def only(self, kept: Sequence[int]) -> "Constraints":
        extras = self.extras
        return Constraints(
            tuple(self.rows[i] for i in kept),
            Extras(extras.matrix[list(kept)], extras.cost, extras.lower, extras.upper,
                   extras.integer),
        )  # fmt: skip

    def valid_multipliers(self, multipliers: Vector) -> Vector:
        """Zero any price whose sign points to a side that its row does not have."""
        open_side = np.isinf(np.where(multipliers > 0, self.lower, self.upper))
        return np.where(open_side, 0.0, multipliers)

    def priced(self, multipliers: Iterable[float | Fraction]) -> Stage:
        return tuple(
            (row.quantity, -price) for row, price in zip(self.rows, multipliers, strict=True)
        )

    def dual_constant(
        self, multipliers: Iterable[float | Fraction], with_cost: bool = True, noise: float = 0.0
    ) -> Fraction | None:
        """What turns the optimum at these prices into a lower bound on the limited optimum.

        None if an unbounded variable of the user's pays to move, by more than the share `noise`.
        """
        exact, extras = [Fraction(price) for price in multipliers], self.extras
        terms = [
            (y, row.lower if y > 0 else row.upper) for y, row in zip(exact, self.rows, strict=True)
        ]
        for j, column in enumerate(extras.matrix.T.tolist()):
            parts = [-y * Fraction(entry) for y, entry in zip(exact, column, strict=True) if entry]
            parts.append(Fraction(extras.cost[j] * with_cost))
            reduced = sum(parts, Fraction(0))
            end = extras.lower[j] if reduced > 0 else extras.upper[j]
            if math.isfinite(end) or abs(reduced) > Fraction(noise) * sum(map(abs, parts)):
                terms.append((reduced, end))
        if any(price and math.isinf(end) for price, end in terms):
            return None
        return sum((price * Fraction(end) for price, end in terms if price), Fraction(0))

    def rough_constant(self, multipliers: Vector, with_cost: bool = True) -> float:
        """For a solver's prices, which balance the user's variables only to its tolerance."""
        constant = self.dual_constant(multipliers.tolist(), with_cost, noise=CLOSE)
        return -math.inf if constant is None else float(constant)

    @np.errstate(invalid="ignore")  # a total may be infinite, on the side that is not bounded
    def excess(self, values: Vector) -> Vector:
        return np.fmax(0.0, np.fmax(self.lower - values, values - self.upper))

    @property
    def sizes(self) -> Vector:
        """The magnitude of each row's bounds."""
        return np.abs(np.nan_to_num([self.lower, self.upper], posinf=0, neginf=0)).max(axis=0)


def as_limits(limits: Iterable[Limit] | Limit | None) -> tuple[Limit, ...]:
    return (limits,) if isinstance(limits, Limit) else tuple(limits or ())
