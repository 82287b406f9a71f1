"""Solve a large table by its strongly connected components, last first, in one compiled pass.

This suits models with a clock, an age or a protocol, whose policies have few cycles. Its bounds
are verified row by row, each with its allowance for rounding to spare. That margin also shows
that any cycle in which a total goes on is either costless or dearer than ending. Where a policy's
cycles are too tangled, or the bounds do not meet, there is no answer, and other methods take over.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdpopt.core.arrays import Indices, Vector, csr_parts, owners, weighted_bounds
from mdpopt.core.policy import DecisionRule
from mdpopt.core.values import PolicyValue, Values
from mdpopt.dp.long_run import BIAS_DIGITS
from mdpopt.dp.policy_iteration import ACCEPTED_GAP
from mdpopt.dp.table import UNDERFLOW, Costs, Table
from mdpopt.monitor import fits_memory, progress, seconds_left

CACHED_STATES = 10_000
THIN_ROW = 2
DENSE_SHARE = 0.05
"""A component is too tangled once its rows' further entries are this share of the table's."""
SECONDS_PER_ENTRY, BYTES_PER_STATE = 2e-6, 300
"""At the most. The pass cannot be cut short."""


@dataclass(frozen=True)
class Enclosure:
    rows: Indices
    values: Values
    lower: Vector
    upper: Vector

    @property
    def is_tight(self) -> bool:
        width = ACCEPTED_GAP * np.abs(self.values.worth) + UNDERFLOW
        return bool((self.upper - self.lower <= width).all())

    def from_start(self, start: Vector) -> PolicyValue:
        low, high = weighted_bounds(start, self.lower)[0], weighted_bounds(start, self.upper)[1]
        objective = float(np.clip(start @ self.values.worth, low, high))
        return PolicyValue((DecisionRule.pure(self.rows),), self.values, objective, low, high)


class LastFirst:
    """For one table's moves. After one failure it tries no further costs."""

    def __init__(self, table: Table) -> None:
        self.table, self.suits = table, table.is_compiled
        self._last: Indices | None = None

    def total(self, costs: Costs) -> Enclosure | None:
        """Discounted or not. A policy may stay for ever where that costs nothing."""
        return self._kept(self._pass(costs, self._last))

    def average(self, costs: Costs) -> Enclosure | None:
        """Where no cycle through several states can cost anything for ever."""
        if self._components is None or self._has_costly_cycles(costs):
            return self._kept(None)
        best = self._kept(self._pass(costs, self._last, for_gains=True))
        return best and self._kept(self._cheapest_way(costs, best))

    def _kept(self, found: Enclosure | None) -> Enclosure | None:
        self.suits = found is not None and found.is_tight
        self._last = found.rows if found else None
        return found if self.suits else None

    @cached_property
    def _components(self) -> tuple[Indices, Indices] | None:
        table, size = self.table, self.table.size
        if not (self.suits and table.moves.nnz < 2**31 and fits_memory(BYTES_PER_STATE * size)):
            return None
        from mdpopt.dp import component_kernels as kernels

        starts, targets, _ = csr_parts(table.moves)
        spans = starts[table.offsets]
        loads = np.diff(spans) - THIN_ROW * np.diff(table.offsets).astype(np.int32)
        order, bounds, stack = _indices(size), _indices(size + 1), _indices(size, 4)
        count = kernels.search(
            np.arange(size, dtype=np.int32), spans[:-1], spans[1:], targets,
            np.full(size, kernels.NEW, np.int32), loads, int(DENSE_SHARE * len(targets)),
            order, bounds, stack,
        )  # fmt: skip
        if count < 0:
            return None
        # Sweeps then read memory in order; and where states were found from a start, news flows back.
        for large in np.flatnonzero(np.diff(bounds[: count + 1]) > CACHED_STATES).tolist():
            span = slice(*bounds[large : large + 2])
            order[span] = np.sort(order[span])[::-1]
        return order, bounds[: count + 1]

    def _pass(self, costs: Costs, first: Indices | None, for_gains: bool = False) -> Enclosure | None:
        """A row whose cost is infinite is left out."""
        table, size = self.table, self.table.size
        in_time = seconds_left() > SECONDS_PER_ENTRY * table.moves.nnz
        if not (self.suits and in_time and self._components):
            return None
        from mdpopt.dp import component_kernels as kernels

        progress("Solving the components", "last first", minor=True)
        leaks, leak = (table.leak, 0) if isinstance(table.leak, np.ndarray) else ([], table.leak)
        arrays = (
            table.offsets, *csr_parts(table.moves), costs.values,
            costs.values if costs.terms is None else costs.terms, np.asarray(leaks, float),
            float(leak), float(table.discount), table.rounding, for_gains,
        )  # fmt: skip
        most = int(np.diff(self._components[1]).max())
        room, each = kernels.FILL_PER_STATE * most + 20_000, size if most > 1 else 0
        graph = (
            _indices(each), _indices(each), np.full(each, kernels.DONE, np.int32), _indices(most),
            _indices(most + 1), _indices(most, 4), np.full(each, -1, np.int32),
        )  # fmt: skip
        factors = (
            _indices(most, 3), _indices(room), np.empty(room), np.empty(most), np.empty(most),
            np.empty(most), _indices(most), _indices(most),
        )  # fmt: skip
        known, rows = np.empty((size, 3)), (table.offsets[:-1] if first is None else first).copy()
        policies = rows, np.empty(each, rows.dtype), first is not None
        if not kernels.solve(arrays, *self._components, known, *policies, graph, factors):
            return None
        values, lower, upper = known.T
        return Enclosure(rows, Values(values.copy()), lower, upper)

    def _has_costly_cycles(self, costs: Costs) -> bool:
        """Whether a row with a cost moves among the states of its component, and never leaves."""
        assert self._components
        (order, bounds), table = self._components, self.table
        homes, sizes = np.empty(table.size, np.int64), np.diff(bounds)
        homes[order] = owners(bounds)
        rows = np.flatnonzero((costs.sizes > 0) & (sizes > 1)[homes][table.states])
        if not len(rows):
            return False
        moves, states = table.moves[rows], table.states[rows]
        origins, firsts = states[owners(moves.indptr)], moves.indptr[:-1]
        inside = np.logical_and.reduceat(homes[moves.indices] == homes[origins], firsts)
        return bool((inside & np.logical_or.reduceat(moves.indices != origins, firsts)).any())

    def _cheapest_way(self, costs: Costs, best: Enclosure) -> Enclosure | None:
        """Among the rows that keep the least gain, those that are best on the way there too."""
        table, gains, doubt = self.table, best.values.values, best.upper - best.lower
        states, free = table.states, np.zeros(len(table.states))
        rise, allowance = table.residuals(Costs(free), best.values)
        excess, stays = costs.values - gains[states], table.leaving == 0
        keeps = np.where(stays, excess <= doubt[states], rise <= allowance)
        keeps[best.rows] = True
        sizes = costs.sizes + (np.abs(gains) + doubt / table.rounding)[states]
        excess[stays] = sizes[stays] = 0
        way = self._pass(Costs(np.where(keeps, excess, np.inf), sizes), best.rows)
        if way is None or (way.upper - way.lower).max() > BIAS_DIGITS * np.ptp(way.values.values):
            return None
        own: Enclosure | None = best
        if not np.array_equal(way.rows, best.rows):
            only = free + np.inf
            only[way.rows] = costs.values[way.rows]
            own = self._pass(Costs(only, costs.sizes), way.rows, for_gains=True)
        values = own and replace(way.values, gains=own.values.values)
        return own and values and Enclosure(way.rows, values, best.lower, own.upper)


def _indices(*shape: int) -> Indices:
    return np.empty(shape, np.int32)
