"""Exact figures of a given policy."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mdpopt.core.arrays import Mask, Vector, weighted_bounds
from mdpopt.core.criteria import Average, Criterion, FiniteHorizon
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.features import AnyFeature, Feature, Goal, magnitude
from mdpopt.core.optimum import Values
from mdpopt.core.policy import Mixture, Schedule
from mdpopt.dp.backward import rounding_over, schedule_values
from mdpopt.dp.bellman import following
from mdpopt.dp.chain import Chain, ProductChain, chain_of
from mdpopt.dp.policy_iteration import Enough, Iterate, iterate
from mdpopt.dp.proof import proven
from mdpopt.dp.table import Costs
from mdpopt.monitor import checkpoint, overtime

NEARLY_EXACT = Enough(gap=1e-10)
FAINT = 1e-7
"""An average this far below its largest figure rests on the smallest shares."""


@dataclass(frozen=True, eq=False)
class Usage:
    """How often a policy makes each choice: its occupation measure, one part per rule."""

    model: Dynamics
    criterion: Criterion
    schedule: Schedule
    start: Vector
    _figures: dict[AnyFeature, Vector] = field(default_factory=dict, init=False, repr=False)
    _bounds: dict[Goal, tuple[float, float]] = field(default_factory=dict, init=False, repr=False)

    def chain(self) -> Chain:
        """Not kept, as its factors may be large."""
        assert not isinstance(self.criterion, FiniteHorizon)
        return chain_of(self.model, self.schedule[0], self.criterion)

    @cached_property
    def _shares(self) -> tuple[Vector, bool]:
        """Of the nodes, and whether each is right to its own size."""
        if isinstance(self.criterion, FiniteHorizon):
            return self.start, True
        chain = self.chain()
        return chain.shares(self.start), not isinstance(chain, ProductChain)

    @cached_property
    def masses(self) -> list[Vector]:
        """For each rule, the chance of each of its entries."""
        return self._masses(self._shares[0])

    @cached_property
    def _faint_masses(self) -> list[Vector]:
        return self._masses(self.chain().shares(self.start, thorough=True))

    def _masses(self, nodes: Vector) -> list[Vector]:
        masses: list[Vector] = []
        for rule in self.schedule:
            checkpoint()
            states = self.model.push(nodes)
            masses.append(states[rule.states] * rule.chances)
            if len(masses) < len(self.schedule):
                nodes = states @ rule.moves(self.model)
        return masses

    def _by_rule(self, feature: AnyFeature) -> Vector:
        if feature not in self._figures:
            self._figures[feature] = np.array([
                _mean(mass, self.model.figure(feature.at(period), rule.states, rule.choices))
                for period, (rule, mass) in enumerate(zip(self.schedule, self.masses, strict=True))
            ])  # fmt: skip
        return self._figures[feature]

    def average(self, feature: AnyFeature) -> float:
        return float(self._by_rule(feature).mean())

    def value(self, goal: Goal) -> float:
        weights = self.criterion.weights
        total = sum(w * float(weights @ self._by_rule(feature)) for feature, w in goal.total)
        return total + sum(w * self.average(feature) for feature, w in goal.average)

    def checked_average(self, feature: AnyFeature) -> float:
        """For reporting. Iterated shares prove nothing, so they are held to the bounds."""
        if self._shares[1]:
            return self.average(feature)
        rule, average = self.schedule[0], self.average(feature)
        figures = self.model.figure(feature, rule.states, rule.choices)
        if abs(average) < FAINT * np.abs(figures).max():
            average = float(self._faint_masses[0] @ figures)
        return float(np.clip(average, *self.bounds(Goal(average=((feature, 1.0),)))))

    def noise(self, feature: AnyFeature) -> float:
        """What iterated shares may add to an average of zero."""
        if self._shares[1]:
            return 0.0
        rule = self.schedule[0]
        return 1e-13 * float(np.abs(self.model.figure(feature, rule.states, rule.choices)).max())

    def _evaluated(self, goal: Goal, guess: Values | None) -> tuple[Chain, Costs, Iterate]:
        model, rule, stage = self.model, self.schedule[0], goal.stage(self.criterion)
        costs = Costs(*(model.expect(rule.costs(model, s)) for s in (stage, magnitude(stage))))
        chain = self.chain()
        only = np.arange(model.n_nodes)
        with overtime():  # this is no search that could be cut short
            found = iterate(following(chain, costs), self.start, guess, NEARLY_EXACT, only)
        return chain, costs, found

    def values(self, goal: Goal, guess: Values | None = None) -> Values:
        if isinstance(self.criterion, FiniteHorizon):
            return Values(schedule_values(self.model, self.criterion, self.schedule, goal))
        chain, costs, found = self._evaluated(goal, guess)
        if found.closed:
            self._bounds[goal] = found.lower, found.upper
        if found.closed or found.values.exact:
            return found.values
        found = proven(following(chain, costs), found, self.start, Enough(1e-7))
        self._bounds[goal] = found.lower, found.upper
        if not found.closed and isinstance(chain, ProductChain) and chain.formed:
            return chain.formed.values(costs.values)
        return replace(found.values, error=0.0 if found.closed else found.upper - found.lower)

    def bounds(self, goal: Goal) -> tuple[float, float]:
        """The goal's true value lies between these."""
        if goal in self._bounds:
            return self._bounds[goal]
        if isinstance(self.criterion, FiniteHorizon):
            share = 2 * rounding_over(self.model, self.criterion, self.schedule)
            values, sizes = self.values(goal).values, self.values(goal.magnitude()).values
            lower = weighted_bounds(self.start, values - share * sizes)[0]
            self._bounds[goal] = lower, weighted_bounds(self.start, values + share * sizes)[1]
        else:
            chain, costs, found = self._evaluated(goal, None)
            if not found.closed:
                found = proven(following(chain, costs), found, self.start, NEARLY_EXACT)
            self._bounds[goal] = found.lower, found.upper
        return self._bounds[goal]

    @cached_property
    def reached(self) -> list[Mask]:
        """For each rule, the entries that can ever be used."""
        if isinstance(self.criterion, FiniteHorizon):
            return [mass > 0 for mass in self.masses]
        nodes = self.chain().reachable(self.start)
        return [self.model.push(nodes.astype(float))[self.schedule[0].states] > 0]


