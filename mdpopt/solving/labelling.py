"""Map an answer back to the user's states, signs and units, as a Result."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from mdpopt.core.criteria import Average, FiniteHorizon, Total
from mdpopt.core.limits import Constraints
from mdpopt.core.model import Model
from mdpopt.core.policy import AND_REST, Mixture, PolicyTable
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import Values
from mdpopt.decomposition.certified import CertifiedPolicy, broken_rows, near_zero
from mdpopt.errors import EndlessError, ModelError, OutOfTimeError, SolverError, TooLargeError
from mdpopt.monitor import caution, left_out, notice, out_of_time
from mdpopt.numerics.arrays import Vector, expected
from mdpopt.numerics.rounding import EPSILON
from mdpopt.proof.evaluation import Occupation
from mdpopt.proof.mixtures import MixedOccupation, mixed_in
from mdpopt.proof.total_evaluation import TotalOccupation
from mdpopt.results.distribution import Distribution
from mdpopt.results.result import CapOverrun, MixtureEntry, Result
from mdpopt.results.solution import Certificate, LimitResult
from mdpopt.risk.tails import Tail
from mdpopt.risk.totals import MOST_WORK, exact_totals
from mdpopt.solving.durations import Steps, in_even_steps
from mdpopt.solving.parts import ExactParts
from mdpopt.solving.ranges import PriceRange


def stepped(mixture: Mixture, even: Problem, back: bool = False) -> Mixture:
    """A mixture for the problem without durations, or `back` from it."""
    model = even.model
    if not isinstance(model, Steps):
        return mixture
    convert = model.from_steps if back else model.to_steps
    return tuple((chance, tuple(map(convert, rules))) for chance, rules in mixture)


@dataclass(frozen=True)
class Moments:
    """Computes the bill's mean and variance on demand; on a large model that takes a solve."""

    problem: Problem
    mixed: MixedOccupation
    mixture: Mixture

    @cached_property
    def long_run(self) -> MixedOccupation:
        problem = self.problem
        if problem.model.durations is None or isinstance(problem.criterion, Total):
            return self.mixed.long_run()
        if not isinstance(problem.criterion, FiniteHorizon):
            problem = in_even_steps(replace(problem, criterion=Average(), limits=()))
        return mixed_in(problem, stepped(self.mixture, problem))

    def __call__(self) -> tuple[float | None, float | None]:
        bill = self.problem.bill
        if isinstance(self.problem.criterion, Total):  # a sum that ends has no long run
            return None, None
        try:
            if self.problem.model.durations is None:
                return self.long_run.moments(bill.metric)
            return self.long_run.checked_average(bill), None
        except OutOfTimeError:
            left_out("the long-run mean and variance")
            return None, None
        except SolverError:  # the long run is beyond double precision; the objective still stands
            return None, None


def occupation_of(result: Result) -> MixedOccupation | None:
    """How often an exactly evaluated policy makes each action, undiscounted."""
    moments = result.moments
    known = result.mean is not None or isinstance(result.problem.criterion, Total)
    return moments.long_run if isinstance(moments, Moments) and known else None


@np.errstate(invalid="ignore")  # a mixture of totals of inf and -inf has none
def _values(even: Problem, mixed: MixedOccupation, linear_cost: LinearCost) -> Values:
    parts = [(chance, occupation.values(linear_cost)) for chance, occupation in mixed.parts]
    if len(parts) == 1:
        return parts[0][1]
    values = np.sum([chance * each.values for chance, each in parts], axis=0)
    gains = np.sum([chance * each.worth for chance, each in parts], axis=0)
    error = sum(chance * each.error for chance, each in parts)
    return Values(values, gains if isinstance(even.criterion, Average) else None, error=error)


def _cap_overrun(mixed: MixedOccupation, cap: float) -> CapOverrun:
    whether, by = CapOverrun.quantities(cap)
    for _, occupation in mixed.parts:
        for period, rule in enumerate(occupation.schedule):
            over = occupation.model.quantity_values(whether, rule.states, rule.actions) > 0
            if over.any() and (over & occupation.reached[period]).any():
                periods = 1.0
                if isinstance(occupation.criterion, Total):
                    periods = sum(p * float(each.masses[0].sum()) for p, each in mixed.parts)
                share, mean = (mixed.checked_average(each) / periods for each in (whether, by))
                return CapOverrun(min(share, 1), mean)
    return CapOverrun(0.0, 0.0)


