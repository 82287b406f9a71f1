"""The general sparse MDP."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.arrays import EPSILON, Indices, Sparse, Vector
from mdpopt.core.converters import gymnasium_table, quantecon_pairs
from mdpopt.core.features import AnyFeature, Feature
from mdpopt.core.model import Model, Pairs
from mdpopt.core.transitions import Transitions, from_arrays, from_pairs
from mdpopt.errors import ModelError
from mdpopt.monitor import collect_notices

if TYPE_CHECKING:
    from mdpopt.tables.reader import Source


class MDP(Model):
    """A finite MDP with one sparse row of probabilities per state-action pair.

    Build it with `from_arrays`, `from_pairs` or `from_table`. A choice is a pair's index.
    """

    def __init__(self, data: Transitions, notices: Sequence[str] = ()) -> None:
        self._data = data
        self.notices = tuple(notices)
        self.n_pairs, self.n_states = data.matrix.shape
        self.n_nodes, self.n_entries = self.n_states, data.matrix.nnz
        self.metrics = tuple(name for name in data.figures if name != "duration")

    @classmethod
    def from_arrays(
        cls,
        P: Any,
        *,
        cost: Any = None,
        reward: Any = None,
        metrics: Mapping[str, Any] | None = None,
        durations: Any = None,
        state_labels: Sequence[object] | None = None,
        action_labels: Sequence[object] | None = None,
    ) -> "MDP":
        """`P` has shape (A, S, S), or is A sparse matrices. All figures have shape (S, A)."""
        with collect_notices() as notices:
            figures = _figures(cost, reward, metrics, durations)
            return cls(from_arrays(P, figures, state_labels, action_labels), notices)

    @classmethod
    def from_pairs(
        cls,
        states: Any,
        actions: Any,
        Q: Any,
        *,
        cost: Any = None,
        reward: Any = None,
        metrics: Mapping[str, Any] | None = None,
        durations: Any = None,
        state_labels: Sequence[object] | None = None,
    ) -> "MDP":
        """Pair k is `actions[k]` in `states[k]`, and moves as row k of `Q`, dense or sparse."""
        with collect_notices() as notices:
            figures = _figures(cost, reward, metrics, durations)
            return cls(from_pairs(states, actions, Q, figures, state_labels), notices)

    @classmethod
    def from_table(cls, table: "Source") -> "MDP":
        """From a CSV, TSV or xlsx file, or a DataFrame, with a row per transition."""
        from mdpopt.core.transition_table import read_transitions

        with collect_notices() as notices:
            return cls(read_transitions(table), notices)

    @classmethod
    def from_quantecon(cls, ddp: Any) -> "MDP":
        """From a `DiscreteDP`, in either of its forms. Its `beta` belongs in the criterion."""
        states, actions, moves, rewards = quantecon_pairs(ddp)
        return cls.from_pairs(states, actions, moves, reward=rewards)

    @classmethod
    def from_gymnasium(cls, transitions: Any) -> "MDP":
        """From `{state: {action: [(probability, next_state, reward, done)]}}`, or its env."""
        return cls.from_table(gymnasium_table(transitions))

    def describe(self) -> str:
        return "An MDP" if self.durations is None else "A semi-Markov decision process"

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self._data.offsets, np.arange(self.n_pairs), self._data.matrix)

    @cached_property
    def durations(self) -> Vector | None:  # type: ignore[override]
        figures = self._data.figures
        return self._data.pair_mean(figures["duration"]) if "duration" in figures else None

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        return (int(np.diff(self._data.matrix.indptr).max()) + 16) * EPSILON

    @property
    def given(self) -> Transitions | None:
        return self._data

    def successors(self, states: Indices, choices: Indices) -> Sparse:
        return self._data.matrix[choices]

    def pair_index(self, states: Indices, choices: Indices) -> Indices:
        return choices

    @cached_property
    def _pair_means(self) -> dict[str, Vector]:
        return {name: self._data.pair_mean(self._data.figures[name]) for name in self.metrics}

    def pair_figure(self, feature: AnyFeature) -> Vector:
        if not isinstance(feature, Feature):
            return feature.dense
        if feature.threshold is None and feature.centre is None and not feature.absolute:
            return self._pair_means[feature.metric]
        return self._data.pair_mean(feature.of(self._data.figures[feature.metric]))

    def metric_figure(self, feature: Feature, states: Indices, choices: Indices) -> Vector:
        figure = self._data.figures[feature.metric]
        if len(figure) == self.n_pairs and self.given:
            return feature.of(figure[choices])
        return self.pair_figure(feature)[choices]

    def find_metric(self, name: str) -> str:
        # A table's headers may be in any case or spacing, and so may a limit that names one.
        if name not in self.metrics and isinstance(name, str):
            from mdpopt.tables.table import column_key

            name = column_key(name) if column_key(name) in self.metrics else name
        return super().find_metric(name)

    def state_labels(self, states: Indices) -> list[str]:
        return [self._data.state_name(state) for state in states.tolist()]

    def action_labels(self, states: Indices, choices: Indices) -> list[str]:
        names = self._data.action_names
        return [names[code] for code in self._data.actions[choices].tolist()]

    @cached_property
    def _state_index(self) -> dict[str, int]:
        return _index(self.state_labels(np.arange(self.n_states)))

    def find_state(self, label: str) -> int:
        if label not in self._state_index:
            raise ModelError(f"There is no state {label!r}.")
        return self._state_index[label]

    def find_choice(self, state: int, label: str) -> int:
        choices = np.arange(*self._data.offsets[state : state + 2])
        names = self.action_labels(choices, choices)
        index = _index(names)
        if label not in index:
            raise ModelError(
                f"State {self._data.state_name(state)!r} has no action {label!r}. "
                f"It has: {', '.join(names[:20])}."
            )
        return int(choices[index[label]])

    def default_choices(self) -> Indices:
        offsets = self._data.offsets
        return np.where(np.diff(offsets) == 1, offsets[:-1], -1)


def _index(labels: list[str]) -> dict[str, int]:
    """Tables lose the spaces around a label, so a trimmed label is found too."""
    trimmed = {label.strip(): position for position, label in enumerate(labels)}
    return trimmed | {label: position for position, label in enumerate(labels)}


def _figures(
    cost: Any, reward: Any, metrics: Mapping[str, Any] | None, durations: Any
) -> dict[str, Any]:
    if (cost is None) == (reward is None):
        raise ModelError("Give exactly one of cost (minimised) and reward (maximised).")
    figures = {"cost": cost} if reward is None else {"reward": reward}
    for name, values in (metrics or {}).items():
        if name in figures or name == "duration":
            raise ModelError(f"A metric cannot be named {name!r}; that has its own argument.")
        figures[str(name)] = values
    return figures if durations is None else figures | {"duration": durations}
