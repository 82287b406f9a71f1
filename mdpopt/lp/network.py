"""A model as a network of probability flows, the skeleton of every occupation LP.

Columns are the state-action pairs. A model with a chance step adds a row and a
column for each node, so that its kernel is written once, not once per pair.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import Indices, Mask, Sparse, Vector, owners, segment_argmin
from mdpopt.core.model import Model
from mdpopt.core.structure import end_components, outflow_minus_inflow


class Network:
    def __init__(self, model: Model) -> None:
        self.model, self.pairs = model, model.pairs
        self.n_pairs = len(self.pairs)
        self.origins = self.pairs.states
        self.moves = self.pairs.successors
        self.offsets = self.pairs.offsets
        if model.has_chance_step:
            nodes = np.arange(model.n_nodes)
            self.origins = np.concatenate([self.origins, model.n_states + nodes])
            self.offsets = np.concatenate([self.offsets, self.n_pairs + 1 + nodes])
            blocks = [[None, self.moves], [sparse.csr_array(model.kernel), None]]
            self.moves = sparse.block_array(blocks, format="csr")
        self.n_columns, self.n_rows = self.moves.shape
        self.is_pair = np.arange(self.n_columns) < self.n_pairs
        self.node_rows = slice(self.n_rows - model.n_nodes, None)

    def per_column(self, pair_values: Vector) -> Vector:
        return np.concatenate([pair_values, np.zeros(self.n_columns - self.n_pairs)])

    def supply(self, start: Vector) -> Vector:
        return np.concatenate([np.zeros(self.n_rows - len(start)), start])

    def balance(self, discount: float) -> Sparse:
        """Outflow minus inflow, with a row per state. Time passes in a choice, not in chance."""
        discounts = np.where(self.is_pair, discount, 1.0)
        return outflow_minus_inflow(self.origins, self.moves, discounts).T.tocsr()

    @cached_property
    def outflow(self) -> Sparse:
        entries = (np.ones(self.n_columns), (self.origins, np.arange(self.n_columns)))
        return sparse.csr_array(entries, shape=(self.n_rows, self.n_columns))

    def balance_over(self, periods: int, discount: float) -> Sparse:
        """The same, period by period: a choice feeds the next period's rows."""
        later = (sparse.diags_array(self.is_pair.astype(float)) @ self.moves).T
        now = self.outflow - (self.moves.T - later)
        return (
            sparse.kron(sparse.eye_array(periods), now, format="csr")
            - discount * sparse.kron(sparse.eye_array(periods, k=-1), later, format="csr")
        ).tocsr()

    @cached_property
    def components(self) -> Indices:
        return end_components(self.origins, self.moves)

    @cached_property
    def stays_inside(self) -> Mask:
        """The columns that never leave the end component in which they start."""
        homes, column = self.components[self.origins], owners(self.moves.indptr)
        strays = np.bincount(column, self.components[self.moves.indices] != homes[column])
        return (homes >= 0) & (strays == 0)

    def heaviest_rows(self, mass: Vector) -> Indices:
        """The row with the most mass in each end component."""
        ranked = np.argsort(-mass, kind="stable")
        ranked = ranked[self.components[ranked] >= 0]
        return ranked[np.unique(self.components[ranked], return_index=True)[1]]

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

    def choices(self, columns: Indices) -> Indices:
        return self.pairs.choices[columns[: self.model.n_states]]
