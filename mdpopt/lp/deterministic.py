"""The binaries that forbid a policy to randomise."""

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.errors import TooLargeError
from mdpopt.lp.occupation import OccupationLP
from mdpopt.lp.program import linear, rows
from mdpopt.lp.solver import Solver
from mdpopt.numerics.arrays import Indices, owners
from mdpopt.numerics.tolerances import OPTIMAL_GAP

MOST_COUNTED = 1e5
"""Beyond this, a solver's tolerance on a binary would let a pair be used that is not chosen."""


def _most_steps(lp: OccupationLP, solver: Solver, cutoff: float) -> float:
    """Under a total, a bound on the counts of any policy that meets the limits and the cutoff."""
    model, moves, origins = lp.pyomo, lp.network.moves, lp.network.origins
    leaves = np.add.reduceat(moves.indices != origins[owners(moves.indptr)], moves.indptr[:-1])
    for pair in np.flatnonzero(leaves[: lp.network.n_pairs] == 0).tolist():
        lp.occupancy[pair].setub(0)  # a policy that waits once waits for ever
        lp.unusable[pair] = True
    own = model.objective.expr
    if cutoff < np.inf:
        model.cutoff = pyo.Constraint(expr=own <= cutoff + OPTIMAL_GAP * abs(cutoff))
    model.objective.set_value(
        linear(-model.objective.sense * np.ones(len(lp.occupancy)), lp.occupancy)
    )
    most = -solver.solve_model(model).objective
    model.objective.set_value(own)
    if not most <= MOST_COUNTED:
        raise TooLargeError(
            "A MILP for a total needs a bound on the expected number of steps, and the limits "
            f"leave none below {MOST_COUNTED:g}. Add a limit on a metric that counts the steps."
        )
    return 1.001 * most


def add_one_action(lp: OccupationLP, solver: Solver | None = None, cutoff: float = np.inf) -> None:
    """In each state and period one pair is `chosen`, and only that one may have a share."""
    model, network, count = lp.pyomo, lp.network, len(lp.occupancy)
    most = _most_steps(lp, solver or Solver(), cutoff) if lp.ends else 1.0
    model.chosen = pyo.Var(range(count), domain=pyo.Binary)
    chosen = list(model.chosen.values())
    by_state = network.outflow[: network.model.n_states, : network.n_pairs]
    matrix = sparse.kron(sparse.eye_array(lp.criterion.periods), by_state)
    ones = np.ones(matrix.shape[0])
    model.one_action = rows(matrix, chosen, ones, ones)
    within = sparse.hstack([sparse.eye_array(count), -most * sparse.eye_array(count)])
    model.only_chosen = rows(
        within, lp.occupancy + chosen, np.full(count, -np.inf), np.zeros(count)
    )
    model.excluded = pyo.ConstraintList()


def add_stops_at_rest(lp: OccupationLP) -> None:
    """A total ends only where the pair that is chosen stays for ever."""
    if lp.ends is None or lp.network.model.has_chance_step:
        return
    model, stops = lp.pyomo, list(lp.pyomo.stop.values())
    rests = lp.network.outflow[lp.ends.end_ids >= 0] @ sparse.diags_array(1.0 * lp.ends.resting)
    matrix, zeros = sparse.hstack([sparse.eye_array(len(stops)), -rests]), np.zeros(len(stops))
    model.only_at_rest = rows(matrix, [*stops, *model.chosen.values()], zeros - np.inf, zeros)


def exclude(lp: OccupationLP, pairs: Indices) -> None:
    """Rule out every policy that chooses all of these pairs."""
    chosen = [lp.pyomo.chosen[pair] for pair in pairs.tolist()]
    lp.pyomo.excluded.add(linear(np.ones(len(chosen)), chosen) <= len(chosen) - 1)
