"""Solve the small stand-in that an aggregation makes of a problem."""

from mdpopt.core.problem import Problem
from mdpopt.lp.solver import Solver
from mdpopt.results.result import Result
from mdpopt.solving.durations import in_even_steps
from mdpopt.solving.engine import Engine
from mdpopt.solving.labelling import solved_result
from mdpopt.solving.variance import least_mean_and_variance


def solve_coarse(problem: Problem, solver: Solver, by_lp: bool) -> Result:
    """With a variance weight, policy iteration finds the mean to level around.

    The policy for that mean then comes from the LP, checked as always.
    """
    problem, constraints = in_even_steps(problem), problem.constraints
    problem.model.require_feasible(problem.start_distribution)
    method = "lp" if by_lp else "decomposition"
    final = Engine(problem, constraints, method, solver)
    linear_cost = problem.linear_cost()
    if problem.variance_weight:
        linear_cost = least_mean_and_variance(
            Engine(problem, constraints, "pi", solver), problem
        ).linear_cost
    found = final.solve(linear_cost)
    return solved_result(
        problem, problem, constraints, found, method, solver.name, problem.model.sign
    )
