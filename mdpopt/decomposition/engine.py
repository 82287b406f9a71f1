"""Minimise a linear goal by one method, and prove the answer against the model's own data."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.features import Goal
from mdpopt.core.limits import Sides
from mdpopt.core.optimum import Optimum, Values
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.problem import Problem
from mdpopt.decomposition.found import Found, disagree, failed_check, near_zero
from mdpopt.decomposition.oracles import DynamicOracle
from mdpopt.dp.bellman import Bellman
from mdpopt.dp.evaluation import Blend, policy_values
from mdpopt.dp.policy_iteration import EXACT, Enough
from mdpopt.monitor import no_deadline

if TYPE_CHECKING:  # these load Pyomo, which dynamic programming does without
    from mdpopt.decomposition.limited import LimitedSolver
    from mdpopt.decomposition.rule_generation import LinearOracle
    from mdpopt.lp.solver import Solver


class Engine:
    def __init__(self, problem: Problem, sides: Sides, method: str, solver: "Solver | None"):
        self.problem, self.sides, self.method, self.solver = problem, sides, method, solver
        self.dynamic = DynamicOracle(problem, by_values=method == "vi")
        self._linear: LinearOracle | None = None
        if method == "lp":
            from mdpopt.decomposition import rule_generation

            assert solver is not None
            self._linear = rule_generation.LinearOracle(problem, solver)

    def blend(self, schedule: Schedule) -> Blend:
        problem = self.problem
        return Blend.of(problem.model, problem.criterion, ((1.0, schedule),), problem.start_mass)

    def solve(self, goal: Goal, guess: Values | None = None, enough: Enough = EXACT) -> Found:
        """`guess` and `enough` speed up dynamic programming; an LP never sees them."""
        if self.sides:
            return self._limited.solve(goal)
        if self._linear:
            return self._checked(goal, self._linear(goal))
        best = self.dynamic(goal, guess, enough)
        blend = self.blend(best.schedule)
        return Found(goal, blend, best.objective, best.lower, best.upper, best.values)

    @cached_property
    def _limited(self) -> "LimitedSolver":
        from mdpopt.decomposition.limited import LimitedSolver

        assert self.solver is not None
        return LimitedSolver(self.problem, self.sides, self.solver, self.dynamic, self._linear)

    def _checked(self, goal: Goal, claimed: Optimum) -> Found:
        """Evaluate the LP's policy exactly, and compare it with policy iteration in every state."""
        assert self.solver is not None
        problem, schedule = self.problem, claimed.schedule
        model, criterion = problem.model, problem.criterion
        with no_deadline():
            reference = self.dynamic(goal)
        values = policy_values(model, criterion, schedule, goal)
        floor = near_zero(self.blend(schedule).parts[0][1], goal)
        if not reference.values.exact:
            floor = max(floor, 1e-3 * abs(reference.objective))
        if disagree(claimed.objective, reference.objective, 100 * floor):
            raise failed_check(
                self.solver.name,
                f"the LP's objective is {model.sign * claimed.objective:.10g}, and policy "
                f"iteration's is {model.sign * reference.objective:.10g}",
            )
        if (wrong := disagree(values.worth, reference.values.worth, floor)).any():
            node = np.flatnonzero(wrong)[:1]
            raise failed_check(
                self.solver.name,
                f"from state {model.node_labels(node)[0]!r} the LP's policy gives "
                f"{model.sign * values.worth[node[0]]:.10g}, and policy iteration's gives "
                f"{model.sign * reference.values.worth[node[0]]:.10g}",
            )
        objective = upper = float(problem.start_mass @ values.worth)
        if not isinstance(criterion, FiniteHorizon):
            bellman = Bellman(model, goal.stage(criterion), criterion.factor)
            step = bellman.step(values, claimed.choices)
            if np.array_equal(step.choices, claimed.choices):
                # Among equal choices take the first, so that every solver returns the same one.
                schedule = (DecisionRule.pure(step.first_best),)
                upper = max(upper, bellman.bounds(values, step, problem.start_mass)[1])
        lower = min(reference.lower, objective)
        return Found(
            goal, self.blend(schedule), objective, lower, upper, values, reference.objective
        )
