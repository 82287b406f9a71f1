"""Limits along a path: put the sums into the state, solve that problem, and map the answer back."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpopt.core.limits import PathLimit
from mdpopt.core.problem import Problem
from mdpopt.errors import InfeasibleError, ModelError, OutOfTimeError, SolverError, TooLargeError
from mdpopt.monitor import caution, collect_notices, dispensable, keeping_back, notice, seconds_left
from mdpopt.results.base import Chunks
from mdpopt.results.result import Result
from mdpopt.results.solution import Certificate, LimitResult
from mdpopt.risk.exploring import Exploration, Landscape
from mdpopt.risk.policy import SumPolicy
from mdpopt.risk.sums import Sum, as_fraction, common_step, is_whole
from mdpopt.risk.totals import MOST_WORK, exact_totals
from mdpopt.risk.with_sums import sums_of, with_sums
from mdpopt.solving import route
from mdpopt.solving.durations import in_even_steps
from mdpopt.solving.labelling import Moments
from mdpopt.steps import step, unrecorded
from mdpopt.unconstrained.optimiser import Optimiser


def lifted(problem: Problem, safely: bool = True) -> Problem:
    """With the sums in the state. Figures are rounded to the safe side, or else to the other."""
    if not problem.path_limits:
        return problem
    problem.model.require_feasible(problem.start_distribution)
    limits = dict[str, list[PathLimit]]()
    for limit in problem.path_limits:
        limits.setdefault(problem.model.find_metric(limit.metric), []).append(limit)
    with step("sums in the state") as ran:
        landscape = Landscape(problem, list(limits))
        sums = [_sum_for(landscape, metric, own) for metric, own in limits.items()]
        sums = sums if safely else [replace(each, side=-each.side) for each in sums]
        found = with_sums(Exploration(landscape, sums))
        ran["outcome"] = f"Gave a model of {found.model.n_states:,} states with their sums."
    return found


def _rounding_words(own: Sum) -> str:
    way = "up" if own.side > 0 else "down"
    return (
        f"For the limit, each period's {own.metric} is rounded {way} to a multiple of "
        f"{float(own.step):g}, so the limit's value is on the safe side."
    )


def _sum_for(landscape: Landscape, metric: str, limits: Sequence[PathLimit]) -> Sum:
    values, steps = landscape.values(metric), {x.step for x in limits} - {None}
    own = Sum(metric, common_step(values))
    if steps and not is_whole(values / (size := min(filter(None, steps)))).all():
        if len(steps) > 1 or len({x.side for x in limits}) > 1:
            raise ModelError(
                f"The limits on the sum of {metric!r} share one rounding, so they need the same "
                "step, and must all be at_most or all be at_least."
            )
        own = Sum(metric, as_fraction(size), limits[0].side)
    if (
        not own.side
        and own.step.denominator > 10**6
        and (values == values.astype(np.float32)).all()
    ):
        caution(
            f"The figures of {metric!r} seem to be in single precision, in which five times 0.4 "
            "exceeds 2. They are summed as they are. Round them to float64 decimals first."
        )
    ranges = [_range_of(landscape, metric, limit, own) for limit in limits]
    return replace(
        own, low=min(0.0, *(x for x, _ in ranges)), high=max(0.0, *(x for _, x in ranges))
    )


def _range_of(landscape: Landscape, metric: str, limit: PathLimit, own: Sum) -> tuple[float, float]:
    """Where the limit's term of the sum is not simply a straight line."""
    if limit.threshold is not None or limit.tail == 1:
        return (limit.threshold or 0.0,) * 2
    if limit.side > 0:
        return -math.inf, limit.bound
    problem = landscape.problem
    if problem.horizon or np.isfinite(landscape.furthest(metric, 1)).all():
        return limit.bound, math.inf
    # Rewards can grow without end, but by Markov's inequality their cut-off cannot.
    least = -landscape.furthest(
        metric, -1, lambda x: own.amounts(replace(own, side=-1).levels(x))
    ).max()
    if not np.isfinite(least):
        return limit.bound, math.inf
    free = in_even_steps(replace(problem, limits=(), prices=None))
    with unrecorded():
        most = -Optimiser(free, route.unconstrained(free, "pi"))(free.linear_cost()).lower
    return limit.bound, max(limit.bound, least + (most - least) / (1 - (limit.tail or 0)))


