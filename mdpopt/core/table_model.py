"""A model that lists every state-action pair, with a sparse row of probabilities for each."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mdpopt.core.dynamics import Pairs
from mdpopt.core.model import Model
from mdpopt.core.quantities import MetricFunction, Quantity
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.monitor import Reading, without_readings
from mdpopt.numerics.arrays import Indices, Sparse, Vector, spans
from mdpopt.numerics.rounding import EPSILON

STAY = "stay"
"""The one action of a state that has none."""
ENDS = ("probability_low", "probability_high")
"""A table's columns for the intervals around its probabilities."""


class TableModel(Model):
    """An action is a pair's index."""

    periods: Sequence["TableModel"] = ()
    """Where the numbers change by period, a model for each. All have the same pairs."""

    def __init__(self, data: Transitions, notices: Sequence[str] = ()) -> None:
        self.data = data
        self.notices = without_readings(notices)
        self.readings = tuple(text for text in notices if isinstance(text, Reading))
        self.n_pairs, self.n_states = data.matrix.shape
        self.n_post_states, self.n_entries = self.n_states, data.matrix.nnz
        self.metrics = tuple(name for name in data.figures if name not in ("duration", *ENDS))
        self.state_aliases = data.aliases[0]

    def at(self, period: int) -> Any:
        return self.periods[min(period, len(self.periods) - 1)] if self.periods else self

    def over(self, periods: Sequence["TableModel"]) -> Self:
        """This model, as the first of these."""
        own = copy.copy(self)
        own.periods, own.n_stages = periods, len(periods)
        own.n_entries = max(each.n_entries for each in periods)
        own.rounding = max(each.rounding for each in set(periods))
        return own

    @property
    def definition(self) -> Mapping[str, object]:
        return {"transitions": replace(self.data, state_values=None, action_values=None)}

    def describe(self) -> str:
        if self.data.rates is not None:
            return "An MDP in continuous time"
        return "An MDP" if self.durations is None else "A semi-Markov decision process"

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.data.offsets, np.arange(self.n_pairs), self.data.matrix)

    @cached_property
    def durations(self) -> Vector | None:  # type: ignore[override]
        figures = self.data.figures
        if self.jump_rates is not None:
            return 1 / self.jump_rates
        return self.data.pair_mean(figures["duration"]) if "duration" in figures else None

    @cached_property
    def jump_rates(self) -> Vector | None:  # type: ignore[override]
        rates = self.data.rates
        return None if rates is None else np.add.reduceat(rates, self.data.matrix.indptr[:-1])

    def default_start(self) -> Vector:
        return super().default_start() if self.data.start is None else self.data.start

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        return (int(np.diff(self.data.matrix.indptr).max()) + 16) * EPSILON

    @property
    def given(self) -> Transitions | None:
        return self.data

    def successors(self, states: Indices, actions: Indices) -> Sparse:
        return self.data.matrix[actions]

    def outcomes(self, metric: str, states: Indices, actions: Indices) -> tuple[Sparse, Vector]:
        matrix, figure = self.data.matrix, self.data.figures[metric]
        if len(figure) == self.n_pairs:
            return matrix[actions], figure[actions].repeat(np.diff(matrix.indptr)[actions])
        return matrix[actions], figure[spans(matrix.indptr, actions)]

    def pair_index(self, states: Indices, actions: Indices) -> Indices:
        return actions

    @cached_property
    def _pair_means(self) -> dict[str, Vector]:
        return {name: self.data.pair_mean(self.data.figures[name]) for name in self.metrics}

    def pair_values(self, quantity: Quantity) -> Vector:
        if not isinstance(quantity, MetricFunction):
            return quantity.dense
        if quantity.threshold is None and quantity.centre is None and not quantity.absolute:
            return self._pair_means[quantity.metric]
        return self.data.pair_mean(quantity.of(self.data.figures[quantity.metric]))

    def metric_values(self, quantity: MetricFunction, states: Indices, actions: Indices) -> Vector:
        figure = self.data.figures[quantity.metric]
        if len(figure) == self.n_pairs:
            return quantity.of(figure[actions])
        return self.pair_values(quantity)[actions]

    def find_metric(self, name: str) -> str:
        # A table's headers may be in any case or spacing, and so may a limit that names one.
        if name not in self.metrics and isinstance(name, str):
            from mdpopt.tables.headers import column_key

            name = column_key(name) if column_key(name) in self.metrics else name
        return super().find_metric(name)

    def state_labels(self, states: Indices) -> list[str]:
        return [self.data.state_name(state) for state in states.tolist()]

    def action_labels(self, states: Indices, actions: Indices) -> list[str]:
        names = self.data.action_names
        return [names[code] for code in self.data.actions[actions].tolist()]

    def state_values(self, states: Indices) -> list[Any]:
        own = self.data.state_values or self.data.state_names
        return states.tolist() if own is None else [own[state] for state in states.tolist()]

    def action_values(self, states: Indices, actions: Indices) -> list[Any]:
        own = self.data.action_values or self.data.action_names
        return [own[code] for code in self.data.actions[actions].tolist()]

    @cached_property
    def _codes(self) -> tuple[dict[Any, int], ...]:
        both = (self.data.state_values, self.data.action_values)
        return tuple({value: code for code, value in enumerate(each or ())} for each in both)

    def state_label(self, state: object) -> str:
        return _label(state, self._codes[0], self.data.state_names or ())

    def action_label(self, action: object) -> str:
        return _label(action, self._codes[1], self.data.action_names)

    @cached_property
    def _state_index(self) -> dict[str, int]:
        return _index(self.state_labels(np.arange(self.n_states)), self.state_aliases)

    def find_state(self, label: str) -> int:
        is_number = self.data.state_names is None and label.isdecimal() and len(label) < 19
        if is_number and str(int(label)) == label and int(label) < self.n_states:
            return int(label)  # with no index of every label
        if (label := _known(label, self._state_index)) not in self._state_index:
            some = ", ".join(map(repr, self.state_values(np.arange(min(self.n_states, 4)))))
            more = " and more" * (self.n_states > 4)
            raise ModelError(f"There is no state {label!r}. The states are {some}{more}.")
        return self._state_index[label]

    def find_action(self, state: int, label: str) -> int:
        actions = np.arange(*self.data.offsets[state : state + 2])
        names = self.action_labels(actions, actions)
        aliases = self.data.aliases[1]
        index = _index(names, aliases and [aliases[code] for code in self.data.actions[actions]])
        if (label := _known(label, index)) not in index:
            raise ModelError(
                f"State {self.data.state_name(state)!r} has no action {label!r}. "
                f"It has: {', '.join(list(dict.fromkeys(names))[:20])}."
            )
        return int(actions[index[label]])

    def action_codes(self, actions: Indices) -> Indices:
        return self.data.actions[actions]

    def deciding_states(self) -> Indices:
        data = self.data
        stays = np.array([name == STAY for name in data.action_names])
        idle = (np.diff(data.offsets) == 1) & stays[data.actions[data.offsets[:-1]]]
        return np.flatnonzero(~idle[: self.n_states - self.added_states])

    def find_actions(self, states: Indices, actions: Sequence[Any]) -> Indices:
        known, span = _index(list(self.data.action_names)), len(self.data.action_names) + 1
        codes = [known.get(self.action_label(action), span - 1) for action in actions]
        keys, wanted = self.pairs.states * span + self.data.actions, states * span + codes
        order = np.argsort(keys, kind="stable")
        found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        for entry in np.flatnonzero(keys[found] != wanted).tolist():
            found[entry] = super().find_actions(states[[entry]], [actions[entry]])[0]
        return found

    def indexed_actions(self, indices: Indices) -> list[Any]:
        values = self.data.action_values or ()
        if self.data.is_from_arrays:
            return [values[i] if 0 <= i < len(values) else f"index {i}" for i in indices.tolist()]
        numbers = np.arange(self.n_states - self.added_states)
        names = set(self.data.action_names) - {STAY}
        numbered = names == set(map(str, range(len(names))))
        if not numbered or self.state_labels(numbers) != list(map(str, numbers.tolist())):
            super().indexed_actions(indices)
        return indices.tolist()

    def default_actions(self) -> Indices:
        offsets = self.data.offsets
        return np.where(np.diff(offsets) == 1, offsets[:-1], -1)


def _label(value: object, codes: Mapping[Any, int], names: Sequence[str]) -> str:
    try:
        return names[codes[value]]
    except (KeyError, TypeError):
        return str(value)


def _index(labels: list[str], aliases: Sequence[str] = ()) -> dict[str, int]:
    """Tables lose the spaces around a label, so a trimmed label is found too.

    Aliases that are numbers would be mistaken for the model's own, and so are left out.
    """
    aliases = () if any(map(str.isdecimal, aliases)) else aliases
    spellings = (aliases, map(str.strip, labels), labels)
    return {label: position for each in spellings for position, label in enumerate(each)}


def _known(label: str, index: Mapping[str, int]) -> str:
    """A tuple of NumPy's numbers prints as "(np.int64(1),)", and is the same as Python's."""
    return label if label in index else re.sub(r"np\.\w+\(([^()]*)\)", r"\1", label)
