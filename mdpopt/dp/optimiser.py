"""Optimise a linear cost without limits by dynamic programming, and prove the answer.

Each stage runs only if the one before leaves a gap: iteration with span bounds; bounds for
each state, by end components under the average criterion; exact arithmetic on a small model.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpopt.core.criteria import Average, FiniteHorizon, Total
from mdpopt.core.features import LinearCost
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.values import PolicyValue, Values
from mdpopt.dp.backward import backward_induction
from mdpopt.dp.bellman import Bellman, Memory, TableBellman, bellman_of
from mdpopt.dp.exact import ExactModel
from mdpopt.dp.last_first import Enclosure, LastFirst
from mdpopt.dp.mixtures import occupation_in
from mdpopt.dp.policy_iteration import EXACT, Iterate, Tolerance, policy_iteration, span_bounds
from mdpopt.dp.proof import proven
from mdpopt.dp.table import Costs
from mdpopt.dp.transient import by_passes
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
        self._memory = Memory()
        self._passes: LastFirst | None = None
        self._tries_passes = not by_values

    @np.errstate(all="ignore")
    def __call__(
        self, linear_cost: LinearCost, guess: Values | None = None, tolerance: Tolerance = EXACT
    ) -> PolicyValue:
        problem = self.problem
        model, criterion, start = problem.model, problem.criterion, problem.start_distribution
        if isinstance(criterion, FiniteHorizon):
            best = backward_induction(model, criterion, linear_cost, start)
            closed = best.upper - best.lower <= tolerance.accepted * abs(best.objective)
            return best if closed else self._exactly(linear_cost, best.schedule) or best
        assert not isinstance(criterion, Total)
        bellman, slow = bellman_of(model, linear_cost.stage(criterion), criterion), None
        if direct := self._last_first(bellman):
            return direct
        guess, first = guess or self.last, None
        if self.by_values:
            guess, slow = value_iteration(bellman, start, guess, tolerance)
        elif problem.is_limited and isinstance(bellman, TableBellman):
            # Many prices follow, and the last policy's factors serve the next one too.
            bellman = replace(bellman, memory=self._memory)
            first = self._memory.actions if self._memory.chain else None
        if first is None and guess is None and self._passes and bellman.is_average:
            assert isinstance(bellman, TableBellman)
            first = self._passes.far_sighted(bellman.costs)
        try:
            found = policy_iteration(bellman, start, guess, tolerance, first)
        except PrecisionError:
            greedy = DecisionRule.pure(bellman.step(bellman.zero_values()).actions)
            if exact := self._exactly(linear_cost, (greedy,)):
                return exact
            raise
        best = self._finished(linear_cost, bellman, found, tolerance)
        if slow is not None and not (np.array_equal(slow, best.actions) or out_of_time()):
            notice("Value iteration converged too slowly; policy iteration finished its work.")
        self.last = best.values
        if bellman.memory is self._memory and best.values.exact:
            with suppress(OutOfTimeError, PrecisionError), dispensable():
                best = replace(best, distribution=bellman.chain(best.actions).distribution(start))
        return best

    def _last_first(self, bellman: Bellman) -> PolicyValue | None:
        """After one failure it is not tried on further costs."""
        if not (
            self._tries_passes and isinstance(bellman, TableBellman) and bellman.table.is_compiled
        ):
            return None
        passes = self._passes = self._passes or LastFirst(bellman.table)
        found = None
        with suppress(OutOfTimeError, PrecisionError), dispensable():
            found = self._by_passes(passes, bellman.costs)
        self._tries_passes = found is not None
        return found.from_start(self.problem.start_distribution) if found else None

    def _by_passes(self, passes: LastFirst, costs: Costs) -> Enclosure | None:
        is_average = isinstance(self.problem.criterion, Average)
        return by_passes(passes, costs) if is_average else passes.proven(costs)

    def _finished(
        self, linear_cost: LinearCost, bellman: Bellman, found: Iterate, tolerance: Tolerance
    ) -> PolicyValue:
        problem = self.problem
        start, useful = (
            problem.start_distribution,
            not tolerance.rules_out(found.lower, found.upper),
        )
        with suppress(OutOfTimeError, PrecisionError, TooLargeError), dispensable():
            if useful and not (found.closed or out_of_time()):
                found = proven(bellman, found, start, tolerance)
            if found.closed and found.values.exact and tolerance.gap <= ROUGH_GAP:
                found = _with_first_of_ties(bellman, found, start)
        schedule, values = (DecisionRule.pure(found.actions),), found.values
        if useful and not found.closed:
            if exact := self._exactly(linear_cost, schedule):
                return exact
            if not values.exact and tolerance.gap <= ROUGH_GAP:
                values = replace(values, error=found.upper - found.lower)
                with suppress(OutOfTimeError), overtime():
                    occupation = occupation_in(problem, schedule)
                    values = occupation.values(linear_cost, values)
            found = replace(found, lower=max(found.lower, bellman.least_cost * bellman.horizon))
        objective = float(np.clip(start @ values.worth, found.lower, found.upper))
        return PolicyValue(schedule, values, objective, found.lower, found.upper)

    def _exactly(self, linear_cost: LinearCost, first: Schedule) -> PolicyValue | None:
        with suppress(OutOfTimeError, PrecisionError), dispensable():
            best = self.exact.optimise(linear_cost, first)[0]
            if self.exact.doubt:  # those values are of the lowered costs
                occupation = occupation_in(self.problem, best.schedule)
                best = replace(best, values=occupation.values(linear_cost))
            return best
        return None


def _with_first_of_ties(bellman: Bellman, found: Iterate, start: np.ndarray) -> Iterate:
    """An action that ties for one step may still lose in the long run, so this is evaluated too."""
    first, old = found.step.first_best, found.values
    if first is None or np.array_equal(first, found.actions):
        return found
    at = bellman.chain(first).values(bellman.post_state_costs(first), old.values)
    if (at.worth > old.worth + 1e-11 * np.abs(old.worth)).any():
        return found
    if np.ptp(at.values - old.values) > 1e-9 * np.ptp(old.values) and bellman.is_average:
        return found
    step = bellman.step(at, first)
    upper = span_bounds(bellman, at, step, start)[2]
    if not upper - found.lower <= 1e-8 * abs(upper):
        return found
    return Iterate(first, at, step, found.lower, upper, True)
