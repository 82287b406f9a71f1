"""The kind `fleet`. What loads Numba or Pyomo is imported when it is needed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from mdpopt.core.settings import Settings
from mdpopt.coupled.kind import CoupledKind
from mdpopt.coupled.result import CoupledResult
from mdpopt.coupled.rules import Documented
from mdpopt.errors import InfeasibleError, ModelError, OutOfTimeError, SolverError
from mdpopt.experiments.curves import TradeOffCurve
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.fleet import plots, report  # noqa: F401  (they register themselves)
from mdpopt.maintenance.fleet.decisions import FleetPolicy
from mdpopt.maintenance.fleet.model import Fleet
from mdpopt.maintenance.fleet.problem import FleetProblem
from mdpopt.maintenance.fleet.result import FleetResult
from mdpopt.maintenance.fleet.rules import DoNothing, StoredFleetPolicy, WorstFirst
from mdpopt.monitor import collect_notices, dispensable, if_time_allows
from mdpopt.simulation.paths import Walks
from mdpopt.solving.run import make_solver
from mdpopt.steps import step


@contextmanager
def _addition(name: str, outcome: str) -> Iterator[None]:
    """For a step without which the plan still stands."""
    with (
        if_time_allows(f"the step {name!r}"),
        dispensable(),
        collect_notices(),
        step(name, outcome),
    ):
        yield


class FleetKind(CoupledKind):
    name, model_type = "fleet", Fleet
    stored_policy = StoredFleetPolicy.at
    default_policies: ClassVar = {"worst_first": WorstFirst(), "none": DoNothing()}
    lacks: ClassVar = {
        **{name: CoupledKind.lacks[name] for name in ("PathLimit", "uncertainty")},
        "tail": "Its budget bounds every year's bill. See result.distribution() for the total.",
        "Total": 'Its costs never end. Use FiniteHorizon(30, rate=0.04, terminal="lasting").',
        "start": "It starts from the grades in its table of assets.",
    }

    def problem(self, model: Fleet, criterion: Any, **asked: Any) -> FleetProblem:
        return FleetProblem.of(model, criterion, **asked)

    def answer(self, problem: FleetProblem, settings: Settings) -> CoupledResult:
        return replace(super().answer(problem, settings), solver=make_solver(settings).name)

    def labelled(self, result: CoupledResult) -> FleetResult:
        from mdpopt.maintenance.fleet.policies import with_prices

        return FleetResult.of(result, FleetPolicy(with_prices(result)))

    def _plan(self, problem: FleetProblem, settings: Settings) -> FleetResult:
        from mdpopt.maintenance.fleet import funding

        answer = partial(self.answer, settings=settings)
        if problem.model.seeks_budget:
            bound = funding.budget_bound(problem, settings)
            found, bound = funding.least_budget(problem, answer, bound)
            vars(problem)["funded"] = found.coupled
            return replace(self.labelled(found), least_budget_bound=bound)
        try:
            return self.labelled(answer(problem))
        except (InfeasibleError, SolverError) as error:
            if not problem.model.goals or isinstance(error, OutOfTimeError):
                raise
            raise funding.explained(error, problem, settings, answer) from None

    def _funded(self, problem: FleetProblem, settings: Settings, policy: object = None) -> Any:
        """With the least budget in place of the word: that of a result, or else the one found."""
        if not problem.model.seeks_budget:
            return problem
        if isinstance(policy, FleetResult) and policy.least_budget is not None:
            is_own = policy.problem is vars(problem).get("funded")
            return policy.problem if is_own else problem.with_budget(policy.least_budget)
        if "funded" not in vars(problem):
            self._plan(problem, settings)
        return vars(problem)["funded"]

    def solve(self, problem: Any, settings: Settings) -> FleetResult:
        from mdpopt.maintenance.fleet import findings, programme

        result, answer = self._plan(problem, settings), partial(self.answer, settings=settings)
        fleet = (problem := result.problem).model
        findings.note_a_distorted_end(result)
        if fleet.programme:
            with _addition("programme", "Gave the named work, and the cost of keeping to it."):
                result = programme.with_programme(result, answer, settings.seed)
        with _addition("worst first", "Gave that rule's cost, to set beside the plan's."):
            rival = WorstFirst().evaluate(problem, settings)
            keys = ("objective", "standard_error", "worst_grade_share")
            own = {"worst_first": {key: getattr(rival, key) for key in keys}}
            result = replace(result, details={**result.details, **own}, rival=rival.forecast)
        if fleet.goals or fleet.commitments or fleet.accounts[1:]:
            with _addition("free plan", "Gave what each set of terms costs against it."):
                costs = findings.costs_of_terms(result, answer, settings)
                result = replace(result, costs_of_terms=costs)
        return result

    def evaluate(self, problem: Any, policy: object, settings: Settings) -> Any:
        return super().evaluate(self._funded(problem, settings, policy), policy, settings)

    def walks(self, problem: Any, policy: object) -> Walks:
        # A rule has been evaluated by now, at the budget that was found.
        if isinstance(policy, FleetResult) and problem.model.seeks_budget:
            problem = policy.problem if policy.problem.model.ids is problem.model.ids else problem
        return super().walks(self._funded(problem, Settings(), policy), policy)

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
        if problem.model.seeks_budget:
            raise ModelError('The LP needs an amount for the budget, in place of "least".')
        return self.weakly_coupled_lp(problem, max_memory)

    def curve(
        self, problem: Any, metric: str, settings: Settings, tolerance: float | None
    ) -> TradeOffCurve:
        own = "bill" if metric == "budget" else metric
        return replace(
            super().curve(self._funded(problem, settings), own, settings, tolerance), metric=metric
        )

    def plan(
        self, problem: FleetProblem, survey: Any, basis: Callable[[], Any], seed: int, year: Any
    ) -> Plan:
        from mdpopt.maintenance.fleet.survey import plan_for

        return plan_for(problem, survey, basis, seed, year)
