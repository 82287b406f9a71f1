"""The average criterion on a large table whose components are cheap to factorise.

Its end components are solved first, and merged. Three passes then find the least gains, the
cheapest way among the rows that keep them, and an upper bound on that policy's gains.
"""

from dataclasses import replace

import numpy as np

from mdpopt.chains.long_run import BIAS_DIGITS
from mdpopt.chains.table import Costs, Table
from mdpopt.core.values import Values
from mdpopt.dp.bellman import TableBellman
from mdpopt.dp.quotient import Quotient
from mdpopt.dp.topological import Enclosure, TopologicalSolver
from mdpopt.graphs.components import end_components, recurrent_classes
from mdpopt.numerics.arrays import Indices, Mask, Vector, first_of_each
from mdpopt.proof.bounds import lower_values
from mdpopt.proof.multichain import Staying


def in_topological_order(order: TopologicalSolver, costs: Costs) -> Enclosure | None:
    table = order.table
    if order.components is None or len(order.components[1]) == 2:
        return None
    if not order.is_acyclic:
        end_ids, inside = end_components(table.states, table.moves)
        if np.bincount(end_ids + 1)[1:].max() > 1:
            return _around_end_components(table, costs, end_ids, inside)
    # Each end component is one state, whose rows that stay can serve as its stops.
    stays = _stays(table)
    of_stopping = Costs(costs.values * stays, costs.sizes * stays)
    if (best := order.proven(of_stopping, ends=stays)) is None:
        return None
    most = (best.values.values + best.upper - best.lower)[table.states]
    keeps = np.where(stays, costs.values <= most, _keeps(table, best))
    excess = _excess(table, costs, best)
    excess.values[stays] = excess.sizes[stays] = 0
    if (way := _cheapest_way(order, excess, keeps, best.rows, stays)) is None:
        return None
    own = best if np.array_equal(way.rows, best.rows) else order.of(way.rows, of_stopping, stays)
    return _together(way.rows, way.values, own, best.lower)


def _around_end_components(
    table: Table, costs: Costs, end_ids: Indices, inside: Mask
) -> Enclosure | None:
    if (own := _staying(table, costs, end_ids, inside)) is None:
        return None
    gains, free = own.values.worth, Costs(np.zeros(len(inside)))
    doubt = np.maximum(own.upper - gains, gains - own.lower)
    of_stopping = Costs(gains, np.abs(gains) + doubt / table.rounding)
    outer = Quotient(table, end_ids, ~inside, first_of_each(end_ids))
    if (best := TopologicalSolver(outer.table).proven(outer.costs(free, of_stopping))) is None:
        return None
    keeps, places = inside & ~_stays(table), outer.places
    keeps[outer.sources[~outer.stops & _keeps(outer.table, best)]] = True
    may_stay, chosen = (end_ids >= 0) & (own.lower <= best.upper[places]), best.rows
    chosen[places[may_stay]] = outer.table.offsets[places[may_stay]]
    first = outer.policy(chosen, own.rows, inside, may_stay)
    best = Enclosure(
        first, Values(best.values.values[places]), best.lower[places], best.upper[places]
    )

    # Every state that may stay can stop at the bias of doing so, and begins by that.
    keeps[first[~may_stay]] = True
    kept = Quotient(table, np.full(table.size, -1), keeps, np.flatnonzero(may_stay))
    first = np.append(0, np.flatnonzero(~kept.stops))[np.cumsum(keeps)[first]]
    first[may_stay], order = kept.table.offsets[:-1][may_stay], TopologicalSolver(kept.table)
    excess = kept.costs(_excess(table, costs, best), Costs(own.values.values))
    if (way := _cheapest_way(order, excess, np.ones_like(kept.stops), first)) is None:
        return None
    stays = kept.stops[way.rows]
    if (table.moves[own.rows[stays]] @ ~stays).any():  # only if an exit's gain is lost in rounding
        return None
    rows = np.where(stays, own.rows, kept.sources[way.rows])
    return _together(
        rows, way.values, order.of(way.rows, kept.costs(free, of_stopping)), best.lower
    )


