"""A total as a stochastic shortest path problem, in which every policy that never ends costs inf.

Two things stand in the way. In a cycle that costs nothing, waiting looks as good as going, and
iteration stops at a wrong fixed point. So each such end component is merged into one state, and
a policy is routed inside it afterwards. And some totals are infinite. Those states are found on
the graph, and from the least gain of each end component, and are set aside.
"""

from dataclasses import dataclass, replace

import numpy as np

from mdpopt.chains.table import Costs, Table
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost, magnitude
from mdpopt.dp.bellman import TableBellman
from mdpopt.dp.quotient import Quotient
from mdpopt.dp.routing import toward
from mdpopt.errors import EndlessError
from mdpopt.graphs.components import end_components, surely_reaching
from mdpopt.graphs.reachability import reachable, reachable_by, state_graph
from mdpopt.numerics.arrays import Indices, Mask, Vector, first_of_each
from mdpopt.proof.multichain import Staying
from mdpopt.proof.total_evaluation import BALANCED, TotalOccupation


class GainfulCycle(EndlessError):
    """The start can reach a cycle in which the cost falls without end."""

    schedule: Schedule
    inside: Vector
    """A start in the cycle, from which `schedule` goes round it."""


@dataclass(frozen=True)
class Cycles:
    """The end components in which staying for ever does not cost inf, by state."""

    gainful: Mask
    balanced: Mask
    rows: Indices
    """In their states, the policy that stays."""


def cheap_cycles(bellman: TableBellman, going_on: Mask) -> Cycles:
    table, costs = bellman.table, bellman.costs
    nowhere = np.zeros(table.size, dtype=bool)
    found = Cycles(nowhere, nowhere.copy(), table.offsets[:-1].copy())
    cheap = going_on & (costs.values <= table.rounding * costs.sizes) & (costs.sizes > 0)
    if not cheap.any():
        return found
    end_ids, inside = end_components(table.states, table.moves, going_on)
    suspects = np.isin(end_ids, end_ids[table.states[inside & cheap]])
    if not suspects.any():
        return found
    staying = Staying.of(bellman, end_ids, inside & suspects[table.states])
    inner, best, states = staying.bellman, staying.best, staying.states
    noise = BALANCED * inner.chain(best.actions).values(inner.post_state_sizes(best.actions)).worth
    found.gainful[states] = best.values.worth < -noise
    found.balanced[states] = np.abs(best.values.worth) <= noise
    found.rows[states] = staying.policy
    return found


class ZeroCostQuotient:
    """`bellman` has each end component that costs nothing as one state.

    One that holds an end has a first row that stops there.
    """

    meets_balanced = False

    def __init__(self, problem: Problem, linear_cost: LinearCost) -> None:
        self.problem, self.linear_cost, self.ends = problem, linear_cost, problem.ends
        ends, stage = self.ends, linear_cost.stage(problem.criterion)
        costs = Costs(
            *(ends.per_action(problem.model.pair_costs(s)) for s in (stage, magnitude(stage)))
        )
        # Where only the policies that end compete, other cycles do not matter.
        self.must_end = ends.is_fixed or problem.is_limited
        live = ends.usable if self.must_end else np.ones(len(costs.values), dtype=bool)
        _require_start_in(problem, np.bincount(ends.origins[live], minlength=len(ends.end_ids)) > 0)
        groups, self._inside = ends.components(live & (costs.sizes == 0))
        stopping = first_of_each(np.where(ends.end_ids >= 0, groups, -1))
        whole = Table(ends.offsets, ends.moves, problem.model.rounding)
        self.merged = Quotient(whole, groups, live & ~self._inside, stopping)
        self.bellman = TableBellman(self.merged.table, self.merged.costs(costs))
        self.places = self.merged.places[ends.network.post_state_rows]
        """Each post-decision state's state in `bellman`, or -1 where its total is not finite."""

    def schedule(self, rows: Indices) -> Schedule:
        """Turn a choice of the table's rows into a policy of the original model."""
        ends, merged, columns = self.ends, self.merged, self.ends.offsets[:-1].copy()
        goals = merged.stops[rows][merged.places] & (ends.end_ids >= 0)
        resting = np.flatnonzero(ends.resting & goals[ends.origins])[::-1]
        columns[ends.origins[resting]] = resting
        columns = merged.policy(rows, columns, self._inside, goals)
        return (DecisionRule.pure(ends.network.actions(columns)),)


