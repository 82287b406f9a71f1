"""What a method hands back, before it is checked and labelled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mdpopt.core.policy import Schedule
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.tolerances import NOISE


@dataclass(frozen=True)
class Values:
    """By post-decision state. Under the average criterion `values` is the bias, beside `gains`."""

    values: Vector
    gains: Vector | None = None
    fine: Vector | None = None
    """The further digits of `values`, which the differences of large values need."""
    exact: bool = True
    """False where an iterative solve stopped at a tolerance."""
    residual: Vector | None = None
    """What an iterative solve left, if it knows."""
    error: float = 0.0
    """How far the values may be off, where they lack the digits that a result promises."""
    by_state: Vector | None = None
    """The values before the first action, if a method had them on the way."""

    def __neg__(self) -> "Values":
        parts = (self.values, self.gains, self.fine)
        return Values(*(part if part is None else -part for part in parts), exact=self.exact)  # type: ignore[misc, arg-type]

    def plus(self, correction: Vector) -> "Values":
        """Keeps what the sum rounds off (Dekker's two-sum). Overwrites the small `correction`."""
        correction += 0.0 if self.fine is None else self.fine
        total = self.values + correction
        correction -= total - self.values
        return replace(self, values=total, fine=correction)

    @property
    def worth(self) -> Vector:
        """The objective from each post-decision state."""
        return self.values if self.gains is None else self.gains

    @cached_property
    def gain_range(self) -> tuple[float, float]:
        if self.gains is None:
            return 0.0, 0.0
        return float(self.gains.min()), float(self.gains.max())

    @property
    def gain_slack(self) -> float:
        return NOISE * max(map(abs, self.gain_range))

    @property
    def varying_gains(self) -> Vector | None:
        """The gains, if they differ between post-decision states by more than rounding."""
        least, most = self.gain_range
        return self.gains if most - least > self.gain_slack else None


def describe_bounds(found: Any) -> str:
    """The outcome of a step that gave this answer."""
    return f"Gave a policy, with bounds that are {found.upper - found.lower:.2g} apart."


@dataclass(frozen=True)
class PolicyValue:
    """The best policy found without limits, its values, and bounds on the optimum."""

    schedule: Schedule
    values: Values
    objective: float
    lower: float
    upper: float
    distribution: Vector | None = None
    """The share of periods at each post-decision state, if it came at no cost."""

    @property
    def actions(self) -> Indices:
        return self.schedule[0].actions

    outcome = property(describe_bounds)
