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
    """A Markov decision process with finitely many states and actions.

    Build one with `from_arrays`, `from_pairs`, `from_table`, `from_quantecon` or
    `from_gymnasium`. It is kept sparse, and each row of probabilities is checked.

    Examples
    --------
    >>> from mdpopt import MDP
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 33]], metrics={"down": [[0, 0], [1, 1]]})
    >>> machine
    <MDP states=2, pairs=4; metrics: cost, down>
    """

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
        """Build from arrays, in which every action is allowed in every state.

        Parameters
        ----------
        P : array of shape (A, S, S), or a list of A sparse matrices
            `P[a][s, j]` is the chance of moving from state s to j under action a.
        cost, reward : array of shape (S, A)
            Give one of them. A cost is minimised, and a reward maximised.
        metrics : mapping of names to arrays of that shape, optional
            Further quantities, which limits can bound.
        durations : array of that shape, optional
            The mean length of each step, which makes a semi-Markov decision process.
        state_labels, action_labels : list, optional
            By default states and actions are numbered from 0.

        Examples
        --------
        >>> from mdpopt import MDP
        >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]
        >>> MDP.from_arrays(P, cost=[[0, 5], [2, 33]], action_labels=["keep", "renew"])
        <MDP states=2, pairs=4; metrics: cost>
        """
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
        """Build from a list of the allowed state-action pairs.

        Parameters
        ----------
        states, actions : list of length K
            Pair k is `actions[k]` in `states[k]`. A state is a column of `Q`, or a label.
        Q : array or sparse matrix of shape (K, S)
            Row k is the distribution of the next state.
        cost, reward : array of shape (K,)
            Give one of them. A cost is minimised, and a reward maximised.
        metrics : mapping of names to arrays of that shape, optional
            Further quantities, which limits can bound.
        durations : array of that shape, optional
            The mean length of each step, which makes a semi-Markov decision process.
        state_labels : list, optional
            The labels of the columns of `Q`.

        Examples
        --------
        >>> from mdpopt import MDP
        >>> Q = [[0.9, 0.1], [0, 1], [1, 0]]
        >>> MDP.from_pairs([0, 1, 1], ["run", "wait", "renew"], Q, cost=[0, 2, 33])
        <MDP states=2, pairs=3; metrics: cost>
        """
        with collect_notices() as notices:
            figures = _figures(cost, reward, metrics, durations)
            return cls(from_pairs(states, actions, Q, figures, state_labels), notices)

    @classmethod
    def from_table(cls, table: "Source") -> "MDP":
        """Build from a table with a row for each transition.

        Parameters
        ----------
        table : path or DataFrame
            A CSV, TSV or xlsx file. The columns are `state`, `action`, `next_state`, `probability`,
            and `cost` or `reward`. Further columns of numbers are metrics, or the `duration`.

        Examples
        --------
        >>> from mdpopt import MDP, copy_example
        >>> "breakdown" in MDP.from_table(copy_example("machine")[1]).metrics
        True
        """
        from mdpopt.mdp.from_table import read_transitions

        with collect_notices() as notices:
            return cls(read_transitions(table), notices)

    @classmethod
    def from_quantecon(cls, ddp: Any) -> "MDP":
        """Build from a model of QuantEcon's.

        Parameters
        ----------
        ddp : DiscreteDP
            In either of its forms. Its `beta` belongs in the criterion.

        Examples
        --------
        >>> from types import SimpleNamespace as DiscreteDP  # stands in for QuantEcon's
        >>> from mdpopt import MDP
        >>> MDP.from_quantecon(DiscreteDP(R=[[1, 2]], Q=[[[1], [1]]]))
        <MDP states=1, pairs=2; metrics: reward>
        """
        states, actions, moves, rewards = quantecon_pairs(ddp)
        return cls.from_pairs(states, actions, moves, reward=rewards)

    @classmethod
    def from_gymnasium(cls, transitions: Any) -> "MDP":
        """Build from one of Gymnasium's tabular environments.

        Parameters
        ----------
        transitions : environment, or its `P`
            `{state: {action: [(probability, next_state, reward, done)]}}`. An episode that ends
            goes to one more state, "terminal".

        Examples
        --------
        >>> from mdpopt import MDP
        >>> MDP.from_gymnasium({0: {0: [(0.5, 0, 1, False), (0.5, 0, 0, True)]}})
        <MDP states=2, pairs=2; metrics: reward>
        """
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
