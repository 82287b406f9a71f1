"""A model whose states also hold the sums so far, so that a limit on a path is an ordinary row."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Total
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import Increment, MetricFunction, Quantity, TailTerm
from mdpopt.core.table_model import TableModel
from mdpopt.core.transitions import Transitions
from mdpopt.core.uncertainty import Sets, Uncertainty
from mdpopt.errors import ModelError
from mdpopt.graphs.reachability import reachable
from mdpopt.numerics.arrays import Indices, Mask, Sparse, Vector, compact, offsets_of, spans
from mdpopt.numerics.rounding import EPSILON
from mdpopt.risk.exploring import Exploration, Moves
from mdpopt.risk.sums import Sum, nearest_rows

MOST_KEPT = 8


class WithSums(TableModel):
    """A chance step stays one. Labels are those of the source, a bar, and the sums: "3|48"."""

    def __init__(self, found: Exploration, moves: Moves, states: Vector, posts: Vector) -> None:
        source, own = moves.model, moves.model.pairs
        self.source, self.sums, self.nodes, self.post_nodes = source, found.sums, states, posts
        self.origins, self.post_origins = states[:, 0].astype(int), posts[:, 0].astype(int)
        self._pairs = spans(own.offsets, self.origins)
        self.source_actions = own.actions[self._pairs]
        self._entries, self._after, targets = found.passages(moves, states)
        figures = {
            name: source.outcomes(name, own.states, own.actions)[1][self._entries]
            for name in source.metrics
        }
        matrix = _rows_of(moves.matrix, self._pairs, self._entries, posts, targets)
        offsets = offsets_of(np.diff(own.offsets)[self.origins])
        codes = source.action_codes(self.source_actions)
        super().__init__(Transitions(matrix, offsets, codes, (), None, figures).compressed())
        self.n_states, self.has_chance_step = len(states), source.has_chance_step
        self.period_name, self.budget_cap = source.period_name, source.budget_cap
        self.rounding = source.rounding + 4 * EPSILON
        self._known: dict[Quantity, Vector] = {}
        if self.has_chance_step:
            entries, targets = found.arrivals(posts)
            kernel = found.landscape.kernel
            self._kernel = _rows_of(kernel, self.post_origins, entries, states, targets)
            self.n_entries, self._kernel_entries = self._kernel.nnz, entries

    def describe(self) -> str:
        return f"{self.source.describe()}, with its sums so far"

    @property
    def given(self) -> None:
        return None

    # The chance step

    @property
    def sparse_kernel(self) -> Sparse:
        return self._kernel

    @property
    def kernel(self) -> Vector:
        return self._kernel.toarray()

    @property
    def kernel_cells(self) -> int:
        return self.n_entries

    def expect(self, state_values: Vector) -> Vector:
        return self._kernel @ state_values if self.has_chance_step else state_values

    def push(self, post_state_mass: Vector) -> Vector:
        return self._kernel.T @ post_state_mass if self.has_chance_step else post_state_mass

    def sets(self, uncertainty: Uncertainty) -> Sets:
        own = self.source.sets(uncertainty)
        rows, entries, centre = self._pairs, self._entries, self.data.matrix.copy()
        if self.has_chance_step:
            rows, entries, centre = self.post_origins, self._kernel_entries, self._kernel.copy()
        elif own.centre.nnz != self.source.n_entries:
            raise ModelError(
                "Confidence allows transitions that were never seen, and a policy that depends on "
                "the sum so far has no actions for the sums that those lead to."
            )
        centre.data, ends = own.centre.data[entries], (own.lower[entries], own.upper[entries])
        return Sets(own.table and self, centre, *ends, own.movable[rows], own.general)

    # The sums

    def crossings(self, metric: str, actions: Indices) -> tuple[Vector, Vector]:
        """The sum before and after each outcome of these actions."""
        column = [each.metric for each in self.sums].index(metric)
        own, starts = self.sums[column], self.data.matrix.indptr
        before = self.nodes[self.pairs.states[actions], 1 + column].repeat(np.diff(starts)[actions])
        return own.amounts(before), own.amounts(self._after[spans(starts, actions), column])

    def pair_values(self, quantity: Quantity) -> Vector:
        if not isinstance(quantity, MetricFunction):
            return quantity.dense
        if quantity not in self._known:  # every period asks, and a search goes on to new ones
            self._known = dict(list(self._known.items())[-MOST_KEPT:])
            self._known[quantity] = self._values(quantity)
        return self._known[quantity]

    def _values(self, quantity: MetricFunction) -> Vector:
        if not isinstance(quantity, Increment):
            return super().pair_values(quantity)
        ends, term = self.crossings(quantity.metric, np.arange(self.n_pairs)), quantity.term
        if isinstance(term, TailTerm) and term.side < 0 and term.tail < 1:
            high = next(each.high for each in self.sums if each.metric == quantity.metric)
            ends = ends[0].clip(max=high), ends[1].clip(max=high)  # no cut-off lies above it
        steps = quantity.weight * (term.of(ends[1]) - term.of(ends[0]))
        return self.data.pair_mean(np.abs(steps) if quantity.absolute else steps)

    def metric_values(self, quantity: MetricFunction, states: Indices, actions: Indices) -> Vector:
        return self.pair_values(quantity)[actions]

    def amounts(self, nodes: Vector) -> Vector:
        """Nodes with the sums in the metrics' own units."""
        sums = (each.amounts(levels) for each, levels in zip(self.sums, nodes.T[1:], strict=True))
        return np.column_stack([nodes[:, 0], *sums])

    def possible(self, start: Vector, periods: int | None) -> list[Mask]:
        """The states that some policy reaches: in each period, or with no horizon in any."""
        found, at = [], start > 0
        for period in range(periods or 1):
            own = self.at(period).pairs
            moves = sparse.csr_array(
                (own.successors.data, own.successors.indices, own.successors.indptr[own.offsets]),
                (self.n_states, self.n_post_states),
            )
            if not periods:
                at = reachable(self._kernel @ moves if self.has_chance_step else moves, at)
            found.append(self.push(at.astype(float)) > 0)
            at = found[-1] @ moves > 0
        return found

    # Labels

    def _labels(self, labels: list[str], nodes: Vector) -> list[str]:
        sums = ("|".join(f"{x:.15g}" for x in row) for row in self.amounts(nodes)[:, 1:].tolist())
        return [f"{label}|{own}" for label, own in zip(labels, sums, strict=True)]

    def state_labels(self, states: Indices) -> list[str]:
        return self._labels(self.source.state_labels(self.origins[states]), self.nodes[states])

    def post_state_labels(self, post_states: Indices) -> list[str]:
        labels = self.source.post_state_labels(self.post_origins[post_states])
        return self._labels(labels, self.post_nodes[post_states])

    def state_values(self, states: Indices) -> list[Any]:
        return self.state_labels(states)

    def post_state_values(self, post_states: Indices) -> list[Any]:
        return self.post_state_labels(post_states)

    def found_values(self, states: Indices) -> list[Any]:
        return self.source.found_values(self.origins[states])

    def action_labels(self, states: Indices, actions: Indices) -> list[str]:
        return self.source.action_labels(self._origin_of(actions), self.source_actions[actions])

    def action_values(self, states: Indices, actions: Indices) -> list[Any]:
        return self.source.action_values(self._origin_of(actions), self.source_actions[actions])

    def _origin_of(self, actions: Indices) -> Indices:
        return self.origins[self.pairs.states[actions]]

    def action_label(self, action: object) -> str:
        return self.source.action_label(action)

    def find_action(self, state: int, label: str) -> int:
        own = np.arange(*self.data.offsets[state : state + 2])
        action = self.source.find_action(int(self.origins[state]), label)
        return int([*own[self.source_actions[own] == action], -1][0])

    def find_state(self, label: str) -> int:
        if label not in self._state_index:
            raise ModelError(
                f"There is no state {label!r}. Under a PathLimit a state is written with its sum "
                f"so far, as in {self.state_labels(np.zeros(1, int))[0]!r}."
            )
        return self._state_index[label]

    @cached_property
    def _state_index(self) -> dict[str, int]:
        return {x: state for state, x in enumerate(self.state_labels(np.arange(self.n_states)))}


