"""Optimise a total by dynamic programming, and prove the answer.

Values with no negative residual are lower bounds for every policy that ends. In a shortest path
problem the others cost inf, so the proof is that of any other table with exit probabilities.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from mdpopt.chains.table import Costs
from mdpopt.core.criteria import Average
from mdpopt.core.values import PolicyValue, Values
from mdpopt.dp.bellman import TableBellman, bellman_of
from mdpopt.dp.policy_iteration import Iterate
from mdpopt.dp.topological import Enclosure, TopologicalSolver
from mdpopt.errors import OutOfTimeError, PrecisionError, TooLargeError
from mdpopt.monitor import checkpoint, dispensable, notice, out_of_time, overtime, progress
from mdpopt.numerics.arrays import Indices, Vector, expected
from mdpopt.numerics.rounding import weighted_bounds
from mdpopt.numerics.tolerances import ACCEPTED_GAP
from mdpopt.proof.bounds import is_tight, lower_values, thoroughly
from mdpopt.proof.state_bounds import upper_values
from mdpopt.proof.total_evaluation import TotalOccupation
from mdpopt.unconstrained.search import APART, NO_ORDER, Search
from mdpopt.unconstrained.shortest_path import ShortestPath, ZeroCostQuotient, lifted

Reduced = ZeroCostQuotient | ShortestPath
MOST_SWEEPS, MOST_ROUNDS = 20_000, 50


class TotalSearch(Search):
    unproven: tuple[Indices, Values, Vector, Vector] | None = None

    @cached_property
    def quotient(self) -> ZeroCostQuotient:
        return ZeroCostQuotient(self.problem, self.linear_cost)

    @cached_property
    def path(self) -> ShortestPath:
        return ShortestPath(self.quotient)

    def topological_order(self) -> PolicyValue | str:
        """On the model's own table if that will do, as each reduction takes about as long."""
        problem, model = self.problem, self.problem.model
        if not (problem.ending.is_fixed or problem.is_limited or model.has_chance_step):
            plain = bellman_of(model, self.linear_cost.stage(problem.criterion), Average())
            if found := self.shared.in_order(plain, self._unless_cycles_are_free):
                return found
        if found := self._in_order(self.quotient):
            return found
        is_smaller = self.path.bellman.table is not self.quotient.bellman.table
        return (is_smaller and self._in_order(self.path)) or NO_ORDER

    def _unless_cycles_are_free(self, order: TopologicalSolver, costs: Costs) -> Enclosure | None:
        """The bounds hold only if each end component that costs nothing is a single state."""
        if order.components is None:
            return None
        if order.is_acyclic or np.bincount(self.problem.ends.end_ids + 1)[1:].max(initial=0) < 2:
            return order.proven(costs)
        return None

    def _in_order(self, path: Reduced) -> PolicyValue | None:
        found = TopologicalSolver(path.bellman.table).proven(path.bellman.costs)
        return self._lifted(path, *vars(found).values()) if found else None

    def value_iteration(self) -> str:
        self.slow = self.path.first
        with suppress(PrecisionError):
            self.slow = _swept(self.path)
        return "Gave the policy from which policy iteration starts."

    def policy_iteration(self) -> PolicyValue | str:
        path, rows = self.path, self.path.first if self.slow is None else self.slow
        try:
            found, lower, upper = _enclosed(path.bellman, rows)
        except PrecisionError as error:
            self.schedule = path.schedule(rows)
            return self.failed(error)
        self.note_if_slow(found.actions)
        self.unproven = found.actions, found.values, lower, upper
        if _is_closed(lower, upper):
            return self._lifted(path, *self.unproven)
        self.schedule = path.schedule(found.actions)
        return APART

    def exact_arithmetic(self) -> PolicyValue | str:
        if isinstance(best := super().exact_arithmetic(), str) or self.shared.exact.doubt:
            return best
        occupation = TotalOccupation.of(self.problem, best.schedule)
        return replace(best, values=occupation.with_infinities(best.values, self.linear_cost))

    def finished(self, answer: PolicyValue | None) -> PolicyValue:
        if answer is None and self.unproven:
            return self._lifted(self.path, *self.unproven)
        return super().finished(answer)

    def _lifted(
        self, path: Reduced, rows: Indices, own: Values, lower: Vector, upper: Vector
    ) -> PolicyValue:
        problem, linear_cost, schedule = self.problem, path.linear_cost, path.schedule(rows)
        start = problem.start_distribution
        values = Values(np.where(path.places < 0, 0.0, own.values[path.places]))
        if (path.places < 0).any():
            values = TotalOccupation.of(problem, schedule).with_infinities(values, linear_cost)
        low = weighted_bounds(start, lifted(path, lower))[0]
        high = weighted_bounds(start, lifted(path, upper))[1]
        if low == -np.inf and path.meets_balanced and not problem.is_limited:
            notice(
                "A cycle's costs cancel to within rounding, so no bound can rule out a gain in it."
            )
        objective = float(np.clip(expected(start, values.values), low, high))
        return PolicyValue(schedule, values, objective, low, high)


def _is_closed(lower: Vector, upper: Vector) -> bool:
    return bool(np.isfinite(upper).all()) and is_tight(lower, upper, ACCEPTED_GAP)


def _enclosed(bellman: TableBellman, rows: Indices) -> tuple[Iterate, Vector, Vector]:
    """Policy iteration, a lower bound on each optimal value, and an upper bound on its policy's."""
    lower = np.full(bellman.size, 0.0 if bellman.least_cost >= 0 else -np.inf)
    for each in (replace(bellman, is_coarse=True), bellman):
        found, upper = thoroughly(each, rows), np.full(bellman.size, np.inf)
        with suppress(OutOfTimeError, PrecisionError, TooLargeError):
            with overtime():
                upper = upper_values(each, found)
            with dispensable():
                lower = np.fmax(lower, lower_values(each, found))
        if _is_closed(lower, upper) or out_of_time():
            break
        rows = found.actions
    return found, lower, upper


def _swept(path: ShortestPath) -> Indices:
    """A good policy by value iteration, in Gauss-Seidel sweeps.

    They start from the values of a policy that ends, and only fall, so the policy keeps ending.
    """
    bellman, rows, table = path.bellman, path.first, path.bellman.table
    at = Values(bellman.chain(rows).equations.solve(bellman.post_state_costs(rows), False))  # type: ignore[union-attr]
    for number in range(MOST_ROUNDS):
        checkpoint()
        progress("Sweeping the states", f"round {number + 1}", minor=True)
        settled = table.descend(bellman.costs, at, better := rows.copy(), MOST_SWEEPS)
        rows = path.ending(better, rows)
        if settled or out_of_time():
            break
    return rows
