"""The Dantzig-Wolfe master: the best mixture of the policies found so far."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mdpopt.core.limits import Constraints
from mdpopt.errors import EndlessError, SolverError
from mdpopt.lp.program import Program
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
    n_rows, count, own = len(constraints.rows), len(costs), constraints.extras
    allowed = np.zeros(n_rows) if allowed is None else allowed
    members = blocks == np.arange(blocks.max() + 1)[:, None]
    # Policies differ in late digits, so costs and averages are taken from each block's latest.
    latest = (members * np.arange(count)).max(axis=1)
    origin, base = averages[:, latest].sum(axis=1), float(costs[latest].sum())
    limits = [averages - averages[:, latest] @ members, own.matrix]
    objective = np.append(costs - costs[latest] @ members, own.cost)
    if excess_costs is not None:
        limits += [np.diag(1 / excess_costs), -np.diag(1 / excess_costs)]
        objective = np.append(0 * objective, np.ones(2 * n_rows))
    convexity = sparse.csr_array(members, dtype=float)
    convexity.resize(len(members), len(objective))
    matrix = sparse.vstack([convexity, sparse.hstack(list(map(sparse.csr_array, limits)))], "csr")
    ones, extras = np.ones(len(members)), slice(count, count + len(own.cost))
    least, most = np.zeros(len(objective)), np.full(len(objective), np.inf)
    least[extras], most[extras] = own.lower, own.upper
    lower, upper = constraints.lower - allowed - origin, constraints.upper + allowed - origin
    found = solver.solve(
        Program(objective, matrix, np.append(ones, lower), np.append(ones, upper), least, most)
    )
    pays_to_move = np.isinf(np.where(own.cost > 0, own.lower, own.upper))[own.cost != 0].any()
    # These limits can be met, and some solvers do not tell unbounded from infeasible.
    if found.status in ("unbounded", "infeasible") and pays_to_move and excess_costs is None:
        raise SolverError("The objective is unbounded. Bound the variables that you added to it.")
    if found.status in ("unbounded", "infeasible") and blocks.min() < 0 and excess_costs is None:
        raise EndlessError("The best total is infinite.")
    if found.status != "optimal" or found.x is None or found.duals is None:
        raise solver.failure(found.status)
    chances = np.where(found.x[:count] < 1e-14, 0.0, found.x[:count])
    return Mix(
        chances / (members @ chances)[blocks],
        found.x[extras],
        constraints.valid_multipliers(found.duals[len(members) :]),
        float(objective @ found.x) + (0.0 if excess_costs is not None else base),
    )
