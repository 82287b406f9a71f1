"""The kind `group`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import InfeasibleError, ModelError
from mdpopt.experiments.curves import TradeOffCurve, trade_off_curve, with_axis
from mdpopt.experiments.fronts import Frontier, Point, default_weights, point_of
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.assets.kind import AssetKind
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.report import GroupFrontier
from mdpopt.maintenance.group.rules import Preventive, StoredGroupPolicy, Units
from mdpopt.maintenance.group.separable import (
    evaluate_per_grade,
    one_facility,
    separates,
    solve_if_separable,
)
from mdpopt.maintenance.group.simulation import (
    GroupPolicy,
    RepairRule,
    by_grades,
    each_on_its_own,
    simulated_group,
)
from mdpopt.monitor import collect_notices, if_time_allows, notice, progress
from mdpopt.results.result import Result
from mdpopt.simulation.paths import Walks
from mdpopt.solving.policy_forms import as_mixture
from mdpopt.solving.run import fits


class GroupKind(AssetKind):
    name, model_type = "group", Group
    stored_policy = StoredGroupPolicy.at
    default_policies: ClassVar = {"preventive rule": Preventive(), "aggregation": Units()}

    def solve(self, problem: Problem, settings: Settings) -> Result:
        from_one = solve_if_separable(cast(Group, problem.model), problem, settings)
        return from_one or super().solve(problem, settings)

    def evaluate(self, problem: Problem, policy: object, settings: Settings) -> Result:
        if isinstance(policy, Result) and policy.reduced:
            read = partial(as_mixture, policy=policy)
            return evaluate_per_grade(cast(Group, problem.model), problem, read)
        if isinstance(policy, Result) and policy.function:
            return simulated_group(problem, _own_rule(problem, policy), settings.seed)
        return super().evaluate(problem, policy, settings)

    def simulate_grades(self, problem: Problem, grades: Collection[int], seed: int) -> Result:
        group = cast(Group, problem.model)
        return simulated_group(problem, partial(by_grades, group, grades), seed)

    def curve(self, problem: Problem, metric: str, settings: Settings) -> TradeOffCurve:
        group = cast(Group, problem.model)
        asked = replace(problem, limits=with_axis(problem.limits, metric))
        asked = one_facility(group, asked) if separates(group, asked) else asked
        return trade_off_curve(asked, settings, group.describe())

    def walks(self, problem: Problem, policy: object) -> Walks:
        if not (isinstance(policy, Result) and (policy.reduced or policy.function)):
            return super().walks(problem, policy)
        group, rules = cast(Group, problem.model), list[tuple[float, RepairRule]]()
        if policy.reduced:
            rules += [(p, partial(each_on_its_own, each)) for p, each in policy.schedules]
        rules = rules or [(1.0, _own_rule(problem, policy))]
        parts = [(p, partial(GroupPolicy(group, rule).walk, problem)) for p, rule in rules]
        return Walks(parts, group.metrics)

    def plan(
        self, problem: Problem, survey: Any, basis: Callable[[], Any], seed: int, year: int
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
        if fits(problem):
            exact = super().frontier(problem, weights, policies, settings)
        else:
            notice(
                f"There is no optimum beside these fronts: {problem.model.sized()} is too large to "
                "solve exactly. The rule and the aggregation are simulated."
            )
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


def _own_rule(problem: Problem, result: Result) -> RepairRule:
    if result.problem.model is not problem.model:
        raise ModelError("This result is of another group. Give its rule, such as Preventive(...).")
    return result.function.repairs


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
