"""What a kind of model does its own way. The defaults suit any model whose states can be listed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mdpopt.core.criteria import Average, Criterion
from mdpopt.core.model import Model
from mdpopt.core.policy_forms import mixture_in
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.curves import TradeOffCurve, trade_off_curve, with_axis
from mdpopt.experiments.fronts import Frontier, exact_front
from mdpopt.experiments.planning import Plan
from mdpopt.experiments.rules import Rule
from mdpopt.solving.editable_lp import LinearProgram
from mdpopt.solving.paths import Paths, sample_paths
from mdpopt.solving.run import evaluate_mixture, over_the_horizon, require_room, solve_problem


class Kind:
    """A subclass that names a `model_type` serves every model of that type.

    Each kind's folder imports its subclass, so whoever holds a model has its kind too.
    """

    name: ClassVar[str] = "model"
    model_type: ClassVar[type | tuple[type, ...]] = Model
    default_policies: ClassVar[Mapping[str, Rule]] = {}
    _by_type: ClassVar[dict[type, "Kind"]] = {}

    def __init_subclass__(cls) -> None:
        own = vars(cls).get("model_type", ())
        cls._by_type.update(dict.fromkeys(own if isinstance(own, tuple) else [own], cls()))

    @classmethod
    def of(cls, model: object) -> "Kind":
        return next((cls._by_type[t] for t in type(model).__mro__ if t in cls._by_type), Kind())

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

    def stored_policy(self, name: str) -> Rule | None:
        """The policy in the file of that name, if there is one."""
        return None

    def build_lp(self, problem: Any, max_memory: float | None) -> Any:
        return LinearProgram(problem, max_memory)

    def require_policies(self) -> None:
        """Raise if the kind's answer is not a policy."""

    def frontier(
        self,
        problem: Any,
        weights: Sequence[float] | None,
        policies: Mapping[str, object],
        settings: Settings,
    ) -> Frontier:
        return exact_front(self.solve, problem, weights, settings)

    def curve(self, problem: Any, metric: str, settings: Settings) -> TradeOffCurve:
        if not isinstance(problem, Problem):
            raise ModelError(f"A {self.name} takes no limits on metrics. Sweep its budget instead.")
        return trade_off_curve(replace(problem, limits=with_axis(problem.limits, metric)), settings)

    def simulate(
        self, problem: Any, policy: object, periods: int, runs: int, rng: np.random.Generator
    ) -> Paths:
        """`policy` is a result, or any other policy that is given as a value."""
        if not isinstance(problem, Problem):
            raise ModelError(f"simulate needs a model that goes by periods, not {self.name!r}.")
        require_room(problem)
        mixture = over_the_horizon(problem, mixture_in(problem, policy))
        return sample_paths(problem, mixture, periods, runs, rng)

    def plan_in_year(
        self, problem: Any, survey: Any, basis: Callable[[], Any], seed: int, year: int
    ) -> Plan:
        if year != 1:
            raise ModelError(
                f"A {self.name} is planned for its first period only, so give no year."
            )
        return self.plan(problem, survey, basis, seed)

    def plan(self, problem: Any, survey: Any, basis: Callable[[], Any], seed: int) -> Plan:
        """`basis` gives the result whose policy is to be followed."""
        raise ModelError(
            f"plan needs a model of graded assets, such as a group, not {self.name!r}."
        )


def refuse_arguments(kind: str, why: str, **given: object) -> None:
    if names := [name for name, value in given.items() if value]:
        raise ModelError(f"A study of {kind} takes no {names[0]}. {why}")
