"""Exact figures of a given policy."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mdpopt.chains.chain import Chain, ProductChain, chain_of
from mdpopt.chains.table import Costs
from mdpopt.core.criteria import Average, Criterion, Discounted, FiniteHorizon
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.policy import Schedule
from mdpopt.core.quantities import LinearCost, Quantity, magnitude
from mdpopt.core.values import Values
from mdpopt.dp.backward import rounding_over, schedule_values
from mdpopt.dp.bellman import following
from mdpopt.dp.policy_iteration import Iterate, Tolerance, iterate
from mdpopt.monitor import checkpoint, overtime
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.numerics.rounding import weighted_bounds
from mdpopt.numerics.tolerances import NOISE
from mdpopt.proof.state_bounds import proven

NEARLY_EXACT = Tolerance(gap=1e-10)
FAINT = 1e-7
"""An average this far below its largest figure rests on the smallest shares."""


@dataclass(frozen=True, eq=False)
class Occupation:
    """How often a policy makes each action: its occupation measure, one part per rule."""

    model: Dynamics
    criterion: Criterion
    schedule: Schedule
    start: Vector
    _figures: dict[Quantity, Vector] = field(default_factory=dict, init=False, repr=False)
    _bounds: dict[LinearCost, tuple[float, float]] = field(
        default_factory=dict, init=False, repr=False
    )

    def chain(self) -> Chain:
        """Not kept, as its factors may be large."""
        assert isinstance(self.criterion, Average | Discounted)
        return chain_of(self.model, self.schedule[0], self.criterion)

    @cached_property
    def _distribution(self) -> tuple[Vector, bool]:
        """Of the post-decision states, and whether each is right to its own size."""
        if isinstance(self.criterion, FiniteHorizon):
            return self.start, True
        chain = self.chain()
        return chain.distribution(self.start), not isinstance(chain, ProductChain)

    @cached_property
    def masses(self) -> list[Vector]:
        """For each rule, the chance of each of its entries."""
        return self._masses(self._distribution[0])

    @cached_property
    def _faint_masses(self) -> list[Vector]:
        return self._masses(self.chain().distribution(self.start, thorough=True))

    def _masses(self, post_states: Vector) -> list[Vector]:
        masses: list[Vector] = []
        for rule in self.schedule:
            checkpoint()
            states = self.model.push(post_states)
            masses.append(states[rule.states] * rule.chances)
            if len(masses) < len(self.schedule):
                post_states = states @ rule.moves(self.model.at(len(masses) - 1))
        return masses

    def figures(self, quantity: Quantity, period: int = 0) -> Vector:
        """The quantity's value for each state and action in one period's decision rule."""
        rule = self.schedule[period]
        return self.model.at(period).quantity_values(quantity.at(period), rule.states, rule.actions)

    def _by_rule(self, quantity: Quantity) -> Vector:
        if quantity not in self._figures:
            self._figures[quantity] = np.array(
                [_mean(mass, self.figures(quantity, t)) for t, mass in enumerate(self.masses)]
            )
        return self._figures[quantity]

    def average(self, quantity: Quantity) -> float:
        """As a limit measures the quantity, which may be by its total."""
        by_rule = self._by_rule(quantity)
        return float(self.criterion.weights @ by_rule if quantity.total else by_rule.mean())

    @cached_property
    def _left(self) -> Vector:
        """The discounted chance of each post-decision state after the last period."""
        rule, periods = self.schedule[-1], len(self.schedule)
        moves = self.model.at(periods - 1).successors(rule.states, rule.actions)
        return self.criterion.factor**periods * (self.masses[-1] @ moves)

    def value(self, linear_cost: LinearCost) -> float:
        weights = self.criterion.weights
        total = sum(
            w * float(weights @ self._by_rule(quantity)) for quantity, w in linear_cost.total
        )
        total += sum(w * float(self._left @ each.values) for each, w in linear_cost.terminal)
        return total + sum(w * self.average(quantity) for quantity, w in linear_cost.average)

    def checked_average(self, quantity: Quantity) -> float:
        """For reporting. Iterated shares prove nothing, so they are held to the bounds."""
        if self._distribution[1]:
            return self.average(quantity)
        average, figures = self.average(quantity), self._weighted(quantity)
        if abs(average) < FAINT * np.abs(figures).max():
            average = float(self._faint_masses[0] @ figures)
        return float(np.clip(average, *self.bounds(LinearCost.of(quantity))))

    def noise(self, quantity: Quantity) -> float:
        """What iterated shares may add to an average of zero."""
        if self._distribution[1]:
            return 0.0
        return NOISE * float(np.abs(self._weighted(quantity)).max())

    def _weighted(self, quantity: Quantity) -> Vector:
        return self.figures(quantity) * (self.criterion.weights[0] if quantity.total else 1.0)

    def _evaluated(
        self, linear_cost: LinearCost, guess: Values | None
    ) -> tuple[Chain, Costs, Iterate]:
        model, rule, stage = self.model, self.schedule[0], linear_cost.stage(self.criterion)
        costs = Costs(*(model.expect(rule.costs(model, s)) for s in (stage, magnitude(stage))))
        chain = self.chain()
        only = np.arange(model.n_post_states)
        with overtime():  # this is no search that could be cut short
            found = iterate(following(chain, costs), self.start, guess, NEARLY_EXACT, only)
        return chain, costs, found

    def values(self, linear_cost: LinearCost, guess: Values | None = None) -> Values:
        if isinstance(self.criterion, FiniteHorizon):
            return Values(schedule_values(self.model, self.criterion, self.schedule, linear_cost))
        chain, costs, found = self._evaluated(linear_cost, guess)
        if found.closed:
            self._bounds[linear_cost] = found.lower, found.upper
        if found.closed or found.values.exact:
            return found.values
        found = proven(following(chain, costs), found, self.start, Tolerance(1e-7))
        self._bounds[linear_cost] = found.lower, found.upper
        if not found.closed and isinstance(chain, ProductChain) and chain.formed:
            return chain.formed.values(costs.values)
        return replace(found.values, error=0.0 if found.closed else found.upper - found.lower)

    def bounds(self, linear_cost: LinearCost) -> tuple[float, float]:
        """The linear cost's true value lies between these."""
        if linear_cost in self._bounds:
            return self._bounds[linear_cost]
        if isinstance(self.criterion, FiniteHorizon):
            share = 2 * rounding_over(self.model, self.criterion, self.schedule)
            values = self.values(linear_cost).values
            sizes = self.values(linear_cost.magnitude()).values
            lower = weighted_bounds(self.start, values - share * sizes)[0]
            self._bounds[linear_cost] = (
                lower,
                weighted_bounds(self.start, values + share * sizes)[1],
            )
        else:
            chain, costs, found = self._evaluated(linear_cost, None)
            if not found.closed:
                found = proven(following(chain, costs), found, self.start, NEARLY_EXACT)
            self._bounds[linear_cost] = found.lower, found.upper
        return self._bounds[linear_cost]

    @cached_property
    def reached(self) -> list[Mask]:
        """For each rule, the entries that can ever be used."""
        if isinstance(self.criterion, FiniteHorizon):
            return [mass > 0 for mass in self.masses]
        post_states = self.chain().reachable(self.start)
        return [self.model.push(post_states.astype(float))[self.schedule[0].states] > 0]


def _mean(mass: Vector, figures: Vector) -> float:
    """Counted from the commonest figure, so that one that never varies is its own mean."""
    common = figures[mass.argmax()] if abs(mass.sum() - 1) < 1e-14 else 0.0
    return float(common + mass @ (figures - common))
