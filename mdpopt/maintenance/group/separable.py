"""A group of any size whose facilities do not interact.

With no variance weight, no per-period limit and only limits on averages, the cost
and every limit are sums over facilities. One facility's answer is then the group's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mdpopt.chains.chain import post_state_moves
from mdpopt.core.criteria import Discounted, FiniteHorizon
from mdpopt.core.model import Model
from mdpopt.core.policy import Mixture, PolicyTable
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.labels import parse_counts, refuse_worst_grade
from mdpopt.maintenance.assets.repairs import NO_REPAIR
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.simulation import GroupPolicy, each_on_its_own
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.tolerances import SUM_ROUNDING
from mdpopt.results.result import KnownMoments, Result
from mdpopt.solving.parts import ExactParts
from mdpopt.solving.run import evaluate_mixture, solve_problem
from mdpopt.steps import step


class Facility(Group):
    """One facility, labelled by grade, whose bills stand for the whole group's."""

    def __init__(self, group: Group) -> None:
        repairs = [replace(each, cost=each.cost * group.facilities) for each in group.repairs]
        super().__init__(1, group.deterioration, repairs)
        self.group = group
        self._names = {0: NO_REPAIR} | {each.from_grade - 1: each.name for each in repairs}

    def state_labels(self, states: Indices) -> list[str]:
        return [str(state + 1) for state in states.tolist()]

    def action_labels(self, states: Indices, actions: Indices) -> list[str]:
        return [self._names[action] for action in actions.tolist()]

    def _parsed(self, labels: list[str]) -> list[Any]:
        return list(map(int, labels))

    def action_values(self, states: Indices, actions: Indices) -> list[Any]:
        return self.action_labels(states, actions)

    def find_state(self, label: str) -> int:
        if label not in (labels := self.state_labels(np.arange(self.grades))):
            raise ModelError(f"A policy per grade has states 1 to {self.grades}, not {label!r}.")
        return labels.index(label)

    def value_of(self, values: Vector, state: object) -> float:
        """The value of one facility's grade, or its sum over the counts of the whole group."""
        if "," in (label := self.state_label(state)):
            counts = parse_counts(label, self.grades, "A group's state")
            counts = counts if sum(counts) == 1 else self.group.parse_vector(label)
        else:
            counts = self.vectors.counts[self.find_state(label)].tolist()
        if counts[-1]:
            raise refuse_worst_grade(label)
        return float(values @ counts[:-1])

    def find_action(self, state: int, label: str) -> int:
        actions = self.pairs.actions[self.pairs.states == state].tolist()
        options = {self._names[action]: action for action in actions}
        if label not in options:
            raise ModelError(
                f"Grade {state + 1} has no action {label!r}. It has: {', '.join(options)}."
            )
        return options[label]


@dataclass(frozen=True, eq=False)
class PerGrade(GroupPolicy):
    """It takes a single facility's grade too, and then gives the name of its repair."""

    tables: tuple[PolicyTable, ...]

    def action(self, state: object, period: int = 1) -> Any:
        if "," in self.group.state_label(state):
            return super().action(state, period)
        return self.tables[(period - 1) % len(self.tables)].action(state)

    def probabilities(self, state: object, period: int = 1) -> dict[Any, float]:
        if "," in self.group.state_label(state):
            return {super().action(state, period): 1.0}
        return self.tables[(period - 1) % len(self.tables)].probabilities(state)


def separates(group: Group, problem: Problem) -> bool:
    coupled = problem.variance_weight or (problem.deterministic and problem.limits)
    by_period = group.risk_limit is not None or group.budget_cap is not None
    chances = not all(limit.is_of_a_mean for limit in problem.limits)
    return not (coupled or by_period or chances or problem.lists_states)


def one_facility(group: Group, problem: Problem) -> Problem:
    vectors, chances = group.start_vectors(problem)
    return replace(problem, model=Facility(group), start=(chances @ vectors)[:-1])


def solve_from_one(group: Group, problem: Problem, settings: Settings) -> Result:
    notice(
        "The facilities do not interact, so the group was solved exactly from one of them. The "
        "policy and the values are per grade, and each facility follows the policy on its own."
    )
    with step("one facility", "Gave a model of one facility, as they do not interact."):
        single = one_facility(group, problem)
    return _for_group(solve_problem(single, settings), group, problem, single)


def evaluate_per_grade(group: Group, problem: Problem, read: Callable[[Model], Mixture]) -> Result:
    if not separates(group, problem):
        raise ModelError(
            "A policy per grade can be evaluated only without a variance weight, risk_limit, "
            "budget_cap, threshold, tail, terminal values or total. With those, use a policy of "
            'type "grades".'
        )
    single = one_facility(group, problem)
    return _for_group(evaluate_mixture(single, read(single.model)), group, problem, single)


def least_mean(group: Group, problem: Problem) -> float:
    """The long-run mean bill of the optimum with no variance weight and no limit of any kind."""
    plain = Problem(group, start=problem.start if isinstance(problem.start, str) else None)
    if isinstance(problem.criterion, Discounted):
        plain = replace(plain, criterion=problem.criterion)
    return solve_problem(one_facility(group, plain), Settings("pi")).mean or 0.0


def _for_group(result: Result, group: Group, problem: Problem, single: Problem) -> Result:
    variance = None
    if result.variance is not None and not isinstance(problem.criterion, FiniteHorizon):
        # Variances add only if the facilities forget their common start.
        model = single.model
        chains = [post_state_moves(model, rules[0].moves(model)) for _, rules in result.schedules]
        radii = (np.abs(np.linalg.eigvals(chain)) for chain in chains)
        if all((each > 1 - SUM_ROUNDING).sum() == 1 for each in radii):
            variance = result.variance / group.facilities
    assert isinstance(result.parts, ExactParts)
    function = None
    if result.policy is not None:
        rule = partial(each_on_its_own, result.schedules[0][1])
        function = PerGrade(group, rule, result.policy_by_period or (result.policy,))
    return replace(
        result,
        parts=replace(result.parts, scale=result.parts.scale / group.facilities),
        values=None if result.values is None else result.values / group.facilities,
        gains=None if result.gains is None else result.gains / group.facilities,
        details={"per_grade": True},
        problem=problem,
        reduced=single,
        function=function,
        moments=KnownMoments(result.mean, variance),
    )
