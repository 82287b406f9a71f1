"""Solve or evaluate over the joint states, and give the answer in the parts' own terms."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from mdpopt.core.criteria import Average
from mdpopt.core.policy import DecisionRule, Mixture, Schedule
from mdpopt.core.settings import Settings
from mdpopt.coupled.policies import kernels
from mdpopt.coupled.policies.base import Called, CoupledPolicy, Random, period_costs
from mdpopt.coupled.product.model import Product
from mdpopt.coupled.product.problem import JointProblem, in_runs, note_symmetry, rearranged
from mdpopt.coupled.result import CoupledResult, Forecast
from mdpopt.monitor import checkpoint, notice, progress
from mdpopt.numerics.arrays import Indices, Vector, offsets_of, sum_by
from mdpopt.numerics.tolerances import TIGHT
from mdpopt.results.result import Result
from mdpopt.solving import route
from mdpopt.solving.parts import ExactParts
from mdpopt.solving.run import evaluate_mixture, solve_problem

SOME_STATES = 200


class Tabled(CoupledPolicy):
    """A decision rule over the joint states, or one for each period."""

    def __init__(
        self, joint: JointProblem, schedule: Schedule, keeps_resources: bool = False
    ) -> None:
        super().__init__(joint.model.problem)
        self.joint, self.schedule, self.keeps_resources = joint, schedule, keeps_resources

    def randomises(self, period: int, states: Indices) -> bool:
        rule = self.schedule[min(period, len(self.schedule) - 1)]
        own = self.joint.model.index_of(states[None])[0]
        return bool(np.ptp(np.searchsorted(rule.states, [own, own + 1])) > 1)

    def choices(self, period: int, states: Indices) -> tuple[Indices, Vector]:
        rule, product = self.schedule[min(period, len(self.schedule) - 1)], self.joint.model
        own = np.flatnonzero(rule.states == product.index_of(states[None])[0])
        actions = product.actions_of(rule.actions[own], np.tile(states, (len(own), 1)))
        return actions, rule.chances[own]

    def choose(self, period: int, states: Indices, rng: Random = None) -> Indices:
        rule = self.schedule[min(period, len(self.schedule) - 1)]
        entries = self.joint.model.index_of(states)
        if not rule.is_pure:
            starts, own = offsets_of(np.bincount(rule.states)), entries
            key = 0 if rng is None else int(rng.integers(2**62))
            entries = starts[own] + kernels.draw(starts, rule.chances, own[None], key)[0]
        return self.joint.model.actions_of(rule.actions[entries], states)


def solve_exactly(joint: JointProblem, settings: Settings) -> CoupledResult:
    if not route.product_has_an_lp(joint.model, joint.criterion.periods):
        if settings.method == "lp":
            notice("The LP of the joint states is too large, so the solver gave only lp_bound.")
        if settings.method in ("auto", "lp"):
            settings = replace(settings, method=route.without_lp(joint))
    return in_own_terms(solve_problem(joint, settings))


def evaluate_table(joint: JointProblem, mixture: Mixture) -> CoupledResult:
    if joint.is_cut:
        periods = range(joint.criterion.periods)
        mixture = tuple((p, tuple(x[min(t, len(x) - 1)] for t in periods)) for p, x in mixture)
    return in_own_terms(evaluate_mixture(joint, mixture))


def evaluate_exactly(joint: JointProblem, policy: CoupledPolicy) -> CoupledResult | None:
    """None if the policy is no table over these joint states, or is too slow to ask in each."""
    product, problem = joint.model, policy.problem
    periods = policy.n_rules or problem.horizon
    if not periods or (periods > 1 and not joint.horizon):
        return None
    if not route.may_tabulate(product.n_states * periods, policy.effort):
        return None
    rules, reached = [], product.default_start()
    for period in range(periods):
        progress("Asking the policy", "", period, periods, minor=True)
        asked = np.arange(product.n_states)
        if policy.knows_only_what_occurs:
            asked = asked[product.push(reached) > 0]
        if product.stops is not None:
            asked = asked[~product.stops[asked]]
        if (own := _joint_actions(product, policy, period, asked)) is None:
            return None
        actions, reached = product.last_resorts.copy(), np.zeros(len(reached))
        actions[asked], reached[product.post_states_after(own)] = own, 1
        rules.append(DecisionRule.pure(actions))
    if product.is_counted:
        note_symmetry("the policy")
    return replace(evaluate_table(joint, ((1.0, tuple(rules)),)), policies=((1.0, policy),))


def _joint_actions(
    product: Product, policy: CoupledPolicy, period: int, asked: Indices
) -> Indices | None:
    found = [asked[:0]]
    for states in in_runs(product, asked):
        checkpoint()
        found.append(product.joint_actions(states, policy.choose(period, states)))
        others = (
            product.joint_actions(x, policy.choose(period, x)) for x in rearranged(product, states)
        )
        if found[-1].min() < 0 or _draws(policy, period, states[:SOME_STATES]):
            return None
        if any((each != found[-1]).any() for each in others):
            return None
    return np.concatenate(found)


def _draws(policy: CoupledPolicy, period: int, states: Indices) -> bool:
    """Whether a user's function gives other actions when it is asked again."""
    if not isinstance(policy, Called):
        return False
    return not np.array_equal(policy.choose(period, states), policy.choose(period, states))


