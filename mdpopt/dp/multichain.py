"""The least gain from every state of a table, by its end components.

Every policy ends in some end component, within which the best gain is one number. So find
that gain for each; then merge each into one state, which may stop at its gain or move on.
No policy of the merged table can go on for ever, so it is solved like a discounted one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import Indices, Mask, Vector, first_of_each, offsets_of
from mdpopt.core.structure import end_components, least_reachable
from mdpopt.dp.bellman import TableBellman
from mdpopt.dp.bounds import anywhere, is_tight, lower_values, thoroughly
from mdpopt.dp.last_first import LastFirst
from mdpopt.dp.policy_iteration import THOROUGH, policy_iteration
from mdpopt.dp.routing import toward
from mdpopt.dp.table import UNDERFLOW, Costs, Table

SAME_GAIN = 1e-12


@dataclass(frozen=True)
class Gains:
    actions: Indices
    gains: Vector
    lower: Vector
    keeping: Mask
    """The rows that do not raise the gain."""


def least_gains(bellman: TableBellman, first: Indices) -> Gains:
    table = bellman.table
    homes, inside = end_components(table.states, table.moves)
    states, rows = np.flatnonzero(homes >= 0), np.flatnonzero(inside)
    inner = _within(bellman, homes, states, rows)
    held = np.where(
        inside[first[states]], np.searchsorted(rows, first[states]), inner.table.offsets[:-1]
    )
    found = policy_iteration(inner, anywhere(inner), None, THOROUGH, held)
    one_of_each = first_of_each(homes[states])
    own, own_lower = found.values.worth[one_of_each], lower_values(inner, found)[one_of_each]
    actions = first.copy()
    actions[states] = rows[found.actions]
    if len(own) == 1 or inside.all():
        homes = np.maximum(homes, 0)
        return Gains(actions, own[homes], own_lower[homes], np.ones(len(inside), dtype=bool))

    places = np.where(homes >= 0, homes, len(own) + np.cumsum(homes < 0) - 1)
    merged, origins = _merged(table, places, np.flatnonzero(~inside), len(own))
    stops = origins < 0

    def stopping_at(gains: Vector) -> TableBellman:
        costs = np.zeros(len(stops))
        costs[stops] = gains
        return TableBellman(merged, Costs(costs))

    # Where `first` will do, keep it; but every component starts by stopping.
    preferred = np.isin(origins, first) & (merged.states >= len(own))
    outer = stopping_at(_with_ties(own))
    start, passes = first_of_each(merged.states, -1.0 * (stops | preferred)), LastFirst(merged)
    best = thoroughly(outer, near.rows if (near := passes.proven(outer.costs)) else start)
    floors = np.append(own_lower, np.full(merged.size - len(own), np.inf))
    lower = least_reachable(merged.states, merged.moves, floors)
    if not is_tight(lower, best.values.values, 10 * SAME_GAIN):
        below = replace(stopping_at(own_lower), memory=outer.memory)
        if near := passes.proven(below.costs, best.actions):
            lower = np.fmax(lower, near.lower)
        else:
            lower = np.fmax(lower, lower_values(below, thoroughly(below, best.actions)))

    taken = origins[best.actions]
    taken = taken[taken >= 0]
    exits = np.isin(states, table.states[taken])
    if exits.any():
        heading, far = toward(inner.table, exits)
        actions[states[np.isfinite(far)]] = rows[heading[np.isfinite(far)]]
    actions[table.states[taken]] = taken
    rise, allowance = merged.residuals(outer.costs, best.values)
    keeping = inside.copy()
    keeping[origins[~stops & (rise <= allowance + UNDERFLOW)]] = keeping[actions] = True
    return Gains(actions, best.values.values[places], lower[places], keeping)


def cheapest_way(bellman: TableBellman, found: Gains) -> Indices:
    """Among the policies with the least gains, one that is best on the way there too."""
    table, rows = bellman.table, np.flatnonzero(found.keeping)
    kept = table.only(rows, np.searchsorted(rows, table.offsets))
    among = TableBellman(kept, bellman.costs.take(rows), keeps_gains=True)
    best = thoroughly(among, np.searchsorted(rows, found.actions))
    return rows[best.actions] if is_tight(found.gains, best.values.worth, 1e-9) else found.actions


def _within(bellman: TableBellman, homes: Indices, states: Indices, rows: Indices) -> TableBellman:
    table = bellman.table
    if len(rows) == len(table.states):
        return replace(bellman, homes=homes)
    return TableBellman(table.within(states, rows), bellman.costs.take(rows), homes[states])


def _merged(table: Table, places: Indices, rows: Indices, count: int) -> tuple[Table, Indices]:
    """The merged table, and where each of its rows came from; -1 for stopping."""
    size, leaving = places.max() + 1, table.moves[rows]
    parts = (leaving.data, places[leaving.indices], leaving.indptr)
    moves = [sparse.eye_array(count, size), sparse.csr_array(parts, (len(rows), size))]
    owners = np.concatenate([np.arange(count), places[table.states[rows]]])
    order = np.argsort(owners, kind="stable")
    origins = np.concatenate([np.full(count, -1), rows])[order]
    stacked = sparse.vstack(moves, format="csr")[order]
    merged = Table(
        offsets_of(np.bincount(owners)), stacked, table.rounding, 1.0, (origins < 0).astype(float)
    )
    return merged, origins


def _with_ties(gains: Vector) -> Vector:
    """Gains that differ by rounding alone become equal, so that it does not choose among them."""
    order = np.argsort(gains)
    rising = gains[order]
    new = np.diff(rising, prepend=-np.inf) > SAME_GAIN * np.abs(rising)
    tied = np.empty(len(gains))
    tied[order] = rising[new][np.cumsum(new) - 1]
    return tied
