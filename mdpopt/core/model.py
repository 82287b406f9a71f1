"""A model with finitely many states: its dynamics, its labels, and what it needs to be solved."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.dynamics import Dynamics
from mdpopt.core.labels import Labels
from mdpopt.core.naming import plain
from mdpopt.core.uncertainty import Sets, Uncertainty
from mdpopt.errors import ModelError, TooLargeError
from mdpopt.monitor import require_memory
from mdpopt.numerics.arrays import Indices, Mask, Vector, count_text

BYTES_PER_PAIR = 120
MOST_NAMED = 20


class Model(Dynamics, Labels):
    budget_cap: float | None = None
    notices: tuple[str, ...] = ()
    readings: tuple[str, ...] = ()
    added_states = 0
    """How many of the last states a converter added. An array by state may leave them out."""
    state_aliases: Sequence[str] = ()
    """Where states are numbered, the labels that the user's arrays had for them."""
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

    def notices_about(self, problem: Any) -> Iterable[str]:
        """What there is to say about this model only when this `Problem` is asked of it."""
        return ()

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

    def deciding_states(self) -> Indices:
        """Those in which a user's policy is asked for an action."""
        return self.listed_states()

    def action_codes(self, actions: Indices) -> Indices:
        """Equal where actions of different states are the same to a user."""
        return actions

    def find_actions(self, states: Indices, actions: Sequence[Any]) -> Indices:
        """For actions that are given as Python values."""
        found = np.zeros(len(states), dtype=np.int64)
        for entry, (state, action) in enumerate(zip(states.tolist(), actions, strict=True)):
            try:
                found[entry] = self.find_action(state, self.action_label(action))
            except ModelError as error:
                raise self._not_allowed(state, action, error) from None
        return found

    def _not_allowed(self, state: int, action: object, error: ModelError) -> ModelError:
        (value,) = self.state_values(np.array([state]))
        try:
            allowed = self.actions(value)
        except TooLargeError:
            return ModelError(f"In state {value!r}: {error}")
        more = f" and {len(allowed) - MOST_NAMED:,} more" * (len(allowed) > MOST_NAMED)
        return ModelError(
            f"In state {value!r} the policy takes {plain(action)!r:.200}, which is not allowed. "
            f"The actions there are {', '.join(map(repr, allowed[:MOST_NAMED]))}{more}."
        )

    def indexed_actions(self, indices: Indices) -> list[Any]:
        """The actions that an array by state stands for."""
        raise ModelError(
            "An array is a policy only where states and actions are numbered from 0. Give a "
            "function of the state, or dict(zip(model.states, actions))."
        )

    def default_start(self) -> Vector:
        """The weights of the default start. Their sum need not be one."""
        return np.full(self.n_post_states, 1 / self.n_post_states)

    def breaches(self, states: Indices, actions: Indices) -> Mapping[str, Mask]:
        """For each per-period limit, the actions that break it."""
        return {}

    def require_feasible(self, start: Vector) -> None:
        """Raise InfeasibleError if the per-period limits cannot be kept from `start`."""

    def sets(self, uncertainty: Uncertainty) -> Sets:
        """Around the rows of its chance step, or if it has none around those of its pairs."""
        raise NotImplementedError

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
