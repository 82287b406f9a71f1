"""Optimise a linear cost without limits by dynamic programming, and prove the answer.

A `Search` has a method for each step of a route. Each gives the answer, or says why it has none
and leaves what it found to the next.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from mdpopt.core.criteria import Average, Discounted, FiniteHorizon, Total
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import PolicyValue, Values
from mdpopt.dp.backward import backward_induction
from mdpopt.dp.bellman import Bellman, TableBellman, bellman_of
from mdpopt.dp.policy_iteration import EXACT, Iterate, Tolerance, policy_iteration, span_bounds
from mdpopt.dp.topological import TopologicalSolver
from mdpopt.dp.value_iteration import value_iteration
from mdpopt.errors import OutOfTimeError, PrecisionError, TooLargeError
from mdpopt.monitor import dispensable, out_of_time, overtime
from mdpopt.numerics.tolerances import ACCEPTED_GAP, CLOSE, TIGHT
from mdpopt.proof.exact import ExactModel
from mdpopt.proof.exact_total import ExactTotal
from mdpopt.proof.mixtures import occupation_in
from mdpopt.proof.state_bounds import proven
from mdpopt.steps import first_answer
from mdpopt.unconstrained.search import APART, NO_ORDER, Search, Shared
from mdpopt.unconstrained.total import TotalSearch
from mdpopt.unconstrained.transient import in_topological_order

ROUGH_GAP = 1e-7
"""A solve that asks for less only guides a search, and its values are not reported."""


class Optimiser:
    """Solves one problem for any linear costs. Each solve starts from what the last one found."""

    def __init__(self, problem: Problem, route: Sequence[str]) -> None:
        self.problem, self.route, is_total = problem, route, isinstance(problem.criterion, Total)
        self.exact = ExactTotal(problem) if is_total else ExactModel(problem)
        self._shared = Shared(problem, self.exact)
        endless = TotalSearch if is_total else _StationarySearch
        self._search = _FiniteSearch if isinstance(problem.criterion, FiniteHorizon) else endless

    @np.errstate(all="ignore")
    def __call__(
        self, linear_cost: LinearCost, guess: Values | None = None, tolerance: Tolerance = EXACT
    ) -> PolicyValue:
        search = self._search(self._shared, linear_cost, guess, tolerance)
        return search.finished(first_answer(self.route, search))


class _FiniteSearch(Search):
    def backward_induction(self) -> PolicyValue | str:
        problem, criterion = self.problem, self.problem.criterion
        assert isinstance(criterion, FiniteHorizon)
        best = self.best = backward_induction(
            problem.model, criterion, self.linear_cost, self.start
        )
        self.schedule = best.schedule
        closed = best.upper - best.lower <= self.tolerance.accepted * abs(best.objective)
        return best if closed else APART

    def finished(self, answer: PolicyValue | None) -> PolicyValue:
        return answer or self.best


class _StationarySearch(Search):
    """The steps of dynamic programming under the discounted and the average criterion."""

    found: Iterate | None = None

    @cached_property
    def bellman(self) -> Bellman:
        criterion = self.problem.criterion
        assert isinstance(criterion, Average | Discounted)
        return bellman_of(self.problem.model, self.linear_cost.stage(criterion), criterion)

    def topological_order(self) -> PolicyValue | str:
        solve = in_topological_order if self.bellman.is_average else TopologicalSolver.proven
        return self.shared.in_order(self.bellman, solve) or NO_ORDER

    def value_iteration(self) -> str:
        guess, self.is_by_values = self.guess or self.shared.last, True
        self.guess, self.slow = value_iteration(self.bellman, self.start, guess, self.tolerance)
        return "Gave the values from which policy iteration starts."

    def policy_iteration(self) -> PolicyValue | str:
        bellman, shared, first = self.bellman, self.shared, None
        guess = self.guess or shared.last
        if self.problem.is_limited and isinstance(bellman, TableBellman) and not self.is_by_values:
            # Many prices follow, and the last policy's factors serve the next one too.
            bellman = self.bellman = replace(bellman, memory=shared.memory)
            first = shared.memory.actions if shared.memory.chain else None
        if first is None and guess is None and shared.order and bellman.is_average:
            assert isinstance(bellman, TableBellman)
            first = shared.order.lookahead_policy(bellman.costs)
        try:
            return self._judged(policy_iteration(bellman, self.start, guess, self.tolerance, first))
        except PrecisionError as error:
            self.schedule = (DecisionRule.pure(bellman.step(bellman.zero_values()).actions),)
            return self.failed(error)

    def bounds_by_state(self) -> PolicyValue | str:
        if self.found is None or out_of_time():
            return "Left: there were no values to bound, or no time."
        try:
            with dispensable():
                return self._judged(proven(self.bellman, self.found, self.start, self.tolerance))
        except (OutOfTimeError, PrecisionError, TooLargeError) as error:
            return f"Left: {error.cause}"

    def _judged(self, found: Iterate) -> PolicyValue | str:
        if found.closed and found.values.exact and self.tolerance.gap <= ROUGH_GAP:
            with suppress(OutOfTimeError, PrecisionError, TooLargeError), dispensable():
                found = _with_first_of_ties(self.bellman, found, self.start)
        is_useless = self.found is None and self.tolerance.rules_out(found.lower, found.upper)
        self.found, self.schedule = found, (DecisionRule.pure(found.actions),)
        return self._answer(found.values, found.lower) if found.closed or is_useless else APART

    def _answer(self, values: Values, lower: float) -> PolicyValue:
        assert self.found is not None
        objective = float(np.clip(self.start @ values.worth, lower, self.found.upper))
        return PolicyValue(self.schedule, values, objective, lower, self.found.upper)

    def _unproven(self, found: Iterate) -> PolicyValue:
        values, bellman = found.values, self.bellman
        if not values.exact and self.tolerance.gap <= ROUGH_GAP:
            values = replace(values, error=found.upper - found.lower)
            with suppress(OutOfTimeError), overtime():
                values = occupation_in(self.problem, self.schedule).values(self.linear_cost, values)
        return self._answer(values, max(found.lower, bellman.least_cost * bellman.horizon))

    def finished(self, answer: PolicyValue | None) -> PolicyValue:
        if self.found is None:
            return super().finished(answer)
        best = answer or self._unproven(self.found)
        self.note_if_slow(best.actions)
        self.shared.last = best.values
        if self.bellman.memory is self.shared.memory and best.values.exact:
            with suppress(OutOfTimeError, PrecisionError), dispensable():
                shares = self.bellman.chain(best.actions).distribution(self.start)
                best = replace(best, distribution=shares)
        return best


def _with_first_of_ties(bellman: Bellman, found: Iterate, start: np.ndarray) -> Iterate:
    """An action that ties for one step may still lose in the long run, so this is evaluated too."""
    first, old = found.step.first_best, found.values
    if first is None or np.array_equal(first, found.actions):
        return found
    at = bellman.chain(first).values(bellman.post_state_costs(first), old.values)
    if (at.worth > old.worth + TIGHT * np.abs(old.worth)).any():
        return found
    if np.ptp(at.values - old.values) > CLOSE * np.ptp(old.values) and bellman.is_average:
        return found
    step = bellman.step(at, first)
    upper = span_bounds(bellman, at, step, start)[2]
    if not upper - found.lower <= ACCEPTED_GAP * abs(upper):
        return found
    return Iterate(first, at, step, found.lower, upper, True)
