"""The kind `fleet`. What loads Numba or Pyomo is imported when it is needed."""

from collections.abc import Callable
from typing import Any, ClassVar

from mdpopt.core.settings import Settings
from mdpopt.errors import UNCHECKED_LP, ModelError
from mdpopt.experiments.kind import OBJECTIVES, Kind
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.fleet import report  # noqa: F401  (it registers the summary and plots)
from mdpopt.maintenance.fleet.model import Fleet, FleetProblem
from mdpopt.maintenance.fleet.result import FleetResult
from mdpopt.maintenance.fleet.rules import DoNothing, StoredFleetPolicy, WorstFirst
from mdpopt.monitor import allowance
from mdpopt.simulation.paths import Walks


class FleetKind(Kind):
    name, model_type = "fleet", Fleet
    stored_policy = StoredFleetPolicy.at
    default_policies: ClassVar = {"worst_first": WorstFirst(), "none": DoNothing()}
    lacks: ClassVar = {
        **dict.fromkeys(
            ("Average", "Discounted", "Total"),
            'It is planned year by year, as in FiniteHorizon(30, rate=0.04, terminal="ongoing").',
        ),
        **dict.fromkeys(
            (*OBJECTIVES, "start", "limits", "frontier by metric"),
            "The fleet has the budget, the costs and today's grades. Sweep its budget instead.",
        ),
        "lp.solve": UNCHECKED_LP,
    }

    def problem(self, model: Fleet, criterion: Any, **asked: Any) -> FleetProblem:
        return FleetProblem(model, criterion)

    def solve(self, problem: FleetProblem, settings: Settings) -> FleetResult:
        from mdpopt.maintenance.fleet.methods import solve_fleet

        return solve_fleet(problem, settings)

    def _policy(self, problem: FleetProblem, given: object) -> Any:
        from mdpopt.maintenance.fleet.policies import Called, policy_from

        if isinstance(given, FleetResult):
            if given.problem is problem:
                return given.policy
            given = given.policy.document() or given.decide
        if callable(given):
            return Called(problem, given)
        if not isinstance(given, dict) or "type" not in given:
            raise ModelError(
                "A fleet's policy is WorstFirst(), DoNothing(), a result, a result.json, or a "
                f"function of (year, grades, classes), not {given!r:.80}."
            )
        return policy_from(problem, given)

    def evaluate(self, problem: FleetProblem, policy: object, settings: Settings) -> FleetResult:
        from mdpopt.maintenance.fleet.methods import evaluate_policy

        return evaluate_policy(self._policy(problem, policy), settings.seed)

    def build_lp(self, problem: FleetProblem, max_memory: float | None) -> Any:
        from mdpopt.maintenance.fleet.blocks import Blocks
        from mdpopt.maintenance.fleet.program import FleetLP

        with allowance(max_memory=max_memory):
            return FleetLP(Blocks(problem))

    def walks(self, problem: FleetProblem, policy: object) -> Walks:
        from mdpopt.maintenance.fleet.evaluation import fleet_walks

        return fleet_walks(self._policy(problem, policy))

    def plan(
        self, problem: FleetProblem, survey: Any, basis: Callable[[], Any], seed: int, year: int
    ) -> Plan:
        from mdpopt.maintenance.fleet.survey import plan_for

        return plan_for(problem, survey, basis, year)
