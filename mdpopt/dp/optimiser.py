"""Optimise a goal without limits by dynamic programming, and prove the answer.

Each stage runs only if the one before leaves a gap: iteration with span bounds; bounds for
each state, by end components under the average criterion; exact arithmetic on a small model.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.features import Goal
from mdpopt.core.optimum import Optimum, Values
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.problem import Problem
from mdpopt.dp.backward import backward_induction
from mdpopt.dp.bellman import Bellman, bellman_of
from mdpopt.dp.evaluation import Usage
from mdpopt.dp.exact import ExactModel
from mdpopt.dp.policy_iteration import EXACT, Enough, Iterate, policy_iteration, span_bounds
from mdpopt.dp.proof import proven
from mdpopt.dp.value_iteration import value_iteration
from mdpopt.errors import OutOfTimeError, PrecisionError, TooLargeError
from mdpopt.monitor import dispensable, notice, out_of_time, overtime

ROUGH_GAP = 1e-7
"""A solve that asks for less only guides a search, and its values are not reported."""


class Optimiser:
    """Each solve starts from the values of the last."""

    def __init__(self, problem: Problem, by_values: bool = False) -> None:
        self.problem, self.by_values = problem, by_values
        self.exact = ExactModel(problem)
        self.last: Values | None = None

    @np.errstate(all="ignore")
    def __call__(self, goal: Goal, guess: Values | None = None, enough: Enough = EXACT) -> Optimum:
        problem = self.problem
        model, criterion, start = problem.model, problem.criterion, problem.start_mass
        if isinstance(criterion, FiniteHorizon):
            best = backward_induction(model, criterion, goal, start)
            closed = best.upper - best.lower <= enough.accepted * abs(best.objective)
            return best if closed else self._exactly(goal, best.schedule) or best
        bellman, slow = bellman_of(model, goal.stage(criterion), criterion), None
        guess = guess or self.last
        if self.by_values:
            guess, slow = value_iteration(bellman, start, guess, enough)
        try:
            found = policy_iteration(bellman, start, guess, enough)
        except PrecisionError:
            greedy = DecisionRule.pure(bellman.step(bellman.zero_values()).choices)
            if exact := self._exactly(goal, (greedy,)):
                return exact
            raise
        best = self._finished(goal, bellman, found, enough)
        if slow is not None and not (np.array_equal(slow, best.choices) or out_of_time()):
            notice("Value iteration converged too slowly; policy iteration finished its work.")
        self.last = best.values
        return best

    def _finished(self, goal: Goal, bellman: Bellman, found: Iterate, enough: Enough) -> Optimum:
        problem = self.problem
        start, useful = problem.start_mass, not enough.rules_out(found.lower, found.upper)
        with suppress(OutOfTimeError, PrecisionError, TooLargeError), dispensable():
            if useful and not (found.closed or out_of_time()):
                found = proven(bellman, found, start, enough)
            if found.closed and found.values.exact and enough.gap <= ROUGH_GAP:
                found = _with_first_of_ties(bellman, found, start)
        schedule, values = (DecisionRule.pure(found.choices),), found.values
        if useful and not found.closed:
            if exact := self._exactly(goal, schedule):
                return exact
            if not values.exact and enough.gap <= ROUGH_GAP:
                values = replace(values, error=found.upper - found.lower)
                with suppress(OutOfTimeError), overtime():
                    usage = Usage(problem.model, problem.criterion, schedule, start)
                    values = usage.values(goal, values)
            found = replace(found, lower=max(found.lower, bellman.least_cost * bellman.horizon))
        objective = float(np.clip(start @ values.worth, found.lower, found.upper))
        return Optimum(schedule, values, objective, found.lower, found.upper)

    def _exactly(self, goal: Goal, first: Schedule) -> Optimum | None:
        with suppress(OutOfTimeError, PrecisionError), dispensable():
            best = self.exact.optimise(goal, first)[0]
            if self.exact.doubt:  # those values are of the lowered costs
                problem = self.problem
                usage = Usage(problem.model, problem.criterion, best.schedule, problem.start_mass)
                best = replace(best, values=usage.values(goal))
            return best
        return None


def _with_first_of_ties(bellman: Bellman, found: Iterate, start: np.ndarray) -> Iterate:
    """A choice that ties for one step may still lose in the long run, so this is evaluated too."""
    first, old = found.step.first_best, found.values
    if first is None or np.array_equal(first, found.choices):
        return found
    at = bellman.chain(first).values(bellman.node_costs(first), old.values)
    if (at.worth > old.worth + 1e-11 * np.abs(old.worth)).any():
        return found
    if np.ptp(at.values - old.values) > 1e-9 * np.ptp(old.values) and bellman.is_average:
        return found
    step = bellman.step(at, first)
    upper = span_bounds(bellman, at, step, start)[2]
    if not upper - found.lower <= 1e-8 * abs(upper):
        return found
    return Iterate(first, at, step, found.lower, upper, True)
