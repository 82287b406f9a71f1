"""Dantzig-Wolfe decomposition: a master LP mixes whole policies, and an oracle prices them."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Protocol

import numpy as np

from mdpopt.core.limits import Constraints
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import PolicyValue
from mdpopt.decomposition.certified import CertifiedPolicy, failed_check, row_averages, row_scales
from mdpopt.decomposition.rays import SELECTION_BIAS, is_among, is_ray, ray_of
from mdpopt.dp.policy_iteration import EXACT, Tolerance
from mdpopt.errors import EndlessError, OutOfTimeError
from mdpopt.lp.master import Mix, best_mix
from mdpopt.lp.solver import Solver
from mdpopt.monitor import dispensable, out_of_time, overtime, progress, within
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.tolerances import FEASIBLE, TIGHT
from mdpopt.proof.evaluation import Occupation
from mdpopt.proof.mixtures import MixedOccupation, occupation_at
from mdpopt.unconstrained.shortest_path import GainfulCycle

MOST_ROUNDS = 2_000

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
        self._cycle = ""

    def _add(self, occupation: Occupation) -> Occupation | None:
        if is_among(occupation, self.occupations):
            return None
        self.occupations.append(occupation)
        return occupation

    def _price(
        self, linear_cost: LinearCost, tolerance: Tolerance = EXACT
    ) -> tuple[PolicyValue | None, Occupation | None]:
        """The optimum unless there is none, and the new column if there is one."""
        try:
            optimum = self.oracle(linear_cost, tolerance=tolerance)
        except GainfulCycle as cycle:
            self._cycle = str(cycle)
            return None, self._add(ray_of(self.problem, cycle))
        return optimum, self._add(occupation_at(self.problem, optimum))

    def _selection_bias(self, occupation: Occupation, linear_cost: LinearCost) -> float:
        is_biased = is_ray(self.problem, occupation)
        return SELECTION_BIAS * occupation.value(linear_cost.magnitude()) if is_biased else 0.0

    def _averages(self, constraints: Constraints) -> Vector:
        inward = np.isfinite(constraints.lower) * 1.0 - np.isfinite(constraints.upper)
        measures = [LinearCost.of(row.quantity) for row in constraints.rows]
        biases = [[self._selection_bias(each, m) for m in measures] for each in self.occupations]
        return ([row_averages(x, constraints) for x in self.occupations] + inward * biases).T

    def _master(self, costs: Vector, constraints: Constraints, **leeway: Vector) -> Mix:
        blocks = np.array([-1 if is_ray(self.problem, each) else 0 for each in self.occupations])
        try:
            with overtime():
                averages = self._averages(constraints)
                return best_mix(self.solver, costs, averages, constraints, blocks, **leeway)
        except EndlessError:
            raise EndlessError(f"{self._cycle} The limits do not prevent that.") from None

    def meet(self, linear_cost: LinearCost, constraints: Constraints) -> Vector | None:
        """Find policies whose mixture meets the limits: the hair by which it misses, or None."""
        if not self.occupations:
            if unlimited := self._price(linear_cost)[0]:
                self.unlimited[linear_cost] = unlimited
            else:
                self._price(LinearCost())
                self.occupations.reverse()  # a policy comes first
        scales = row_scales(self.occupations[0], constraints)
        for number in range(1, MOST_ROUNDS + 1):
            no_costs = np.zeros(len(self.occupations))
            mix = self._master(no_costs, constraints, excess_costs=1 / scales)
            values = self._averages(constraints) @ mix.weights
            excess = constraints.excess(values + constraints.extras.matrix @ mix.extras)
            if (excess <= 0.1 * FEASIBLE * scales).all():
                return excess
            progress("Meeting the limits", f"round {number}")
            priced = LinearCost().plus(constraints.priced(mix.multipliers))
            optimum, is_new = self._price(priced, EXCESS)
            constant = constraints.rough_constant(mix.multipliers, with_cost=False)
            if optimum and optimum.lower + constant > FEASIBLE:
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
            columns = self.occupations
            costs = [x.value(linear_cost) - self._selection_bias(x, linear_cost) for x in columns]
            mix = self._master(np.array(costs), constraints, allowed=allowed)
            parts = zip(mix.weights, columns, strict=True)
            mixed = MixedOccupation(tuple((weight, each) for weight, each in parts if weight))
            priced, optimum = linear_cost.plus(constraints.priced(mix.multipliers)), None
            try:
                with dispensable() if number > 1 else nullcontext():
                    optimum, occupation = self._price(priced)
                    if out_of_time() or not occupation:
                        break
                    gain = mixed.value(priced) - occupation.value(priced) if optimum else np.inf
            except OutOfTimeError:
                break
            progress("Optimising under the limits", within(mix.objective - gain, mix.objective))
            if gain <= TIGHT * abs(mix.objective):
                break
        value = mixed.value(linear_cost) + float(constraints.extras.cost @ mix.extras)
        found = CertifiedPolicy(linear_cost, mixed, value)
        return replace(found, multipliers=mix.multipliers, extras=mix.extras), optimum
