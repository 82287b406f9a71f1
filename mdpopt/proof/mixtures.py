"""Exact figures of a policy under any criterion, and of a mixture of policies."""

from dataclasses import dataclass

from mdpopt.core.criteria import Average, Criterion, Total
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.policy import Mixture, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost, MetricFunction, Quantity
from mdpopt.core.values import PolicyValue
from mdpopt.numerics.arrays import Vector
from mdpopt.proof.evaluation import Occupation
from mdpopt.proof.total_evaluation import TotalOccupation


def _occupation(
    model: Dynamics, criterion: Criterion, schedule: Schedule, start: Vector
) -> Occupation:
    if isinstance(criterion, Total):
        assert criterion.mask is not None or not criterion.is_fixed
        return TotalOccupation(model, criterion, schedule, start)
    return Occupation(model, criterion, schedule, start)


def occupation_in(problem: Problem, schedule: Schedule) -> Occupation:
    return _occupation(problem.model, problem.criterion, schedule, problem.start_distribution)


def occupation_at(problem: Problem, optimum: PolicyValue) -> Occupation:
    occupation = occupation_in(problem, optimum.schedule)
    if optimum.distribution is not None:
        vars(occupation)["_distribution"] = optimum.distribution, True
    return occupation


@dataclass(frozen=True)
class MixedOccupation:
    """The occupation measure of a mixture."""

    parts: tuple[tuple[float, Occupation], ...]

    @classmethod
    def of(
        cls, model: Dynamics, criterion: Criterion, mixture: Mixture, start: Vector
    ) -> "MixedOccupation":
        return cls(tuple((p, _occupation(model, criterion, rules, start)) for p, rules in mixture))

    @property
    def mixture(self) -> Mixture:
        return tuple((chance, occupation.schedule) for chance, occupation in self.parts)

    def average(self, quantity: Quantity) -> float:
        return sum(chance * occupation.average(quantity) for chance, occupation in self.parts)

    def checked_average(self, quantity: Quantity) -> float:
        return sum(
            chance * occupation.checked_average(quantity) for chance, occupation in self.parts
        )

    def value(self, linear_cost: LinearCost) -> float:
        return sum(chance * occupation.value(linear_cost) for chance, occupation in self.parts)

    def long_run(self) -> "MixedOccupation":
        """The same policies, undiscounted; a finite horizon stays as it is."""
        first = self.parts[0][1]
        if first.criterion.name != "discounted":
            return self
        return MixedOccupation.of(first.model, Average(), self.mixture, first.start)

    def moments(self, metric: str) -> tuple[float, float]:
        mean = self.checked_average(MetricFunction(metric))
        return mean, max(self.average(MetricFunction(metric, centre=mean)), 0.0)


def mixed_in(problem: Problem, mixture: Mixture) -> MixedOccupation:
    model, criterion = problem.model, problem.criterion
    return MixedOccupation.of(model, criterion, mixture, problem.start_distribution)
