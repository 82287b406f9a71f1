"""A distribution on finitely many values, and the figures of it that limits bound."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdpopt.core.limits import Limit
from mdpopt.core.quantities import exceeds
from mdpopt.numerics.arrays import Vector, sum_by


@dataclass(frozen=True, eq=False)
class Distribution:
    values: Vector
    """In rising order."""
    chances: Vector
    runs: int | None = None
    """Where it is simulated."""

    @classmethod
    def of(cls, values: Vector, chances: Vector, runs: int | None = None) -> "Distribution":
        distinct, places = np.unique(values[chances != 0], return_inverse=True)
        return cls(distinct, sum_by(places, chances[chances != 0], len(distinct)), runs)

    @classmethod
    def joined(cls, parts: Sequence[tuple[Vector, Vector]]) -> "Distribution":
        """From values with their chances, in several parts."""
        return cls.of(np.concatenate([x for x, _ in parts]), np.concatenate([x for _, x in parts]))

    def tidied(self) -> "Distribution":
        """Without the last digits, in which sums of the same figures differ."""
        values = np.array([float(f"{x:.13g}") for x in self.values.tolist()])
        values = np.where(self.values == np.rint(self.values), self.values, values)
        return self.of(values + 0.0, self.chances, self.runs)

    def times(self, side: float) -> "Distribution":
        if side > 0:
            return self
        return replace(self, values=-self.values[::-1], chances=self.chances[::-1])

    def tail_bounds(self, tail: float, cut_offs: Vector) -> Vector:
        """z + E[(x - z)+] / tail at each cut-off z. The least of all is the mean of that tail."""
        above = np.append(np.cumsum(self.chances[::-1])[::-1], 0)
        excess = np.append(np.cumsum((above[1:-1] * np.diff(self.values))[::-1])[::-1], [0, 0])
        first = np.searchsorted(self.values, cut_offs, "right")
        reach = np.append(self.values, 0)[first] - cut_offs
        return cut_offs + (excess[first] + above[first] * reach) / tail

    def measure(self, limit: Limit) -> float:
        if limit.threshold is not None:
            return min(float(self.chances @ exceeds(self.values, limit.threshold)), 1.0)
        own = self.times(limit.side)
        return limit.side * float(own.tail_bounds(limit.tail or 1, own.values).min()) + 0.0
