"""Named policies: rules that users set beside the optimum."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mdpopt.api import evaluate_mixture, require_room
from mdpopt.core.arrays import Indices
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.core.results import Result
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError, TooLargeError
from mdpopt.maintenance.assets import AssetModel

MOST_CANDIDATES = 5_000


class Strategy(ABC):
    @abstractmethod
    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        """The figures of the policy, with any parameters that were left out tuned."""


def fits(problem: Problem) -> bool:
    """Whether the states can be listed, within the memory allowed."""
    try:
        require_room(problem)
    except TooLargeError:
        return False
    return True


def evaluate_choices(problem: Problem, choices: Indices) -> Result:
    return evaluate_mixture(problem, ((1.0, (DecisionRule.pure(choices),)),))


def with_parameters(result: Result, parameters: Mapping[str, Any], **details: Any) -> Result:
    return replace(result, details={**result.details, "parameters": dict(parameters), **details})


def best_of(results: Iterable[Result]) -> Result:
    """The cheapest of those that break the fewest limits."""
    return min(results, key=lambda result: (len(result.violations or ()), result.objective))


@dataclass(frozen=True)
class Grades(Strategy):
    """Repair all that is found in the grades `repair`, and in the worst."""

    repair: tuple[int, ...] | None = None

    def grade_sets(self, model: AssetModel) -> Sequence[tuple[int, ...]]:
        optional = [grade for grade in model.repairable_grades if grade < model.grades]
        if self.repair is not None:
            if wrong := sorted(set(self.repair) - set(model.repairable_grades)):
                raise ModelError(f"repair lists grade {wrong[0]}, which has no repair.")
            return [tuple(sorted(set(self.repair)))]
        if 2 ** len(optional) > MOST_CANDIDATES:
            raise ModelError("There are too many sets of grades to try. Give repair = [...].")
        sizes = range(len(optional) + 1)
        return [grades for size in sizes for grades in itertools.combinations(optional, size)]

    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        model = problem.model
        assert isinstance(model, AssetModel)
        return best_of(
            with_parameters(self._one(problem, model, grades, settings), {"repair": list(grades)})
            for grades in self.grade_sets(model)
        )

    def _one(
        self, problem: Problem, model: AssetModel, grades: tuple[int, ...], settings: Settings
    ) -> Result:
        simulated = None if fits(problem) else model.simulate_grades(problem, grades, settings.seed)
        if simulated is not None:
            return simulated
        ways = list(itertools.islice(model.grade_rules(grades), MOST_CANDIDATES + 1))
        if len(ways) > MOST_CANDIDATES:
            raise ModelError("These grades have too many methods to try. Use a table policy.")
        return best_of(evaluate_choices(problem, choices) for choices in ways)
