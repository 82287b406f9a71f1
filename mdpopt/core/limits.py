"""Limits, as users state them and as methods see them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from fractions import Fraction
from typing import Any, ClassVar, Self

import numpy as np

from mdpopt.core.criteria import Criterion, Total
from mdpopt.core.quantities import Increment, MetricFunction, Quantity, Stage, TailTerm
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.numerics.checks import finite_number
from mdpopt.numerics.tolerances import CLOSE, FEASIBLE


@dataclass(frozen=True)
class Limit:
    """A constraint on a metric's average per period, on its total, or on its worst periods.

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
    tail : float above 0 and up to 1, optional
        Bound the mean over this share of the periods, the worst ones: the CVaR. Those have the
        largest values, or for a reward the smallest, whose bound is then `at_least`.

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
    tail: float | None = field(default=None, metadata={"optional": True})

    counts: ClassVar[str] = "periods"

    def __post_init__(self) -> None:
        if (self.at_most is None) == (self.at_least is None):
            raise ModelError(
                f"The limit on {self.metric!r} needs exactly one of at_most and at_least. "
                "For a range, give two limits."
            )
        for key in ("at_most", "at_least", "threshold", "tail"):
            if getattr(self, key) is not None:
                finite_number(getattr(self, key), f"{key} in the limit on {self.metric!r}")
        if self.total not in (True, False):
            raise ModelError(f"total is True or False, not {self.total!r}. The bound is at_most.")
        if self.tail is not None and not 0 < self.tail <= 1:
            raise ModelError(
                f"tail in the limit on {self.metric!r} is a share of the {self.counts}, above 0 "
                f"and at most 1, not {self.tail:g}. Write 10% as 0.1."
            )
        if self.tail is not None and self.threshold is not None:
            raise ModelError(f"The limit on {self.metric!r} takes a threshold or a tail, not both.")
        if self.threshold is not None and self.bound > 1 and not self.total:
            raise ModelError(
                f"The limit {self.label!r} bounds a share of {self.counts}, so {self.bound:g} is "
                "too large. Write 2% as 0.02"
                + ", or bound their number with total=True" * (self.counts == "periods")
                + "."
            )

    @property
    def bound(self) -> float:
        return float(self.at_most if self.at_most is not None else self.at_least or 0.0)

    @property
    def side(self) -> float:
        """1 for an upper limit, and -1 for a lower one."""
        return 1.0 if self.at_least is None else -1.0

    @property
    def is_of_risk(self) -> bool:
        """Whether it concerns a tail or a path, which only the exact methods can measure."""
        return self.tail is not None or isinstance(self, PathLimit)

    @property
    def is_of_a_mean(self) -> bool:
        """Only then is it a sum over independent parts."""
        return self.threshold is None and self.tail is None

    @property
    def label(self) -> str:
        if self.name:
            return self.name
        what = "total " * isinstance(self, PathLimit) + self.metric
        if self.tail is not None:
            return f"{what} in the worst {100 * self.tail:g}% of {self.counts}"
        return (
            what
            if self.threshold is None
            else f"{what} over {self.threshold:.{10 if self.is_of_risk else 6}g}"
        )

    def at(self, bound: float) -> Self:
        """The same limit with another bound."""
        key: Any = "at_most" if self.side > 0 else "at_least"
        return replace(self, **{key: bound})  # type: ignore[arg-type]

    def is_broken_by(self, value: float) -> bool:
        return self.side * (value - self.bound) > 100 * FEASIBLE * abs(self.bound)

    def is_total_under(self, criterion: Criterion) -> bool:
        return bool(self.total) or isinstance(criterion, Total)

    def quantity(self, metric: str, criterion: Criterion) -> MetricFunction:
        """For a tail this is its loosest row, which only bounds the mean."""
        total = self.is_total_under(criterion)
        if self.tail is None:
            return MetricFunction(metric, self.threshold, per_period=not total, total=total)
        cut_off = self.side * self.bound * (self.tail < 1)
        return TailTerm(metric, cut_off, per_period=True, tail=float(self.tail), side=self.side)

    def counting_notice(self, criterion: Criterion) -> str | None:
        """A threshold with a total reads like a limit on the chance of a large sum, and is none."""
        if self.threshold is None or self.is_of_risk or not self.is_total_under(criterion):
            return None
        return (
            f"The limit {self.label!r} counts the periods in which {self.metric} exceeds "
            f"{self.threshold:g}. It does not bound the chance that a path's sum exceeds that. "
            "For that, use a PathLimit, or path = true in a file."
        )


@dataclass(frozen=True, kw_only=True)
class PathLimit(Limit):
    """A constraint on the distribution of a metric's sum along a path.

    The criterion is `FiniteHorizon` or `Total`. The sum is plain: it has no discounting and no
    terminal value. The optimal policy depends on the sum so far.

    Parameters
    ----------
    metric : str
        One of the model's `metrics`.
    at_most, at_least : float
        The bound. Give one of them.
    threshold : float, optional
        Bound the chance that the sum exceeds this.
    tail : float above 0 and up to 1, optional
        Or bound its mean over this share of the paths, the worst ones: the CVaR. Those have the
        largest sums, or for a reward the smallest, whose bound is then `at_least`.
    name : str, optional
        What results call it.
    step : float, optional
        Round each period's figure to a multiple of this, to the safe side, so that there are fewer
        sums. The certificate allows for the rounding.

    Examples
    --------
    >>> from mdpopt import PathLimit
    >>> PathLimit("cost", tail=0.1, at_most=60).label
    'total cost in the worst 10% of paths'
    """

    total: bool = field(default=False, init=False, repr=False)
    step: float | None = None

    counts = "paths"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threshold is None and self.tail is None:
            raise ModelError(
                f"The PathLimit on {self.metric!r} needs a threshold or a tail. To bound the "
                "expected sum, use Limit(..., total=True)."
            )
        name = f"step in the limit on {self.metric!r}"
        if self.step is not None and not finite_number(self.step, name) > 0:
            raise ModelError(f"{name} must be positive, not {self.step:g}.")

    def quantity(self, metric: str, criterion: Criterion) -> Increment:
        term, total = super().quantity(metric, criterion), isinstance(criterion, Total)
        return Increment(metric, total=total, term=term, weight=criterion.periods)


@dataclass(frozen=True)
class Row:
    """lower <= the quantity's average per period, or its total <= upper."""

    name: str
    quantity: Quantity
    lower: float = -math.inf
    upper: float = math.inf
    offset: float = field(default=0.0, kw_only=True)
    """What users count on top of the quantity and both bounds: a cut-off, and a path's start."""

    @classmethod
    def of(cls, limit: Limit, metric: str, criterion: Criterion) -> "Row":
        return cls.bounding(limit, limit.quantity(metric, criterion))

    @classmethod
    def bounding(cls, limit: Limit, quantity: MetricFunction) -> "Row":
        term, offset = getattr(quantity, "term", quantity), 0.0
        if isinstance(term, TailTerm):
            offset += term.side * term.threshold
        if isinstance(quantity, Increment):
            offset += float(term.of(np.zeros(1))[0])
        if limit.at_most is None:
            return cls(limit.label, quantity, lower=limit.bound - offset, offset=offset)
        return cls(limit.label, quantity, upper=limit.bound - offset, offset=offset)

    def __str__(self) -> str:
        if self.lower == self.upper:
            return f"{self.name} equal to {self.upper:.10g}"
        ends = [("at least", self.lower + self.offset), ("at most", self.upper + self.offset)]
        bounds = [f"{word} {bound:.10g}" for word, bound in ends if math.isfinite(bound)]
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
