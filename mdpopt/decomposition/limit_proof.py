"""Bounds on an optimum under limits that hold in exact arithmetic.

Any prices give a lower bound. A policy gives an upper bound only if it surely meets the limits,
and one that is right on a limit may be over it by rounding. So each policy's figures are
enclosed, and an exact LP mixes policies at the worse end of every enclosure. Its multipliers
price the next policy, as in any decomposition, until the bounds meet.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mdpopt.core.arrays import Vector, rounded_down, rounded_up
from mdpopt.core.features import Goal
from mdpopt.core.limits import Sides
from mdpopt.core.optimum import Optimum
from mdpopt.core.policy import Schedule, same_schedule
from mdpopt.decomposition.found import Found, row_scales
from mdpopt.decomposition.simplex import minimise
from mdpopt.dp.evaluation import Blend, Usage
from mdpopt.dp.optimiser import Optimiser
from mdpopt.dp.policy_iteration import EXACT, THOROUGH
from mdpopt.dp.rational import ALWAYS_STATES, ZERO, Budget, Exact, exactly, nearest
from mdpopt.errors import OutOfTimeError, PrecisionError
from mdpopt.monitor import dispensable, out_of_time, progress

CLOSED, NEAR = 1e-9, 1e-7
MOST_ROUNDS = 200
FLOAT, CAREFUL, RATIONAL = range(3)


@dataclass(frozen=True)
class Column:
    usage: Usage
    cost: Fraction
    """At most."""
    averages: list[tuple[Fraction, Fraction]]


class LimitProof:
    def __init__(self, optimiser: Optimiser, goal: Goal, sides: Sides) -> None:
        self.optimiser, self.goal, self.sides = optimiser, goal, sides
        self.usages: list[Usage] = []
        self.columns: list[Column] = []
        self.lower, self.upper = -math.inf, math.inf
        """With no policy that meets the limits, `lower` is infinite."""
        self.first_lower = -math.inf
        self.best: Found | None = None
        """A mixture that surely meets the limits, and costs at most `upper`."""
        self.work = Budget(ALWAYS_STATES + (len(sides.rows) > 10), 0)

    def add(self, schedule: Schedule, usage: Usage | None = None) -> bool:
        if any(same_schedule(schedule, each.schedule) for each in self.usages):
            return False
        problem = self.optimiser.problem
        self.usages.append(
            usage or Usage(problem.model, problem.criterion, schedule, problem.start_mass)
        )
        return True

    def priced_at(self, prices: Vector, optimum: Optimum) -> None:
        """Take the bound of an unlimited optimum that is known already."""
        if math.isfinite(optimum.lower):
            self._raise_lower(Fraction(optimum.lower), exactly(prices), True)
        self.add(optimum.schedule)

    def is_within(self, gap: float) -> bool:
        size = min(abs(self.lower), abs(self.upper))
        return self.lower == math.inf or self.upper - self.lower <= gap * size < math.inf

    def run(self) -> None:
        self.first_lower = self.lower
        for level in (FLOAT, CAREFUL, RATIONAL):
            with suppress(PrecisionError, OutOfTimeError):
                self._generate(level)
            if self.is_within(NEAR) or out_of_time():
                return

    def cost_of_safer(self, blend: Blend) -> float:
        """Where no mixture surely meets the limits: the most that a policy costs which may meet
        them, and seems further inside one than `blend` does. The optimum may be that policy."""
        rows, costs = self.sides.rows, [-math.inf]
        own = np.array([blend.average(row.feature) for row in rows])
        inward = np.isfinite(self.sides.lower) * 1.0 - np.isfinite(self.sides.upper)
        for column in self.columns:
            low, high = np.array(column.averages, dtype=float).reshape(-1, 2).T
            possible = (low <= self.sides.upper).all() and (high >= self.sides.lower).all()
            if possible and (inward * ((low + high) / 2 - own) > (high - low) / 16).any():
                costs.append(rounded_up(column.cost))
        return max(costs)

    def _generate(self, level: int) -> None:
        columns, known = list[Column](), 0
        for number in range(1, MOST_ROUNDS + 1):
            for usage in self.usages[known:]:
                columns += self._enclosed(usage, level)
            known, prices, feasible = len(self.usages), [ZERO] * len(self.sides.rows), True
            if columns:
                self.columns = columns
                prices, feasible = self._master(columns)
            if self.is_within(CLOSED) or out_of_time():
                return
            progress("Proving the bounds", f"round {number}")
            with dispensable():
                schedule, lower = self._price(prices, feasible, level)
            if lower is not None:
                self._raise_lower(lower, prices, feasible)
            if not self.add(schedule) or self.is_within(CLOSED):
                return

    def _enclosed(self, usage: Usage, level: int) -> list[Column]:
        goals = [self.goal, *(Goal(average=((row.feature, 1),)) for row in self.sides.rows)]
        if level == RATIONAL:
            if not all(rule.is_pure for rule in usage.schedule):
                return []
            bounds = [self.optimiser.exact.enclose(usage.schedule, goal) for goal in goals]
        else:
            floats = np.array([usage.bounds(goal) for goal in goals])
            if not np.isfinite(floats).all():
                return []
            bounds = [(Fraction(low), Fraction(high)) for low, high in floats.tolist()]
        return [Column(usage, bounds[0][1], bounds[1:])]

    def _price(self, prices: Exact, feasible: bool, level: int) -> tuple[Schedule, Fraction | None]:
        goal = self.goal if feasible else Goal()
        # Rounding the prices is one of the errors that the optimiser's bounds allow for.
        priced = goal.plus(self.sides.priced(list(map(nearest, prices))))
        best = self.optimiser(priced, None, THOROUGH if level == CAREFUL else EXACT)
        if level != RATIONAL:
            return best.schedule, Fraction(best.lower) if math.isfinite(best.lower) else None
        exact = self.optimiser.exact.optimise(goal.plus(self.sides.priced(prices)), best.schedule)
        return exact[0].schedule, exact[1]

    def _raise_lower(self, optimum: Fraction, prices: Exact, with_cost: bool) -> None:
        if (constant := self.sides.dual_constant(prices, with_cost)) is None:
            return
        if with_cost:
            self.lower = max(self.lower, rounded_down(optimum + constant))
        elif optimum + constant > 0:
            self.lower = math.inf

    def _master(self, columns: Sequence[Column]) -> tuple[Exact, bool]:
        """The variables are each weight but the first, then each extra's rise and fall from 0."""
        sides, (base, *others) = self.sides, columns
        extras, scales = sides.extras, exactly(row_scales(base.usage, sides))
        count, one = len(extras.cost), Fraction(1)

        def terms(weights: Exact, own: Exact) -> Exact:
            return [*weights, *own, *(-entry for entry in own)]

        rows, bounds, units = [terms([one] * len(others), [ZERO] * count)], [one], [ZERO]
        owners = list[tuple[int, int]]()
        for index, row in enumerate(sides.rows):
            for sign, end, bound in ((-1, 0, row.lower), (1, 1, row.upper)):
                if math.isfinite(bound):
                    origin, own = base.averages[index][end], exactly(extras.matrix[index])
                    entries = terms([c.averages[index][end] - origin for c in others], own)
                    rows.append([sign * entry for entry in entries])
                    bounds.append(sign * (Fraction(bound) - origin))
                    units.append(scales[index])
                    owners.append((index, sign))
        for sign, ends in ((-1, extras.lower), (1, extras.upper)):
            for index in np.flatnonzero(np.isfinite(ends)).tolist():
                rows.append(terms([ZERO] * len(others), exactly(sign * np.eye(1, count, index)[0])))
                bounds.append(sign * Fraction(ends[index]))
                units.append(one)
        costs = terms([column.cost - base.cost for column in others], exactly(extras.cost))
        vertex = minimise(costs, rows, bounds, units, self.work)
        prices = [ZERO] * len(sides.rows)
        for (index, sign), multiplier in zip(owners, vertex.multipliers[1:], strict=False):
            prices[index] -= sign * multiplier
        upper = rounded_up(base.cost + sum(map(Fraction.__mul__, costs, vertex.x), ZERO))
        if vertex.feasible and upper <= self.upper:
            weights, moved = vertex.x[: len(others)], vertex.x[len(others) :]
            weights.insert(0, 1 - sum(weights, ZERO))
            parts = zip(weights, columns, strict=True)
            blend = Blend(tuple((float(weight), c.usage) for weight, c in parts if weight))
            own = [rise - fall for rise, fall in zip(moved[:count], moved[count:], strict=True)]
            self.upper = upper
            self.best = Found(
                self.goal, blend, upper, -math.inf, upper,
                prices=np.array(list(map(nearest, prices))),
                extras=np.array(list(map(nearest, own))),
            )  # fmt: skip
        return prices, vertex.feasible
