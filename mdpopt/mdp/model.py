"""The general sparse MDP, and the ways to build one."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mdpopt.core.table_model import TableModel
from mdpopt.errors import ModelError
from mdpopt.mdp.arrays import from_arrays, from_pairs
from mdpopt.mdp.converters import gymnasium_table, quantecon_pairs
from mdpopt.monitor import collect_notices

if TYPE_CHECKING:
    from mdpopt.tables.reader import Source


class MDP(TableModel):
    """A finite MDP. Build it with `from_arrays`, `from_pairs` or `from_table`."""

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
        from mdpopt.mdp.from_table import read_transitions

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
