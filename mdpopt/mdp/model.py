"""The general sparse MDP, and the ways to build one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.problem import Problem
from mdpopt.core.table_model import ENDS, TableModel
from mdpopt.core.transitions import Transitions
from mdpopt.core.uncertainty import Sets, Uncertainty
from mdpopt.display import showing_progress
from mdpopt.errors import ModelError
from mdpopt.mdp import graphs
from mdpopt.mdp.arrays import from_pairs
from mdpopt.mdp.from_arrays import from_arrays
from mdpopt.mdp.from_function import from_function
from mdpopt.mdp.gym import gymnasium_table, start_notice
from mdpopt.mdp.quantecon import beta_notice, quantecon_pairs
from mdpopt.mdp.storm import differences_from_storm, from_storm
from mdpopt.mdp.uncertainty import Sample, from_counts, sets_around
from mdpopt.monitor import collect_notices
from mdpopt.numerics.checks import number_from

if TYPE_CHECKING:
    from mdpopt.tables.reader import Source


class MDP(TableModel):
    """A Markov decision process with finitely many states and actions.

    Build one with `from_function`, `from_arrays`, `from_pairs`, `from_table` or `from_counts`, or
    from another library's model. It is kept sparse, and each row of probabilities is checked.

    Attributes
    ----------
    states : list
        Your own values, or integers where you gave none. `actions(state)` lists a state's actions.
    metrics : tuple of str
        The objective comes first.
    labels : mapping
        From Storm, the states that carry each of its labels.

    Examples
    --------
    >>> from mdpopt import MDP
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 33]], metrics={"down": [[0, 0], [1, 1]]})
    >>> machine
    <MDP states=2, pairs=4; metrics: cost, down>
    """

    labels: Mapping[str, list[int]] = MappingProxyType({})
    _differences: Callable[[Problem], Iterable[str]] | None = None
    """For a converted model, where its own library would read a question otherwise."""
    _sample: Sample | None = None

    @property
    def definition(self) -> Mapping[str, object]:
        return {**super().definition, **({"sample": self._sample} if self._sample else {})}

    def notices_about(self, problem: Problem) -> Iterable[str]:
        yield from self._differences(problem) if self._differences else ()
        if set(ENDS) & set(self.data.figures) and not getattr(problem.uncertainty, "is_bare", 0):
            yield (
                "The table's intervals are not used. To use them, give uncertainty=Intervals(), or "
                'under [uncertainty] in a file type = "intervals", with no radius.'
            )

    def sets(self, uncertainty: Uncertainty) -> Sets:
        return sets_around(self, uncertainty, self._with, self._sample)

    def _with(self, data: Transitions) -> "MDP":
        built = type(self)(data)
        built.labels, built.added_states = self.labels, self.added_states
        return built

    def find_state(self, label: str) -> int:
        if label in self.labels:
            raise ModelError(f"{label!r} is a label. Its states are mdp.labels[{label!r}].")
        return super().find_state(label)

    @classmethod
    def from_function(
        cls,
        start: Iterable[Any],
        actions: Callable[[Any], Iterable[Any]],
        outcomes: Callable[[Any, Any], Iterable[Any]],
        *,
        objective: str = "cost",
        max_states: int = 1_000_000,
        continuous: bool = False,
        running: Callable[[Any, Any], Any] | None = None,
    ) -> "MDP":
        """Build from plain Python functions, by exploring every state that the start can reach.

        States and actions are any hashable values, and equal values are one state.

        Parameters
        ----------
        start : list of states, or a mapping of states to weights
            Where exploring begins. It is also the default start.
        actions : function of a state
            Gives the actions allowed there. A state with none is absorbing and free.
        outcomes : function of a state and an action
            Yields `(probability, next_state, cost)`. In place of the cost there may be a dict of
            metrics, such as `{"cost": 3, "lost": 1}`. What is left out is 0.
        objective : {"cost", "reward"}
            A cost is minimised, and a reward maximised.
        max_states : int
            A model with more is refused, as its states may have no end.
        continuous : bool
            The outcomes have rates in place of probabilities, and are paid at the jump.
        running : function of a state and an action, optional
            In continuous time, the cost or the dict of metrics per unit of time.

        Examples
        --------
        >>> from mdpopt import MDP, Average, solve
        >>> def outcomes(age, action):
        ...     age = 0 if action == "replace" else age
        ...     yield 1, min(age + 1, 9), 10 * (action == "replace") + 2 * age
        >>> machine = MDP.from_function([0], lambda age: ["keep", "replace"], outcomes)
        >>> result = solve(machine, Average())
        >>> [result.action(age) for age in (2, 3)]
        ['keep', 'replace']
        """
        with collect_notices() as notices, showing_progress():
            asked = (objective, max_states, continuous, running)
            return cls(from_function(start, actions, outcomes, *asked), notices)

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
        allowed: Any = None,
        continuous: bool = False,
    ) -> "MDP":
        """Build from a transition matrix for each action.

        An action is forbidden in a state where its cost is `inf` or masked, its reward is `-inf`,
        or its row of `P` is all zero. DataFrames and Series are aligned by their labels.

        Parameters
        ----------
        P : array of shape (A, S, S), or a list of A sparse matrices
            `P[a][s, j]` is the chance of moving from state s to j under action a.
        cost, reward : array of shape (S, A), (S,) or (A, S, S), or a list of A sparse matrices
            By state and action, by state, or by transition. Give one of them: a cost is
            minimised, and a reward maximised.
        metrics : mapping of names to such arrays, optional
            Further quantities, which limits can bound.
        durations : such an array, optional
            The mean length of each step, which makes a semi-Markov decision process.
        state_labels, action_labels : list, optional
            By default states and actions are numbered from 0.
        allowed : array of booleans of shape (S, A), optional
            False forbids an action in a state.
        continuous : bool
            `P` holds rates, and its diagonal is ignored. All metrics are per unit of time.

        Examples
        --------
        >>> from mdpopt import MDP
        >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]
        >>> MDP.from_arrays(P, cost=[[0, 5], [2, 33]], action_labels=["keep", "renew"])
        <MDP states=2, pairs=4; metrics: cost>
        """
        with collect_notices() as notices:
            figures = _figures(cost, reward, metrics, durations)
            labels = (state_labels, action_labels)
            return cls(from_arrays(P, figures, labels, allowed, continuous), notices)

    @classmethod
    def from_counts(
        cls,
        counts: Any,
        *,
        cost: Any = None,
        reward: Any = None,
        metrics: Mapping[str, Any] | None = None,
        support: Any = None,
        state_labels: Sequence[object] | None = None,
        action_labels: Sequence[object] | None = None,
        allowed: Any = None,
    ) -> "MDP":
        """Build from how often each transition was seen. `Confidence` allows for their error.

        The probabilities are the shares of the counts. A pair with none moves to each possible
        successor with the same chance.

        Parameters
        ----------
        counts : array of shape (A, S, S), or a list of A sparse matrices
            `counts[a][s, j]` is how often action a led from state s to j.
        cost, reward, metrics, state_labels, action_labels, allowed
            As in `from_arrays`.
        support : booleans in the shape of `counts`, optional
            The transitions that are possible. By default all are, and not only those seen.

        Examples
        --------
        >>> from mdpopt import MDP
        >>> MDP.from_counts([[[90, 10], [0, 40]], [[30, 0], [50, 0]]], cost=[[0, 5], [2, 33]])
        <MDP states=2, pairs=4; metrics: cost>
        """
        with collect_notices() as notices:
            figures, labels = _figures(cost, reward, metrics, None), (state_labels, action_labels)
            data, sample = from_counts(counts, figures, labels, allowed, support)
        built = cls(data, notices)
        built._sample = sample
        return built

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
            Give one of them. A cost is minimised, and a reward maximised. A pair whose cost is
            `inf` or masked is left out.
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
            and `cost` or `reward`. Further columns of numbers are metrics, the `duration`, or
            `probability_low` and `probability_high` for `Intervals`.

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
        model = cls.from_pairs(states, actions, moves, reward=rewards)
        if hasattr(ddp, "beta"):
            model._differences = partial(beta_notice, float(ddp.beta))
        return model

    @classmethod
    def from_gymnasium(cls, transitions: Any) -> "MDP":
        """Build from one of Gymnasium's tabular environments.

        Parameters
        ----------
        transitions : environment, or its `P`
            `{state: {action: [(probability, next_state, reward, done)]}}`. An episode that ends
            goes to one more state, "terminal", which an array such as `start` may leave out.
            A wrapper that transforms each reward is applied. Others that change an episode are
            refused.

        Examples
        --------
        >>> from mdpopt import MDP
        >>> MDP.from_gymnasium({0: {0: [(0.5, 0, 1, False), (0.5, 0, 0, True)]}})
        <MDP states=2, pairs=2; metrics: reward>
        """
        with collect_notices() as notices:
            table, states, actions = gymnasium_table(transitions)
        read = cls.from_table(table)
        names = read.data.state_names or ()
        state_values = [states.get(name, name) for name in names]
        action_values = [actions.get(name, name) for name in read.data.action_names]
        data = replace(read.data, state_values=state_values, action_values=action_values)
        model = cls(data, [*notices, *read.notices])
        model.added_states = len(names) - len(states)
        if hasattr(getattr(transitions, "unwrapped", None), "initial_state_distrib"):
            model._differences = start_notice
        return model

    @classmethod
    def from_networkx(cls, graph: Any) -> "MDP":
        """Build from a graph whose nodes are the states.

        Parameters
        ----------
        graph : networkx.MultiDiGraph, or any other graph
            An edge has an `action`, a `probability`, and a `cost` or `reward`. Its other numbers
            are metrics. An edge with no action and no probability is a sure move, named by where
            it leads. A node with no way out is absorbing and free.

        Examples
        --------
        >>> import networkx as nx
        >>> from mdpopt import MDP
        >>> graph = nx.MultiDiGraph()
        >>> _ = graph.add_edge("home", "work", action="bus", probability=0.8, cost=20)
        >>> _ = graph.add_edge("home", "home", action="bus", probability=0.2, cost=10)
        >>> MDP.from_networkx(graph).actions("home")
        ['bus']
        """
        with collect_notices() as notices:
            return cls(graphs.from_networkx(graph), notices)

    def with_metric(self, name: str, function: Callable[[Any, Any], float]) -> "MDP":
        """Give the same model with one more metric, for a limit or a `Resource` to bound.

        Parameters
        ----------
        name : str
        function : function of a state and an action
            What one step adds. A state that a conversion added, such as "terminal", adds 0.

        Examples
        --------
        >>> from mdpopt import MDP
        >>> machine = MDP.from_arrays([[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]], cost=[0, 2])
        >>> machine.with_metric("crew", lambda state, action: action == 1)
        <MDP states=2, pairs=4; metrics: cost, crew>
        """
        if not isinstance(name, str) or name in (*self.metrics, "cost", "reward", "duration"):
            raise ModelError(f"A new metric needs a name of its own, not {name!r:.80}.")
        states, figure = self.pairs.states, np.zeros(self.n_pairs)
        own = np.flatnonzero(states < self.n_states - self.added_states)
        asked = self.state_values(states[own]), self.action_values(states[own], own)
        for pair, state, action in zip(own.tolist(), *asked, strict=True):
            figure[pair] = number_from(function, (state, action), f"The metric {name!r}")
        built = self._with(replace(self.data, figures={**self.data.figures, name: figure}))
        built.notices, built.readings = self.notices, self.readings
        built._differences, built._sample = self._differences, self._sample
        return built

    def to_networkx(self) -> Any:
        """Give the model as a `networkx.MultiDiGraph`, which `from_networkx` reads back.

        Examples
        --------
        >>> from mdpopt import MDP
        >>> list(MDP.from_arrays([[[1]]], cost=[[3]]).to_networkx().edges(data=True))
        [(0, 0, {'action': 0, 'probability': 1.0, 'cost': 3.0})]
        """
        return graphs.to_networkx(self)

    @classmethod
    def from_storm(cls, model: Any, *, cost: str | None = None, reward: str | None = None) -> "MDP":
        """Build from a PRISM or JANI model, through stormpy.

        States keep Storm's numbers, and its initial states are the default start.

        Parameters
        ----------
        model : a sparse MDP, DTMC or CTMC of stormpy's
        cost, reward : str
            Give one of them: the reward model to minimise or maximise. The others become metrics.
            It may also be a label. Those states then end the run, and the `Total` is the chance
            of reaching one.

        Examples
        --------
        >>> import stormpy, stormpy.examples.files as files
        >>> from mdpopt import MDP
        >>> built = stormpy.build_model(stormpy.parse_prism_program(files.prism_dtmc_die))
        >>> MDP.from_storm(built, cost="coin_flips").labels["six"]
        [12]
        """
        ((objective, name),) = _figures(cost, reward, None, None).items()
        with collect_notices() as notices:
            data, labels = from_storm(model, objective, name)
            built = cls(data, notices)
        built.labels, built.added_states = labels, built.n_states - model.nr_states
        goal = [] if name in model.reward_models else labels[name]
        built._differences = partial(differences_from_storm, goal)
        return built


def _figures(
    cost: Any, reward: Any, metrics: Mapping[str, Any] | None, durations: Any
) -> dict[str, Any]:
    if (cost is None) == (reward is None):
        raise ModelError("Give exactly one of cost (minimised) and reward (maximised).")
    figures = {"cost": cost} if reward is None else {"reward": reward}
    if not (metrics is None or hasattr(metrics, "items")):
        raise ModelError('metrics maps names to arrays, as in metrics={"down": array}.')
    for name, values in () if metrics is None else metrics.items():
        if str(name) in figures or name == "duration":
            raise ModelError(f"A metric cannot be named {name!r}; that has its own argument.")
        figures[str(name)] = values
    return figures if durations is None else figures | {"duration": durations}