def _mean(mass: Vector, figures: Vector) -> float:
    """Counted from the commonest figure, so that one that never varies is its own mean."""
    common = figures[mass.argmax()] if abs(mass.sum() - 1) < 1e-14 else 0.0
    return float(common + mass @ (figures - common))


@dataclass(frozen=True)
class Blend:
    """The usage of a mixture."""

    parts: tuple[tuple[float, Usage], ...]

    @classmethod
    def of(cls, model: Dynamics, criterion: Criterion, mixture: Mixture, start: Vector) -> "Blend":
        return cls(tuple((p, Usage(model, criterion, rules, start)) for p, rules in mixture))

    @property
    def mixture(self) -> Mixture:
        return tuple((chance, usage.schedule) for chance, usage in self.parts)

    def average(self, feature: AnyFeature) -> float:
        return sum(chance * usage.average(feature) for chance, usage in self.parts)

    def checked_average(self, feature: AnyFeature) -> float:
        return sum(chance * usage.checked_average(feature) for chance, usage in self.parts)

    def value(self, goal: Goal) -> float:
        return sum(chance * usage.value(goal) for chance, usage in self.parts)

    def long_run(self) -> "Blend":
        """The same policies, undiscounted; a finite horizon stays as it is."""
        first = self.parts[0][1]
        if first.criterion.name != "discounted":
            return self
        return Blend.of(first.model, Average(), self.mixture, first.start)

    def moments(self, metric: str) -> tuple[float, float]:
        mean = self.checked_average(Feature(metric))
        return mean, max(self.average(Feature(metric, centre=mean)), 0.0)
