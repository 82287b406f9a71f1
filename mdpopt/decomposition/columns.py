"""Dantzig-Wolfe decomposition: a master LP mixes whole policies, and an oracle prices them."""

from contextlib import nullcontext
from typing import Protocol

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.core.features import LinearCost
from mdpopt.core.limits import Constraints
from mdpopt.core.policy import Schedule, same_schedule
from mdpopt.core.problem import Problem
from mdpopt.core.values import PolicyValue
from mdpopt.decomposition.certified import (
    FEASIBLE,
    CertifiedPolicy,
    failed_check,
    row_averages,
    row_scales,
)
from mdpopt.dp.evaluation import MixedOccupation, Occupation
from mdpopt.dp.policy_iteration import EXACT, Tolerance
from mdpopt.errors import OutOfTimeError
from mdpopt.lp.master import Mix, best_mix
from mdpopt.lp.solver import Solver
from mdpopt.monitor import dispensable, out_of_time, overtime, progress

MOST_ROUNDS = 2_000
CONVERGED = 1e-11

EXCESS = Tolerance(floor=1.0)
"""An excess is measured in units of its limit, and a tiny one needs no digits of its own."""


class Oracle(Protocol):
    def __call__(self, linear_cost: LinearCost, *, tolerance: Tolerance = EXACT) -> PolicyValue: ...


class ColumnGeneration:
    """Keeps its policies, so that a later linear cost or set of limits starts from them."""

    def __init__(self, problem: Problem, oracle: Oracle, solver: Solver) -> None:
        self.problem, self.oracle, self.solver = problem, oracle, solver
        self.occupations: list[Occupation] = []
        self.unlimited: dict[LinearCost, PolicyValue] = {}

    def _add(self, schedule: Schedule) -> Occupation | None:
        if any(same_schedule(occupation.schedule, schedule) for occupation in self.occupations):
            return None
        problem = self.problem
        self.occupations.append(
            Occupation(problem.model, problem.criterion, schedule, problem.start_distribution)
        )
        return self.occupations[-1]

    def _averages(self, constraints: Constraints) -> Vector:
        return np.array(
            [row_averages(occupation, constraints) for occupation in self.occupations]
        ).T

    def _master(self, costs: Vector, constraints: Constraints, **leeway: Vector) -> Mix:
        with overtime():
            return best_mix(self.solver, costs, self._averages(constraints), constraints, **leeway)

    def meet(self, linear_cost: LinearCost, constraints: Constraints) -> Vector | None:
        """Find policies whose mixture meets the limits: the hair by which it misses, or None."""
        if not self.occupations:
            self.unlimited[linear_cost] = self.oracle(linear_cost)
            self._add(self.unlimited[linear_cost].schedule)
        scales = row_scales(self.occupations[0], constraints)
        for number in range(1, MOST_ROUNDS + 1):
            mix = self._master(
                np.zeros(len(self.occupations)), constraints, excess_costs=1 / scales
            )
            values = (
                self._averages(constraints) @ mix.weights + constraints.extras.matrix @ mix.extras
            )
            excess = constraints.excess(values)
            if (excess <= 0.1 * FEASIBLE * scales).all():
                return excess
            progress("Meeting the limits", f"round {number}")
            optimum = self.oracle(
                LinearCost().plus(constraints.priced(mix.multipliers)), tolerance=EXCESS
            )
            proven = (
                optimum.lower + constraints.rough_constant(mix.multipliers, with_cost=False)
                > FEASIBLE
            )
            is_new = self._add(optimum.schedule)
            if proven:
                return None
            if not is_new and (excess <= 5 * FEASIBLE * scales).all():
                return excess
            if not is_new:
                break
        if out_of_time():
            raise OutOfTimeError(
                "The time limit ran out before a policy that meets the limits was found."
            )
        raise failed_check(
            self.problem, self.solver.name, "it neither meets nor refutes the limits"
        )

    def optimise(
        self, linear_cost: LinearCost, constraints: Constraints, allowed: Vector
    ) -> tuple[CertifiedPolicy, PolicyValue | None]:
        """The best mixture, and the unlimited optimum at its prices if there was time for it."""
        for number in range(1, MOST_ROUNDS + 1):
            costs = np.array([occupation.value(linear_cost) for occupation in self.occupations])
            mix = self._master(costs, constraints, allowed=allowed)
            mixed = MixedOccupation(
                tuple((w, u) for w, u in zip(mix.weights, self.occupations, strict=True) if w)
            )
            priced, optimum = linear_cost.plus(constraints.priced(mix.multipliers)), None
            try:
                with dispensable() if number > 1 else nullcontext():
                    optimum = self.oracle(priced)
                    if out_of_time() or not (occupation := self._add(optimum.schedule)):
                        break
                    gain = mixed.value(priced) - occupation.value(priced)
            except OutOfTimeError:
                break
            progress("Decomposition", f"round {number}, gap {gain:.3g}")
            if gain <= CONVERGED * abs(mix.objective):
                break
        value = mixed.value(linear_cost) + float(constraints.extras.cost @ mix.extras)
        found = CertifiedPolicy(
            linear_cost,
            mixed,
            value,
            -np.inf,
            np.inf,
            multipliers=mix.multipliers,
            extras=mix.extras,
        )
        return found, optimum
