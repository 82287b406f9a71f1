"""The Dantzig-Wolfe master in Pyomo: the best mixture of the policies found so far."""

from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo

from mdpopt.core.limits import Constraints
from mdpopt.errors import EndlessError, SolverError
from mdpopt.lp.occupation import add_extras
from mdpopt.lp.program import linear, non_negative_variables, rows
from mdpopt.lp.solver import Solver
from mdpopt.numerics.arrays import Indices, Vector


@dataclass(frozen=True)
class Mix:
    weights: Vector
    extras: Vector
    multipliers: Vector
    objective: float


def best_mix(
    solver: Solver,
    costs: Vector,
    averages: Vector,
    constraints: Constraints,
    blocks: Indices,
    allowed: Vector | None = None,
    excess_costs: Vector | None = None,
) -> Mix:
    """`averages` has a row per limit and a column per policy. Each block mixes its own policies.

    A column whose block is -1 is a ray.

    Each limit may be missed by its `allowed` amount for free. With `excess_costs`,
    it may be missed by any amount at that cost per unit, and nothing else costs.
    """
    n_rows = len(constraints.rows)
    allowed = np.zeros(n_rows) if allowed is None else allowed
    model = pyo.ConcreteModel(name="master")
    model.weight = non_negative_variables(len(costs))
    weights, extras = list(model.weight.values()), add_extras(model, constraints)
    members = blocks == np.arange(blocks.max() + 1)[:, None]
    model.convexity = rows(members.astype(float), weights, *np.ones((2, len(members))))
    # Policies differ in late digits, so costs and averages are taken from each block's latest.
    latest = (members * np.arange(len(blocks))).max(axis=1)
    origin, base = averages[:, latest].sum(axis=1), float(costs[latest].sum())
    matrix = np.hstack([averages - averages[:, latest] @ members, constraints.extras.matrix])
    objective = np.append(costs - costs[latest] @ members, constraints.extras.cost)
    columns = weights + extras
    if excess_costs is not None:
        model.excess = non_negative_variables(2 * n_rows)
        columns += list(model.excess.values())
        matrix = np.hstack([matrix, np.diag(1 / excess_costs), -np.diag(1 / excess_costs)])
        objective = np.append(0 * objective, np.ones(2 * n_rows))
    lower, upper = constraints.lower - allowed - origin, constraints.upper + allowed - origin
    model.limits = rows(matrix, columns, lower, upper)
    model.objective = pyo.Objective(expr=linear(objective, columns))
    found = solver.solve_model(model)
    own = constraints.extras
    pays_to_move = np.isinf(np.where(own.cost > 0, own.lower, own.upper))[own.cost != 0].any()
    # These limits can be met, and some solvers do not tell unbounded from infeasible.
    if found.status in ("unbounded", "infeasible") and pays_to_move and excess_costs is None:
        raise SolverError("The objective is unbounded. Bound the variables that you added to it.")
    if found.status in ("unbounded", "infeasible") and blocks.min() < 0 and excess_costs is None:
        raise EndlessError("The best total is infinite.")
    if found.status != "optimal":
        raise solver.failure(found.status)
    chances = found.values(model.weight)
    chances[chances < 1e-14] = 0
    return Mix(
        chances / (members @ chances)[blocks],
        found.values(model.extra) if extras else np.zeros(0),
        constraints.valid_multipliers(found.duals(model.limits)),
        found.objective + (0.0 if excess_costs is not None else base),
    )
