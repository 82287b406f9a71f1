"""Bounds on an optimum under limits that hold in exact arithmetic.

Any prices give a lower bound. A policy gives an upper bound only if it surely meets the limits,
and one that is right on a limit may be over it by rounding. So each policy's figures are
enclosed, and an exact LP mixes policies at the worse end of every enclosure. Its multipliers
price the next policy, as in any decomposition, until the bounds meet.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from mdpopt.chains.rational import ALWAYS_STATES, ZERO, Budget, Exact, exactly, nearest
from mdpopt.core.limits import Constraints
from mdpopt.core.policy import Schedule
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import PolicyValue
from mdpopt.decomposition.certified import CertifiedPolicy, row_scales
from mdpopt.decomposition.rays import SELECTION_BIAS, is_among, is_ray, ray_of
from mdpopt.dp.policy_iteration import EXACT, THOROUGH
from mdpopt.errors import OutOfTimeError, PrecisionError
from mdpopt.monitor import dispensable, out_of_time, progress
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.rounding import rounded_down, rounded_up
from mdpopt.proof.evaluation import Occupation
from mdpopt.proof.mixtures import MixedOccupation, occupation_in
from mdpopt.proof.simplex import minimise
from mdpopt.unconstrained.optimiser import Optimiser
from mdpopt.unconstrained.shortest_path import GainfulCycle

CLOSED, NEAR = 1e-9, 1e-7
MOST_ROUNDS = 200
FLOAT, CAREFUL, RATIONAL = range(3)


@dataclass(frozen=True)
class Column:
    occupation: Occupation
    cost: Fraction
    """At most."""
    averages: list[tuple[Fraction, Fraction]]
    is_policy: bool = True
    """Otherwise it is a ray."""


class LimitProof:
    def __init__(
        self, optimiser: Optimiser, linear_cost: LinearCost, constraints: Constraints
    ) -> None:
        self.optimiser, self.linear_cost, self.constraints = optimiser, linear_cost, constraints
        self.problem = optimiser.problem
        self.occupations: list[Occupation] = []
        self.columns: list[Column] = []
        self.lower, self.upper = -math.inf, math.inf
        """With no policy that meets the limits, `lower` is infinite."""
        self.first_lower = -math.inf
        self.best: CertifiedPolicy | None = None
        """A mixture that surely meets the limits, and costs at most `upper`."""
        self.work = Budget(ALWAYS_STATES + (len(constraints.rows) > 10), 0)

    def add(self, occupation: Occupation) -> bool:
        if is_new := not is_among(occupation, self.occupations):
            self.occupations.append(occupation)
        return is_new

    def priced_at(self, multipliers: Vector, optimum: PolicyValue) -> None:
        """Take the bound of an unlimited optimum that is known already."""
        if math.isfinite(optimum.lower):
            self._raise_lower(Fraction(optimum.lower), exactly(multipliers), True)
        self.add(occupation_in(self.problem, optimum.schedule))

    def is_within(self, gap: float) -> bool:
        size = min(abs(self.lower), abs(self.upper))
        return self.lower == math.inf or self.upper - self.lower <= gap * size < math.inf

    def run(self) -> None:
        self.first_lower = self.lower
        for precision in (FLOAT, CAREFUL, RATIONAL):
            with suppress(PrecisionError, OutOfTimeError):
                self._generate(precision)
            if self.is_within(NEAR) or out_of_time():
                return

    def cost_of_safer(self, mixed: MixedOccupation) -> float:
        """Where no mixture surely meets the limits: the most that a policy costs which may meet
        them, and seems further inside one than `mixed` does. The optimum may be that policy."""
        rows, costs = self.constraints.rows, [-math.inf]
        own = np.array([mixed.average(row.quantity) for row in rows])
        inward = np.isfinite(self.constraints.lower) * 1.0 - np.isfinite(self.constraints.upper)
        for column in (each for each in self.columns if each.is_policy):
            low, high = np.array(column.averages, dtype=float).reshape(-1, 2).T
            possible = (low <= self.constraints.upper).all() and (
                high >= self.constraints.lower
            ).all()
            if possible and (inward * ((low + high) / 2 - own) > (high - low) / 16).any():
                costs.append(rounded_up(column.cost))
        return max(costs)

    def _generate(self, precision: int) -> None:
        columns, known = list[Column](), 0
        for number in range(1, MOST_ROUNDS + 1):
            for occupation in self.occupations[known:]:
                columns += self._enclosed(occupation, precision)
            known = len(self.occupations)
            multipliers = [ZERO] * len(self.constraints.rows)
            feasible = True
            if any(column.is_policy for column in columns):
                self.columns = columns = sorted(columns, key=lambda column: not column.is_policy)
                multipliers, feasible = self._master(columns)
                if not columns[-1].is_policy:
                    multipliers, feasible = self._master(list(map(self._biased, columns)), False)
            if self.is_within(CLOSED) or out_of_time():
                return
            progress("Proving the bounds", f"round {number}")
            try:
                with dispensable():
                    schedule, lower = self._price(multipliers, feasible, precision)
                occupation = occupation_in(self.problem, schedule)
            except GainfulCycle as cycle:
                occupation, lower = ray_of(self.problem, cycle), None
            if lower is not None:
                self._raise_lower(lower, multipliers, feasible)
            if not self.add(occupation) or self.is_within(CLOSED):
                return

    def _enclosed(self, occupation: Occupation, precision: int) -> list[Column]:
        linear_costs = [
            self.linear_cost,
            *(LinearCost.of(row.quantity) for row in self.constraints.rows),
        ]
        is_policy = not is_ray(self.problem, occupation)
        if precision == RATIONAL and is_policy:
            if not all(rule.is_pure for rule in occupation.schedule):
                return []
            bounds = [
                self.optimiser.exact.enclose(occupation.schedule, linear_cost)
                for linear_cost in linear_costs
            ]
        else:
            floats = np.array([occupation.bounds(linear_cost) for linear_cost in linear_costs])
            if not np.isfinite(floats).all():
                return []
            bounds = [(Fraction(low), Fraction(high)) for low, high in floats.tolist()]
        return [Column(occupation, bounds[0][1], bounds[1:], is_policy)]

    def _biased(self, column: Column) -> Column:
        if column.is_policy:
            return column

        def margin(linear_cost: LinearCost) -> Fraction:
            return Fraction(SELECTION_BIAS * column.occupation.value(linear_cost.magnitude()))

        margins = [margin(LinearCost.of(row.quantity)) for row in self.constraints.rows]
        both = zip(column.averages, margins, strict=True)
        averages = [(high + by, low - by) for (low, high), by in both]
        return replace(column, cost=column.cost - margin(self.linear_cost), averages=averages)

    def _price(
        self, multipliers: Exact, feasible: bool, precision: int
    ) -> tuple[Schedule, Fraction | None]:
        linear_cost = self.linear_cost if feasible else LinearCost()
        # Rounding the prices is one of the errors that the optimiser's bounds allow for.
        priced = linear_cost.plus(self.constraints.priced(list(map(nearest, multipliers))))
        best = self.optimiser(priced, None, THOROUGH if precision == CAREFUL else EXACT)
        if precision != RATIONAL:
            return best.schedule, Fraction(best.lower) if math.isfinite(best.lower) else None
        exact = self.optimiser.exact.optimise(
            linear_cost.plus(self.constraints.priced(multipliers)), best.schedule
        )
        return exact[0].schedule, exact[1]

    def _raise_lower(self, optimum: Fraction, multipliers: Exact, with_cost: bool) -> None:
        if (constant := self.constraints.dual_constant(multipliers, with_cost)) is None:
            return
        if with_cost:
            self.lower = max(self.lower, rounded_down(optimum + constant))
        elif optimum + constant > 0:
            self.lower = math.inf

    def _master(self, columns: Sequence[Column], is_true: bool = True) -> tuple[Exact, bool]:
        """The variables are each weight but the first, then each extra's rise and fall from 0."""
        constraints, (base, *others) = self.constraints, columns
        extras, scales = constraints.extras, exactly(row_scales(base.occupation, constraints))
        count, one = len(extras.cost), Fraction(1)

        def terms(weights: Exact, own: Exact) -> Exact:
            return [*weights, *own, *(-entry for entry in own)]

        rows = [terms([one * c.is_policy for c in others], [ZERO] * count)]
        bounds, units = [one], [ZERO]
        owners = list[tuple[int, int]]()
        for index, row in enumerate(constraints.rows):
            for sign, end, bound in ((-1, 0, row.lower), (1, 1, row.upper)):
                if math.isfinite(bound):
                    origin, own = base.averages[index][end], exactly(extras.matrix[index])
                    entries = terms(
                        [c.averages[index][end] - origin * c.is_policy for c in others], own
                    )
                    rows.append([sign * entry for entry in entries])
                    bounds.append(sign * (Fraction(bound) - origin))
                    units.append(scales[index])
                    owners.append((index, sign))
        for sign, ends in ((-1, extras.lower), (1, extras.upper)):
            for index in np.flatnonzero(np.isfinite(ends)).tolist():
                rows.append(terms([ZERO] * len(others), exactly(sign * np.eye(1, count, index)[0])))
                bounds.append(sign * Fraction(ends[index]))
                units.append(one)
        costs = terms([c.cost - base.cost * c.is_policy for c in others], exactly(extras.cost))
        vertex = minimise(costs, rows, bounds, units, self.work)
        multipliers = [ZERO] * len(constraints.rows)
        for (index, sign), multiplier in zip(owners, vertex.multipliers[1:], strict=False):
            multipliers[index] -= sign * multiplier
        upper = rounded_up(base.cost + sum(map(Fraction.__mul__, costs, vertex.x), ZERO))
        if is_true and vertex.feasible and upper <= self.upper:
            weights, moved = vertex.x[: len(others)], vertex.x[len(others) :]
            weights.insert(0, 1 - sum(map(Fraction.__mul__, weights, rows[0]), ZERO))
            parts = zip(weights, columns, strict=True)
            mixed = MixedOccupation(
                tuple((float(weight), c.occupation) for weight, c in parts if weight)
            )
            own = [rise - fall for rise, fall in zip(moved[:count], moved[count:], strict=True)]
            self.upper = upper
            self.best = CertifiedPolicy(
                self.linear_cost, mixed, upper, -math.inf, upper,
                multipliers=np.array(list(map(nearest, multipliers))),
                extras=np.array(list(map(nearest, own))),
            )  # fmt: skip
        return multipliers, vertex.feasible
