"""A service level that falls as a geometric Brownian motion, and what it costs."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.numerics.checks import finite_number, non_negative


@dataclass(frozen=True)
class UserCost:
    """What each user bears per unit of time: `scale * level ** exponent`.

    Parameters
    ----------
    scale, exponent : float
        With a negative exponent, a lower level costs more.

    Examples
    --------
    >>> from mdpopt.maintenance import UserCost
    >>> UserCost(scale=60, exponent=-0.5)(4)
    30.0
    """

    scale: float
    exponent: float

    def __post_init__(self) -> None:
        non_negative(self.scale, "user_cost.scale")
        finite_number(self.exponent, "user_cost.exponent")

    def __call__(self, level: Any) -> Any:
        return self.scale * level**self.exponent


@dataclass(frozen=True)
class RepairCost:
    """The cost of a repair: `fixed`, plus a power of the level before and one of the level after.

    Those two can sum to less than zero for a small repair, so none costs less than `fixed`.

    Parameters
    ----------
    fixed : float
        It must be positive.
    before_scale, before_exponent : float
        They add `before_scale * before ** before_exponent`.
    after_scale, after_exponent : float
        They add `after_scale * after ** after_exponent`.

    Examples
    --------
    >>> from mdpopt.maintenance import RepairCost
    >>> float(RepairCost(500, -100, 0.5, 20, 2)(4, 10))
    2300.0
    """

    fixed: float
    before_scale: float
    before_exponent: float
    after_scale: float
    after_exponent: float

    def __post_init__(self) -> None:
        for field in fields(self):
            finite_number(getattr(self, field.name), f"repair_cost.{field.name}")
        if self.fixed <= 0:
            raise ModelError(
                "repair_cost.fixed must be positive, or repairing all the time has no least cost."
            )

    def __call__(self, before: Any, after: Any) -> Any:
        variable = self.before_scale * before**self.before_exponent
        return self.fixed + np.maximum(variable + self.after_scale * after**self.after_exponent, 0)


@dataclass(frozen=True)
class Dynamics:
    """The log of the level. Each field may be an array, for many models at once."""

    fall: Any
    """Its mean fall per unit of time."""
    variance: Any
    discount_rate: Any

    @property
    def spread(self) -> Any:
        return np.sqrt(self.fall**2 + 2 * self.variance * self.discount_rate)

    @property
    def down(self) -> Any:
        """The paper's eta: falling by y takes a time whose mean discount is exp(down * y)."""
        return -2 * self.discount_rate / (self.fall + self.spread)

    @property
    def up(self) -> Any:
        """Rising by y has the mean discount exp(-up * y)."""
        return (self.fall + self.spread) / np.maximum(self.variance, 1e-14 * self.fall)


@dataclass(frozen=True, kw_only=True)
class ImpulseModel:
    """Either cost may be any function of the levels; `user_cost` is per user."""

    demand_mean: float
    demand_volatility: float
    per_use: float
    rate: float
    volatility: float
    discount_rate: float
    user_cost: Callable[[Any], Any]
    repair_cost: Callable[[Any, Any], Any]
    restore_to: float | None = None
    minimum_level: float | None = None

    def __post_init__(self) -> None:
        keys = {
            "demand.mean": self.demand_mean,
            "demand.volatility": self.demand_volatility,
            "deterioration.per_use": self.per_use,
            "deterioration.rate": self.rate,
            "deterioration.volatility": self.volatility,
        }
        for key, value in keys.items():
            if non_negative(value, key) > 1e50:
                raise ModelError(f"{key} must be at most 1e50.")
        if not finite_number(self.discount_rate, "objective.discount_rate") > 0:
            raise ModelError("objective.discount_rate must be positive, or the cost is infinite.")
        for key in ("restore_to", "minimum_level"):
            if getattr(self, key) is not None:
                checked_level(getattr(self, key), key)
        if self.restore_to and self.restore_to <= (self.minimum_level or 0):
            raise ModelError("restore_to must be above minimum_level.")
        if not self.dynamics().fall:
            raise ModelError(
                "The level never changes: deterioration.rate or per_use must be above 0."
            )
        cost = self.user_cost
        if isinstance(cost, UserCost) and cost.scale and cost.exponent >= self.dynamics().up:
            raise ModelError(
                f"user_cost.exponent must be below {self.dynamics().up:.6g}, or the expected user "
                "cost grows faster than it is discounted, and is infinite."
            )

    def dynamics(self, **changes: Any) -> Dynamics:
        """With `changes`, those of this model with some parameters replaced, perhaps by arrays."""
        p = vars(self) | changes
        variance = (p["per_use"] * p["demand_volatility"]) ** 2 + p["volatility"] ** 2
        fall = p["per_use"] * p["demand_mean"] + p["rate"] + variance / 2
        return Dynamics(fall, variance, self.discount_rate)

    def describe(self) -> str:
        return "Repair in continuous time"

    @property
    def has_power_costs(self) -> bool:
        return isinstance(self.user_cost, UserCost) and isinstance(self.repair_cost, RepairCost)


def checked_level(value: object, name: str) -> float:
    if not 1e-300 <= (level := finite_number(value, name)) <= 1e100:
        raise ModelError(f"{name} must be a level above 0 and at most 1e100, not {level:g}.")
    return level


def call_cost(function: Callable[..., Any], name: str, *levels: Any) -> Any:
    """Call a user's function on arrays, even one that was written for numbers."""
    levels = np.broadcast_arrays(*levels)
    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(np.asarray(function(*levels), dtype=float), levels[0].shape)
        except (TypeError, ValueError):
            values = np.vectorize(function, otypes=[float])(*levels)
    if np.isnan(values).any():
        where = ", ".join(f"{each[np.isnan(values)][0]:g}" for each in levels)
        raise ModelError(f"{name}({where}) is NaN.")
    return values
