"""The least gain from every state of a table, by its end components.

Every policy ends in some end component, within which the best gain is one number. So find
that gain for each; then merge each into one state, which may stop at its gain or move on.
No policy of the merged table can go on for ever, so it is solved like a discounted one.
"""

from dataclasses import dataclass, replace

import numpy as np

from mdpopt.chains.table import Costs
from mdpopt.dp.bellman import TableBellman
from mdpopt.dp.policy_iteration import THOROUGH, Iterate, policy_iteration
from mdpopt.dp.quotient import Quotient
from mdpopt.dp.topological import TopologicalSolver
from mdpopt.graphs.components import end_components
from mdpopt.graphs.reachability import least_reachable
from mdpopt.numerics.arrays import Indices, Mask, Vector, first_of_each
from mdpopt.numerics.tolerances import CLOSE, SUM_ROUNDING, UNDERFLOW
from mdpopt.proof.bounds import anywhere, is_tight, lower_values, thoroughly


@dataclass(frozen=True)
class Gains:
    actions: Indices
    gains: Vector
    lower: Vector
    keeping: Mask
    """The rows that do not raise the gain."""


@dataclass(frozen=True)
class Staying:
    """The best way to stay for ever in each of some end components."""

    states: Indices
    rows: Indices
    """The whole table's row behind each of `bellman`'s."""
    bellman: TableBellman
    best: Iterate

    @classmethod
    def of(
        cls, whole: TableBellman, end_ids: Indices, inside: Mask, first: Indices | None = None
    ) -> "Staying":
        """Restrict the table to its end components, whose own rows are marked by `inside`."""
        table, rows = whole.table, np.flatnonzero(inside)
        states = np.flatnonzero(np.bincount(table.states[rows]))
        numbered = np.unique(end_ids[states], return_inverse=True)[1]
        own = replace(whole, end_ids=numbered)
        if not (inside.all() and whole.is_average):
            inner = replace(table.within(states, rows), exit_prob=0.0)
            own = TableBellman(inner, whole.costs.take(rows), numbered)
        own.memory.experience.has_several_classes = bool(numbered.any())
        held = own.table.offsets[:-1]
        if first is not None:
            held = np.where(inside[first[states]], np.searchsorted(rows, first[states]), held)
        elif (
            own.table.is_compiled
            and (rough := TopologicalSolver(own.table).lookahead_policy(own.costs)) is not None
        ):
            held = rough
        return cls(states, rows, own, policy_iteration(own, anywhere(own), None, THOROUGH, held))

    @property
    def policy(self) -> Indices:
        return self.rows[self.best.actions]


def least_gains(bellman: TableBellman, first: Indices) -> Gains:
    table = bellman.table
    end_ids, inside = end_components(table.states, table.moves)
    staying = Staying.of(bellman, end_ids, inside, first)
    one_of_each = first_of_each(end_ids[staying.states])
    own = staying.best.values.worth[one_of_each]
    own_lower = lower_values(staying.bellman, staying.best)[one_of_each]
    actions = first.copy()
    actions[staying.states] = staying.policy
    if len(own) == 1 or inside.all():
        end_ids = np.maximum(end_ids, 0)
        return Gains(actions, own[end_ids], own_lower[end_ids], np.ones(len(inside), dtype=bool))

    merged = Quotient(table, end_ids, ~inside, staying.states[one_of_each])
    outer, stops, places = merged.table, merged.stops, merged.places

    def stopping_at(gains: Vector) -> TableBellman:
        return TableBellman(outer, Costs(merged.figures(np.zeros(len(inside)), gains[end_ids])))

    # Where `first` will do, keep it; but every component starts by stopping.
    preferred = np.bincount(first, minlength=len(inside))[merged.sources] > 0
    start, order = first_of_each(outer.states, -2.0 * stops - preferred), TopologicalSolver(outer)
    tied = stopping_at(with_ties(own))
    near = order.proven(tied.costs) if table.is_compiled else None
    best = thoroughly(tied, near.rows if near else start)
    floors = np.full(outer.size, np.inf)
    floors[places[staying.states[one_of_each]]] = own_lower
    lower = least_reachable(outer.states, outer.moves, floors)
    if not is_tight(lower, best.values.values, 10 * SUM_ROUNDING):
        below = replace(stopping_at(own_lower), memory=tied.memory)
        if near and (near := order.proven(below.costs, best.actions)):
            lower = np.fmax(lower, near.lower)
        else:
            lower = np.fmax(lower, lower_values(below, thoroughly(below, best.actions)))

    actions = merged.policy(best.actions, actions, inside, np.zeros(table.size, dtype=bool))
    rise, allowance = outer.residuals(tied.costs, best.values)
    keeping = inside.copy()
    keeping[merged.sources[~stops & (rise <= allowance + UNDERFLOW)]] = keeping[actions] = True
    return Gains(actions, best.values.values[places], lower[places], keeping)


def cheapest_way(bellman: TableBellman, found: Gains) -> Indices:
    """Among the policies with the least gains, one that is best on the way there too."""
    table, rows = bellman.table, np.flatnonzero(found.keeping)
    kept = table.only(rows, np.searchsorted(rows, table.offsets))
    among = TableBellman(kept, bellman.costs.take(rows), keeps_gains=True)
    best = thoroughly(among, np.searchsorted(rows, found.actions))
    return rows[best.actions] if is_tight(found.gains, best.values.worth, CLOSE) else found.actions


def with_ties(gains: Vector) -> Vector:
    """Gains that differ by rounding alone become equal, so that it does not choose among them."""
    order = np.argsort(gains)
    rising = gains[order]
    new = np.diff(rising, prepend=-np.inf) > SUM_ROUNDING * np.abs(rising)
    tied = np.empty(len(gains))
    tied[order] = rising[new][np.cumsum(new) - 1]
    return tied
