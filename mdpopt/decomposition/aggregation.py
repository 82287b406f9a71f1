"""State aggregation: lift the policy of a small stand-in to the full model."""

from typing import Protocol

from mdpopt.core.policy import DecisionRule, Mixture
from mdpopt.core.results import Result


class Aggregation(Protocol):
    def lift(self, rule: DecisionRule) -> DecisionRule:
        """The rule of the full model that follows a rule of the coarse one."""


def lifted(aggregation: Aggregation, coarse: Result) -> Mixture:
    return tuple((p, tuple(map(aggregation.lift, rules))) for p, rules in coarse.schedules)
