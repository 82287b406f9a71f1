"""Dantzig-Wolfe decomposition: a master LP mixes whole policies, and an oracle prices them."""

from contextlib import nullcontext
from typing import Protocol

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.core.features import Goal
from mdpopt.core.limits import Sides
from mdpopt.core.optimum import Optimum
from mdpopt.core.policy import Schedule, same_schedule
from mdpopt.core.problem import Problem
from mdpopt.decomposition.found import (
    FEASIBLE,
    Found,
    failed_check,
    row_averages,
    row_scales,
)
from mdpopt.dp.evaluation import Blend, Usage
from mdpopt.dp.policy_iteration import EXACT, Enough
from mdpopt.errors import OutOfTimeError
from mdpopt.lp.master import Mix, best_mix
from mdpopt.lp.solver import Solver
from mdpopt.monitor import dispensable, out_of_time, overtime, progress

MOST_ROUNDS = 2_000
CONVERGED = 1e-11

EXCESS = Enough(floor=1.0)
"""An excess is measured in units of its limit, and a tiny one needs no digits of its own."""


class Oracle(Protocol):
    def __call__(self, goal: Goal, *, enough: Enough = EXACT) -> Optimum: ...


class ColumnGeneration:
    """Keeps its policies, so that a later goal or set of limits starts from them."""

    def __init__(self, problem: Problem, oracle: Oracle, solver: Solver) -> None:
        self.problem, self.oracle, self.solver = problem, oracle, solver
        self.usages: list[Usage] = []
        self.unlimited: dict[Goal, Optimum] = {}

    def _add(self, schedule: Schedule) -> Usage | None:
        if any(same_schedule(usage.schedule, schedule) for usage in self.usages):
            return None
        problem = self.problem
        self.usages.append(Usage(problem.model, problem.criterion, schedule, problem.start_mass))
        return self.usages[-1]

    def _averages(self, sides: Sides) -> Vector:
        return np.array([row_averages(usage, sides) for usage in self.usages]).T

    def _master(self, costs: Vector, sides: Sides, **leeway: Vector) -> Mix:
        with overtime():
            return best_mix(self.solver, costs, self._averages(sides), sides, **leeway)

    def meet(self, goal: Goal, sides: Sides) -> Vector | None:
        """Find policies whose mixture meets the limits: the hair by which it misses, or None."""
        if not self.usages:
            self.unlimited[goal] = self.oracle(goal)
            self._add(self.unlimited[goal].schedule)
        scales = row_scales(self.usages[0], sides)
        for number in range(1, MOST_ROUNDS + 1):
            mix = self._master(np.zeros(len(self.usages)), sides, excess_costs=1 / scales)
            values = self._averages(sides) @ mix.weights + sides.extras.matrix @ mix.extras
            excess = sides.excess(values)
            if (excess <= 0.1 * FEASIBLE * scales).all():
                return excess
            progress("Meeting the limits", f"round {number}")
            optimum = self.oracle(Goal().plus(sides.priced(mix.prices)), enough=EXCESS)
            proven = optimum.lower + sides.rough_constant(mix.prices, with_cost=False) > FEASIBLE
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

    def optimise(self, goal: Goal, sides: Sides, allowed: Vector) -> tuple[Found, Optimum | None]:
        """The best mixture, and the unlimited optimum at its prices if there was time for it."""
        for number in range(1, MOST_ROUNDS + 1):
            costs = np.array([usage.value(goal) for usage in self.usages])
            mix = self._master(costs, sides, allowed=allowed)
            blend = Blend(tuple((w, u) for w, u in zip(mix.weights, self.usages, strict=True) if w))
            priced, optimum = goal.plus(sides.priced(mix.prices)), None
            try:
                with dispensable() if number > 1 else nullcontext():
                    optimum = self.oracle(priced)
                    if out_of_time() or not (usage := self._add(optimum.schedule)):
                        break
                    gain = blend.value(priced) - usage.value(priced)
            except OutOfTimeError:
                break
            progress("Decomposition", f"round {number}, gap {gain:.3g}")
            if gain <= CONVERGED * abs(mix.objective):
                break
        value = blend.value(goal) + float(sides.extras.cost @ mix.extras)
        found = Found(goal, blend, value, -np.inf, np.inf, prices=mix.prices, extras=mix.extras)
        return found, optimum
