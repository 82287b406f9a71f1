"""All that a method sees of a model: expect, push forward, choose.

A period has a chance step and a choice::

    node --chance--> state --choice--> node

Values live on nodes, and decisions are made in states. In a maintenance model a
node is the condition after repair, a state is what the next inspection finds,
and a choice leads to one node. In an ordinary MDP nodes and states are the same,
the chance step does nothing, and a choice leads to a distribution. Both obey::

    value(node) = E[ min over choices of (cost + discount * E[value(next node)]) ]

A choice is an integer whose meaning is the model's own. Nothing here obliges a
model to list its choices or its transitions.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from mdpopt.core.arrays import (
    Indices,
    Sparse,
    Vector,
    first_integers,
    owners,
    segment_argmin,
)
from mdpopt.core.features import AnyFeature, Feature, PairFeature, Stage, magnitude
from mdpopt.core.transitions import Transitions


@dataclass(frozen=True)
class Pairs:
    """Every allowed choice, sorted by state and then by choice."""

    offsets: Indices
    choices: Indices
    successors: Sparse

    @cached_property
    def states(self) -> Indices:
        return owners(self.offsets)

    def __len__(self) -> int:
        return len(self.choices)

    def locate(self, states: Indices, choices: Indices) -> Indices:
        span, keys = self._keys
        return np.searchsorted(keys, states * span + choices)

    @cached_property
    def _keys(self) -> tuple[int, Indices]:
        span = int(self.choices.max()) + 1
        return span, self.states * span + self.choices


class Chooser(Protocol):
    """The best choice in every state, for one cost per period."""

    @property
    def credit(self) -> float:
        """The most that the negative terms of one choice's cost come to."""

    def best(
        self, values: Vector, discount: float, gains: Vector | None = None, slack: float = 0.0
    ) -> tuple[Vector, Indices]:
        """Each state's least cost-to-go, and the first choice that attains it.

        With `gains`, only the choices whose next gain is within `slack` of the least compete.
        """

    def costs(self, choices: Indices) -> Vector:
        """The period's cost in each state under one choice per state."""


class Dynamics(ABC):
    n_states: int
    n_nodes: int
    n_pairs: int
    """The number of state-action pairs, or an upper bound on it."""
    n_entries: int
    """The number of transition probabilities that an LP would hold, or an upper bound."""
    metrics: tuple[str, ...]
    """The first is the objective's: `cost` or `reward`."""
    has_chance_step = False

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
        """The chance step, backwards: each node's expectation of the state found.

        Given single precision, a model may answer in it, for speed.
        """
        return state_values

    def push(self, node_mass: Vector) -> Vector:
        """The chance step, forwards."""
        return node_mass

    @property
    def kernel(self) -> Vector:
        """The chance step as a dense matrix, for models that have one and are small."""
        raise NotImplementedError

    @abstractmethod
    def successors(self, states: Indices, choices: Indices) -> Sparse:
        """A row for each choice: its distribution over the next node."""

    @abstractmethod
    def metric_figure(self, feature: Feature, states: Indices, choices: Indices) -> Vector:
        """The expectation of a feature for each choice."""

    @property
    @abstractmethod
    def pairs(self) -> Pairs: ...

    def pair_index(self, states: Indices, choices: Indices) -> Indices:
        return self.pairs.locate(states, choices)

    def figure(self, feature: AnyFeature, states: Indices, choices: Indices) -> Vector:
        if isinstance(feature, PairFeature):
            return feature.dense[self.pair_index(states, choices)]
        return self.metric_figure(feature, states, choices)

    def pair_figure(self, feature: AnyFeature) -> Vector:
        if isinstance(feature, PairFeature):
            return feature.dense
        return self.metric_figure(feature, self.pairs.states, self.pairs.choices)

    def stage_costs(self, stage: Stage, states: Indices, choices: Indices) -> Vector:
        costs = np.zeros(len(states))
        for feature, weight in stage:
            costs += weight * self.figure(feature, states, choices)
        return costs

    def pair_costs(self, stage: Stage) -> Vector:
        """This may be the model's own array, and must not be changed."""
        figures = ((self.pair_figure(feature), weight) for feature, weight in stage)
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
        ahead = pairs.successors @ (discount * values)
        ahead += self.pair_costs
        if gains is not None:
            next_gain = pairs.successors @ gains
            least = np.minimum.reduceat(next_gain, pairs.offsets[:-1])
            ahead[next_gain > least[pairs.states] + slack] = np.inf
        least, where = segment_argmin(ahead, pairs.offsets)
        return least, pairs.choices[where]

    def costs(self, choices: Indices) -> Vector:
        return self.pair_costs.take(self.model.pair_index(first_integers(len(choices)), choices))
