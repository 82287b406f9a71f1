"""The kind `fleet`. What loads Numba or Pyomo is imported when it is needed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

from mdpopt.core.settings import Settings
from mdpopt.coupled.kind import CoupledKind
from mdpopt.coupled.result import CoupledResult
from mdpopt.coupled.rules import Documented
from mdpopt.errors import ModelError
from mdpopt.experiments.curves import TradeOffCurve
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.fleet import report  # noqa: F401  (it registers the summary and plots)
from mdpopt.maintenance.fleet.model import Fleet
from mdpopt.maintenance.fleet.problem import FleetProblem
from mdpopt.maintenance.fleet.result import FleetPolicy, FleetResult
from mdpopt.maintenance.fleet.rules import DoNothing, StoredFleetPolicy, WorstFirst
from mdpopt.monitor import collect_notices, dispensable, if_time_allows
from mdpopt.solving.run import make_solver
from mdpopt.steps import step


class FleetKind(CoupledKind):
    name, model_type = "fleet", Fleet
    stored_policy = StoredFleetPolicy.at
    default_policies: ClassVar = {"worst_first": WorstFirst(), "none": DoNothing()}
    lacks: ClassVar = {
        "Total": 'Its costs never end. Use FiniteHorizon(30, rate=0.04, terminal="ongoing").',
        "start": "It starts from the grades in its table of assets.",
    }

    def problem(self, model: Fleet, criterion: Any, **asked: Any) -> FleetProblem:
        return FleetProblem.of(model, criterion, **asked)

    def answer(self, problem: FleetProblem, settings: Settings) -> CoupledResult:
        return replace(super().answer(problem, settings), solver=make_solver(settings).name)

    def labelled(self, result: CoupledResult) -> FleetResult:
        from mdpopt.maintenance.fleet.policies import with_prices

        return FleetResult.of(result, FleetPolicy(with_prices(result)))

    def solve(self, problem: Any, settings: Settings) -> FleetResult:
        result = super().solve(problem, settings)
        with if_time_allows("the rule worst first"), dispensable(), collect_notices():
            with step("worst first", "Gave that rule's cost, to set beside the plan's."):
                rival = WorstFirst().evaluate(problem, settings)
            keys = ("objective", "standard_error", "worst_grade_share")
            own = {"worst_first": {key: getattr(rival, key) for key in keys}}
            return replace(result, details={**result.details, **own})
        return result

    def policy(self, problem: FleetProblem, given: object) -> Any:
        from mdpopt.coupled.policies.base import Called
        from mdpopt.maintenance.fleet.policies import policy_from

        if isinstance(given, FleetResult):
            if given.problem is problem:
                return given.policy.coupled
            given = given.policy.document() or given.decide
        if callable(given):
            return Called(problem, given)
        if not (isinstance(given, Documented) or (isinstance(given, dict) and "type" in given)):
            raise ModelError(
                "A fleet's policy is a rule such as WorstFirst(), a result, a result.json, or a "
                f"function of (year, grades, classes), not {given!r:.80}."
            )
        return policy_from(problem, getattr(given, "document", given))

    def build_lp(self, problem: Any, max_memory: float | None) -> Any:
        return self.weakly_coupled_lp(problem, max_memory)

    def curve(self, problem: Any, metric: str, settings: Settings) -> TradeOffCurve:
        found = super().curve(problem, "bill" if metric == "budget" else metric, settings)
        return replace(found, metric=metric)

    def plan(
        self, problem: FleetProblem, survey: Any, basis: Callable[[], Any], seed: int, year: int
    ) -> Plan:
        from mdpopt.maintenance.fleet.survey import plan_for

        return plan_for(problem, survey, basis, seed, year)
