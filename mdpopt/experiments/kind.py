"""What a kind of model does its own way. The defaults suit any model whose states can be listed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from mdpopt.core.criteria import Average, Criterion
from mdpopt.core.model import Model
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.curves import TradeOffCurve, trade_off_curve, with_axis
from mdpopt.experiments.fronts import Frontier, exact_front
from mdpopt.experiments.planning import Plan
from mdpopt.experiments.rules import Rule
from mdpopt.simulation.listed import table_walks
from mdpopt.simulation.paths import Walks
from mdpopt.solving.editable_lp import LinearProgram
from mdpopt.solving.policy_forms import mixture_in
from mdpopt.solving.run import evaluate_mixture, over_the_horizon, require_room, solve_problem

CRITERIA = ("Average", "Discounted", "FiniteHorizon", "Total")
OBJECTIVES = ("variance_weight", "deterministic", "prices", "frontier by weight")
RISKS = ("tail", "PathLimit", "uncertainty")
ABILITIES = (
    *CRITERIA, "start", "limits", *RISKS, "frontier by metric", *OBJECTIVES, "evaluate", "compare",
    "simulate", "distribution", "result.action", "plan", "year", "build_lp", "lp.solve",
)  # fmt: skip
NO_PLAN = dict.fromkeys(("plan", "year"), "It has no grades to survey. Use result.action(state).")
NO_UNCERTAINTY = {
    "uncertainty": "Its parts share their probabilities, so an opponent could not pick each "
    "state's row on its own. Use sweep to solve it for other probabilities."
}


class Kind:
    """A subclass that names a `model_type` serves every model of that type.

    Each kind's folder imports its subclass, so whoever holds a model has its kind too.
    """

    name: ClassVar[str] = "model"
    model_type: ClassVar[type | tuple[type, ...]] = Model
    lacks: ClassVar[Mapping[str, str]] = NO_PLAN
    """The `ABILITIES` that it does not have, each with why not and what to use."""
    default_policies: ClassVar[Mapping[str, Rule]] = {}
    stored_policy: ClassVar[Any] = staticmethod(lambda name: None)
    """Gives the policy in the file of that name, if there is one."""
    _by_type: ClassVar[dict[type, "Kind"]] = {}

    def __init_subclass__(cls) -> None:
        own = vars(cls).get("model_type", ())
        cls._by_type.update(dict.fromkeys(own if isinstance(own, tuple) else [own], cls()))

    @classmethod
    def of(cls, model: object) -> "Kind":
        return next((cls._by_type[t] for t in type(model).__mro__ if t in cls._by_type), Kind())

    def require(self, *abilities: str) -> None:
        for ability in abilities:
            if why := self.lacks.get(ability):
                raise ModelError(f"The kind {self.name!r} takes no {ability}. {why}")

    def problem(self, model: Any, criterion: Criterion | None, **asked: Any) -> Any:
        """The checked question, with `notices` and `inputs`, which the methods below are given.

        `asked` holds the other arguments of a `Study`, but for its policies.
        """
        return Problem(model, Average() if criterion is None else criterion, **asked)

    def solve(self, problem: Any, settings: Settings) -> Any:
        return solve_problem(problem, settings)

    def evaluate(self, problem: Any, policy: object, settings: Settings) -> Any:
        """For a policy that is given as a value, and not as a `Rule`."""
        require_room(problem)
        return evaluate_mixture(problem, mixture_in(problem, policy))

    def walks(self, problem: Any, policy: object) -> Walks:
        """How to simulate a result's policy, or any other that is given as a value."""
        require_room(problem)
        return table_walks(problem, over_the_horizon(problem, mixture_in(problem, policy)))

    def build_lp(self, problem: Any, max_memory: float | None) -> Any:
        return LinearProgram(problem, max_memory)

    def frontier(
        self,
        problem: Any,
        weights: Sequence[float] | None,
        policies: Mapping[str, object],
        settings: Settings,
    ) -> Frontier:
        return exact_front(self.solve, problem, weights, settings)

    def curve(
        self, problem: Any, metric: str, settings: Settings, tolerance: float | None
    ) -> TradeOffCurve:
        return trade_off_curve(
            replace(problem, limits=with_axis(problem.limits, metric)), settings, tolerance
        )

    def plan(
        self, problem: Any, survey: Any, basis: Callable[[], Any], seed: int, year: Any
    ) -> Plan:
        """`basis` gives the result whose policy is to be followed."""
        raise NotImplementedError
