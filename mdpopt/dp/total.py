"""Optimise a total by dynamic programming, and prove the answer.

Values with no negative residual are lower bounds for every policy that ends. In a shortest path
problem the others cost inf, so the proof is that of any other table that leaks.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpopt.core.arrays import Indices, Vector, expected, weighted_bounds
from mdpopt.core.criteria import Average, Total
from mdpopt.core.features import LinearCost
from mdpopt.core.policy import Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.values import PolicyValue, Values
from mdpopt.dp.bellman import TableBellman, bellman_of
from mdpopt.dp.bounds import is_tight, lower_values, thoroughly
from mdpopt.dp.exact_total import ExactTotal
from mdpopt.dp.last_first import Enclosure, LastFirst
from mdpopt.dp.optimiser import Optimiser
from mdpopt.dp.policy_iteration import ACCEPTED_GAP, EXACT, Iterate, Tolerance
from mdpopt.dp.proof import upper_values
from mdpopt.dp.shortest_path import FreeCyclesMerged, ShortestPath, lifted
from mdpopt.dp.table import Costs
from mdpopt.dp.total_evaluation import TotalOccupation
from mdpopt.errors import OutOfTimeError, PrecisionError, TooLargeError
from mdpopt.monitor import checkpoint, dispensable, notice, out_of_time, overtime, progress

Reduced = FreeCyclesMerged | ShortestPath
MOST_SWEEPS, MOST_ROUNDS = 20_000, 50


class TotalOptimiser(Optimiser):
    def __init__(self, problem: Problem, by_values: bool = False) -> None:
        super().__init__(problem, by_values)
        self.exact = ExactTotal(problem)

    @np.errstate(all="ignore")
    def __call__(
        self, linear_cost: LinearCost, guess: Values | None = None, tolerance: Tolerance = EXACT
    ) -> PolicyValue:
        problem, model = self.problem, self.problem.model
        assert isinstance(problem.criterion, Total)
        if not (problem.criterion.is_fixed or problem.is_limited or model.has_chance_step):
            plain = bellman_of(model, linear_cost.stage(problem.criterion), Average())
            if direct := self._last_first(plain):
                return direct
        free = FreeCyclesMerged(problem, linear_cost)
        by_pass = free.merged.whole.is_compiled and not self.by_values
        if by_pass and (direct := self._in_one_pass(free)):
            return direct
        path = ShortestPath(free)
        bellman, rows = path.bellman, path.first
        is_smaller = bellman.table is not free.bellman.table
        if by_pass and is_smaller and (direct := self._in_one_pass(path)):
            return direct
        if self.by_values:
            with suppress(PrecisionError):
                rows = _swept(path)
        try:
            found, lower, upper = _enclosed(bellman, rows)
        except PrecisionError:
            if exact := self._exactly(linear_cost, path.schedule(rows)):
                return exact
            raise
        if self.by_values and not (np.array_equal(rows, found.actions) or out_of_time()):
            notice("Value iteration converged too slowly; policy iteration finished its work.")
        if not _is_closed(lower, upper) and (
            exact := self._exactly(linear_cost, path.schedule(found.actions))
        ):
            return exact
        return self._lifted(path, found.actions, found.values, lower, upper)

    def _by_passes(self, passes: LastFirst, costs: Costs) -> Enclosure | None:
        """Not if some free cycles must be merged first."""
        if passes.components is None:
            return None
        plain = passes.is_acyclic or np.bincount(self.problem.ends.homes + 1)[1:].max(initial=0) < 2
        return passes.proven(costs) if plain else None

    def _in_one_pass(self, path: Reduced) -> PolicyValue | None:
        found = LastFirst(path.bellman.table).proven(path.bellman.costs)
        if found is None:
            return None
        return self._lifted(path, found.rows, found.values, found.lower, found.upper)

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

    def _exactly(self, linear_cost: LinearCost, first: Schedule) -> PolicyValue | None:
        if (best := super()._exactly(linear_cost, first)) is None or self.exact.doubt:
            return best
        values = TotalOccupation.of(self.problem, best.schedule).with_infinities(
            best.values, linear_cost
        )
        return replace(best, values=values)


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
