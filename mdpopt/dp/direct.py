"""Exact linear algebra on a Markov chain whose matrix can be factorised."""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from mdpopt.core.arrays import Indices, Sparse, Vector
from mdpopt.core.optimum import Values
from mdpopt.core.structure import drift, outflow_minus_inflow, recurrent_classes
from mdpopt.errors import SolverError

Solve = Callable[[Vector, bool], Vector]
"""Solves with a matrix or, if the flag is set, with its transpose."""

WEAKEST_LINK = 1e13
_SINGULAR = (
    "A policy's equations are singular in double precision: some states are left too rarely. "
    "Round the tiniest probabilities to zero, or use the discounted criterion."
)


def factorise(matrix: Sparse | Vector) -> Solve:
    if sparse.issparse(matrix):
        try:
            factors = splu(sparse.csc_array(matrix))
        except RuntimeError as error:
            raise SolverError(_SINGULAR) from error
        return lambda rhs, transposed: factors.solve(rhs, "T" if transposed else "N")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linalg.LinAlgWarning)
        dense = linalg.lu_factor(matrix, check_finite=False)
    if not dense[0].diagonal().all():
        raise SolverError(_SINGULAR)
    return lambda rhs, transposed: linalg.lu_solve(dense, rhs, int(transposed), check_finite=False)


class DirectChain:
    def __init__(self, matrix: Sparse | Vector) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]

    def _net(self, discount: float) -> Sparse | Vector:
        """I - discount * P."""
        if sparse.issparse(self.matrix):
            return outflow_minus_inflow(np.arange(self.size), self.matrix, discount)
        net = -discount * self.matrix
        np.fill_diagonal(net, 0.0)
        np.fill_diagonal(net, 1 - discount - net.sum(axis=1))
        return net

    def values(self, costs: Vector, discount: float) -> Values:
        if discount < 1:
            return Values(factorise(self._net(discount))(costs, False))
        gains, values = self._long_run.gains_and_values(costs)
        if np.abs(values).max() <= 1e4 * np.abs(gains).max():
            return Values(values, gains)
        # Slow mixing makes the values dwarf the gain; residuals of differences recover its digits.
        nodes, moves, fine = np.arange(self.size), sparse.csr_array(self.matrix), 0 * values
        residual = costs + drift(nodes, moves, values)
        for _ in range(3):
            left = residual - gains + drift(nodes, moves, fine)
            more_gain, more_value = self._long_run.gains_and_values(left)
            gains, fine = gains + more_gain, fine + more_value
        return Values(values, gains, fine)

    def shares(self, start: Vector, discount: float) -> Vector:
        """The share of periods at each node: discounted, or in the long run."""
        if discount < 1:
            return factorise(self._net(discount))((1 - discount) * start, True)
        return self._long_run.shares(start)

    @cached_property
    def classes(self) -> Indices:
        return recurrent_classes(self.matrix)

    @cached_property
    def _long_run(self) -> "_LongRun":
        return _LongRun(self._net(1.0), self.classes)


class _LongRun:
    """The equations g = P g and g + h = c + P h, for any number of recurrent classes.

    In each class the first node has h = 0, and its column carries the class's gain
    instead. Unlike pinning that node, this stays well conditioned when it is rare.
    """

    def __init__(self, net: Sparse | Vector, classes: Indices) -> None:
        self.size = len(classes)
        self.recurrent, self.transient = np.flatnonzero(classes >= 0), np.flatnonzero(classes < 0)
        self.classes = classes[self.recurrent]
        self.anchors = np.unique(self.classes, return_index=True)[1]
        inner = net[self.recurrent][:, self.recurrent] if len(self.transient) else net
        count, self.leaving = len(self.recurrent), inner.diagonal()
        membership = (np.arange(count), self.anchors[self.classes])
        kept = np.ones(count)
        kept[self.anchors] = 0
        if sparse.issparse(net):
            border = sparse.csr_array((np.ones(count), membership), shape=(count, count))
            inner = inner @ sparse.diags_array(kept) + border
        else:
            inner = inner * kept
            inner[membership] = 1
        self.solve_recurrent = factorise(inner)
        if len(self.transient):
            rows = net[self.transient]
            self.entering = -rows[:, self.recurrent]
            self.solve_transient = factorise(rows[:, self.transient])

    def gains_and_values(self, costs: Vector) -> tuple[Vector, Vector]:
        inner = self.solve_recurrent(costs[self.recurrent], False)
        class_gains = inner[self.anchors]
        inner[self.anchors] = 0
        gains, values = np.full(self.size, class_gains.min()), np.zeros(self.size)
        gains[self.recurrent], values[self.recurrent] = class_gains[self.classes], inner
        if len(self.transient):
            if len(class_gains) > 1:
                above = self.entering @ (gains[self.recurrent] - class_gains.min())
                above = self.solve_transient(above, False)
                gains[self.transient] += np.clip(above, 0, np.ptp(class_gains))
            left = costs[self.transient] - gains[self.transient] + self.entering @ inner
            values[self.transient] = self.solve_transient(left, False)
        return gains, values

    def shares(self, start: Vector) -> Vector:
        # Parts of a class may be linked so weakly that rounding decides their shares.
        probe = np.random.default_rng(0).random(len(self.recurrent)) * self.leaving
        if not np.abs(self.solve_recurrent(probe, False)).max() <= WEAKEST_LINK:
            raise SolverError(_SINGULAR)
        class_mass = np.zeros(len(self.recurrent))
        arriving = start[self.recurrent]
        if len(self.anchors) > 1 and len(self.transient):
            arriving = arriving + self.solve_transient(start[self.transient], True) @ self.entering
        single = len(self.anchors) == 1
        class_mass[self.anchors] = 1.0 if single else np.bincount(self.classes, arriving)
        shares = np.zeros(self.size)
        shares[self.recurrent] = self.solve_recurrent(class_mass, True)
        return shares