def solve_with_sums(problem: Problem, solve: Callable[[Problem], Result]) -> Result:
    safe = lifted(problem)
    if not any(each.side for each in sums_of(safe)):
        return mapped_back(problem, solve(safe))
    with collect_notices(), keeping_back(seconds_left() / 2):
        loose = solve(lifted(problem, safely=False))
    if met := _if_truly_met(problem, loose):
        return met
    try:
        found = solve(safe)
    except InfeasibleError as error:
        steps = " and ".join(f"{float(each.step):g}" for each in sums_of(safe) if each.side)
        raise SolverError(
            f"With step={steps} the limits can be neither met nor refuted. Rounded to the unsafe "
            f"side they can be met, and to the safe side they cannot. {error} Give a smaller step, "
            "or a bound that is looser than that."
        ) from None
    for each in (x for x in sums_of(safe) if x.side):
        notice(_rounding_words(each) + " The policy's so_far is the sum of those.")
    bounds = None
    if found.certificate and loose.certificate:
        ends = (loose.certificate.lower, found.certificate.upper)
        if found.sense < 0:
            ends = found.certificate.lower, loose.certificate.upper
        bounds = Certificate.between(*ends) if ends != (0, 0) else found.certificate
    status = bounds.status if bounds else "feasible"
    if status != "optimal" and found.status == "optimal":
        caution(
            "The rounding leaves a gap: this policy is not proven optimal. A smaller step helps."
        )
    return mapped_back(problem, replace(found, certificate=bounds, status=status))


def _if_truly_met(problem: Problem, loose: Result) -> Result | None:
    """The optimum of the looser rounding is the true one, if its exact sums meet the limits."""
    limits = list(loose.limits)
    with suppress(TooLargeError, OutOfTimeError), dispensable():
        for index, limit in enumerate(problem.limits):
            if isinstance(limit, PathLimit):
                value = path_value(loose, replace(limit, step=None), MOST_WORK / 5)
                if limit.is_broken_by(value):
                    return None
                limits[index] = replace(limits[index], value=value, price_range=None)
        notice(
            "The policy's so_far adds figures that are rounded as its column step says, "
            "but the limits' values are exact."
        )
        return mapped_back(problem, replace(loose, limits=tuple(limits)))
    return None


@dataclass(frozen=True)
class _SumParts:
    """A sum that cannot occur in some period has no true value there, so values are left out."""

    whole: Any

    def values_by_period(self) -> None:
        return None

    def occupancy(self) -> Chunks:
        return self.whole.occupancy()

    def q_values(self) -> Chunks:
        raise ModelError("A policy that depends on the sum so far has no values by state.")

    def worst_model(self) -> Any:
        return self.whole.worst_model()


def mapped_back(problem: Problem, result: Result) -> Result:
    return replace(
        result, problem=problem, function=SumPolicy(result.problem, result.schedules), policy=None,
        policy_by_period=None, mixture=None, values=None, parts=_SumParts(result.parts),
    )  # fmt: skip


def path_value(result: Result, limit: PathLimit, most_work: float = MOST_WORK) -> float:
    """For any policy whose states are listed."""
    own = result.moments
    assert isinstance(own, Moments)
    metric, rounded = own.problem.model.find_metric(limit.metric), np.positive
    if limit.step:
        grid = Sum(metric, as_fraction(limit.step), limit.side)

        def rounded(values: Any) -> Any:  # type: ignore[misc]
            if not is_whole(values / limit.step).all():
                notice(_rounding_words(grid))
            return grid.amounts(grid.levels(values))

    try:
        return exact_totals(own.problem, own.mixture, metric, most_work, rounded).measure(limit)
    except TooLargeError as error:
        raise TooLargeError(f"{error} Give the limit {limit.label!r} a larger step.") from None


def with_path_values(problem: Problem, result: Result) -> Result:
    """From the evaluation under the other limits."""
    others, limits, broken = iter(result.limits), [], list(result.violations or ())
    for limit in problem.limits:
        if isinstance(limit, PathLimit):
            limits.append(LimitResult(limit.label, path_value(result, limit), limit.bound, None))
            broken += [limit.label] * limit.is_broken_by(limits[-1].value)
        else:
            limits.append(next(others))
    return replace(result, problem=problem, limits=tuple(limits), violations=tuple(broken))
