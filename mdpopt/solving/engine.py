"""Minimise a linear goal by one method, and prove the answer against the model's own data."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mdpopt.core.features import Goal
from mdpopt.core.limits import Sides
from mdpopt.core.optimum import Optimum, Values
from mdpopt.core.policy import Schedule, same_schedule
from mdpopt.core.problem import Problem
from mdpopt.core.results import OPTIMAL_GAP
from mdpopt.decomposition.found import Found, disagree, failed_check
from mdpopt.dp.evaluation import Blend
from mdpopt.dp.optimiser import Optimiser
from mdpopt.dp.policy_iteration import EXACT, Enough
from mdpopt.monitor import overtime

if TYPE_CHECKING:  # these load Pyomo, which dynamic programming does without
    from mdpopt.decomposition.rule_generation import LinearOracle
    from mdpopt.lp.solver import Solver
    from mdpopt.solving.limited import LimitedSolver


class Engine:
    def __init__(self, problem: Problem, sides: Sides, method: str, solver: "Solver | None"):
        self.problem, self.sides, self.method, self.solver = problem, sides, method, solver
        self.dynamic = Optimiser(problem, by_values=method == "vi")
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
        from mdpopt.solving.limited import LimitedSolver

        assert self.solver is not None
        return LimitedSolver(self.problem, self.sides, self.solver, self.dynamic, self._linear)

    def _checked(self, goal: Goal, claimed: Optimum) -> Found:
        """Evaluate the LP's policy exactly, and compare it with policy iteration in every state."""
        assert self.solver is not None
        model, start = self.problem.model, self.problem.start_mass
        with overtime():
            best = self.dynamic(goal)
        # Where the two tie, this has the first of the equal actions, whatever the solver.
        confirmed = Found(
            goal, self.blend(best.schedule), best.objective, best.lower, best.upper, best.values,
            best.objective,
        )  # fmt: skip
        if same_schedule(claimed.schedule, best.schedule):
            return confirmed
        blend = self.blend(claimed.schedule)
        usage = blend.parts[0][1]
        values, theirs = usage.values(goal), best.values.worth
        objective = float(start @ values.worth)
        if best.lower < objective < best.objective - 1e-8 * abs(best.objective):
            upper = min(usage.bounds(goal)[1], best.upper)
            return replace(confirmed, blend=blend, objective=objective, upper=upper, values=values)
        worse = (values.worth > theirs) & disagree(values.worth, theirs, 0.0)
        if worse.any():
            sizes = usage.values(goal.magnitude()).worth
            worse &= disagree(values.worth, theirs, OPTIMAL_GAP * sizes)
        for node in np.flatnonzero(worse)[:1]:
            raise failed_check(
                self.problem,
                self.solver.name,
                f"from state {model.node_labels(node[None])[0]!r} the LP's policy gives "
                f"{model.sign * values.worth[node]:.10g}, and policy iteration's gives "
                f"{model.sign * theirs[node]:.10g}",
            )
        return confirmed
