"""Solve a large table in topological order of its strongly connected components, in compiled code.

This suits models with a clock, an age or a protocol, whose policies have few cycles. Its bounds
are verified row by row, each with its allowance for rounding to spare. That margin also shows
that any cycle in which a total goes on is either costless or dearer than ending. Where a policy's
factors would fill in, or the bounds do not meet, there is no answer, and other methods take over.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdpopt.chains.table import Costs, Table
from mdpopt.core.policy import DecisionRule
from mdpopt.core.values import PolicyValue, Values
from mdpopt.errors import OutOfTimeError
from mdpopt.monitor import dispensable, fits_memory, out_of_time, progress
from mdpopt.numerics.arrays import Indices, Mask, Vector, csr_parts
from mdpopt.numerics.rounding import weighted_bounds
from mdpopt.numerics.tolerances import ACCEPTED_GAP

LOOKAHEAD_RATE = 1e-8
THIN_ROW, FEW_RETURNS = 2, 12
DENSE_SHARE = 0.05
"""Factors fill in too much once the entries past THIN_ROW are this share of all the entries."""
BYTES_PER_STATE = 300


@dataclass(frozen=True)
class Enclosure:
    rows: Indices
    values: Values
    lower: Vector
    upper: Vector

    @property
    def is_tight(self) -> bool:
        from mdpopt.dp.component_kernels import is_tight

        return bool(is_tight(self.lower, self.upper, self.values.worth, ACCEPTED_GAP))

    def from_start(self, start: Vector) -> PolicyValue:
        low, high = weighted_bounds(start, self.lower)[0], weighted_bounds(start, self.upper)[1]
        objective = float(np.clip(start @ self.values.worth, low, high))
        return PolicyValue((DecisionRule.pure(self.rows),), self.values, objective, low, high)


class TopologicalSolver:
    """The components of one table's moves, for any costs.

    An end component that costs nothing must be a single state, or have rows that end the sum.
    """

    def __init__(self, table: Table) -> None:
        self.table = table

    def proven(
        self, costs: Costs, first: Indices | None = None, ends: Mask | None = None
    ) -> Enclosure | None:
        """The least sum, discounted or not. A policy may stay for ever where that is free."""
        found = self.solve(costs, first, ends)
        return found if found and found.is_tight else None

    def of(self, policy: Indices, costs: Costs, ends: Mask | None = None) -> Enclosure | None:
        """One policy's sum, and an upper bound on it."""
        only = np.full(len(costs.values), np.inf)
        only[policy] = costs.values[policy]
        return self.solve(Costs(only, costs.sizes), policy, ends, with_lower=False)

    def lookahead_policy(self, costs: Costs) -> Indices | None:
        """A policy that is likely to be best on average too: the best under a faint discount."""
        discounted = TopologicalSolver(
            replace(self.table, discount=1 - LOOKAHEAD_RATE, exit_prob=LOOKAHEAD_RATE)
        )
        discounted.components = self.components
        found = discounted.solve(costs, with_lower=False)
        return None if found is None else found.rows

    @property
    def is_acyclic(self) -> bool:
        """But for moves from a state to itself."""
        return self.components is not None and len(self.components[1]) > self.table.size

    @cached_property
    def components(self) -> tuple[Indices, Indices] | None:
        """The states in order, and where each component begins; None if factors would fill in."""
        table, entries = self.table, self.table.moves.nnz
        if not (entries < 2**31 and fits_memory(BYTES_PER_STATE * table.size)):
            return None
        from mdpopt.chains.compiled import components
        from mdpopt.chains.factors.band import WIDEST_BAND
        from mdpopt.chains.factors.kernels import bandwidths

        starts, targets, _ = csr_parts(table.moves)
        loads = np.diff((spans := starts[table.offsets]) - THIN_ROW * table.offsets)
        # Cycles through a few states fill little, but what looks like a band has a quicker way.
        down, up = bandwidths(spans[:1_000], targets, WIDEST_BAND)
        returns = -1 if down and up and max(down, up) <= WIDEST_BAND else FEW_RETURNS
        return components(table.offsets, table.moves, loads, (int(DENSE_SHARE * entries), returns))

    def solve(
        self,
        costs: Costs,
        first: Indices | None = None,
        ends: Mask | None = None,
        with_lower: bool = True,
    ) -> Enclosure | None:
        """From the policy `first`. A row whose cost is infinite is left out.

        The rows `ends` stay in their state, and end a sum with their cost.
        """
        table, size = self.table, self.table.size
        if out_of_time() or not self.components:
            return None
        from mdpopt.dp import component_kernels as kernels
        from mdpopt.graphs.graph_kernels import DONE
        from mdpopt.numerics.compiling import watched

        progress("Solving the components", "in topological order", minor=True)
        exit_probs = table.exit_probs if ends is None else (ends.astype(float), 0.0)
        arrays = (
            table.offsets, *csr_parts(table.moves), costs.values,
            costs.values if costs.terms is None else costs.terms, *exit_probs,
            float(table.discount), table.rounding,
        )  # fmt: skip
        most = int(np.diff(self.components[1]).max())
        room, each = kernels.FILL_PER_STATE * most + 20_000, size if most > 1 else 0
        graph = (
            _indices(each), _indices(each), np.full(each, DONE, np.int32), _indices(most),
            _indices(most + 1), _indices(most, 4), np.full(each, -1, np.int32),
        )  # fmt: skip
        factors = (
            _indices(most, 3), _indices(room), np.empty(room), np.empty(most), np.empty(most),
            np.empty(most), _indices(most), _indices(most),
        )  # fmt: skip
        known, rows = np.empty((3, size)), (table.offsets[:-1] if first is None else first).copy()
        policies = rows, np.empty(each, rows.dtype), first is not None, with_lower
        stop = np.zeros(1, dtype=bool)
        arguments = (arrays, *self.components, known, *policies, graph, factors, stop)
        try:
            with dispensable():  # policy iteration may still find some policy within the grace
                if not watched(kernels.solve, table.moves.nnz, *arguments):
                    return None
        except OutOfTimeError:
            return None
        finally:
            stop[0] = True
        values, lower, upper = known
        if not with_lower:
            lower[:] = -np.inf
        return Enclosure(rows, Values(values), lower, upper)


def _indices(*shape: int) -> Indices:
    return np.empty(shape, np.int32)