def _staying(table: Table, costs: Costs, end_ids: Indices, inside: Mask) -> Enclosure | None:
    """By state, for those in an end component. Where all its rows cost the same, any will do."""
    rows = np.flatnonzero(inside)
    states, policy = table.states[rows], table.offsets[:-1].copy()
    policy[states[::-1]] = rows[::-1]
    gains, bias = costs.values[policy], np.zeros(table.size)
    lower, upper = (gains + sign * table.rounding * costs.sizes[policy] for sign in (-1, 1))
    typical = policy[first_of_each(end_ids)][end_ids[states]]
    differs = costs.values[rows] != costs.values[typical]
    differs |= costs.sizes[rows] != costs.sizes[typical]
    if differs.any():
        varied = np.bincount(end_ids[states], differs)[end_ids] > 0
        staying = Staying.of(TableBellman(table, costs), end_ids, inside & varied[table.states])
        inner, best, states = staying.bellman, staying.best, staying.states
        if best.values.error:
            return None
        classes = recurrent_classes(inner.table.moves[best.actions])
        # The table may have more classes, and then the bias is 0 in the first state of each.
        bias[states] = (
            best.values.values - (classes.max() == 0) * best.values.values[classes.argmax()]
        )
        policy[states], gains[states] = staying.policy, best.values.worth
        lower[states] = lower_values(inner, best)
        left, allowance = inner.table.residuals(inner.costs, best.values)
        most, recurrent = np.full(end_ids.max() + 1, -np.inf), classes >= 0
        above = best.values.worth + (left + 2 * allowance)[best.actions]
        np.maximum.at(most, end_ids[states[recurrent]], above[recurrent])
        upper[states] = most[end_ids[states]]
    return Enclosure(policy, Values(bias, gains), lower, upper)


def _stays(table: Table) -> Mask:
    """The rows that lead only to their own state."""
    starts, targets = table.moves.indptr, table.moves.indices
    stays = (targets[starts[:-1]] == table.states) & (targets[starts[1:] - 1] == table.states)
    rows = np.flatnonzero(stays)
    some = table.moves[rows]
    lowest, highest = (f.reduceat(some.indices, some.indptr[:-1]) for f in (np.minimum, np.maximum))
    stays[rows] = lowest == highest
    return stays


def _keeps(table: Table, best: Enclosure) -> Mask:
    """The rows that do not raise the gain."""
    plain = replace(table, exit_prob=0.0)
    rise, allowance = plain.residuals(Costs(np.zeros(table.moves.shape[0])), best.values)
    return rise <= allowance


def _excess(table: Table, costs: Costs, best: Enclosure) -> Costs:
    gains = best.values.values
    sizes = np.abs(gains) + (best.upper - best.lower) / table.rounding
    return Costs(costs.values - gains[table.states], costs.sizes + sizes[table.states])


def _cheapest_way(
    order: TopologicalSolver, excess: Costs, keeps: Mask, first: Indices, ends: Mask | None = None
) -> Enclosure | None:
    """Cycles that tie for the gain can stop the search, and `first` has that gain too."""
    floor = 1e-4 * excess.sizes[first].max()  # for a bias that is the same everywhere

    def is_precise(way: Enclosure | None) -> bool:
        if way is None:
            return False
        bias = way.values.values
        return bool((way.upper - bias).max() <= BIAS_DIGITS * (np.ptp(bias) or floor))

    keeps[first] = True
    costs = Costs(np.where(keeps, excess.values, np.inf), excess.sizes)
    if is_precise(way := order.solve(costs, first, ends, with_lower=False)):
        return way
    return way if is_precise(way := order.of(first, excess, ends)) else None


def _together(
    rows: Indices, bias: Values, gains: Enclosure | None, lower: Vector
) -> Enclosure | None:
    found = gains and Enclosure(rows, Values(bias.values, gains.values.values), lower, gains.upper)
    return found if found and found.is_tight else None
