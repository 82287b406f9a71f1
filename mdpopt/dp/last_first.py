"""Solve a large table by its strongly connected components, last first, in one compiled pass.

This suits models with a clock, an age or a protocol, whose policies have few cycles. Its bounds
are verified row by row, each with its allowance for rounding to spare. That margin also shows
that any cycle in which a total goes on is either costless or dearer than ending. Where a policy's
cycles are too tangled, or the bounds do not meet, there is no answer, and other methods take over.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdpopt.core.arrays import Indices, Mask, Vector, csr_parts, owners, weighted_bounds
from mdpopt.core.policy import DecisionRule
from mdpopt.core.structure import staying_put
from mdpopt.core.values import PolicyValue, Values
from mdpopt.dp.equations import LONGEST_STAY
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
    """The components of one table's moves, for any costs."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def proven(self, costs: Costs, first: Indices | None = None) -> Enclosure | None:
        """The least sum, discounted or not. A policy may stay for ever where that is free."""
        found = self.solve(costs, first)
        return found if found and found.is_tight else None

    @property
    def homes(self) -> Indices | None:
        """Each state's component."""
        if self._components is None:
            return None
        (order, bounds), homes = self._components, np.empty(self.table.size, np.int64)
        homes[order] = owners(bounds)
        return homes

    def ending_in(self, states: Mask) -> "LastFirst":
        """With every row of some states staying there."""
        table = self.table
        moves = staying_put(table.states, table.moves, states[table.states])
        return LastFirst(replace(table, moves=moves))

    @cached_property
    def _components(self) -> tuple[Indices, Indices] | None:
        table, size = self.table, self.table.size
        if not (
            table.is_compiled and table.moves.nnz < 2**31 and fits_memory(BYTES_PER_STATE * size)
        ):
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
        # Sweeps then read memory in order, and against the order in which states are often found.
        for large in np.flatnonzero(np.diff(bounds[: count + 1]) > CACHED_STATES).tolist():
            span = slice(*bounds[large : large + 2])
            order[span] = np.sort(order[span])[::-1]
        return order, bounds[: count + 1]

    def solve(
        self,
        costs: Costs,
        first: Indices | None = None,
        for_gains: bool = False,
        ends: Mask | None = None,
    ) -> Enclosure | None:
        """From the policy `first`. A row whose cost is infinite is left out.

        With `for_gains`, only a row that stays in its state counts, and once. The rows `ends`
        stay too, and end a sum with their cost.
        """
        table, size = self.table, self.table.size
        in_time = seconds_left() > SECONDS_PER_ENTRY * table.moves.nnz
        if not (in_time and self._components):
            return None
        from mdpopt.dp import component_kernels as kernels

        progress("Solving the components", "last first", minor=True)
        own = table.leak if ends is None else ends
        leaks, leak = (own, 0) if isinstance(own, np.ndarray) else (np.zeros(0), own)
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
        if not max(known.max(), -known.min()) < LONGEST_STAY:  # a cycle that never ends
            return None
        values, lower, upper = known.T
        return Enclosure(rows, Values(values.copy()), lower, upper)


def _indices(*shape: int) -> Indices:
    return np.empty(shape, np.int32)