def _described(
    problem: Problem,
    even: Problem,
    mixed: MixedOccupation,
    linear_cost: LinearCost,
    values: Values,
    sign: float,
) -> dict[str, Any]:
    """The fields of a Result that describe the policy."""
    model, mixture = problem.model, stepped(mixed.mixture, even, back=True)
    fields: dict[str, Any] = {"problem": problem, "moments": Moments(problem, mixed, mixture)}
    if len(mixture) > 1:
        entries = [MixtureEntry(float(p), PolicyTable(model, rules[0])) for p, rules in mixture]
        fields["mixture"] = tuple(entries)
    else:
        policies = tuple(PolicyTable(model.at(t), rule) for t, rule in enumerate(mixture[0][1]))
        fields["policy"] = policies[0]
        if isinstance(problem.criterion, FiniteHorizon):
            fields["policy_by_period"] = policies
    parts = ExactParts(problem, mixed, linear_cost, values, sign)
    fields |= {"parts": parts, "averages": parts.metrics, "totals": listed_totals}
    if model.budget_cap is not None:
        overrun = _cap_overrun(mixed, model.budget_cap)
        fields |= {"cap_overrun": overrun, "notices": overrun.notices}
    if values.error:
        what = "values" if values.gains is None else "relative values"
        caution(f"The {what} are approximate: they may be off by {values.error:.2g} or more.")
    quoted = values.values
    if values.gains is not None:
        scale = even.model.value_scale if isinstance(even.model, Steps) else 1.0
        quoted = scale * (quoted - quoted[0])
        if not model.has_chance_step or values.varying_gains is not None:
            fields["gains"] = sign * values.gains + 0.0
    return fields | {"values": sign * quoted + 0.0}


def _limit_results(
    problem: Problem, constraints: Constraints, mixed: MixedOccupation, extras: Vector
) -> list[LimitResult]:
    averages = [mixed.checked_average(row.quantity) for row in constraints.rows]
    results = []
    for row, value in zip(
        constraints.rows, (averages + constraints.extras.matrix @ extras).tolist(), strict=True
    ):
        bound = row.lower if abs(row.lower - value) <= abs(row.upper - value) else row.upper
        results.append(LimitResult(row.name, value + row.offset, float(bound + row.offset), None))
    for index, limit in enumerate(problem.limits):
        if limit.is_of_risk:
            results[index] = replace(results[index], bound=limit.bound)
    for tail in Tail.all_of(problem):
        value = tail.limit.side * tail.best(tail.outcomes(mixed))[1] + 0.0
        results[tail.index] = replace(results[tail.index], value=value)
    return results


def _priced(
    even: Problem, constraints: Constraints, found: CertifiedPolicy, sign: float
) -> Iterator[LimitResult]:
    """Only an optimum that is convex and piecewise linear in a bound has a range for its price."""
    is_linear = not (even.variance_weight or Tail.all_of(even) or constraints.extras.integer.any())
    for index, limit in enumerate(_limit_results(even, constraints, found.mixed, found.extras)):
        price = None if found.multipliers is None else float(sign * found.multipliers[index]) + 0.0
        ends = PriceRange(even, constraints, found, index, limit.bound)
        yield replace(
            limit, shadow_price=price, price_range=ends if is_linear and price is not None else None
        )


def tell_of_any_gap(result: Result) -> Result:
    if result.status != "optimal" and result.certificate:
        cause = "The time limit ran out" if out_of_time() else "The search ended"
        caution(f"{cause} before the bounds met: this policy is not proven optimal.")
    return result


def listed_totals(result: Any, metric: str | None, most_work: float = MOST_WORK) -> Distribution:
    if not isinstance(own := result.moments, Moments):
        raise TooLargeError("The states are too many to list.")
    metric = own.problem.model.find_metric(metric or own.problem.model.metrics[0])
    return exact_totals(own.problem, own.mixture, metric, most_work)


