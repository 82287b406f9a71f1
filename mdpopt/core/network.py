"""A model as a network of probability flows, the skeleton of every occupation LP.

Columns are the state-action pairs. A model with a chance step adds a row and a
column for each post-decision state, so that its kernel is written once, not once per pair.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import Indices, Mask, Sparse, Vector, first_of_each, segment_argmin
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.structure import end_components, outflow_minus_inflow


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
            blocks = [[None, self.moves], [sparse.csr_array(model.kernel), None]]
            self.moves = sparse.block_array(blocks, format="csr")
        self.n_columns, self.n_rows = self.moves.shape
        self.is_pair = np.arange(self.n_columns) < self.n_pairs
        self.post_state_rows = slice(self.n_rows - model.n_post_states, None)

    def per_column(self, pair_values: Vector) -> Vector:
        return np.concatenate([pair_values, np.zeros(self.n_columns - self.n_pairs)])

    def supply(self, start: Vector) -> Vector:
        return np.concatenate([np.zeros(self.n_rows - len(start)), start])

    def balance(self, leak: float = 0.0) -> Sparse:
        """Outflow minus inflow, with a row per state. Time passes in an action, not in chance."""
        leaks = np.where(self.is_pair, leak, 0.0)
        return outflow_minus_inflow(self.origins, self.moves, leaks).T.tocsr()

    @cached_property
    def outflow(self) -> Sparse:
        entries = (np.ones(self.n_columns), (self.origins, np.arange(self.n_columns)))
        return sparse.csr_array(entries, shape=(self.n_rows, self.n_columns))

    def balance_over(self, periods: range, discount: float) -> Sparse:
        """The same, period by period: an action feeds the next period's rows."""
        later = (sparse.diags_array(self.is_pair.astype(float)) @ self.moves).T
        now, each = self.outflow - (self.moves.T - later), sparse.eye_array(len(periods))
        if self.model.n_stages > 1:
            later = sparse.block_diag([self.model.at(t).pairs.successors.T for t in periods])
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

    def actions(self, columns: Indices) -> Indices:
        return self.pairs.actions[columns[: self.model.n_states]]
