"""Minimise a linear cost by one method, and prove the answer against the model's own data."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from mdpopt.core.limits import Constraints
from mdpopt.core.policy import same_schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import PolicyValue, Values
from mdpopt.decomposition.certified import CertifiedPolicy, disagree, failed_check
from mdpopt.dp.policy_iteration import EXACT, Tolerance
from mdpopt.monitor import overtime
from mdpopt.numerics.arrays import expected
from mdpopt.numerics.tolerances import ACCEPTED_GAP, OPTIMAL_GAP
from mdpopt.proof.mixtures import mixed_in, occupation_at
from mdpopt.solving import route
from mdpopt.steps import step
from mdpopt.unconstrained.optimiser import Optimiser

if TYPE_CHECKING:  # these load Pyomo, which dynamic programming does without
    from mdpopt.lp.solver import Solver
    from mdpopt.solving.limited import LimitedSolver


class Engine:
    def __init__(
        self, problem: Problem, constraints: Constraints, method: str, solver: "Solver | None"
    ):
        self.problem, self.constraints = problem, constraints
        self.method, self.solver = method, solver
        self.dynamic = Optimiser(problem, route.unconstrained(problem, method))
        self._linear = None
        if method == "lp":
            from mdpopt.decomposition.rule_generation import LinearOracle

            assert solver is not None
            self._linear = LinearOracle(problem, solver, not route.lp_is_whole(problem))

    def under(self, constraints: Constraints) -> Self:
        """For other limits, with what dynamic programming has learnt so far."""
        other = copy.copy(self)
        other.constraints = constraints
        vars(other).pop("_limited", None)
        return other

    def solve(
        self, linear_cost: LinearCost, guess: Values | None = None, tolerance: Tolerance = EXACT
    ) -> CertifiedPolicy:
        """`guess` and `tolerance` speed up dynamic programming; an LP never sees them."""
        if self.constraints:
            return self._limited.solve(linear_cost)
        if self._linear:
            with step("linear program", "Gave a policy, for dynamic programming to check."):
                claimed = self._linear(linear_cost)
            return self._checked(linear_cost, claimed)
        best = self.dynamic(linear_cost, guess, tolerance)
        if self.method == "decomposition" and self.solver and tolerance.cutoff == np.inf:
            with step(
                "column generation", "Gave the master LP its best policy, and found no better."
            ):
                columns = self._limited.columns
                columns.occupations[:] = [occupation_at(self.problem, best)]
                columns.optimise(linear_cost, self.constraints, np.zeros(0))
        return self._certified(linear_cost, best)

    def _certified(self, linear_cost: LinearCost, best: PolicyValue) -> CertifiedPolicy:
        mixed, bounds = mixed_in(self.problem, ((1.0, best.schedule),)), (best.lower, best.upper)
        return CertifiedPolicy(linear_cost, mixed, best.objective, *bounds, best.values)

    @cached_property
    def _limited(self) -> "LimitedSolver":
        from mdpopt.solving.limited import LimitedSolver

        assert self.solver is not None
        return LimitedSolver(
            self.problem, self.constraints, self.solver, self.dynamic, self._linear
        )

    @np.errstate(invalid="ignore")  # where a total is infinite, it is so under both policies
    def _checked(self, linear_cost: LinearCost, claimed: PolicyValue) -> CertifiedPolicy:
        """Evaluate the LP's policy exactly, and compare it with policy iteration in every state."""
        assert self.solver is not None
        model, start = self.problem.model, self.problem.start_distribution
        with overtime():
            best = self.dynamic(linear_cost)
        # Where the two tie, this has the first of the equal actions, whatever the solver.
        confirmed = replace(self._certified(linear_cost, best), reference=best.objective)
        if same_schedule(claimed.schedule, best.schedule):
            return confirmed
        mixed = mixed_in(self.problem, ((1.0, claimed.schedule),))
        occupation = mixed.parts[0][1]
        values, theirs = occupation.values(linear_cost), best.values.worth
        objective = expected(start, values.worth)
        if best.lower < objective < best.objective - ACCEPTED_GAP * abs(best.objective):
            upper = min(occupation.bounds(linear_cost)[1], best.upper)
            return replace(confirmed, mixed=mixed, objective=objective, upper=upper, values=values)
        worse = (values.worth > theirs) & disagree(values.worth, theirs, 0.0)
        if worse.any():
            sizes = occupation.values(linear_cost.magnitude()).worth
            worse &= disagree(values.worth, theirs, OPTIMAL_GAP * sizes)
        for post_state in np.flatnonzero(worse)[:1]:
            label = model.post_state_labels(post_state[None])[0]
            own, other = (model.sign * each[post_state] for each in (values.worth, theirs))
            what = f"the LP's policy gives {own:.10g}, and policy iteration's gives {other:.10g}"
            raise failed_check(self.problem, self.solver.name, f"from state {label!r} {what}")
        return confirmed
