"""Dantzig-Wolfe decomposition: a master LP mixes whole policies, and an oracle prices them."""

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
    near_zero,
    row_averages,
    row_scales,
)
from mdpopt.decomposition.oracles import Oracle
from mdpopt.dp.evaluation import Blend, Usage
from mdpopt.errors import SolverError
from mdpopt.lp.master import Mix, best_mix
from mdpopt.lp.solver import Solver
from mdpopt.monitor import no_deadline, out_of_time, progress

MOST_ROUNDS = 2_000
CONVERGED = 1e-11


class ColumnGeneration:
    """Keeps its policies, so that a later goal or set of limits starts from them."""

    def __init__(self, problem: Problem, oracle: Oracle, solver: Solver) -> None:
        self.problem, self.oracle, self.solver = problem, oracle, solver
        self.usages: list[Usage] = []

    def _add(self, schedule: Schedule) -> Usage | None:
        if any(same_schedule(usage.schedule, schedule) for usage in self.usages):
            return None
        problem = self.problem
        self.usages.append(Usage(problem.model, problem.criterion, schedule, problem.start_mass))
        return self.usages[-1]

    def _averages(self, sides: Sides) -> Vector:
        return np.array([row_averages(usage, sides) for usage in self.usages]).T

    def _master(self, costs: Vector, sides: Sides, **leeway: Vector) -> Mix:
        with no_deadline():
            return best_mix(self.solver, costs, self._averages(sides), sides, **leeway)

    def meet(self, goal: Goal, sides: Sides) -> Vector | None:
        """Find policies whose mixture meets the limits: the hair by which it misses, or None."""
        if not self.usages:
            self._add(self.oracle(goal).schedule)
        scales = row_scales(self.usages[0], sides)
        for number in range(1, MOST_ROUNDS + 1):
            mix = self._master(np.zeros(len(self.usages)), sides, excess_costs=1 / scales)
            values = self._averages(sides) @ mix.weights + sides.extras.matrix @ mix.extras
            excess = sides.excess(values)
            if (excess <= 0.1 * FEASIBLE * scales).all():
                return excess
            if out_of_time():
                break
            progress("Meeting the limits", f"round {number}")
            optimum = self.oracle(Goal().plus(sides.priced(mix.prices)))
            proven = optimum.lower + sides.dual_constant(mix.prices, cost_weight=0.0) > FEASIBLE
            is_new = self._add(optimum.schedule)
            if proven:
                return None
            if not (is_new or out_of_time()):
                if (excess <= 5 * FEASIBLE * scales).all():
                    return excess
                raise failed_check(self.solver.name, "it neither meets the limits nor refutes them")
        raise SolverError("The time ran out before a policy that meets the limits was found.")

    def optimise(self, goal: Goal, sides: Sides, allowed: Vector) -> tuple[Found, Optimum]:
        """The best mixture, and the unlimited optimum at its prices."""
        lower, floor = -np.inf, near_zero(self.usages[0], goal)
        for number in range(1, MOST_ROUNDS + 1):
            costs = np.array([usage.value(goal) for usage in self.usages])
            mix = self._master(costs, sides, allowed=allowed)
            blend = Blend(tuple((w, u) for w, u in zip(mix.weights, self.usages, strict=True) if w))
            priced, constant = goal.plus(sides.priced(mix.prices)), sides.dual_constant(mix.prices)
            optimum = self.oracle(priced)
            lower = max(lower, optimum.lower + constant)
            progress("Decomposition", f"round {number}, gap {mix.objective - lower:.3g}")
            if out_of_time() or not (usage := self._add(optimum.schedule)):
                break
            gain = blend.value(priced) - usage.value(priced)
            if gain <= CONVERGED * max(abs(mix.objective), floor):
                break
        value = blend.value(goal) + float(sides.extras.cost @ mix.extras)
        reference = optimum.objective + constant
        return Found(
            goal, blend, value, lower, value, None, reference, mix.prices, mix.extras
        ), optimum
