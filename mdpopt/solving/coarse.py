"""Solve the small stand-in that an aggregation makes of a problem."""

from mdpopt.core.problem import Problem
from mdpopt.core.results import Result
from mdpopt.lp.solver import Solver
from mdpopt.solving.engine import Engine
from mdpopt.solving.labelling import solved_result
from mdpopt.solving.variance import level


def solve_coarse(problem: Problem, solver: Solver, by_lp: bool) -> Result:
    """With a variance weight, policy iteration finds the mean to level around.

    The policy for that mean then comes from the LP, checked as always.
    """
    sides = problem.sides
    problem.model.require_feasible(problem.start_mass)
    method = "lp" if by_lp else "decomposition"
    final = Engine(problem, sides, method, solver)
    goal = problem.goal()
    if problem.variance_weight:
        goal = level(Engine(problem, sides, "pi", solver), problem).goal
    found = final.solve(goal)
    return solved_result(problem, problem, sides, found, method, solver.name, problem.model.sign)
