"""State aggregation: merge states into a small stand-in, and lift its policy to the full model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Criterion, FiniteHorizon, Total
from mdpopt.core.heuristics import of_states
from mdpopt.core.model import Model
from mdpopt.core.naming import LabelsOf, plain
from mdpopt.core.policy import DecisionRule, Mixture
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import MetricFunction, Quantity
from mdpopt.core.table_model import TableModel
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.monitor import checkpoint, require_memory
from mdpopt.numerics.arrays import Indices, Sparse, Vector, compact, offsets_of, owners, spans
from mdpopt.results.result import Result


class Aggregation(Protocol):
    @property
    def places(self) -> Indices:
        """Each state's state in the coarse model."""

    def actions(self, states: Indices, coarse_actions: Indices) -> Indices:
        """What those actions of the coarse model come to in these states."""


def lifted(aggregation: Aggregation, coarse: Result) -> Mixture:
    places = aggregation.places

    def lift(rule: DecisionRule) -> DecisionRule:
        starts = offsets_of(np.bincount(rule.states))
        states, entries = owners(offsets_of(np.diff(starts)[places])), spans(starts, places)
        actions = aggregation.actions(states, rule.actions[entries])
        return DecisionRule.from_masses(states, actions, rule.chances[entries], places)

    return tuple((p, tuple(map(lift, rules))) for p, rules in coarse.schedules)


def coarse_criterion(problem: Problem, places: Callable[[], Indices], unit: float = 1) -> Criterion:
    """`places` merges the post-decision states. Terminal values are averaged, and in that unit."""
    criterion = problem.criterion
    if isinstance(criterion, Total) and (until := problem.ending.mask) is not None:
        return Total().located(np.bincount(places(), until) > 0)
    if isinstance(criterion, FiniteHorizon) and problem.terminal:
        means = np.bincount(places(), problem.terminal.values) / np.bincount(places())
        return FiniteHorizon(criterion.horizon, factor=criterion.factor, terminal=means / unit)
    return criterion


class Quotient(TableModel):
    """Every quantity is the mean over the merged states, so a chance constraint keeps its sense."""

    def __init__(self, data: Transitions, full: Model, means: Sparse) -> None:
        super().__init__(data)
        self.metrics, self._full, self._means = full.metrics, full, means
        self._known: dict[Quantity, Vector] = {}

    @property
    def given(self) -> None:
        return None

    def describe(self) -> str:
        return "The aggregated model"

    def pair_values(self, quantity: Quantity) -> Vector:
        if quantity not in self._known:
            self._known[quantity] = self._means @ self._full.pair_values(quantity)
        return self._known[quantity]

    def metric_values(self, quantity: MetricFunction, states: Indices, actions: Indices) -> Vector:
        return self.pair_values(quantity)[actions]


class ByKey:
    """For a problem without durations. The states of a key count equally."""

    def __init__(self, problem: Problem, key: Callable[[Any], Any]) -> None:
        model = self.model = problem.model
        self.problem, self.keys = problem, _keys(problem, key)
        numbers: dict[Any, int] = {}
        self.places = np.array([numbers.setdefault(each, len(numbers)) for each in self.keys])
        self.keys = list(numbers)
        # A pair of the coarse model is a key with an action that all its states have.
        pairs, self.sizes = model.pairs, np.bincount(self.places)
        codes = np.unique(model.action_codes(pairs.actions), return_inverse=True)[1]
        self._span = int(codes.max()) + 1
        slots, firsts, owner, counts = np.unique(
            self.places[pairs.states] * self._span + codes, True, True, True
        )
        shared = counts == self.sizes[slots // self._span]
        self._states, self._codes = np.divmod(slots[shared], self._span)
        self._examples, members = firsts[shared], np.flatnonzero(shared[owner])
        rows = (np.cumsum(shared) - 1)[owner[members]]
        self._means = sparse.csr_array(
            (1 / counts[owner[members]], (rows, members)), (len(self._states), len(pairs))
        )
        self._slots = pairs.states * self._span + codes
        for place in np.setdiff1d(np.arange(len(self.keys)), self._states)[:1]:
            some = model.state_values(np.flatnonzero(self.places == place)[:4])
            raise ModelError(
                f"The states with the key {self.keys[place]!r:.80}, such as {some!r:.200}, have no "
                "action in common. Let the key tell them apart."
            )

    @cached_property
    def _order(self) -> Indices:
        return np.argsort(self._slots)

    def actions(self, states: Indices, coarse_actions: Indices) -> Indices:
        wanted = states * self._span + self._codes[coarse_actions]
        found = np.searchsorted(self._slots, wanted, sorter=self._order)
        return self.model.pairs.actions[self._order[found]]

    def _arrivals(self) -> Sparse:
        """From each post-decision state to the key of the state found."""
        model, count = self.model, len(self.keys)
        if not model.has_chance_step:
            return sparse.eye_array(count, format="csr")[self.places]
        need = 16.0 * count * (model.n_post_states + len(self._states))
        require_memory(need, f"An aggregation into {count:,} keys", "Use fewer keys.")
        columns = []
        for place in range(count):
            checkpoint()
            columns.append(model.expect(1.0 * (self.places == place)))
        return sparse.csr_array(np.column_stack(columns))

    @cached_property
    def coarse(self) -> Problem:
        model, problem, arrivals = self.model, self.problem, self._arrivals()
        pairs, examples = model.pairs, self._examples
        data = Transitions(
            compact(self._means @ pairs.successors @ arrivals),
            offsets_of(np.bincount(self._states)),
            np.arange(len(examples)),
            model.action_labels(pairs.states[examples], pairs.actions[examples]),
            LabelsOf(self.keys),
            {},
        )
        return replace(
            problem,
            model=Quotient(data, model, self._means),
            criterion=coarse_criterion(problem, self._post_places),
            start=problem.start_distribution @ arrivals,
        )

    def _post_places(self) -> Indices:
        if self.model.has_chance_step:
            raise ModelError(
                "Aggregated merges the states found, and until and terminal speak of those after "
                "repair. Leave them out, or for a group use Units."
            )
        return self.places


def _keys(problem: Problem, key: Callable[[Any], Any]) -> Sequence[Any]:
    """The states that are no user's to decide in stay apart, and so do those of `until`."""
    model, states = problem.model, problem.model.deciding_states()
    if model.n_stages > 1:
        raise ModelError("Aggregated takes one model, and not a model for each period.")
    keys: list[Any] = [_Apart(state) for state in range(model.n_states)]
    for state, found in zip(states.tolist(), of_states(model, states, key, "by"), strict=True):
        try:
            hash(found := plain(found))
        except TypeError:
            raise ModelError(f"by must give a key such as a tuple, not {found!r:.80}.") from None
        keys[state] = found
    criterion = problem.criterion
    if isinstance(criterion, Total) and criterion.mask is not None and not model.has_chance_step:
        for state in np.flatnonzero(criterion.mask).tolist():
            keys[state] = _Apart(state)
    return keys


class _Apart:
    def __init__(self, state: int) -> None:
        self.state = state

    def __repr__(self) -> str:
        return f"state {self.state} alone"
