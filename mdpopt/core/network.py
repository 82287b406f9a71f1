"""A model as a network of probability flows, the skeleton of every occupation LP.

Columns are the state-action pairs. A model with a chance step adds a row and a
column for each post-decision state, so that its kernel is written once, not once per pair.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from mdpopt.core.dynamics import Dynamics
from mdpopt.graphs.components import end_components
from mdpopt.numerics.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    first_of_each,
    one_hot,
    owners,
    segment_argmin,
)


class Network:
    def __init__(self, model: Dynamics) -> None:
        self.model, self.pairs = model, model.pairs
        self.n_pairs = len(self.pairs)
        self.origins = self.pairs.states
        self.moves = self.pairs.successors
        self.offsets = self.pairs.offsets
        if model.has_chance_step:
            post_states = np.arange(model.n_post_states)
            self.origins = np.concatenate([self.origins, model.n_states + post_states])
            self.offsets = np.concatenate([self.offsets, self.n_pairs + 1 + post_states])
            blocks = [[None, self.moves], [model.sparse_kernel, None]]
            self.moves = sparse.block_array(blocks, format="csr")
        self.n_columns, self.n_rows = self.moves.shape
        self.is_pair = np.arange(self.n_columns) < self.n_pairs
        self.post_state_rows = slice(self.n_rows - model.n_post_states, None)

    def per_column(self, pair_values: Vector) -> Vector:
        return np.concatenate([pair_values, np.zeros(self.n_columns - self.n_pairs)])

    def supply(self, start: Vector) -> Vector:
        return np.concatenate([np.zeros(self.n_rows - len(start)), start])

    def balance(self, exit_prob: float = 0.0) -> Sparse:
        """Outflow minus inflow, with a row per state. Time passes in an action, not in chance."""
        exit_probs = np.where(self.is_pair, exit_prob, 0.0)
        return outflow_minus_inflow(self.origins, self.moves, exit_probs).T.tocsr()

    @cached_property
    def outflow(self) -> Sparse:
        return one_hot(self.origins, self.n_rows).T.tocsr()

    def balance_over(self, periods: range, discount: float) -> Sparse:
        """The same, period by period: an action feeds the next period's rows."""
        later = (sparse.diags_array(self.is_pair.astype(float)) @ self.moves).T
        now, each = self.outflow - (self.moves.T - later), sparse.eye_array(len(periods))
        if self.model.n_stages > 1:
            moves = [self.model.at(t).pairs.successors.T.tocoo() for t in periods]
            first = self.n_rows - self.model.n_post_states
            later = sparse.block_diag(
                [sparse.coo_array((x.data, (first + x.row, x.col)), later.shape) for x in moves]
            )
        else:
            later = sparse.kron(each, later, format="csr")
        feeding = sparse.eye_array(later.shape[0], k=-self.n_rows, format="csr") @ later
        return (sparse.kron(each, now, format="csr") - discount * feeding).tocsr()

    @cached_property
    def _end_components(self) -> tuple[Indices, Mask]:
        return end_components(self.origins, self.moves)

    @property
    def components(self) -> Indices:
        return self._end_components[0]

    @property
    def stays_inside(self) -> Mask:
        """The columns that never leave the end component in which they start."""
        return self._end_components[1]

    def heaviest_rows(self, mass: Vector) -> Indices:
        """The row with the most mass in each end component."""
        return first_of_each(self.components, -mass)

    @cached_property
    def redundant_rows(self) -> Indices:
        """A component's undiscounted rows sum to zero, so a dropped entry would make them conflict.

        Leaving out its most entered row prevents that.
        """
        return self.heaviest_rows(self.moves.sum(axis=0))

    @property
    def has_one_gain(self) -> bool:
        """With one end component, where a policy starts cannot change what it can reach."""
        return bool(self.components.max() == 0)

    def busiest(self, flows: Vector) -> Indices:
        """For each row, the first of its columns with the largest flow."""
        return segment_argmin(-flows, self.offsets)[1]

    def columns(self, actions: Indices) -> Indices:
        """For each row, the column that a policy takes."""
        pairs = self.model.pair_index(np.arange(len(actions)), actions)
        return np.concatenate([pairs, np.arange(self.n_pairs, self.n_columns)])

    def actions(self, columns: Indices, period: int = 0) -> Indices:
        return self.model.at(period).pairs.actions[columns[: self.model.n_states]]


def outflow_minus_inflow(origins: Indices, moves: Sparse, exit_prob: float | Vector) -> Sparse:
    """Row k is e(origins[k]) - (1 - exit_prob) * moves[k], for rows of `moves` that sum to one.

    The own entry is summed from the chances of leaving, because 1 - p loses a rare one.
    """
    action = owners(moves.indptr)
    discount = 1 - np.broadcast_to(exit_prob, len(origins))
    away = moves.indices != origins[action]
    action, chances = action[away], (moves.data * discount[action])[away]
    own = exit_prob + np.bincount(action, chances, len(origins))
    rows = np.concatenate([action, np.arange(len(origins))])
    columns = np.concatenate([moves.indices[away], origins])
    net = sparse.csr_array((np.concatenate([-chances, own]), (rows, columns)), shape=moves.shape)
    net.eliminate_zeros()
    return net


def drift(origins: Indices, moves: Sparse, values: Vector) -> Vector:
    """The expected change of `values` under each row, free of cancellation."""
    action = owners(moves.indptr)
    changes = moves.data * (values[moves.indices] - values[origins[action]])
    return np.bincount(action, changes, len(origins)).astype(float)
