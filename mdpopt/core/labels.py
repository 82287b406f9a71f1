"""How a model's states and actions are named for its users."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdpopt.core.naming import label_of
from mdpopt.numerics.arrays import Indices, Vector


class Labels(ABC):
    n_states: int
    period_name = "period"

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def state_labels(self, states: Indices) -> list[str]: ...

    @abstractmethod
    def action_labels(self, states: Indices, actions: Indices) -> list[str]: ...

    @abstractmethod
    def find_state(self, label: str) -> int:
        """Raises ModelError where there is no such state."""

    @abstractmethod
    def find_action(self, state: int, label: str) -> int:
        """Finds any action that is possible, even one that a per-period limit forbids."""

    @abstractmethod
    def default_actions(self) -> Indices:
        """What happens in a state that a policy leaves out; -1 where it must be listed."""

    def find_detailed_action(self, state: int, label: str, detail: str) -> int:
        """As `find_action`, given what `action_details` said of the action too."""
        return self.find_action(state, label)

    def post_state_labels(self, post_states: Indices) -> list[str]:
        return self.state_labels(post_states)

    def find_post_state(self, label: str) -> int:
        return self.find_state(label)

    def state_values(self, states: Indices) -> list[Any]:
        """The states as Python values, which are their labels unless the model has better."""
        return self.state_labels(states)

    def found_values(self, states: Indices) -> list[Any]:
        """As `state_values`, for the states that are not listed too."""
        return self.state_values(states)

    def post_state_values(self, post_states: Indices) -> list[Any]:
        return self.state_values(post_states)

    def action_values(self, states: Indices, actions: Indices) -> list[Any]:
        return self.action_labels(states, actions)

    def state_label(self, state: object) -> str:
        """Of a state that is given as a Python value, or as its label."""
        return label_of(state)

    def action_label(self, action: object) -> str:
        return label_of(action)

    def locate(self, state: object) -> int:
        return self.find_state(self.state_label(state))

    def locate_post_state(self, state: object) -> int:
        return self.find_post_state(self.state_label(state))

    def terminal_by_state(self, given: Any) -> Any:
        """Terminal values in a form of the model's own, as an array; others as they are."""
        return given

    def value_labels(self, places: Indices) -> list[str]:
        """The labels of these entries of a result's `values`."""
        return self.post_state_labels(places)

    def value_of(self, values: Vector, state: object) -> float:
        return float(values[self.locate_post_state(state)])

    def listed_states(self) -> Indices:
        """The states that users see in a policy."""
        return np.arange(self.n_states)

    def action_details(self, states: Indices, actions: Indices) -> Mapping[str, Sequence[Any]]:
        """Further columns that describe each action."""
        return {}

    def rule_words(self, states: Indices, actions: Indices) -> str | None:
        """A decision rule in one sentence, where the model has words for that."""
        return None

    def values_beside(self, states: Indices, values: Vector) -> tuple[str, list[Any]] | None:
        """The values to show beside these states, and how the column's name ends."""
        return "", values[states].tolist()
