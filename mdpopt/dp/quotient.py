"""A table in which each end component is one state, which may stop or move on."""

import numpy as np
from scipy import sparse

from mdpopt.chains.table import Costs, Table
from mdpopt.dp.routing import toward
from mdpopt.numerics.arrays import Indices, Mask, Vector, compact, first_of_each, offsets_of, spans


class Quotient:
    """Of `whole`, with each of the `groups` as one state, and only the rows `kept`.

    States of group -1 stay as they are, unless they lose every row. Each of the states `stopping`
    gets a first row that stays, and ends the sum.
    """

    def __init__(self, whole: Table, groups: Indices, kept: Mask, stopping: Indices) -> None:
        self.whole, rows, grouped = whole, np.flatnonzero(kept), groups >= 0
        origins = np.append(stopping, whole.states[rows])
        alone = ~grouped & (np.bincount(origins, minlength=whole.size) > 0)
        # Each state keeps its place in the order, as that may make the matrix a band.
        alone[firsts := first_of_each(groups)] = True
        self.places = places = np.where(alone, np.cumsum(alone) - 1, -1)
        """Each state's merged state, or -1."""
        places[grouped] = places[firsts][groups[grouped]]
        order = np.argsort(origins := places[origins], kind="stable")
        self.stops = order < len(stopping)
        self.sources = np.append(whole.offsets[stopping], rows)[order]
        """The row behind each merged row. For a stop, it is some row of the state that stops."""
        moves, stops = compact(whole.moves[self.sources]), np.flatnonzero(self.stops)
        targets = places.astype(moves.indices.dtype)[moves.indices]
        targets[spans(moves.indptr, stops)] = np.repeat(
            origins[order[stops]], moves.indptr[stops + 1] - moves.indptr[stops]
        )
        moves = sparse.csr_array((moves.data, targets, moves.indptr), (len(order), alone.sum()))
        offsets = offsets_of(np.bincount(origins))
        self.table = Table(offsets, moves, whole.rounding, 1.0, self.stops.astype(float))

    def figures(self, by_row: Vector, by_state: Vector | float = 0.0) -> Vector:
        """For each merged row. A stop has its state's figure."""
        found, states = by_row[self.sources], self.whole.states[self.sources[self.stops]]
        found[self.stops] = by_state[states] if isinstance(by_state, np.ndarray) else by_state
        return found

    def costs(self, costs: Costs, of_stopping: Costs | None = None) -> Costs:
        own = (0.0, 0.0) if of_stopping is None else (of_stopping.values, of_stopping.sizes)
        return Costs(*map(self.figures, (costs.values, costs.sizes), own))

    def policy(self, chosen: Indices, otherwise: Indices, inside: Mask, goals: Mask) -> Indices:
        """The rows of the whole table. In a group, the rows `inside` lead to its exit or `goals`.

        States that have neither before them, and the goals, do as `otherwise` says.
        """
        whole, taken = self.whole, self.sources[chosen[~self.stops[chosen]]]
        rows, goals = otherwise.copy(), goals.copy()
        goals[whole.states[taken]] = True
        heads = np.bincount(self.places[goals], minlength=self.table.size)[self.places] > 0
        if (usable := inside & (heads & ~goals)[whole.states]).any():
            heading, far = toward(whole, goals, usable)
            rows = np.where(np.isfinite(far) & ~goals, heading, rows)
        rows[whole.states[taken]] = taken
        return rows
