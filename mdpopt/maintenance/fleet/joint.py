"""A small fleet as one MDP over its joint states, for the general methods.

A state has a digit for each asset, and so has an action: its option's place among the state's.
One more post-decision state leads surely to the fleet as it is found in year 1.
"""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np

from mdpopt.core.dynamics import Chooser, Dynamics, Pairs
from mdpopt.core.quantities import LinearCost, MetricFunction, Stage, Terminal
from mdpopt.maintenance.fleet.blocks import Blocks
from mdpopt.maintenance.fleet.model import FleetProblem
from mdpopt.monitor import checkpoint, fits_memory
from mdpopt.numerics.arrays import (
    Indices,
    Sparse,
    Vector,
    branches,
    offsets_of,
    one_hot,
    owners,
    segment_argmin,
)
from mdpopt.numerics.rounding import EPSILON
from mdpopt.solving import route

BYTES_PER_PAIR = 100


def is_small(problem: FleetProblem) -> bool:
    fleet, catalogue = problem.model, problem.model.catalogue
    if not route.joint_is_small(2 ** min(len(fleet.ids), 64), 0):
        return False
    own = list(map(catalogue.reachable, fleet.states))
    pairs = math.prod(int(np.diff(catalogue.offsets)[each].sum()) for each in own)
    is_few = route.joint_is_small(math.prod(map(len, own)), pairs)
    return is_few and fits_memory(BYTES_PER_PAIR * pairs)