class ShortestPath:
    """`bellman` is that problem, and `first` one of its policies that ends.

    It raises EndlessError if the optimum from the start is not finite.
    """

    def __init__(self, free: ZeroCostQuotient) -> None:
        self.free, self.problem, self.linear_cost = free, free.problem, free.linear_cost
        table, stops, ends = free.merged.table, free.merged.stops, free.ends
        self.cycles = cheap_cycles(free.bellman, ~stops)
        exits = np.bincount(table.states[stops], minlength=table.size) > 0
        safe = surely_reaching(table.states, table.moves, exits | self.cycles.gainful)
        self._rows = self.cycles.rows.copy()
        sinking = np.zeros(table.size, dtype=bool)
        if self.cycles.gainful.any():
            heading, far = toward(table, self.cycles.gainful, safe)
            sinking = np.isfinite(far)
            self._rows = np.where(sinking & (far > 0), heading, self._rows)
        finite = ~sinking & (np.bincount(table.states[safe], minlength=table.size) > 0)
        self._states = np.flatnonzero(finite)
        self._kept = np.flatnonzero(safe & finite[table.states])
        places = np.append(np.where(finite, np.cumsum(finite) - 1, -1), -1)[free.merged.places]
        self.places = places[ends.network.post_state_rows]
        """Each post-decision state's state in `bellman`, or -1 where its total is not finite."""
        self.meets_balanced = self._check_cycles()
        _require_start_in(self.problem, places >= 0)
        own = table.within(self._states, self._kept)
        self.bellman = TableBellman(own, free.bellman.costs.take(self._kept))
        self._exits = exits[self._states]
        self.first = np.where(self._exits, own.offsets[:-1], toward(own, self._exits)[0])

    def ending(self, rows: Indices, otherwise: Indices) -> Indices:
        """These rows of `bellman` where they can lead to an end, and `otherwise` elsewhere."""
        table = self.bellman.table
        chosen = np.bincount(rows, minlength=len(table.states)) > 0
        stops = self._exits & (rows == table.offsets[:-1])
        arrives = reachable_by(table.states, table.moves, chosen, stops, backwards=True)
        return np.where(arrives, rows, otherwise)

    def schedule(self, rows: Indices) -> Schedule:
        """Turn a choice of the table's rows into a policy of the original model."""
        merged = self._rows.copy()
        merged[self._states] = self._kept[rows]
        return self.free.schedule(merged)

    def _check_cycles(self) -> bool:
        """Whether the start can reach a balanced cycle that does no harm."""
        table, cycles = self.free.bellman.table, self.cycles
        if not (cycles.gainful | cycles.balanced).any():
            return False
        start = self.free.ends.network.supply(self.problem.start_distribution)
        sources = np.isin(np.arange(table.size), self.free.merged.places[start > 0])
        seen = reachable(state_graph(table.states, table.moves), sources)
        if (seen & cycles.gainful).any():
            schedule, within, words = self._staying_in(seen & cycles.gainful)
            model = self.problem.model
            error = GainfulCycle(
                f"The best total is infinite: {words}, where the {model.metrics[0]} "
                f"{'falls' if model.sign > 0 else 'grows'} without end. Use the criterion "
                "Average or Discounted, or a finite horizon."
            )
            error.schedule, error.inside = schedule, np.eye(1, len(within), int(within.argmax()))[0]
            raise error
        if (seen & cycles.balanced).any() and not self.free.must_end:
            raise EndlessError(
                f"The total has no limit: {self._staying_in(seen & cycles.balanced)[2]}, which "
                "mixes signs and cancels on average. Name the states that end the sum with "
                "`until`, or use a discount."
            )
        return bool((seen & cycles.balanced).any())

    def _staying_in(self, cycles: Mask) -> tuple[Schedule, Mask, str]:
        """A policy that heads for these states and stays, their post-decision states, and words."""
        heading, far = toward(self.free.bellman.table, cycles)
        schedule = self.free.schedule(
            np.where(np.isfinite(far) & (far > 0), heading, self.cycles.rows)
        )
        within = np.append(cycles, False)[self.free.places]
        own = TotalOccupation.of(self.problem, schedule)
        return schedule, within, own.endless_words(self.linear_cost, within)


def lifted(path: ZeroCostQuotient | ShortestPath, values: Vector) -> Vector:
    """The values of its `bellman` by post-decision state, and inf where it has none."""
    return np.append(values, np.inf)[path.places]


def _require_start_in(problem: Problem, ending: Mask) -> None:
    ends = problem.ends
    lost = problem.start_distribution * ~ending[ends.network.post_state_rows]
    if not lost.any():
        return
    # The policy that tries to end shows the trap, and not some needless cycle.
    trying = ends.offsets[:-1].copy()
    if ends.resting.any():
        trying = toward(Table(ends.offsets, ends.moves, 0.0), ends.end_ids >= 0)[0]
        trying[ends.origins[ends.resting]] = np.flatnonzero(ends.resting)
    own = TotalOccupation.of(problem, (DecisionRule.pure(ends.network.actions(trying)),))
    words = replace(own, start=lost).endless_words(problem.watched_cost)
    if ends.is_fixed:
        raise EndlessError(
            f"No policy surely reaches the states in until: {words}. Add such states to until, "
            "or leave until out."
            + " An episode that ends goes to the state 'terminal'."
            * problem.model.added_states
        )
    what = problem.model.metrics[0] + " or a limited metric" * problem.is_limited
    raise EndlessError(
        f"No policy has a finite total: {words}, where the {what} keeps adding up. If the sum "
        "should end there, name such states with `until`; otherwise use the criterion Average "
        "or Discounted."
    )


def require_an_end(problem: Problem) -> None:
    """For an LP that is yet to get its user's rows, which may keep a gainful cycle in check."""
    ShortestPath(ZeroCostQuotient(replace(problem, edited=problem.watched_cost), LinearCost()))
