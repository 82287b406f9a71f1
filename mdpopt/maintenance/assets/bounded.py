"""The answer for a group or a road too large to list: a simulated policy, and a proven bound."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from mdpopt.core.limits import Limit
from mdpopt.core.problem import Problem
from mdpopt.errors import SolverError, TooLargeError
from mdpopt.maintenance.assets.model import AssetModel
from mdpopt.maintenance.assets.terminal import PROBES, Closing
from mdpopt.monitor import caution, notice, out_of_time
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.report.summary import figure, listing
from mdpopt.results.result import Result
from mdpopt.results.solution import Certificate
from mdpopt.simulation.estimates import ERRORS_OF_MARGIN


def most_of(model: AssetModel, metric: str) -> float:
    """In one period. No metric is below 0."""
    if metric == "cost":
        return model.n_assets * model.dearest_repair
    return float(model.share_metric(metric, np.eye(model.grades)[:-1]).max())


def limits_on_means(problem: Problem) -> tuple[Limit, ...]:
    """The limits, with Markov's inequality in place of each that has a threshold."""
    model, found = problem.model, []
    assert isinstance(model, AssetModel)
    for limit in problem.limits:
        if limit.threshold is not None:
            most = most_of(model, model.find_metric(limit.metric))
            periods = float(problem.criterion.weights.sum()) if limit.total else 1.0
            if limit.at_most is None:
                bound = {"at_least": limit.bound * max(limit.threshold, 0.0) * (1 - CLOSE)}
            else:
                level = min(limit.threshold, most)
                mean = level * periods + limit.bound * (most - level)
                bound = {"at_most": mean + CLOSE * most * periods}
            name = f"{limit.label!r}, and so {limit.metric}"
            limit = Limit(limit.metric, name=name, total=limit.total, **bound)  # type: ignore[arg-type]
        found.append(replace(limit, name=f"{limit.label} in total") if limit.total else limit)
    return tuple(found)


def first_within_limits(results: Iterable[Result]) -> Result:
    """Or else the last, which may break some."""
    for result in results:
        if not result.violations or out_of_time():
            break
    return result


def _require_limits_are_met(result: Result) -> None:
    """Those on averages within the margin of their errors, and the others on every path."""
    problem, errors = result.problem, result.details.get("limit_standard_errors", ())
    if broken := {"risk_limit", "budget_cap"} & set(result.violations or ()):
        raise SolverError(f"The policy failed its check: it breaks {listing(sorted(broken))}.")
    excess = problem.constraints.excess(np.array([limit.value for limit in result.limits]))
    missed = [
        f"the limit {limit.name!r} (it reached {figure(limit.value, 4)})"
        for limit, over, error in zip(result.limits, excess, errors, strict=True)
        if over > ERRORS_OF_MARGIN * error + CLOSE * abs(limit.value)
    ]
    if missed:
        raise TooLargeError(
            f"{problem.model.describe()} is too large to solve exactly, and no policy was found"
            f"{' in time' * out_of_time()} that meets {listing(missed)}, although the bound does "
            "not rule one out. Loosen that limit."
        )


def with_bound(result: Result, lower: float, shadow_prices: Sequence[float]) -> Result:
    """`lower` counts terminal values by grade, and the prices are those of `limits_on_means`."""
    _require_limits_are_met(result)
    problem, closing = result.problem, Closing.of(result.problem)
    limits = tuple(
        replace(found, shadow_price=float(price) + 0.0) if asked.threshold is None else found
        for found, asked, price in zip(result.limits, problem.limits, shadow_prices, strict=True)
    )
    result = replace(result, limits=limits, violations=None)
    if closing.least_rest is None:
        if not closing.seems_additive:
            caution(
                "There is no bound: terminal is not a sum of one value for each asset's grade. "
                "The policy sees only the values of the states with all assets in one grade."
            )
            return result
        notice(
            "The lower bound takes terminal for a sum of one value for each asset's grade, as it "
            f"was in {PROBES} random states. Give those values as a list to prove that."
        )
    lower += problem.criterion.factor**problem.criterion.periods * (closing.least_rest or 0.0)
    margin = ERRORS_OF_MARGIN * (result.standard_error or 0.0)
    upper = max(lower, result.objective + margin)
    how = f"that cost plus {ERRORS_OF_MARGIN} standard errors"
    is_below = not limits and result.objective + 3 * margin < lower - 1e-3 * abs(lower)
    if is_below or (problem.variance_weight == 1 and not result.variance):
        upper, how = max(lower, _most_objective(problem, closing)), "the most that any policy costs"
        caution(
            f"The simulated cost is {'below the proven bound' if is_below else 'nothing'}, so the "
            "true cost comes from events too rare for the simulation to meet."
        )
    notice(
        "There are too many states to solve exactly. The lower bound is proven; the cost is "
        f"simulated, and the upper bound is {how}."
    )
    return replace(result, certificate=Certificate.between(lower, upper))


def _most_objective(problem: Problem, closing: Closing) -> float:
    model, criterion = closing.model, problem.criterion
    bill, weight = most_of(model, "cost"), problem.variance_weight
    each = (1 - weight) * bill + weight * bill**2
    each += sum(max(price, 0) * most_of(model, x.metric) for x, price in problem.priced)
    last = criterion.factor**criterion.periods * model.n_assets * closing.by_grade.max()
    return float(each * criterion.weights.sum() + last)
