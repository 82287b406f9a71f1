"""What a method hands back, before it is checked and labelled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpopt.core.arrays import Indices, Vector
from mdpopt.core.policy import Schedule


@dataclass(frozen=True)
class Values:
    """A value for each node; under the average criterion relative values, with `gains`."""

    values: Vector
    gains: Vector | None = None
    fine: Vector | None = None
    """The digits of very large relative values that `values` cannot hold."""
    exact: bool = True
    """False where an iterative solve stopped at a tolerance."""

    @property
    def worth(self) -> Vector:
        """The objective from each node."""
        return self.values if self.gains is None else self.gains

    @cached_property
    def varying_gains(self) -> Vector | None:
        """The gains, if they differ between nodes by more than rounding."""
        if self.gains is None or np.ptp(self.gains) <= self.gain_slack:
            return None
        return self.gains

    @property
    def gain_slack(self) -> float:
        return 0.0 if self.gains is None else 1e-13 * max(self.gains.max(), -self.gains.min())


@dataclass(frozen=True)
class Optimum:
    """The best policy found for a goal without limits, and bounds on that goal's minimum."""

    schedule: Schedule
    values: Values
    objective: float
    lower: float
    upper: float

    @property
    def choices(self) -> Indices:
        return self.schedule[0].choices
