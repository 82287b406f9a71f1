"""The kind `group`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.coupled.rules import Documented, Lookahead
from mdpopt.errors import InfeasibleError, ModelError, TooLargeError
from mdpopt.experiments.curves import TradeOffCurve, trade_off_curve, with_axis
from mdpopt.experiments.fronts import Frontier, Point, default_weights, point_of
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.assets.kind import AssetKind
from mdpopt.maintenance.assets.stored import parameters_in
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.report import GroupFrontier
from mdpopt.maintenance.group.rules import (
    Preventive,
    StoredGroupPolicy,
    Units,
)
from mdpopt.maintenance.group.separable import (
    evaluate_per_grade,
    one_facility,
    separates,
    solve_from_one,
)
from mdpopt.maintenance.group.simulation import (
    GroupPolicy,
    RepairRule,
    as_asked,
    by_grades,
    each_on_its_own,
    simulated_group,
    simulated_policy,
)
from mdpopt.monitor import caution, collect_notices, if_time_allows, notice, progress
from mdpopt.results.result import Result
from mdpopt.simulation.paths import Walks
from mdpopt.solving import route
from mdpopt.solving.policy_forms import as_mixture
from mdpopt.solving.run import fits


class GroupKind(AssetKind):
    name, model_type = "group", Group
    stored_policy = StoredGroupPolicy.at
    default_policies: ClassVar = {
        "preventive rule": Preventive(), "aggregation": Units(), "lookahead": Lookahead(),
    }  # fmt: skip

    def solve(self, problem: Problem, settings: Settings) -> Result:
        group = cast(Group, problem.model)
        steps = route.identical_parts(problem, settings, separates(group, problem), fits(problem))
        if "tuning" in steps:
            from mdpopt.maintenance.group.large.solve import solve_large_group

            return solve_large_group(problem, settings)
        return (
            solve_from_one(group, problem, settings) if steps else super().solve(problem, settings)
        )

    def evaluate(self, problem: Problem, policy: object, settings: Settings) -> Result:
        if isinstance(policy, Documented):
            from mdpopt.maintenance.group.large.solve import lookahead

            return lookahead(problem, settings)
        if isinstance(policy, Result) and policy.reduced:
            read = partial(as_mixture, policy=policy)
            return evaluate_per_grade(cast(Group, problem.model), problem, read)
        if (own := _as_function(problem, policy)) is None:
            return super().evaluate(problem, policy, settings)
        if own.columns():  # only a lookahead has parameters
            from mdpopt.maintenance.group.large.solve import evaluate_lookahead

            return evaluate_lookahead(problem, cast(Any, own), settings.seed)
        return simulated_policy(problem, own, settings.seed, 0.1 if callable(policy) else 1)

    def simulate_grades(self, problem: Problem, grades: Collection[int], seed: int) -> Result:
        group = cast(Group, problem.model)
        return simulated_group(problem, partial(by_grades, group, grades), seed)

    def curve(
        self, problem: Problem, metric: str, settings: Settings, tolerance: float | None
    ) -> TradeOffCurve:
        group = cast(Group, problem.model)
        asked = replace(problem, limits=with_axis(problem.limits, metric))
        asked = one_facility(group, asked) if separates(group, asked) else asked
        return trade_off_curve(asked, settings, tolerance, group.describe())

    def walks(self, problem: Problem, policy: object) -> Walks:
        group, rules = cast(Group, problem.model), list[tuple[float, RepairRule]]()
        if isinstance(policy, Result) and policy.reduced:
            rules += [(p, partial(each_on_its_own, each)) for p, each in policy.schedules]
        elif own := _as_function(problem, policy):
            rules.append((1.0, own.repairs))
        else:
            return super().walks(problem, policy)
        parts = [(p, partial(GroupPolicy(group, rule).walk, problem)) for p, rule in rules]
        return Walks(parts, group.metrics)

    def plan(
        self, problem: Problem, survey: Any, basis: Callable[[], Any], seed: int, year: Any
    ) -> Plan:
        from mdpopt.maintenance.group.survey import plan_for  # loads pandas

        return plan_for(cast(Group, problem.model), survey, basis, seed)

    def frontier(
        self,
        problem: Problem,
        weights: Sequence[float] | None,
        policies: Mapping[str, object],
        settings: Settings,
    ) -> Frontier:
        exact, rules = Frontier(points=(), ends={}), list[Result]()
        try:
            exact = super().frontier(problem, weights, policies, settings)
        except TooLargeError as error:
            caution(f"There is no optimum beside these fronts. {error}")
        with if_time_allows("the preventive rule") if exact.points else nullcontext():
            if not (rules := Preventive().front(problem, settings)):
                notice("No preventive rule on the grid keeps the limits.")
        weights = weights or [point["weight"] for point in exact.points]
        weights = weights or default_weights(rules[0].variance if rules else None)
        units = next((p for p in policies.values() if isinstance(p, Units)), Units())
        extremes = {"cheapest rule": rules[0], "most level rule": rules[-1]} if rules else {}
        return GroupFrontier(
            points=exact.points,
            rule=tuple(map(point_of, rules)),
            aggregated=_aggregated_front(units, problem, weights, settings),
            ends=exact.ends or extremes,
        )


def _as_function(problem: Problem, policy: object) -> GroupPolicy | None:
    """A result's function of the counts, or a user's where the states cannot be listed."""
    group = cast(Group, problem.model)
    if callable(policy) and not fits(problem):
        return GroupPolicy(group, partial(as_asked, problem, policy))
    is_function = isinstance(policy, Result) and policy.function
    if is_function and cast(Result, policy).problem.model is group:
        return cast(Result, policy).function
    if (columns := parameters_in(policy)) is not None:
        from mdpopt.maintenance.group.large.lookahead import stored_lookahead

        return stored_lookahead(problem, columns)
    if is_function:
        raise ModelError("This result is of another group. Give its rule, such as Preventive(...).")
    return None


def _aggregated_front(
    units: Units, problem: Problem, weights: Sequence[float], settings: Settings
) -> tuple[Point, ...]:
    points = []
    for done, weight in enumerate(weights):
        progress("Aggregation", f"weight {weight:g}", done, len(weights))
        try:
            with if_time_allows(f"the aggregation at weight {weight:g}"), collect_notices():
                result = units.evaluate(replace(problem, variance_weight=weight), settings)
                broken = list(result.violations or ())
                points.append(point_of(result, weight=weight, violations=broken))
        except InfeasibleError as error:
            notice(f"The aggregation has no front. In its small model: {error}")
            break
    return tuple(points)