def _rows_of(
    whole: Sparse, rows: Indices, entries: Indices, known: Vector, nodes: Vector
) -> Sparse:
    """A move that is never made, as it comes after the end, may lead to any node."""
    parts = whole.data[entries], nearest_rows(known, nodes).clip(0), np.diff(whole.indptr)[rows]
    return compact(sparse.csr_array((*parts[:2], offsets_of(parts[2])), (len(rows), len(known))))


def with_sums(found: Exploration) -> Problem:
    """The same question of the model with sums, and with the same limits."""
    land, nodes = found.landscape, found.nodes()
    problem, made = land.problem, {x: WithSums(found, x, *nodes) for x in land.distinct}
    model = made[land.stages[0]]
    if len(land.stages) > 1:
        model = model.over([made[moves] for moves in land.stages])
    start, criterion = np.zeros(model.n_post_states), copy.copy(problem.criterion)
    start[nearest_rows(model.post_nodes, found.start)] = problem.start_weights[
        problem.start_weights > 0
    ]
    if problem.terminal:
        vars(criterion)["terminal"] = problem.terminal.values[model.post_origins].tolist()
    elif isinstance(criterion, Total) and criterion.is_fixed:
        criterion = Total().located(land.until[model.post_origins])
    return replace(problem, model=model, criterion=criterion, start=start)


def sums_of(problem: Problem) -> Sequence[Sum]:
    return problem.model.sums if isinstance(problem.model, WithSums) else ()
