"""Named policies: rules that users set beside the optimum."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any, ClassVar

from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.numerics.arrays import Indices
from mdpopt.results.result import Result
from mdpopt.solving.run import evaluate_mixture


class Rule(ABC):
    suits: ClassVar[type | tuple[type, ...]] = object
    """The type of model that it is a rule for."""

    @abstractmethod
    def evaluate(self, problem: Any, settings: Settings) -> Any:
        """The figures of the policy, with any parameters that were left out tuned."""


def evaluate_actions(problem: Problem, actions: Indices) -> Result:
    return evaluate_mixture(problem, ((1.0, (DecisionRule.pure(actions),)),))


def with_parameters(result: Result, parameters: Mapping[str, Any], **details: Any) -> Result:
    return replace(result, details={**result.details, "parameters": dict(parameters), **details})


def best_of(results: Iterable[Result]) -> Result:
    """The cheapest of those that break the fewest limits."""
    return min(results, key=lambda result: (len(result.violations or ()), result.objective))


def further_keys(result: Any) -> dict[str, Any]:
    """What only some results add to their row: a standard error, an overrun, their details."""
    overrun = getattr(result, "cap_overrun", None)
    optional = {"standard_error": result.standard_error, "cap_overrun": overrun and asdict(overrun)}
    return {**{key: each for key, each in optional.items() if each is not None}, **result.details}
