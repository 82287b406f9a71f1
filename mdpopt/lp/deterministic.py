"""The binaries that forbid a policy to randomise."""

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.core.arrays import Indices
from mdpopt.core.criteria import Total
from mdpopt.errors import ModelError
from mdpopt.lp.occupation import OccupationLP
from mdpopt.lp.program import linear, rows

NO_MILP = "A total has no MILP for policies that never randomise, as its counts have no bound."


def add_one_action(lp: OccupationLP) -> None:
    """In each state and period one pair is `chosen`, and only that one may have a share."""
    if isinstance(lp.criterion, Total):
        raise ModelError(f"{NO_MILP} Let the policy randomise, or use a finite horizon.")
    model, network, count = lp.pyomo, lp.network, len(lp.occupancy)
    model.chosen = pyo.Var(range(count), domain=pyo.Binary)
    chosen = list(model.chosen.values())
    by_state = network.outflow[: network.model.n_states, : network.n_pairs]
    matrix = sparse.kron(sparse.eye_array(lp.criterion.periods), by_state)
    ones = np.ones(matrix.shape[0])
    model.one_action = rows(matrix, chosen, ones, ones)
    within = sparse.hstack([sparse.eye_array(count), -sparse.eye_array(count)])
    model.only_chosen = rows(
        within, lp.occupancy + chosen, np.full(count, -np.inf), np.zeros(count)
    )
    model.excluded = pyo.ConstraintList()


def exclude(lp: OccupationLP, pairs: Indices) -> None:
    """Rule out every policy that chooses all of these pairs."""
    chosen = [lp.pyomo.chosen[pair] for pair in pairs.tolist()]
    lp.pyomo.excluded.add(linear(np.ones(len(chosen)), chosen) <= len(chosen) - 1)
