"""Two approximations for any model whose states can be listed, as named policies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mdpopt.core.criteria import Average, Discounted
from mdpopt.core.model import Model
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.decomposition.aggregation import ByKey, lifted
from mdpopt.errors import EndlessError, InfeasibleError, ModelError
from mdpopt.experiments.rules import Rule, with_parameters
from mdpopt.monitor import collect_notices, notice
from mdpopt.report.summary import figure
from mdpopt.results.result import Result
from mdpopt.solving.durations import in_even_steps
from mdpopt.solving.labelling import stepped
from mdpopt.solving.run import evaluate_mixture, make_solver, require_room, solve_problem


def _require_function(given: object, name: str, example: str) -> None:
    if not callable(given):
        raise ModelError(
            f"{name} is a function of the state, such as {example}, not {given!r:.80}."
        )


@dataclass(frozen=True)
class Aggregated(Rule):
    """State aggregation: merge states, solve that small model, and follow it in the full one.

    The states with the same key count equally, and keep the actions that they all have.

    Parameters
    ----------
    by : function of a state
        Gives its key, which is any hashable value.

    Examples
    --------
    >>> from mdpopt import MDP, Aggregated, Average, evaluate
    >>> def outcomes(age, action):
    ...     age = 0 if action == "replace" else age
    ...     yield 1, min(age + 1, 9), 10 * (action == "replace") + 2 * age
    >>> machine = MDP.from_function([0], lambda age: ["keep", "replace"], outcomes)
    >>> evaluate(machine, Average(), Aggregated(by=lambda age: age // 2)).objective
    6.0
    """

    by: Callable[[Any], Any]
    suits = (Model, list, tuple)

    def __post_init__(self) -> None:
        _require_function(self.by, "by", "lambda stock: stock // 5")

    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        require_room(problem)
        if problem.uncertainty or any(limit.is_of_risk for limit in problem.limits):
            notice("The aggregated model knows nothing of tails, paths or uncertainty.")
        merged = ByKey(even := in_even_steps(problem.without_risks()), self.by)
        try:
            with collect_notices() as told:
                coarse = solve_problem(merged.coarse, settings)
        except (EndlessError, InfeasibleError) as error:
            raise type(error)(f"In the aggregated model: {error}") from None
        for text in told:
            notice(type(text)(f"In the aggregated model: {text}"))
        result = evaluate_mixture(problem, stepped(lifted(merged, coarse), even, back=True))
        remark = f"The aggregated model's own objective is {figure(coarse.objective, 6)}."
        result = replace(result, remarks=(remark,))
        return with_parameters(result, {"keys": len(merged.keys)}, estimate=coarse.objective)


@dataclass(frozen=True)
class ApproximateLP(Rule):
    """The approximate LP of de Farias and Van Roy, and the policy that is greedy for its values.

    The values are restricted to a constant plus a combination of features, and weighted by the
    start. The result's `details["bound"]` is a proven bound on the optimum. The criterion is
    `Discounted` or `Average`.

    Parameters
    ----------
    features : function of a state
        Gives a list of numbers, or a dict of them in which those left out are 0.

    Examples
    --------
    >>> from mdpopt import MDP, ApproximateLP, Average, evaluate
    >>> def outcomes(age, action):
    ...     age = 0 if action == "replace" else age
    ...     yield 1, min(age + 1, 9), 10 * (action == "replace") + 2 * age
    >>> machine = MDP.from_function([0], lambda age: ["keep", "replace"], outcomes)
    >>> result = evaluate(machine, Average(), ApproximateLP(features=lambda age: [age, age**2]))
    >>> result.details["bound"] <= result.objective
    True
    """

    features: Callable[[Any], Any]
    suits = (Model, list, tuple)

    def __post_init__(self) -> None:
        _require_function(self.features, "features", "lambda stock: [stock, stock**2]")

    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        from mdpopt.decomposition.approximate_lp import approximate, feature_matrix  # loads Pyomo

        if problem.variance_weight or not isinstance(problem.criterion, Average | Discounted):
            raise ModelError(
                "ApproximateLP needs the criterion Average or Discounted, and no variance weight."
            )
        if problem.limits:
            notice("The approximate LP ignores the limits. Its bound holds with them too.")
        require_room(problem)
        problem.model.require_feasible(problem.start_distribution)
        features = feature_matrix(problem.model, self.features)
        found = approximate(in_even_steps(problem), features, make_solver(settings))
        result = evaluate_mixture(problem, ((1.0, (DecisionRule.pure(found.actions),)),))
        bound = result.sense * found.lower
        sizes = {"features": found.n_features, "rows": found.n_rows}
        side = "least" if result.sense > 0 else "most"
        nominal = "nominal " * bool(problem.uncertainty)
        remark = (
            f"The approximate LP proves the {nominal}optimum to be at {side} {figure(bound, 10)}."
        )
        return with_parameters(replace(result, remarks=(remark,)), sizes, bound=bound + 0.0)
