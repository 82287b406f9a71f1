"""The continuous-time model as a semi-Markov decision process on a grid of levels.

A step lasts until the level reaches a neighbouring grid point. Its discount and its
cost are exact for any spacing, so the only error is that repairs start and end on the
grid. The grid can therefore be coarse, and fine only where the rule acts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Discounted
from mdpopt.core.limits import Limit
from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.maintenance.impulse.model import ImpulseModel, call_cost
from mdpopt.mdp.model import MDP
from mdpopt.numerics.arrays import Vector

FACTOR = np.exp(-1.0)
"""Durations are in units of 1 / discount_rate."""
METRICS = {
    "cost": "total",
    "repair_cost": "repair_cost",
    "user_cost": "user_cost",
    "repairs": "repairs",
    "level": "level",
}
PROHIBITIVE = 1e90


@cache
def _quadrature() -> tuple[Vector, Vector]:
    """Gauss points on (0, 1), crowded at both ends, where the Green function has its layers."""
    half = np.append(0, 0.5 ** np.arange(16, 3, -1))
    half = np.append(half, np.linspace(0.125, 0.5, 4))
    edges = np.append(half, 1 - half[-2::-1])
    points, weights = np.polynomial.legendre.leggauss(6)
    widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + widths * (1 + points)).ravel(), (widths * weights).ravel()


@dataclass(frozen=True)
class Grid:
    model: ImpulseModel
    logs: Vector
    """The logs of the levels, rising. At the lowest a repair is forced."""

    def index(self, level: float) -> int:
        return int(np.abs(self.logs - np.log(level)).argmin())

    def _steps(self) -> tuple[Vector, Vector, Vector, dict[str, Vector]]:
        """From each level but the lowest: the discounts down and up, that lost, and the sums."""
        dynamics, x = self.model.dynamics(), self.logs[1:, None]
        eta, theta = dynamics.down, dynamics.up
        below = np.diff(self.logs)[:, None]
        above = np.append(below[1:], min(60 / theta, 200.0))[:, None]
        whole = np.expm1((eta - theta) * (below + above))
        down = np.exp(eta * below) * np.expm1((eta - theta) * above) / whole
        up = np.exp(-theta * above) * np.expm1((eta - theta) * below) / whole
        up[-1] = 0
        points, weights = _quadrature()
        offsets = np.hstack([-below * points, above * points])
        free = np.exp(np.minimum(-eta * offsets, -theta * offsets))
        green = (
            free - down * np.exp(-theta * (offsets + below)) - up * np.exp(eta * (above - offsets))
        )
        green = (
            np.maximum(green, 0) * np.hstack([below * weights, above * weights]) / dynamics.spread
        )
        levels = np.exp(x + offsets)
        users = self.model.demand_mean * call_cost(self.model.user_cost, "user_cost", levels)
        users = np.clip(users, -PROHIBITIVE / 1e9, PROHIBITIVE / 1e9)
        sums = {"user_cost": (green * users).sum(axis=1), "level": (green * levels).sum(axis=1)}
        return down[:, 0], up[:, 0], dynamics.discount_rate * green.sum(axis=1), sums

    def repair_costs(self, in_a_row: bool) -> tuple[Vector, Vector]:
        """From each level to each: the cost and the count of repairs, perhaps several in a row."""
        levels, size = np.exp(self.logs), len(self.logs)
        before, after = np.triu_indices(size, 1)
        costs, counts = np.full((size, size), np.inf), np.ones((size, size))
        costs[before, after] = call_cost(
            self.model.repair_cost, "repair_cost", levels[before], levels[after]
        )
        if (costs <= 0).any():
            i, j = np.argwhere(costs <= 0)[0]
            raise ModelError(
                f"repair_cost({levels[i]:g}, {levels[j]:g}) is {costs[i, j]:g}. Every repair must "
                "cost something, or repairing all the time has no least cost."
            )
        for via in range(size if in_a_row else 0):
            through = costs[:, via, None] + costs[via]
            counts = np.where(through < costs, counts[:, via, None] + counts[via], counts)
            costs = np.minimum(costs, through)
        return costs, counts

    def problem(
        self, start: float, limits: Sequence[Limit], rule: tuple[float, float] | None = None
    ) -> Problem:
        """An action is the index of the level from which the next step starts.

        With a `rule`, each level has only the action that the rule takes.
        """
        model, size, limits = self.model, len(self.logs), checked_limits(limits)
        target = rule[1] if rule else model.restore_to
        costs, counts = self.repair_costs(in_a_row=target is None)
        if target is not None:
            costs[:, np.arange(size) != self.index(target)] = np.inf
        floor = rule[0] if rule else model.minimum_level
        forced = np.arange(size) <= (self.index(floor) if floor else 0)
        if rule:
            costs[~forced] = np.inf
        costs[np.arange(size), np.arange(size)], counts[np.arange(size), np.arange(size)] = 0, 0
        costs[:, forced] = np.inf
        states, targets = np.nonzero(costs < PROHIBITIVE)
        down, up, lost, sums = self._steps()
        step, pairs = targets - 1, np.arange(len(states))
        falls = np.divide(down, down + up, out=np.ones(size - 1), where=down + up > 0)[step]
        places = (np.tile(pairs, 2), np.concatenate([step, np.minimum(targets + 1, size - 1)]))
        moves = sparse.csr_array(
            (np.concatenate([falls, 1 - falls]), places), shape=(len(pairs), size)
        )
        figures = {name: values[step] for name, values in sums.items()}
        figures |= {"repair_cost": costs[states, targets], "repairs": counts[states, targets]}
        figures["total"] = figures["user_cost"] + figures["repair_cost"]
        per_time = model.discount_rate / (1 - FACTOR)
        summed = [METRICS[limit.metric] for limit in limits if limit.total]
        sums = {f"sum of {name}": figures[name] for name in summed}
        mdp = MDP.from_pairs(
            states, targets, moves, cost=figures["total"],
            metrics={name: per_time * values for name, values in figures.items()} | sums,
            durations=-np.log1p(-np.clip(lost, 1e-300, 1 - 1e-16))[step],
        )  # fmt: skip
        rows = tuple(
            replace(x, metric="sum of " * x.total + METRICS[x.metric], name=x.label) for x in limits
        )
        return Problem(mdp, Discounted(factor=FACTOR), rows, self.index(start))


def checked_limits(limits: Sequence[Limit]) -> Sequence[Limit]:
    for limit in limits:
        if limit.metric not in METRICS:
            raise ModelError(
                f"There is no metric {limit.metric!r}. There are: {', '.join(METRICS)}."
            )
        if limit.threshold is not None:
            raise ModelError(
                f"The limit {limit.label!r} has a threshold, but continuous time has no periods to "
                "count. To bound the level, use minimum_level."
            )
    return limits