def solved_result(
    problem: Problem,
    even: Problem,
    constraints: Constraints,
    found: CertifiedPolicy,
    method: str,
    solver: str | None,
    sign: float,
    constant: float = 0.0,
) -> Result:
    """The user's objective is `sign` times the linear cost, plus `constant`."""

    def objective(value: float) -> float:
        return sign * float(value) + constant

    certificate = None
    if found.certified:
        slip = EPSILON * (abs(found.objective) + abs(constant)) if constant else 0.0
        ends = objective(found.lower - slip), objective(found.upper + slip)
        reference = None if found.reference is None else objective(found.reference)
        certificate = Certificate.between(*ends, reference)
        if certificate.status != "optimal" and not out_of_time():
            with suppress(SolverError):
                floor = near_zero(found.mixed, found.linear_cost)
                certificate = Certificate.between(*ends, reference, floor)
    if len(found.mixed.parts) > 1:
        found_by = "was found" + " in time" * out_of_time()
        notice(
            f"No stationary policy {found_by} with the optimal frequencies. The answer is a "
            "mixture: draw one of its policies at the start, and keep to it."
        )
    if _rests(found.mixed.mixture):
        notice(
            "The optimum goes round a cycle and then rests in it, which takes memory. Once the "
            f'policy has drawn an action marked "{AND_REST.strip()}", take only those so marked.'
        )
    values = found.values or _values(even, found.mixed, found.linear_cost)
    return Result(
        status=certificate.status if certificate else "feasible",
        objective=objective(found.objective),
        method=method,
        solver=solver,
        certificate=certificate,
        limits=tuple(_priced(even, constraints, found, sign)),
        **_described(problem, even, found.mixed, found.linear_cost, values, sign),
    )


def _rests(mixture: Mixture) -> bool:
    return any(rule.rests is not None for _, rules in mixture for rule in rules)


def check_rests(problem: Problem, mixture: Mixture) -> None:
    if _rests(mixture) and (
        not isinstance(problem.criterion, Total) or problem.model.jump_rates is not None
    ):
        raise ModelError(
            f'The policy has actions marked "{AND_REST.strip()}", which are only for a total in '
            "discrete time."
        )


def evaluated_result(problem: Problem, mixture: Mixture) -> Result:
    check_rests(problem, mixture)
    even, constraints = in_even_steps(problem), problem.constraints
    mixed = mixed_in(even, stepped(mixture, even))
    mean = mixed.long_run().average(problem.bill) if problem.variance_weight else 0.0
    values = _values(even, mixed, linear_cost := problem.linear_cost(mean))
    objective = expected(even.start_distribution, values.worth)
    for _, each in () if np.isfinite(objective) else mixed.parts:
        if isinstance(each, TotalOccupation) and not np.isfinite(each.value(linear_cost)):
            is_fixed = each.criterion.is_fixed
            what = "does not surely reach until" if is_fixed else "has no finite total"
            raise EndlessError(f"The policy {what}: {each.endless_words(linear_cost)}.")
    are_broken = broken_rows(mixed, constraints, np.zeros(0))
    limits = _limit_results(even, constraints, mixed, np.zeros(0))
    for tail in Tail.all_of(even):
        are_broken[tail.index] = tail.limit.is_broken_by(limits[tail.index].value)
    broken = [row.name for row in compress(constraints.rows, are_broken)]
    if count := sum(_unlisted_but_reached(occupation) for _, occupation in mixed.parts):
        caution(
            f"The policy can reach {count:,} of the states that it leaves out. Decisions are made "
            "in model.states, as found before repair; result.states are those after it."
        )
    broken += dict.fromkeys(
        name for _, occupation in mixed.parts for name in _breaches(even.model, occupation)
    )
    sign = problem.model.sign
    return Result(
        status="feasible",
        objective=sign * objective + 0.0,
        method="evaluation",
        limits=tuple(limits),
        violations=tuple(broken),
        **_described(problem, even, mixed, linear_cost, values, sign),
    )


def _breaches(model: Model, occupation: Occupation) -> list[str]:
    """The per-period limits that a policy breaks in some state that it can reach."""
    return [
        name
        for period, rule in enumerate(occupation.schedule)
        for name, breaks in model.at(period).breaches(rule.states, rule.actions).items()
        if breaks.any() and (breaks & occupation.reached[period]).any()
    ]


def _unlisted_but_reached(occupation: Occupation) -> int:
    """The states in which the policy had an action to make, and says nothing."""
    model = occupation.model
    met = [
        np.intersect1d(rule.unlisted, rule.states[occupation.reached[period]])
        for period, rule in enumerate(occupation.schedule)
        if model.has_chance_step and rule.unlisted is not None and len(rule.unlisted)
    ]
    return len(np.unique(np.concatenate(met))) if met else 0
