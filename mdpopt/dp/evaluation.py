"""Exact figures of a given policy."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.core.criteria import Average, Criterion, FiniteHorizon
from mdpopt.core.features import AnyFeature, Feature, Goal
from mdpopt.core.model import Model
from mdpopt.core.optimum import Values
from mdpopt.core.policy import Mixture, Schedule
from mdpopt.dp.chain import Chain


def policy_values(model: Model, criterion: Criterion, schedule: Schedule, goal: Goal) -> Values:
    def state_costs(period: int) -> Vector:
        rule = schedule[period]
        stage = goal.stage(criterion, period)
        return rule.per_state(model.stage_costs(stage, rule.states, rule.choices))

    discount = goal.discount(criterion)
    if not isinstance(criterion, FiniteHorizon):
        chain = Chain(model, schedule[0])
        return chain.values(model.expect(state_costs(0)), discount)
    values = np.zeros(model.n_nodes)
    for period in reversed(range(criterion.horizon)):
        ahead = schedule[period].moves(model) @ values
        values = model.expect(state_costs(period) + discount * ahead)
    return Values(values)


@dataclass(frozen=True, eq=False)
class Usage:
    """How often a policy makes each choice: its occupation measure, one part per rule."""

    model: Model
    criterion: Criterion
    schedule: Schedule
    start: Vector
    _figures: dict[AnyFeature, Vector] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def masses(self) -> list[Vector]:
        """For each rule, the chance of each of its entries."""
        model, masses, nodes = self.model, [], self.start
        if not isinstance(self.criterion, FiniteHorizon):
            nodes = Chain(model, self.schedule[0]).shares(nodes, self.criterion.factor)
        for rule in self.schedule:
            states = model.push(nodes)
            masses.append(states[rule.states] * rule.chances)
            if len(masses) < len(self.schedule):
                nodes = states @ rule.moves(model)
        return masses

    def _by_rule(self, feature: AnyFeature) -> Vector:
        if feature not in self._figures:
            self._figures[feature] = np.array([
                mass @ self.model.figure(feature.at(period), rule.states, rule.choices)
                for period, (rule, mass) in enumerate(zip(self.schedule, self.masses, strict=True))
            ])  # fmt: skip
        return self._figures[feature]

    def average(self, feature: AnyFeature) -> float:
        return float(self._by_rule(feature).mean())

    def value(self, goal: Goal) -> float:
        weights = self.criterion.weights
        total = sum(w * float(weights @ self._by_rule(feature)) for feature, w in goal.total)
        return total + sum(w * self.average(feature) for feature, w in goal.average)


@dataclass(frozen=True)
class Blend:
    """The usage of a mixture."""

    parts: tuple[tuple[float, Usage], ...]

    @classmethod
    def of(cls, model: Model, criterion: Criterion, mixture: Mixture, start: Vector) -> "Blend":
        return cls(tuple((p, Usage(model, criterion, rules, start)) for p, rules in mixture))

    @property
    def mixture(self) -> Mixture:
        return tuple((chance, usage.schedule) for chance, usage in self.parts)

    def average(self, feature: AnyFeature) -> float:
        return sum(chance * usage.average(feature) for chance, usage in self.parts)

    def value(self, goal: Goal) -> float:
        return sum(chance * usage.value(goal) for chance, usage in self.parts)

    def long_run(self) -> "Blend":
        """The same policies, undiscounted; a finite horizon stays as it is."""
        first = self.parts[0][1]
        if first.criterion.name != "discounted":
            return self
        return Blend.of(first.model, Average(), self.mixture, first.start)

    def moments(self, metric: str) -> tuple[float, float]:
        mean = self.average(Feature(metric))
        return mean, self.average(Feature(metric, centre=mean))
