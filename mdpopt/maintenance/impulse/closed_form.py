"""Two-level rules under the paper's power costs.

Above its repair level z, the rule that restores to Z has the value A x^eta + K x^a, with

    A = (f(z, Z) + K (Z^a - z^a)) / (z^eta - Z^eta).

So one rule is best from every start above z: the one with the least A. The first-order
conditions have several roots, so A itself is minimised, over all levels that a double holds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import exprel

from mdpopt.errors import ModelError
from mdpopt.maintenance.impulse.model import ImpulseModel, RepairCost, UserCost
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.tolerances import NOISE

FURTHEST = 680.0
"""The largest log of a level."""
_GOLDEN = (np.sqrt(5) - 1) / 2


def _least(function: Callable[[Any], Any], grid: Vector, shape: tuple[int, ...], steps: int) -> Any:
    """The least of `function` and its place, for arrays of `shape`: scan, then golden sections."""
    scanned = function(grid.reshape(-1, *[1] * len(shape)))
    index = np.broadcast_to(scanned, (len(grid), *shape)).argmin(axis=0)
    low, high = grid[np.maximum(index - 1, 0)], grid[np.minimum(index + 1, len(grid) - 1)]
    place = low + _GOLDEN * (high - low)
    value = function(place)
    for _ in range(steps):
        above = high - place > place - low
        probe = np.where(above, high, low) + _GOLDEN * (place - np.where(above, high, low))
        better = (probed := function(probe)) < value
        loser = np.where(better, place, probe)
        low, high = np.where(above == better, loser, low), np.where(above == better, high, loser)
        place, value = np.where(better, probe, place), np.where(better, probed, value)
    return value, place


class ClosedForm:
    """For one model or, with arrays in `changes`, for many at once."""

    def __init__(self, model: ImpulseModel, **changes: Any) -> None:
        assert isinstance(model.user_cost, UserCost)
        assert isinstance(model.repair_cost, RepairCost)
        self.repair_cost, self.dynamics = model.repair_cost, model.dynamics(**changes)
        self.scale = changes.get("demand_mean", model.demand_mean) * model.user_cost.scale
        self.exponent, self.eta = model.user_cost.exponent, self.dynamics.down
        self.shape = np.broadcast(self.scale, self.eta).shape
        # K is `scale` over (exponent - eta) * slope.
        self.slope = self.dynamics.fall - self.dynamics.variance * (self.exponent + self.eta) / 2
        self._apart = self.exponent - self.eta
        self._near_limit = np.abs(self._apart) < -0.01 * self.eta
        self._k = self.scale / (np.where(self._apart == 0, -1e-200, self._apart) * self.slope)

    def _score(self, log_level: Any, rise: Any) -> Any:
        """Rises with A, on a log scale that no level overflows; positive where A is."""
        a, low, high = self.exponent, np.exp(log_level), np.exp(log_level + rise)
        users = self._k * np.exp(a * log_level) * np.expm1(a * rise)
        net = (self.repair_cost(low, high) + users) / -np.expm1(self.eta * rise)
        size = np.log(np.abs(net)) - self.eta * log_level
        score = np.sign(net) * np.exp(np.arcsinh(size))
        if np.any(self._near_limit):  # K and A grow without bound there, but A + K does not
            shift = self.scale / self.slope * log_level * exprel(self._apart * log_level)
            steady = self.continued(low, low, high) * np.exp(-self.eta * log_level) - shift
            score, net = (np.where(self._near_limit, steady, each) for each in (score, net))
        return np.where(np.isfinite(net), score, np.inf)

    def best_rules(
        self, repair_at: float | None = None, restore_to: float | None = None, steps: int = 42
    ) -> tuple[Any, Any]:
        """The repair and restore levels, NaN where repair never pays. Either may be held fixed."""
        rises, cost = np.linspace(np.log(1e-6), np.log(2 * FURTHEST), 44), self.repair_cost
        grows = cost.after_scale > 0 and cost.after_exponent > 0
        middle = np.log(cost.fixed / cost.after_scale) / cost.after_exponent if grows else 0.0
        levels = np.unique(
            np.clip(middle + np.sinh(np.linspace(-7.3, 7.3, 121)), -FURTHEST, FURTHEST)
        )

        def best_rise(log_level: Any, steps: int = steps) -> Any:
            shape = np.broadcast_shapes(np.shape(log_level), self.shape)
            return _least(lambda r: self._score(log_level, np.exp(r)), rises, shape, steps)

        with np.errstate(all="ignore"):
            if restore_to is not None:
                top = np.log(restore_to)
                score, rise = _least(
                    lambda r: self._score(top - np.exp(r), np.exp(r)), rises, self.shape, steps
                )
                low = top - np.exp(rise)
            else:
                if repair_at:
                    low = np.log(repair_at)
                else:
                    low = _least(lambda x: best_rise(x)[0], levels, self.shape, steps)[1]
                score, rise = best_rise(low)
            never = (score >= 0) & (self._k >= 0) & ~self._near_limit & (repair_at is None)
            never |= (self.scale == 0) & (repair_at is None)
            if np.any(~never) and not grows and restore_to is None:
                raise ModelError(
                    "repair_cost.after_scale and repair_cost.after_exponent must be positive. "
                    "Otherwise a higher restore level is always better, and none is best."
                )
            return np.where(never, np.nan, np.exp(low)), np.where(
                never, np.nan, np.exp(low + np.exp(rise))
            )

    def _until_repair(self, levels: Any, repair_at: Any) -> Any:
        """The users' discounted cost until the level falls to `repair_at`."""
        height = np.log(levels) - np.log(repair_at)
        slower = np.where((self.exponent - self.eta) * height > 0, self.exponent, self.eta)
        growth = np.exp(self.exponent * np.log(repair_at) + slower * height)
        ratio = exprel(-np.abs((self.exponent - self.eta) * height))
        return self.scale * growth * height * ratio / self.slope

    def continued(self, levels: Any, repair_at: Any, restore_to: Any) -> Any:
        """A x^eta + K x^a, below the repair level too."""
        cycle = self.repair_cost(repair_at, restore_to) + self._until_repair(restore_to, repair_at)
        at_repair = cycle / -np.expm1(self.eta * (np.log(restore_to) - np.log(repair_at)))
        discount = np.exp(self.eta * (np.log(levels) - np.log(repair_at)))
        return self._until_repair(levels, repair_at) + discount * at_repair

    def values(self, levels: Any, repair_at: float | None, restore_to: float | None) -> Any:
        if repair_at is None or restore_to is None:
            if self.scale and self.exponent <= self.eta:
                raise ModelError(
                    "Without repairs the cost is infinite: "
                    f"user_cost.exponent is {self.eta:.6g} or less."
                )
            return self._k * levels**self.exponent
        restored = self.continued(restore_to, repair_at, restore_to)
        waiting = self.continued(np.maximum(levels, repair_at), repair_at, restore_to)
        return np.where(
            levels > repair_at, waiting, self.repair_cost(levels, restore_to) + restored
        )

    def verify(
        self, start: float, repair_at: float | None, restore_to: float | None
    ) -> tuple[float, float]:
        """How far the quasi-variational inequality fails, and what that could save from `start`.

        The value solves the differential equation by construction. What remains is that no
        repair gains: V(z) <= f(z, Z) + V(Z), tested on a grid other than the search's.
        """
        low = np.log(repair_at or start) + np.sinh(np.linspace(-7, 7, 1401))[:, None] / 2
        rise = np.geomspace(1e-5, FURTHEST, 500)
        if repair_at and restore_to:
            rise = np.append(rise, np.log(restore_to / repair_at) * np.linspace(0.9, 1.1, 101))

        def value(levels: Any) -> Any:
            if not repair_at:
                return self.values(levels, None, None)
            return self.continued(levels, repair_at, restore_to)

        with np.errstate(all="ignore"):
            before, after = value(np.exp(low)), value(np.exp(low + rise))
            gain = before - after - self.repair_cost(np.exp(low), np.exp(low + rise))
            gain -= NOISE * (np.abs(before) + np.abs(after))
            gain = np.where(np.isfinite(gain) & (gain > 0), gain, 0.0)
            reach = np.exp(self.eta * np.maximum(np.log(start) - low, 0)) / -np.expm1(
                self.eta * rise
            )
        return float(gain.max()), float((gain * reach).max())
