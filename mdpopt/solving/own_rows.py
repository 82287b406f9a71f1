"""Solve an occupation LP to which a user has added rows, variables or an objective."""

from dataclasses import replace

import numpy as np

from mdpopt.core.features import LinearCost
from mdpopt.core.limits import Constraints
from mdpopt.core.problem import Problem
from mdpopt.decomposition.certified import CertifiedPolicy
from mdpopt.decomposition.stationary import measures_of
from mdpopt.errors import InfeasibleError
from mdpopt.lp.occupation import OccupationLP
from mdpopt.lp.solver import Solver
from mdpopt.monitor import notice
from mdpopt.solving.engine import Engine


def solve_with_constraints(
    lp: OccupationLP,
    problem: Problem,
    linear_cost: LinearCost,
    constraints: Constraints,
    solver: Solver,
) -> CertifiedPolicy:
    extras, rows = constraints.extras, tuple((row.feature, 1) for row in constraints.rows)
    if constraints or linear_cost != problem.linear_cost():
        problem = replace(problem, edited=linear_cost.plus(rows))
    relaxed = replace(extras, integer=np.zeros(len(extras.cost), dtype=bool))
    found = Engine(problem, replace(constraints, extras=relaxed), "lp", solver).solve(linear_cost)
    if not extras.integer.any():
        return found
    mixed = OccupationLP(
        lp.network, problem.criterion, problem.start_distribution, linear_cost, constraints
    ).pyomo
    solved = solver.solve_model(mixed)
    if solved.status == "infeasible":
        raise InfeasibleError(f"{solver.name} finds no whole values for the integer variables.")
    if np.isnan(solved.objective):
        raise solver.failure(solved.status)
    whole = np.round(solved.values(mixed.extra))
    fixed = replace(
        relaxed,
        lower=np.where(extras.integer, whole, extras.lower),
        upper=np.where(extras.integer, whole, extras.upper),
    )
    chosen = Engine(problem, replace(constraints, extras=fixed), "lp", solver).solve(linear_cost)
    notice(
        f"The integer variables are {solver.name}'s choice. The rest is checked for that choice; "
        "the certificate's bound is that of the LP without integrality."
    )
    return replace(chosen, lower=min(found.lower, chosen.upper))


def load_occupancy(lp: OccupationLP, found: CertifiedPolicy) -> None:
    """Put the checked policy's exact measure into the Pyomo variables."""
    model, n_pairs = lp.network.model, lp.network.n_pairs
    shares = np.zeros((lp.criterion.periods, n_pairs))
    for period, measure in enumerate(measures_of(found.mixed)):
        np.add.at(
            shares[period],
            model.at(period).pair_index(measure.states, measure.actions),
            measure.masses,
        )
    for column, value in zip(lp.occupancy, shares.ravel().tolist(), strict=True):
        if not column.fixed:
            column.set_value(value, skip_validation=True)
