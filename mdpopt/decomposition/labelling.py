"""Map an answer back to the user's states, signs and units, as a Result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.core.criteria import Average, FiniteHorizon
from mdpopt.core.durations import EvenSteps, in_even_steps
from mdpopt.core.features import Goal
from mdpopt.core.limits import Sides
from mdpopt.core.optimum import Values
from mdpopt.core.policy import Mixture, Policy
from mdpopt.core.problem import Problem
from mdpopt.core.results import Certificate, LimitResult, MixtureEntry, Result
from mdpopt.decomposition.found import FEASIBLE, Found, near_zero, relative_excess, row_averages
from mdpopt.dp.chain import Chain
from mdpopt.dp.evaluation import Blend, Usage, policy_values
from mdpopt.errors import SolverError
from mdpopt.monitor import notice


def stepped(mixture: Mixture, even: Problem, back: bool = False) -> Mixture:
    """A mixture for the problem without durations, or `back` from it."""
    model = even.model
    if not isinstance(model, EvenSteps):
        return mixture
    convert = model.from_steps if back else model.to_steps
    return tuple((chance, tuple(map(convert, rules))) for chance, rules in mixture)


@dataclass(frozen=True)
class Moments:
    """Computes the bill's mean and variance on demand; on a large model that takes a solve."""

    problem: Problem
    blend: Blend
    mixture: Mixture

    @cached_property
    def long_run(self) -> Blend:
        problem = self.problem
        if problem.model.durations is None:
            return self.blend.long_run()
        if not isinstance(problem.criterion, FiniteHorizon):
            problem = in_even_steps(replace(problem, criterion=Average()))
        mixture = stepped(self.mixture, problem)
        return Blend.of(problem.model, problem.criterion, mixture, problem.start_mass)

    def __call__(self) -> tuple[float | None, float | None]:
        bill = self.problem.bill
        try:
            if self.problem.model.durations is None:
                return self.long_run.moments(bill.metric)
            return self.long_run.average(bill), None
        except SolverError:  # the long run is beyond double precision; the objective still stands
            return None, None


def usage_of(result: Result) -> Blend | None:
    """How often an exactly evaluated policy makes each choice, undiscounted."""
    moments = result._moments
    return moments.long_run if isinstance(moments, Moments) and result.mean is not None else None


def _values(even: Problem, blend: Blend, goal: Goal, known: Values | None) -> Values:
    if known is not None:
        return known
    parts = [
        (p, policy_values(even.model, even.criterion, u.schedule, goal)) for p, u in blend.parts
    ]
    values = np.sum([chance * each.values for chance, each in parts], axis=0)
    gains = np.sum([chance * each.worth for chance, each in parts], axis=0)
    return Values(values, gains if isinstance(even.criterion, Average) else None)


def _described(
    problem: Problem, even: Problem, blend: Blend, values: Values, sign: float
) -> dict[str, Any]:
    """The fields of a Result that describe the policy."""
    model, mixture = problem.model, stepped(blend.mixture, even, back=True)
    fields: dict[str, Any] = {"_problem": problem, "_moments": Moments(problem, blend, mixture)}
    if len(mixture) > 1:
        entries = [MixtureEntry(float(p), Policy(model, rules[0])) for p, rules in mixture]
        fields["mixture"] = tuple(entries)
    else:
        policies = tuple(Policy(model, rule) for rule in mixture[0][1])
        fields["policy"] = policies[0]
        if isinstance(problem.criterion, FiniteHorizon):
            fields["policy_by_period"] = policies
    quoted = values.values
    if values.gains is not None:
        scale = even.model.value_scale if isinstance(even.model, EvenSteps) else 1.0
        quoted = scale * (quoted - quoted[0])
        if not model.has_chance_step or values.varying_gains is not None:
            fields["gains"] = sign * values.gains + 0.0
    return fields | {"values": sign * quoted + 0.0}


def _limit_results(
    sides: Sides, averages: Vector, prices: Vector | None
) -> tuple[LimitResult, ...]:
    return tuple(
        LimitResult(
            row.name,
            float(value),
            float(min(row.lower, row.upper, key=lambda bound: abs(bound - value))),
            None if prices is None else float(prices[index]) + 0.0,
        )
        for index, (row, value) in enumerate(zip(sides.rows, averages, strict=True))
    )


def solved_result(
    problem: Problem,
    even: Problem,
    sides: Sides,
    found: Found,
    method: str,
    solver: str | None,
    sign: float,
    constant: float = 0.0,
) -> Result:
    """The user's objective is `sign` times the goal, plus `constant`."""

    def objective(value: float) -> float:
        return sign * float(value) + constant

    certificate = None
    if found.certified:
        certificate = Certificate.between(
            objective(found.lower),
            objective(found.upper),
            None if found.reference is None else objective(found.reference),
            near_zero(found.blend.parts[0][1], found.goal),
        )
    if len(found.blend.parts) > 1:
        notice(
            "No stationary policy has the optimal long-run frequencies. The answer is a mixture: "
            "draw one of its policies at the start, and keep to it."
        )
    averages = row_averages(found.blend, sides) + sides.extras.matrix @ found.extras
    values = _values(even, found.blend, found.goal, found.values)
    return Result(
        status=certificate.status if certificate else "feasible",
        objective=objective(found.objective),
        method=method,
        solver=solver,
        certificate=certificate,
        limits=_limit_results(
            sides, averages, None if found.prices is None else sign * found.prices
        ),
        **_described(problem, even, found.blend, values, sign),
    )


def evaluated_result(problem: Problem, mixture: Mixture) -> Result:
    even, sides = in_even_steps(problem), problem.sides
    blend = Blend.of(even.model, even.criterion, stepped(mixture, even), even.start_mass)
    mean = blend.long_run().average(problem.bill) if problem.variance_weight else 0.0
    values = _values(even, blend, problem.goal(mean), None)
    excess = relative_excess(blend, sides, np.zeros(0))
    broken = [row.name for row, by in zip(sides.rows, excess, strict=True) if by > 100 * FEASIBLE]
    broken += dict.fromkeys(name for _, usage in blend.parts for name in _breaches(usage))
    sign = problem.model.sign
    return Result(
        status="feasible",
        objective=sign * float(even.start_mass @ values.worth) + 0.0,
        method="evaluation",
        limits=_limit_results(sides, row_averages(blend, sides), None),
        violations=tuple(broken),
        **_described(problem, even, blend, values, sign),
    )


def _breaches(usage: Usage) -> list[str]:
    """The per-period limits that a policy breaks in some state that it can reach."""
    model, names = usage.model, []
    for period, rule in enumerate(usage.schedule):
        for name, breaks in model.breaches(rule.states, rule.choices).items():
            if name in names or not breaks.any():
                continue
            if isinstance(usage.criterion, FiniteHorizon):
                reached = usage.masses[period] > 0
            else:
                nodes = Chain(model, rule).reachable(usage.start)
                reached = model.push(nodes.astype(float))[rule.states] > 0
            if (breaks & reached).any():
                names.append(name)
    return names
