"""The ways to optimise a goal without limits. Each remembers its own last answer only."""

from typing import Protocol

from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.features import Goal
from mdpopt.core.optimum import Optimum, Values
from mdpopt.core.problem import Problem
from mdpopt.dp.backward import backward_induction
from mdpopt.dp.bellman import Bellman
from mdpopt.dp.policy_iteration import EXACT, Enough, policy_iteration
from mdpopt.dp.value_iteration import value_iteration


class Oracle(Protocol):
    def __call__(self, goal: Goal) -> Optimum: ...


class DynamicOracle:
    def __init__(self, problem: Problem, by_values: bool = False) -> None:
        self.problem = problem
        self.iterate = value_iteration if by_values else policy_iteration
        self.last: Values | None = None

    def __call__(self, goal: Goal, guess: Values | None = None, enough: Enough = EXACT) -> Optimum:
        model = self.problem.model
        criterion = self.problem.criterion
        start = self.problem.start_mass
        if isinstance(criterion, FiniteHorizon):
            return backward_induction(model, criterion, goal, start)
        bellman = Bellman(model, goal.stage(criterion), criterion.factor)
        optimum = self.iterate(bellman, start, guess or self.last, enough)
        self.last = optimum.values
        return optimum
