"""All that a method sees of a model: expect, push forward, choose.

A period has a chance step and an action::

    post-decision state --chance--> state --action--> post-decision state

Values live on post-decision states (`post_states` in code), and decisions are made in states. In
a maintenance model the former is the condition after repair, and the latter what the next
inspection finds. In an ordinary MDP the two are the same, the chance step does nothing, and an
action leads to a distribution. With K the chance step, both obey the Bellman equation::

    w(p) = sum_s K(p, s) min_a [ cost(s, a) + discount * E w(next p) ]

An action is an integer whose meaning is the model's own. Nothing here obliges a
model to list its actions or its transitions.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from mdpopt.core.quantities import (
    MetricFunction,
    PairFunction,
    Quantity,
    Stage,
    TailTerm,
    magnitude,
)
from mdpopt.core.transitions import Transitions
from mdpopt.numerics.arrays import (
    Indices,
    Sparse,
    Vector,
    first_integers,
    owners,
    segment_argmin,
    worth_compiling,
)


@dataclass(frozen=True)
class Pairs:
    """Every allowed action, sorted by state and then by action."""

    offsets: Indices
    actions: Indices
    successors: Sparse

    @cached_property
    def states(self) -> Indices:
        return owners(self.offsets)

    def __len__(self) -> int:
        return len(self.actions)

    def locate(self, states: Indices, actions: Indices) -> Indices:
        span, keys = self._keys
        return np.searchsorted(keys, states * span + actions)

    @cached_property
    def _keys(self) -> tuple[int, Indices]:
        span = int(self.actions.max()) + 1
        return span, self.states * span + self.actions


class Chooser(Protocol):
    """The best action in every state, for one cost per period."""

    @property
    def credit(self) -> float:
        """The most that the negative terms of one action's cost come to."""

    def best(
        self, values: Vector, discount: float, gains: Vector | None = None, slack: float = 0.0
    ) -> tuple[Vector, Indices]:
        """Each state's least cost-to-go, and the first action that attains it.

        With `gains`, only the actions whose next gain is within `slack` of the least compete.
        """

    def costs(self, actions: Indices) -> Vector:
        """The period's cost in each state under one action per state."""


class Dynamics(ABC):
    n_states: int
    n_post_states: int
    n_pairs: int
    """The number of state-action pairs, or an upper bound on it."""
    n_entries: int
    """The number of transition probabilities that an LP would hold, or an upper bound."""
    metrics: tuple[str, ...]
    """The first is the objective's: `cost` or `reward`."""
    has_chance_step = False
    n_stages = 1
    """More than one where the model has its own numbers for each period of a finite horizon."""

    def at(self, period: int) -> Self:
        """The model of one period, counted from 0."""
        return self

    @property
    def sign(self) -> float:
        """Methods minimise `sign` times the objective."""
        return -1.0 if self.metrics[0] == "reward" else 1.0

    @property
    @abstractmethod
    def rounding(self) -> float:
        """A bound on the error of one period's expectation, as a share of its terms' sizes.

        It covers the rounding in the model's own probabilities and figures too.
        """

    @property
    def given(self) -> Transitions | None:
        """The user's own numbers, where the model is no more than those."""
        return None

    def expect(self, state_values: Vector) -> Vector:
        """The chance step, backwards: each post-decision state's expectation of the state found."""
        return state_values

    def push(self, post_state_mass: Vector) -> Vector:
        """The chance step, forwards."""
        return post_state_mass

    def draw_states(self, post_states: Indices, rng: np.random.Generator) -> Indices:
        """The chance step at random, for models whose kernel may be too large to form."""
        raise NotImplementedError

    @property
    def kernel(self) -> Vector:
        """The chance step as a dense matrix, for models that have one and are small."""
        raise NotImplementedError

    @property
    def sparse_kernel(self) -> Sparse:
        return sparse.csr_array(self.kernel)

    @property
    def kernel_cells(self) -> int:
        """How many numbers are held while `sparse_kernel` is made."""
        return self.n_post_states * self.n_states

    @abstractmethod
    def successors(self, states: Indices, actions: Indices) -> Sparse:
        """A row for each action: its distribution over the next post-decision state."""

    @abstractmethod
    def metric_values(self, quantity: MetricFunction, states: Indices, actions: Indices) -> Vector:
        """The expectation of a quantity for each action."""

    def outcomes(self, metric: str, states: Indices, actions: Indices) -> tuple[Sparse, Vector]:
        """The actions' `successors`, and the metric's value at each entry of that matrix."""
        moves = self.successors(states, actions)
        values = self.metric_values(TailTerm(metric), states, actions)
        return moves, values.repeat(np.diff(moves.indptr))

    @property
    @abstractmethod
    def pairs(self) -> Pairs: ...

    def pair_index(self, states: Indices, actions: Indices) -> Indices:
        return self.pairs.locate(states, actions)

    def quantity_values(self, quantity: Quantity, states: Indices, actions: Indices) -> Vector:
        if isinstance(quantity, PairFunction):
            return quantity.dense[self.pair_index(states, actions)]
        return self.metric_values(quantity, states, actions)

    def pair_values(self, quantity: Quantity) -> Vector:
        if isinstance(quantity, PairFunction):
            return quantity.dense
        return self.metric_values(quantity, self.pairs.states, self.pairs.actions)

    def stage_costs(self, stage: Stage, states: Indices, actions: Indices) -> Vector:
        costs = np.zeros(len(states))
        for quantity, weight in stage:
            costs += weight * self.quantity_values(quantity, states, actions)
        return costs

    def pair_costs(self, stage: Stage) -> Vector:
        """This may be the model's own array, and must not be changed."""
        figures = ((self.pair_values(quantity), weight) for quantity, weight in stage)
        terms = (figure if weight == 1 else weight * figure for figure, weight in figures)
        return reduce(np.add, terms) if stage else np.zeros(len(self.pairs))

    def chooser(self, stage: Stage) -> Chooser:
        return ListedChooser(self, stage)


class ListedChooser:
    """Chooses by looking at every pair."""

    def __init__(self, model: Dynamics, stage: Stage) -> None:
        self.model, self.pairs, self.stage = model, model.pairs, stage
        self.pair_costs = model.pair_costs(stage)

    @cached_property
    def credit(self) -> float:
        return float((self.model.pair_costs(magnitude(self.stage)) - self.pair_costs).max()) / 2

    def best(
        self, values: Vector, discount: float, gains: Vector | None = None, slack: float = 0.0
    ) -> tuple[Vector, Indices]:
        pairs = self.pairs
        if gains is None and worth_compiling(self.model.n_states):
            from mdpopt.numerics.choosing import best_rows

            least, where = best_rows(
                pairs.offsets, pairs.successors, self.pair_costs, discount * values
            )
            return least, pairs.actions.take(where) if self.model.has_chance_step else where
        ahead = pairs.successors @ (discount * values)
        ahead += self.pair_costs
        if gains is not None:
            next_gain = pairs.successors @ gains
            least = np.minimum.reduceat(next_gain, pairs.offsets[:-1])
            ahead[next_gain > least[pairs.states] + slack] = np.inf
        least, where = segment_argmin(ahead, pairs.offsets)
        return least, pairs.actions[where]

    def costs(self, actions: Indices) -> Vector:
        return self.pair_costs.take(self.model.pair_index(first_integers(len(actions)), actions))
