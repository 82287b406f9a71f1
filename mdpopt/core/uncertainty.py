"""The sets in which probabilities may lie, as users state them and as methods see them."""

import reprlib
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.monitor import caution, notice
from mdpopt.numerics.arrays import Indices, Sparse, Vector, owners
from mdpopt.numerics.checks import finite_number, non_negative

SINGLE = 1e-6
"""Ends that were kept in single precision may miss by this much."""


@dataclass(frozen=True, repr=False)
class Intervals:
    """Each probability lies in an interval. One that is 0 in the model stays 0.

    With no arguments, the ends are the columns `probability_low` and `probability_high` of the
    model's table.

    Parameters
    ----------
    radius : float, optional
        Each probability may differ from the model's by this much.
    lower, upper : array, optional
        Or the ends, in the shape of `P`, of `Q`, or of a bridge's matrix. One that is left out
        is 0 or 1.
    best : bool
        Take the best case, and not the worst.

    Examples
    --------
    >>> from mdpopt import MDP, Average, Intervals, solve
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 13]])
    >>> result = solve(machine, Average(), uncertainty=Intervals(0.05))
    >>> round(result.objective, 4), round(result.nominal_objective, 4)
    (1.6957, 1.1818)
    """

    radius: float | None = None
    _: KW_ONLY
    lower: Any = field(default=None, hash=False)
    upper: Any = field(default=None, hash=False)
    best: bool = False

    def __post_init__(self) -> None:
        _require_flag(self.best)
        if self.radius is not None:
            _require_radius(self.radius, "Intervals", 1)
            if self.lower is not None or self.upper is not None:
                raise ModelError("Intervals takes a radius, or lower and upper, not both.")

    @property
    def is_bare(self) -> bool:
        return self.radius is None and self.lower is None and self.upper is None

    def __repr__(self) -> str:
        given = ((k, x) for k, x in vars(self).items() if x is not None and x is not False)
        return f"Intervals({', '.join(f'{key}={reprlib.repr(x)}' for key, x in given)})"


@dataclass(frozen=True)
class L1Ball:
    """Each row of probabilities lies near the model's. One that is 0 in the model stays 0.

    Parameters
    ----------
    radius : float from 0 to 2
        The most that a row's absolute differences may sum to. So half of it can move.
    best : bool
        Take the best case, and not the worst.

    Examples
    --------
    >>> from mdpopt import MDP, Average, L1Ball, solve
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 13]])
    >>> round(solve(machine, Average(), uncertainty=L1Ball(0.1)).objective, 4)
    1.6957
    """

    radius: float
    _: KW_ONLY
    best: bool = False

    def __post_init__(self) -> None:
        _require_flag(self.best)
        _require_radius(self.radius, "L1Ball", 2)


@dataclass(frozen=True)
class Confidence:
    """L1 balls that hold all the true rows of a model from `MDP.from_counts`, with some chance.

    A row of n counts has the radius ``sqrt(2 / n * ln((2^k - 2) * m / (1 - level)))``, for m pairs
    and k possible successors. A pair with no counts may do anything.

    Parameters
    ----------
    level : float above 0 and below 1
        The least chance that every true row lies in its ball.
    best : bool
        Take the best case, and not the worst.

    Examples
    --------
    >>> from mdpopt import MDP, Average, Confidence, solve
    >>> counts = [[[900, 100], [0, 400]], [[300, 0], [500, 0]]]
    >>> machine = MDP.from_counts(counts, cost=[[0, 5], [2, 13]])
    >>> round(solve(machine, Average(), uncertainty=Confidence(0.95)).objective, 4)
    1.8115
    """

    level: float = 0.95
    _: KW_ONLY
    best: bool = False

    def __post_init__(self) -> None:
        _require_flag(self.best)
        if not 0 < finite_number(self.level, "The level of Confidence") < 1:
            raise ModelError(
                f"The level of Confidence is above 0 and below 1, not {self.level:g}. Write 95% "
                "as 0.95."
            )

    def radii(self, counts: Vector, widths: Indices) -> Vector:
        """Weissman et al., "Inequalities for the L1 deviation of the empirical distribution"."""
        k = widths.clip(2)
        logs = k * np.log(2) + np.log1p(-(0.5 ** (k - 1))) + np.log(len(k) / (1 - self.level))
        with np.errstate(divide="ignore"):
            return np.sqrt(2 / counts * logs).clip(max=2)


Uncertainty = Intervals | L1Ball | Confidence


def _require_flag(best: object) -> None:
    if best not in (True, False):
        raise ModelError(f"best is True or False, not {best!r}.")


