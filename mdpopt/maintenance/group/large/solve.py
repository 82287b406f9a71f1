"""Solve a group that is too large to list, and evaluate its lookahead at any size."""

from collections.abc import Iterator
from dataclasses import replace

from mdpopt.core.criteria import Average, Discounted, Total
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.coupled.methods.tuning import LEAST_BILL_WEIGHT
from mdpopt.maintenance.assets.bounded import first_within_limits, with_bound
from mdpopt.maintenance.assets.simulation import warm_up
from mdpopt.maintenance.group.large.lookahead import GroupLookahead
from mdpopt.maintenance.group.large.relaxation import (
    priced_facility,
    proven,
    require_risk_can_be_kept,
)
from mdpopt.maintenance.group.large.tuning import Tuning
from mdpopt.maintenance.group.simulation import LENGTH, simulated_policy
from mdpopt.monitor import checkpoint, notice, overtime
from mdpopt.report.results import solver_name
from mdpopt.results.result import Result
from mdpopt.simulation.estimates import require_simulable
from mdpopt.solving.run import evaluate_mixture, fits, make_solver
from mdpopt.steps import step

USUAL_PERIODS = 2_000
"""Longer runs are fewer."""


def solve_large_group(problem: Problem, settings: Settings) -> Result:
    require_simulable(problem)
    if settings.method in ("pi", "vi"):
        notice("A group of this size always takes an LP, for the prices of its limits.")
    result = first_within_limits(_tuned(problem, problem, settings))
    with overtime():
        bound, lower, prices = proven(problem, settings, result.mean or 0.0)
    if problem.variance_weight and isinstance(problem.criterion, Discounted):
        notice(
            "Under discounting a variance weight gives a fixed point, not a proven global optimum: "
            f"the bound holds for the mean fixed at {result.mean:.8g}, which is simulated."
        )
    solver = make_solver(settings).name
    summary = f"Bounded by the LP of one facility, on {solver_name(solver)}"
    result = replace(result, method=bound.method, solver=solver, method_summary=summary)
    return with_bound(result, lower, prices.tolist())


def lookahead(problem: Problem, settings: Settings) -> Result:
    if not isinstance(problem.criterion, Total):
        return first_within_limits(_tuned(problem, problem, settings))
    notice("Under Total, the lookahead is that of the average cost, without the limits.")
    return next(_tuned(problem, replace(problem, criterion=Average(), limits=()), settings))


def _tuned(problem: Problem, aimed_at: Problem, settings: Settings) -> Iterator[Result]:
    require_risk_can_be_kept(problem)
    # The general methods evaluate only a stationary policy under discounting.
    head = 0 if isinstance(problem.criterion, Discounted) and fits(problem) else None
    weight = max(1 - problem.variance_weight, LEAST_BILL_WEIGHT)
    with overtime():
        bound = priced_facility(aimed_at, settings, weight, head)
        if problem.variance_weight and isinstance(problem.criterion, Discounted) and head is None:
            # The first periods are levelled too, so the plan differs from the cheapest by far more
            # than chance. A first guess at the fixed point is a little above the least mean.
            blocks = bound.relaxation.blocks
            mean = float(bound.masses()[-1] @ blocks.figure("cost")) * (1 + blocks.n_copies**-0.5)
            bound = priced_facility(problem, settings, weight, mean=mean)
    policies = Tuning(aimed_at, bound, weight, settings.seed).policies()
    while True:
        with step("tuning", "Gave the best lookahead that it found."):
            policy = next(policies, None)
        if policy is None:
            return
        yield evaluate_lookahead(problem, policy, settings.seed)


def evaluate_lookahead(problem: Problem, policy: GroupLookahead, seed: int) -> Result:
    group, periods = policy.group, problem.criterion.periods
    if policy.stages > periods or not fits(problem):
        with overtime():
            periods = policy.patience * warm_up(problem) + LENGTH
            share = min(1, USUAL_PERIODS / periods) / policy.effort
            result = simulated_policy(problem, policy, seed, share)
        remark = (
            "The policy is a function of the counts: `mdpopt plan` applies it, --out stores it."
        )
        return replace(result, remarks=(remark,))
    rules = []
    for stage in range(policy.stages):
        checkpoint()
        repairs = policy.repairs(group.vectors.counts, stage)
        rules.append(DecisionRule.pure(group.vectors.rank(repairs)))
    return evaluate_mixture(problem, ((1.0, tuple(rules)),))
