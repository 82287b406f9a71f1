"""The rules that a fleet's plan is set beside, and a stored policy."""

from dataclasses import dataclass
from typing import Any

from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import Rule
from mdpopt.files.policy_files import Stored
from mdpopt.maintenance.fleet.model import Fleet, FleetProblem
from mdpopt.maintenance.fleet.result import FleetResult


def evaluate_document(problem: FleetProblem, document: Any, settings: Settings) -> FleetResult:
    from mdpopt.maintenance.fleet.methods import evaluate_policy  # loads Numba and Pyomo
    from mdpopt.maintenance.fleet.policies import policy_from

    return evaluate_policy(policy_from(problem, document), settings.seed)


@dataclass(frozen=True)
class WorstFirst(Rule):
    """A fleet's usual rule: take the assets by worst grade, and then by weight.

    Each gets the repair to the best grade that still fits the budget.

    Examples
    --------
    >>> from mdpopt import copy_example, load
    >>> from mdpopt.maintenance import WorstFirst
    >>> load(copy_example("fleet")[0]).evaluate(WorstFirst()).violations
    ()
    """

    suits = Fleet

    def evaluate(self, problem: FleetProblem, settings: Settings) -> FleetResult:
        return evaluate_document(problem, {"type": "worst_first"}, settings)


@dataclass(frozen=True)
class DoNothing(Rule):
    """The rule that never repairs any asset of a fleet.

    Examples
    --------
    >>> from mdpopt import copy_example, load
    >>> from mdpopt.maintenance import DoNothing
    >>> load(copy_example("fleet")[0]).evaluate(DoNothing()).projects
    ()
    """

    suits = Fleet

    def evaluate(self, problem: FleetProblem, settings: Settings) -> FleetResult:
        return evaluate_document(problem, {"type": "none"}, settings)


class StoredFleetPolicy(Stored):
    def evaluate(self, problem: FleetProblem, settings: Settings) -> FleetResult:
        if self.result is None:
            raise ModelError(f"A fleet's policy is stored in result.json, and not in {self.name}.")
        try:
            return evaluate_document(problem, self.result.get("policy"), settings)
        except ModelError as error:
            raise type(error)(f"{self.file.name}: {error}") from None
