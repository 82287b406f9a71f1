"""The average criterion on a large table whose end components, if they cost anything, are closed.

Those are solved first. Three passes over the other components then find the least gains, the
cheapest way among the rows that keep them, and an upper bound on that policy's gains.
"""

from dataclasses import replace

import numpy as np

from mdpopt.core.arrays import Indices, Mask, Vector, owners
from mdpopt.core.structure import end_components_among, recurrent_classes
from mdpopt.core.values import Values
from mdpopt.dp.bellman import TableBellman
from mdpopt.dp.bounds import anywhere, lower_values
from mdpopt.dp.last_first import Enclosure, LastFirst
from mdpopt.dp.long_run import BIAS_DIGITS
from mdpopt.dp.policy_iteration import THOROUGH, policy_iteration
from mdpopt.dp.proof import upper_values
from mdpopt.dp.table import Costs, Table


def by_passes(passes: LastFirst, costs: Costs) -> Enclosure | None:
    table = passes.table
    if (homes := passes.homes) is None or not homes.any():
        return None
    stays, inside = _within(table, np.arange(table.size)), _within(table, homes)
    is_open = np.bincount(homes[table.states[~inside]], minlength=homes.max() + 1) > 0
    closed = (~is_open & (np.bincount(homes) > 1))[homes]
    ended = closed[table.states]
    cycling = inside & ~stays & ~ended
    if (cycling & (costs.sizes > 0)).any() and costs.sizes[
        end_components_among(table.states, table.moves, cycling)[1]
    ].any():
        return None
    bias, inner, rest = np.zeros(table.size), None, passes
    if closed.any():
        if (inner := _in_closed(table, costs, homes, closed)) is None:
            return None
        counts, bias[closed] = np.diff(table.offsets)[closed], inner.values.values
        costs, gains = Costs(costs.values.copy(), costs.sizes.copy()), inner.values.worth
        costs.values[ended] = np.repeat(gains, counts)
        doubt = np.maximum(inner.upper - gains, gains - inner.lower)
        costs.sizes[ended] = np.repeat(np.abs(gains) + doubt / table.rounding, counts)
        rest, stays = passes.ending_in(closed), stays | ended
    if (best := rest.solve(costs, for_gains=True)) is None or not best.is_tight:
        return None
    found = _cheapest_way(rest, costs, best, stays, bias)
    if found and inner:
        found.rows[closed] = inner.rows
    return found if found and found.is_tight else None


def _within(table: Table, groups: Indices) -> Mask:
    """The rows that lead only to their own state's group."""
    moves = table.moves
    others = groups[moves.indices] != np.repeat(groups, np.diff(moves.indptr[table.offsets]))
    return np.bincount(owners(moves.indptr)[others], minlength=moves.shape[0]) == 0


def _in_closed(table: Table, costs: Costs, homes: Indices, closed: Mask) -> Enclosure | None:
    states, rows = np.flatnonzero(closed), np.flatnonzero(closed[table.states])
    numbered = np.unique(homes[states], return_inverse=True)[1]
    inner = TableBellman(table.within(states, rows), costs.take(rows), numbered)
    best = policy_iteration(inner, anywhere(inner), None, THOROUGH, inner.table.offsets[:-1])
    bounds = lower_values(inner, best), upper_values(inner, best)
    values, classes = best.values, recurrent_classes(inner.table.moves[best.actions])
    if classes.max() == 0:  # the table may have more, and then the bias is 0 in the first of each
        values = Values(values.values - values.values[classes.argmax()], values.gains)
    found = Enclosure(rows[best.actions], values, *bounds)
    return found if found.is_tight and not best.values.error else None


def _cheapest_way(
    passes: LastFirst, costs: Costs, best: Enclosure, stays: Mask, bias: Vector
) -> Enclosure | None:
    """`bias` is that of a state in which the policy stays."""
    table, gains, doubt = passes.table, best.values.values, best.upper - best.lower
    states, free = table.states, np.zeros(len(stays))
    rise, allowance = table.residuals(Costs(free), best.values)
    excess = costs.values - gains[states]
    keeps = np.where(stays, excess <= doubt[states], rise <= allowance)
    keeps[best.rows] = True
    sizes = costs.sizes + (np.abs(gains) + doubt / table.rounding)[states]
    excess[stays], sizes[stays] = bias[states[stays]], 0
    # Cycles that tie for the gain can stop that search, and the policy as it is has that gain too.
    for among in (keeps, np.bincount(best.rows, minlength=len(stays)) > 0):
        way = passes.solve(Costs(np.where(among, excess, np.inf), sizes), best.rows, ends=stays)
        if way and (way.upper - way.lower).max() <= BIAS_DIGITS * np.ptp(way.values.values):
            break
    else:
        return None
    own: Enclosure | None = best
    if not np.array_equal(way.rows, best.rows):
        only = free + np.inf
        only[way.rows] = costs.values[way.rows]
        own = passes.solve(Costs(only, costs.sizes), way.rows, for_gains=True)
    return own and replace(
        own, values=Values(way.values.values, own.values.values), lower=best.lower
    )
