"""What the steps of dynamic programming share, under every criterion."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from mdpopt.chains.table import Costs
from mdpopt.core.policy import Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import PolicyValue, Values
from mdpopt.dp.bellman import Bellman, Memory, TableBellman
from mdpopt.dp.policy_iteration import Tolerance
from mdpopt.dp.topological import Enclosure, TopologicalSolver
from mdpopt.errors import OutOfTimeError, PrecisionError
from mdpopt.monitor import dispensable, notice, out_of_time
from mdpopt.numerics.arrays import Indices
from mdpopt.proof.exact import ExactModel
from mdpopt.proof.mixtures import occupation_in

APART = "Gave a policy, but its bounds did not meet."
NO_ORDER = "Left: a component was too large to factorise in place, or the bounds did not meet."


@dataclass
class Shared:
    """What one solve of a problem leaves for the next, which has other costs."""

    problem: Problem
    exact: ExactModel
    last: Values | None = None
    memory: Memory = field(default_factory=Memory)
    order: TopologicalSolver | None = None
    order_failed: bool = False

    def in_order(
        self, bellman: Bellman, solve: Callable[[TopologicalSolver, Costs], Enclosure | None]
    ) -> PolicyValue | None:
        """Solve the model's own table in topological order, unless that has failed before."""
        assert isinstance(bellman, TableBellman)
        found, self.order = None, self.order or TopologicalSolver(bellman.table)
        with suppress(OutOfTimeError, PrecisionError), dispensable():
            found = None if self.order_failed else solve(self.order, bellman.costs)
        self.order_failed = found is None
        return found.from_start(self.problem.start_distribution) if found else None


class Search:
    """One solve, as far as its steps have come."""

    schedule: Schedule
    """The best policy so far."""
    failure: PrecisionError
    is_by_values = False
    slow: Indices | None = None
    """Value iteration's policy, if it had not converged."""

    def __init__(
        self, shared: Shared, linear_cost: LinearCost, guess: Values | None, tolerance: Tolerance
    ) -> None:
        self.shared, self.problem, self.linear_cost = shared, shared.problem, linear_cost
        self.start, self.guess, self.tolerance = self.problem.start_distribution, guess, tolerance

    def exact_arithmetic(self) -> PolicyValue | str:
        try:
            with dispensable():
                best = self.shared.exact.optimise(self.linear_cost, self.schedule)[0]
                if self.shared.exact.doubt:  # those values are of the lowered costs
                    occupation = occupation_in(self.problem, best.schedule)
                    best = replace(best, values=occupation.values(self.linear_cost))
                return best
        except (OutOfTimeError, PrecisionError) as error:
            return f"Left: {error.cause}"

    def failed(self, error: PrecisionError) -> str:
        self.failure = error
        return f"Left: {error.cause}"

    def note_if_slow(self, actions: Indices) -> None:
        if self.slow is not None and not (np.array_equal(self.slow, actions) or out_of_time()):
            notice("Value iteration converged too slowly; policy iteration finished its work.")

    def finished(self, answer: PolicyValue | None) -> PolicyValue:
        """The answer of the last step; or, if no step gave one, the best that there is."""
        if answer is None:
            raise self.failure
        return answer