class JointFleet(Dynamics):
    has_chance_step, metrics = True, ("cost", "bill")

    def __init__(self, problem: FleetProblem) -> None:
        self.problem, self.fleet, self.catalogue = problem, problem.model, problem.model.catalogue
        self.own = list(map(self.catalogue.reachable, self.fleet.states))
        self.shape = tuple(map(len, self.own))
        self.radices = tuple(int(np.diff(self.catalogue.offsets)[each].max()) for each in self.own)
        self.n_states = math.prod(self.shape)
        self.n_post_states, self.n_stages = self.n_states + 1, problem.years
        digits = np.unravel_index(np.arange(self.n_states), self.shape)
        self.states = np.column_stack([own[d] for own, d in zip(self.own, digits, strict=True)])
        """A row for each joint state, with each asset's state in the catalogue."""
        self._matrices = [self.catalogue.moves[own][:, own].toarray() for own in self.own]
        self._first, self.budget = int(self.index(self.fleet.states[None])[0]), math.inf
        weights = self.fleet.sizes * self.fleet.weights
        self.worn = self.catalogue.condition_costs[self.states] @ weights
        self._shared: dict[str, tuple[Indices, Indices, Indices, Vector]] = {}

    def index(self, states: Indices) -> Indices:
        """Of each row of assets' states, or -1 where an asset cannot come to its class."""
        places = [
            np.searchsorted(own, x).clip(max=len(own) - 1)
            for own, x in zip(self.own, states.T, strict=True)
        ]
        found = np.ravel_multi_index(tuple(places), self.shape)
        return np.where((self.states[found] == states).all(axis=1), found, -1)

    def options(self, states: Indices, actions: Indices) -> Indices:
        places = np.column_stack(np.unravel_index(actions, self.radices))
        return self.catalogue.offsets[self.states[states]] + places

    def actions(self, options: Indices) -> Indices:
        places = options - self.catalogue.offsets[self.catalogue.states[options]]
        return np.ravel_multi_index(tuple(places.T), self.radices)

    def at(self, period: int) -> Self:
        year = copy.copy(self)
        year.budget = float(self.problem.budgets[period])
        return year

    @cached_property
    def start(self) -> Vector:
        return np.eye(1, self.n_post_states, self.n_states)[0]

    def linear_cost(self, blocks: Blocks) -> LinearCost:
        final = blocks.final[blocks.bases[blocks.of_assets] + self.states] @ self.fleet.sizes
        return LinearCost(
            ((MetricFunction("cost"), 1.0),), terminal=((Terminal(self.expect(final)), 1.0),)
        )

    @property
    def rounding(self) -> float:
        factor = self.problem.criterion.factor
        ongoing = 8 * (max(self.shape) + 10) / (1 - factor) if self.problem.is_ongoing else 0
        return (3 * sum(self.shape) + 16 * len(self.shape) + ongoing) * EPSILON

    def _through(self, values: Vector, axis: int) -> Vector:
        values = values.reshape(self.shape)
        for matrix in self._matrices:  # each turn puts the asset's axis last
            values = np.tensordot(values, matrix, (0, axis))
        return values.ravel()

    def expect(self, state_values: Vector) -> Vector:
        return np.append(self._through(state_values, 1), state_values[self._first])

    def push(self, post_state_mass: Vector) -> Vector:
        mass = self._through(post_state_mass[:-1], 0)
        mass[self._first] += post_state_mass[-1]
        return mass

    def _after(self, states: Indices, actions: Indices) -> tuple[Indices, Vector]:
        options = self.options(states, actions)
        bills = self.catalogue.bills(options, self.fleet.sizes).sum(axis=1)
        return self.index(self.catalogue.targets[options]), bills

    def successors(self, states: Indices, actions: Indices) -> Sparse:
        return one_hot(self._after(states, actions)[0], self.n_post_states)

    def metric_values(self, quantity: MetricFunction, states: Indices, actions: Indices) -> Vector:
        after, bills = self._after(states, actions)
        return quantity.of(bills + self.worn[after] * (quantity.metric == "cost"))

    @property
    def listed(self) -> tuple[Indices, Indices, Indices, Vector]:
        """Offsets by state; and each action that some year allows, where it leads, and its bill."""
        if not self._shared:
            catalogue, states = self.catalogue, np.arange(self.n_states)
            actions = np.zeros_like(states)
            after = np.zeros_like(states)
            bills = np.zeros(len(states))
            for asset, own in enumerate(self.own):
                checkpoint()
                found = self.states[states, asset]
                parents, places = branches(np.diff(catalogue.offsets)[found])
                options = catalogue.offsets[found][parents] + places
                bills = bills[parents] + catalogue.bills(options, self.fleet.sizes[asset])
                fits = bills <= self.problem.budgets.max()
                parents, bills = parents[fits], bills[fits]
                states = states[parents]
                actions = actions[parents] * self.radices[asset] + places[fits]
                after = (
                    after[parents] * len(own)
                    + np.searchsorted(own, catalogue.targets)[options[fits]]
                )
            self._shared["listed"] = offsets_of(np.bincount(states)), actions, after, bills
        return self._shared["listed"]

    @property
    def pairs(self) -> Pairs:
        offsets, actions, _, _ = self.listed
        return Pairs(offsets, actions, self.successors(owners(offsets), actions))

    def chooser(self, stage: Stage) -> Chooser:
        return _WithinBudget(self, sum(weight for _, weight in stage))


class _WithinBudget:
    """Chooses the best joint action within the budget, for a stage of `weight` times the cost."""

    credit = 0.0

    def __init__(self, joint: JointFleet, weight: float) -> None:
        self.joint, self.weight = joint, weight

    def best(
        self, values: Vector, discount: float, gains: Vector | None = None, slack: float = 0.0
    ) -> tuple[Vector, Indices]:
        joint = self.joint
        offsets, actions, after, bills = joint.listed
        totals = (self.weight * joint.worn + discount * values[:-1]).take(after)
        totals += self.weight * bills
        totals[bills > joint.budget] = np.inf
        least, where = segment_argmin(totals, offsets)
        return least, actions[where]

    def costs(self, actions: Indices) -> Vector:
        return self.weight * self.joint.metric_values(
            MetricFunction("cost"), np.arange(len(actions)), actions
        )