def _require_radius(radius: object, name: str, most: float) -> None:
    if (own := non_negative(radius, f"The radius of {name}")) > most:
        raise ModelError(
            f"The radius of {name} is at most {most:g}, not {own:g}. Write 5% as 0.05."
        )


@dataclass(frozen=True, eq=False)
class Sets:
    """For each row, the distributions between `lower` and `upper` that are near its `centre`."""

    table: Any
    """The `TableModel` whose entries these are, or None for the rows of a chance step."""
    centre: Sparse
    lower: Vector
    upper: Vector
    movable: Vector
    """By row, the most probability that may move from the centre."""
    general: Callable[[Transitions], Any]
    """Makes the model in which users get the opponent's choice."""
    is_shifted: bool = False
    """Whether the model's own rows lie outside, so that they are not the centre."""

    @classmethod
    def around(cls, rows: Sparse, table: Any, general: Callable[[Transitions], Any]) -> "Sets":
        """With every distribution on each row's entries."""
        ends = np.zeros(rows.nnz), np.ones(rows.nnz)
        return cls(table, rows, *ends, np.ones(rows.shape[0]), general)

    @property
    def can_move(self) -> bool:
        return bool(self.movable.any() and (self.lower < self.upper).any()) or self.is_shifted

    def within(
        self,
        uncertainty: Uncertainty,
        read: Callable[[Any, str], Vector],
        place: Callable[[int], str],
    ) -> "Sets":
        """`read` gives a user's array by entry, and `place` names a row."""
        if isinstance(uncertainty, Confidence):
            raise ModelError(
                "Confidence needs the counts behind the probabilities. Build the model with "
                "MDP.from_counts, or use Intervals or L1Ball."
            )
        if isinstance(uncertainty, L1Ball):
            return replace(self, movable=self.movable * (uncertainty.radius / 2))
        if (radius := uncertainty.radius) is not None:
            chances = self.centre.data
            return replace(self, lower=(chances - radius).clip(0), upper=chances + radius)
        if uncertainty.is_bare:
            raise ModelError(
                "Intervals needs a radius, or lower and upper, or a model whose table has the "
                "columns probability_low and probability_high."
            )
        lower = self.lower if uncertainty.lower is None else read(uncertainty.lower, "lower")
        upper = self.upper if uncertainty.upper is None else read(uncertainty.upper, "upper")
        return self.between(lower, upper, place)

    def between(self, lower: Vector, upper: Vector, place: Callable[[int], str]) -> "Sets":
        centre, rows = self.centre.copy(), owners(self.centre.indptr)
        least, most = (np.add.reduceat(x, centre.indptr[:-1]) for x in (lower, upper))
        for entry in np.flatnonzero(~(lower <= upper) | (lower > 1) | (upper < 0))[:1]:
            raise _empty(place(rows[entry]), f"one runs from {lower[entry]:g} to {upper[entry]:g}")
        if lower.min() < 0:  # as in P - 0.05
            return self.between(lower.clip(0), upper, place)
        for row in np.flatnonzero(least > 1 + SINGLE)[:1]:
            raise _empty(place(row), f"their lower ends sum to {least[row]:.10g}")
        for row in np.flatnonzero(most < 1 - SINGLE)[:1]:
            raise _empty(place(row), f"their upper ends sum to only {most[row]:.10g}")
        outside = rows[(centre.data < lower * (1 - SINGLE)) | (centre.data > upper * (1 + SINGLE))]
        if len(outside):
            caution(
                f"The model's own probabilities lie outside the intervals (first: "
                f"{place(outside[0])}), so the nominal case is not among those that are covered."
            )
            shares = ((1 - least) / np.maximum(most - least, SINGLE)).clip(0, 1)
            inside = lower + shares[rows] * (upper - lower)
            centre.data = np.where(np.isin(rows, outside), inside, centre.data)
        ends = np.minimum(lower, centre.data), np.maximum(upper, centre.data)
        return replace(
            self, centre=centre, lower=ends[0], upper=ends[1], is_shifted=bool(len(outside))
        )


def _empty(place: str, cause: str) -> ModelError:
    return ModelError(f"The intervals of {place} hold no distribution: {cause}.")


def require_possible(end: str, figures: Vector, place: Callable[[int], str]) -> None:
    """For the `end` of intervals around probabilities of 0, which stay impossible."""
    for index in np.flatnonzero(figures > 0)[:1].tolist():
        cause = f"a transition with probability 0 stays impossible, yet {end} is {figures[index]:g}"
        if "low" in end:
            raise _empty(place(index), cause)
        notice(f"In {place(index)}, {cause}. Give it a small probability to allow it.")
