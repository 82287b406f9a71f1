"""State aggregation: solve a small stand-in for a problem, and lift its policy."""

from typing import Protocol

from mdpopt.core.policy import DecisionRule, Mixture
from mdpopt.core.problem import Problem
from mdpopt.core.results import Result, mixture_of
from mdpopt.decomposition.engine import Engine
from mdpopt.decomposition.labelling import solved_result
from mdpopt.decomposition.variance import level
from mdpopt.lp.solver import Solver


class Aggregation(Protocol):
    coarse: Problem

    def lift(self, rule: DecisionRule) -> DecisionRule:
        """The rule of the full model that follows a rule of the coarse one."""


def solve_coarse(aggregation: Aggregation, solver: Solver, by_lp: bool) -> Result:
    """With a variance weight, policy iteration finds the mean to level around.

    The policy for that mean then comes from the LP, checked as always.
    """
    problem, sides = aggregation.coarse, aggregation.coarse.sides
    problem.model.require_feasible(problem.start_mass)
    method = "lp" if by_lp else "decomposition"
    final = Engine(problem, sides, method, solver)
    goal = problem.goal()
    if problem.variance_weight:
        goal = level(Engine(problem, sides, "pi", solver), problem).goal
    found = final.solve(goal)
    return solved_result(problem, problem, sides, found, method, solver.name, problem.model.sign)


def lifted(aggregation: Aggregation, coarse: Result) -> Mixture:
    return tuple((p, tuple(map(aggregation.lift, rules))) for p, rules in mixture_of(coarse))
