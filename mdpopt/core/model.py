"""A model with finitely many states: its dynamics, its labels, and what it needs to be solved."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.arrays import (
    Indices,
    Mask,
    Vector,
    count_text,
)
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.labels import Labels
from mdpopt.errors import ModelError
from mdpopt.monitor import require_memory

BYTES_PER_PAIR = 120


class Model(Dynamics, Labels):
    budget_cap: float | None = None
    notices: tuple[str, ...] = ()
    added_states = 0
    """How many of the last states a converter added. An array by state may leave them out."""
    too_large_advice = "Raise --max-memory, or make the model smaller."

    @property
    @abstractmethod
    def definition(self) -> Mapping[str, object]:
        """All that the model was made from."""

    def __repr__(self) -> str:
        plain = {k: v for k, v in self.definition.items() if isinstance(v, int | float | str)}
        sizes = f"states={count_text(self.n_states)}, pairs={count_text(self.n_pairs)}"
        shown = [*(f"{key}={value!r}" for key, value in plain.items()), sizes]
        return f"<{type(self).__name__} {', '.join(shown)}; metrics: {', '.join(self.metrics[:8])}>"

    @property
    def durations(self) -> Vector | None:
        return None

    @property
    def jump_rates(self) -> Vector | None:
        """In continuous time, each pair's total rate."""
        return None

    @cached_property
    def states(self) -> list[Any]:
        """The states in which decisions are made, as Python values."""
        if self.has_chance_step:
            require_memory(
                200.0 * self.n_states, f"{self.sized()} as a list,", "Make the model smaller."
            )
        return self.state_values(self.listed_states())

    def actions(self, state: object) -> list[Any]:
        """List the actions that are allowed in a state.

        Parameters
        ----------
        state
            One of `states`, or its label.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> load(copy_example("bridge")[0]).model.actions(2)
        ['none', 'surface coating']
        """
        pairs, index = self.pairs, self.locate(state)
        own = pairs.actions[pairs.offsets[index] : pairs.offsets[index + 1]]
        return self.action_values(np.full(len(own), index), own)

    def default_start(self) -> Vector:
        """Weights, whose sum need not be one."""
        return np.full(self.n_post_states, 1 / self.n_post_states)

    def breaches(self, states: Indices, actions: Indices) -> Mapping[str, Mask]:
        """For each per-period limit, the actions that break it."""
        return {}

    def require_feasible(self, start: Vector) -> None:
        """Raise InfeasibleError if the per-period limits cannot be kept from `start`."""

    def working_bytes(self) -> float:
        """The memory that policy iteration needs."""
        return 24.0 * self.n_entries + 40.0 * self.n_pairs + 200.0 * self.n_states

    def require_room(self) -> None:
        require_memory(self.working_bytes(), self.sized(), self.too_large_advice)

    def sized(self) -> str:
        return (
            f"{self.describe()}, with {count_text(self.n_states)} states and "
            f"{count_text(self.n_pairs)} state-action pairs,"
        )

    def find_metric(self, name: str) -> str:
        if name not in self.metrics:
            raise ModelError(f"There is no metric {name!r}. There are: {', '.join(self.metrics)}.")
        return name
