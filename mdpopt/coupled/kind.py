"""The kind `coupled`, on which a fleet and a portfolio build. Numba and Pyomo load when needed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from mdpopt.core.criteria import Average, Criterion
from mdpopt.core.settings import Settings
from mdpopt.coupled import report  # noqa: F401  (it registers the summary and plots)
from mdpopt.coupled.curve import sampled_curve
from mdpopt.coupled.model import Coupled, PartsProblem
from mdpopt.coupled.parts.problem import CoupledProblem
from mdpopt.coupled.result import CoupledResult
from mdpopt.coupled.rules import Documented, Myopic, StoredCoupledPolicy
from mdpopt.errors import ModelError, TooLargeError
from mdpopt.experiments.curves import TradeOffCurve, trade_off_curve, with_axis
from mdpopt.experiments.kind import NO_PLAN, NO_UNCERTAINTY, Kind
from mdpopt.monitor import allowance, collect_notices
from mdpopt.results.result import Result
from mdpopt.simulation.paths import Walks
from mdpopt.solving import route
from mdpopt.solving.editable_lp import LinearProgram
from mdpopt.solving.policy_forms import mixture_in

if TYPE_CHECKING:
    from mdpopt.coupled.policies.base import CoupledPolicy


class CoupledKind(Kind):
    """A subclass makes its own `problem`, and its own result in `labelled`."""

    name = "coupled"
    model_type: ClassVar[Any] = Coupled
    lacks: ClassVar = {
        **NO_PLAN,
        **NO_UNCERTAINTY,
        "PathLimit": "The sum would tie all its parts together. See result.distribution().",
    }
    stored_policy: ClassVar[Any] = StoredCoupledPolicy.at
    default_policies: ClassVar[Any] = {"myopic": Myopic()}

    def problem(self, model: Any, criterion: Criterion | None, **asked: Any) -> Any:
        return PartsProblem.of(model, Average() if criterion is None else criterion, **asked)

    def answer(self, problem: Any, settings: Settings) -> CoupledResult:
        from mdpopt.coupled.methods.solve import solve

        return solve(problem, settings)

    def labelled(self, result: CoupledResult) -> Any:
        return result

    def solve(self, problem: CoupledProblem, settings: Settings) -> Any:
        return self.labelled(self.answer(problem, settings))

    def policy(self, problem: Any, given: object) -> "CoupledPolicy | None":
        """None for a policy that is given as a table over the joint states."""
        from mdpopt.coupled.policies.base import Called
        from mdpopt.coupled.policies.documents import policy_from

        if isinstance(given, CoupledResult) and given.function:
            if given.coupled is problem:
                return given.function
            own = given.function.document()
            given = Documented(own) if own else getattr(given.function, "function", given)
        if isinstance(given, Documented):
            return policy_from(problem, given.document)
        return Called(problem, given) if callable(given) else None

    def evaluate(self, problem: CoupledProblem, policy: object, settings: Settings) -> Any:
        from mdpopt.coupled.methods.evaluation import evaluate
        from mdpopt.coupled.methods.solve import lookahead

        if isinstance(policy, Documented) and policy.document == {"type": "tuned"}:
            return self.labelled(lookahead(problem, settings))
        if (own := self.policy(problem, policy)) is None:
            return self._evaluate_table(problem, policy)
        return self.labelled(evaluate(own, settings.seed))

    def _evaluate_table(self, problem: CoupledProblem, policy: Any) -> CoupledResult:
        """A table may count identical parts or tell them apart, so it is read both ways."""
        from mdpopt.coupled.methods.exact import evaluate_table
        from mdpopt.coupled.product.problem import joint_problems

        errors, is_stored = list[ModelError](), isinstance(policy, StoredCoupledPolicy)
        for joint in joint_problems(problem):
            try:
                mixture = (
                    policy.reader()[0](joint.model) if is_stored else mixture_in(joint, policy)
                )
            except ModelError as error:
                errors.append(error)
            else:
                return evaluate_table(joint, mixture)
        if errors:
            raise errors[-1]
        is_table = is_stored or isinstance(policy, Result | Sequence | dict)
        what = "a table of joint states" if is_table else type(policy).__name__
        raise TooLargeError(
            f"{problem.model.describe()} has too many states for a policy that is {what}. Give "
            "a function of the parts' states, a rule, or the result.json of a model of this size."
        )

    def walks(self, problem: CoupledProblem, policy: object) -> Walks:
        from mdpopt.coupled.methods.simulation import walks

        own = self.policy(problem, policy)
        return walks([(1.0, own)] if own else self._evaluate_table(problem, policy).policies)

    def build_lp(self, problem: CoupledProblem, max_memory: float | None) -> Any:
        from mdpopt.coupled.methods.evaluation import require_simulable
        from mdpopt.coupled.methods.exact import in_own_terms
        from mdpopt.coupled.product.problem import joint_problems

        is_exact_as_it_is = problem.is_relaxed and problem.expected
        with allowance(max_memory=max_memory), collect_notices():
            joint = None if is_exact_as_it_is else next(joint_problems(problem), None)
        is_listed = joint and route.product_has_an_lp(joint.model, joint.criterion.periods)
        if joint and (is_listed or problem.lists_states):
            return LinearProgram(joint, max_memory, in_own_terms)
        require_simulable(problem)
        return self.weakly_coupled_lp(problem, max_memory)

    def weakly_coupled_lp(self, problem: CoupledProblem, max_memory: float | None) -> Any:
        from mdpopt.coupled.editable import WeaklyCoupledLP

        return WeaklyCoupledLP(problem, max_memory, self.answer, self.labelled)

    def curve(
        self, problem: CoupledProblem, metric: str, settings: Settings, tolerance: float | None
    ) -> TradeOffCurve:
        from mdpopt.coupled.product.problem import joint_problems

        if not any(each.metric == metric for each in problem.resources) and not problem.expected:
            for joint in joint_problems(problem):
                return trade_off_curve(
                    replace(joint, limits=with_axis(joint.limits, metric)), settings, tolerance
                )
        if tolerance is not None:
            raise ModelError("This curve is sampled, and has no corners. Give no tolerance.")
        return sampled_curve(problem, metric, lambda asked: self.answer(asked, settings))