@dataclass(frozen=True)
class _StateParts(ExactParts):
    """The general methods keep values by post-decision state, and users ask by joint state."""

    @np.errstate(invalid="ignore")  # a total may be infinite
    def state_values(self, period: int, ahead: Vector) -> Vector:
        (model, criterion), rule = self._steps, self.mixed.mixture[0][1][period]
        own = model.at(period)
        costs = rule.costs(own, self.linear_cost.stage(criterion, period))
        values = costs + self.linear_cost.discount(criterion) * (rule.moves(own) @ ahead)
        if self.values.gains is not None:
            values -= rule.moves(own) @ self.values.gains
            values -= values[0]
        return self.scale * values + 0.0

    def values_by_period(self) -> Vector | None:
        model, criterion = self._steps
        if (by_post := super().values_by_period()) is None:
            return None
        final = self.linear_cost.final_values(criterion, model.n_post_states)
        ahead = [*(by_post[1:] / self.scale), final]
        return np.array(list(map(self.state_values, range(len(ahead)), ahead)))

    def first_values(self) -> Vector:
        if self.values.by_state is not None:
            return self.scale * self.values.by_state + 0.0
        by_period = self.values_by_period()
        return self.state_values(0, self.values.values) if by_period is None else by_period[0]


def in_own_terms(result: Result) -> CoupledResult:
    joint, parts = result.problem, _StateParts(**vars(result.parts))
    assert isinstance(joint, JointProblem)
    product = joint.model
    problem, own = product.problem, {x.name: getattr(result, x.name) for x in fields(result)}
    own |= {"values": None, "gains": None, "parts": parts}
    # The expected resources became limits after the user's own, and a result has them in `use`.
    own["limits"] = result.limits[: len(problem.limits)] + result.limits[len(joint.limits) :]
    if not result.mixture:
        own["values"] = parts.first_values()
        if isinstance(problem.criterion, Average) and result.gains is not None:
            own["gains"] = result.schedules[0][1][0].moves(product) @ result.gains
    is_solved = result.violations is None
    policies = tuple((p, Tabled(joint, x[: joint.n_rules], is_solved)) for p, x in result.schedules)
    forecasting = partial(_forecast, product, result.schedules, problem.shown_periods)
    if joint.is_cut:
        own |= _for_ever(joint, result)
    return CoupledResult(**own, policies=policies, forecasting=forecasting)


def _for_ever(joint: JointProblem, result: Result) -> dict[str, Any]:
    """Bounds that allow for the periods after the cut, and means that are discounted."""
    problem, weights = joint.model.problem, joint.criterion.weights
    most = np.abs(problem.blocks.extremes(period_costs(problem))).max()
    rest, ends = float(most * weights[-1] * problem.criterion.weights[0]), result.certificate

    def averages() -> dict[str, float]:
        means = weights @ _forecast(joint.model, result.schedules, len(weights)).means
        return dict(zip(problem.model.metrics, (means / weights.sum()).tolist(), strict=False))

    ends = ends and ends.between(ends.lower - rest, ends.upper + rest, floor=rest / TIGHT)
    return {"certificate": ends, "averages": averages, "totals": None}


def _forecast(product: Product, mixture: Any, periods: int) -> Forecast:
    metrics = product.blocks.metrics
    means = np.zeros((periods, len(metrics)))
    most = np.full(means.shape, -np.inf)
    for chance, schedule in mixture:
        mass = chance * product.default_start()
        for period in range(len(means)):
            checkpoint()
            rule = schedule[min(period, len(schedule) - 1)]
            masses = product.push(mass)[rule.states] * rule.chances
            masses, actions = masses[masses > 0], rule.actions[masses > 0]
            uses = np.array(list(map(product.totals_of(actions), metrics)))
            means[period] += uses @ masses
            most[period] = np.maximum(most[period], uses.max(axis=1))
            mass = sum_by(product.post_states_after(actions), masses, len(mass))
    return Forecast(metrics, means, most)
