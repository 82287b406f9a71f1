"""Whittle's indices, by policy iteration along a rising charge for the metric.

Acting in a state costs `a + charge * b` more than resting there, under the present policy. A
state rests from the charge at which that reaches zero. An arm is indexable if no state that has
rested ever acts again. Each change of the policy is a rank-one update of one matrix, as in Gast,
Gaujal and Khun, "Testing indexability and computing Whittle and Gittins index in subcubic time".

Where a policy has several recurrent classes the average criterion has no such matrix. The index is
then the limit of the discounted one, which is found with a hundred digits.
"""

import decimal
import warnings
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import linalg

from mdpopt.core.criteria import Average, Criterion, Discounted, FiniteHorizon
from mdpopt.core.model import Model
from mdpopt.coupled.parts.blocks import Blocks
from mdpopt.errors import ModelError, PrecisionError
from mdpopt.experiments.calls import explaining_misuse
from mdpopt.monitor import checkpoint, progress, require_memory
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.tolerances import CLOSE

UPDATES_AT_ONCE = 64
ILL_CONDITIONED = 1e6
"""Beyond this size of the matrix, or of one over a pivot, double precision is not trusted."""
DIGITS, VANISHING = 100, Decimal("1e-30")
ENDLESS = 1e18
"""A charge beyond this many times the costs grows without bound as the discount vanishes."""


@dataclass(frozen=True)
class WhittleIndices:
    indices: Vector | None
    """In the order of the states; None if the arm is not indexable."""
    indexable: bool


@explaining_misuse
def whittle_indices(mdp: Any, criterion: Criterion, metric: str) -> WhittleIndices:
    """Compute each state's Whittle index, and test whether the arm is indexable.

    The index is the charge per unit of the metric at which both actions are equally good. Under
    `Average` it is the limit of the discounted index, which on a multichain arm may be infinite.

    Parameters
    ----------
    mdp : MDP
        Each state has two actions, of which one uses the metric and the other does not.
    criterion : Average or Discounted
    metric : str
        One of the model's `metrics`.

    Returns
    -------
    A result with `indices` and `indexable`
        `indices` is an array in the order of `mdp.states`, or None if `indexable` is false.

    Examples
    --------
    >>> from mdpopt import MDP, Average, whittle_indices
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 5]], metrics={"crew": [[0, 1], [0, 1]]})
    >>> whittle_indices(machine, Average(), "crew").indices.round(4).tolist()
    [-5.0, 17.0]
    """
    if not isinstance(mdp, Model) or mdp.has_chance_step or mdp.durations is not None:
        raise ModelError(f"whittle_indices takes an MDP with equal periods, not {mdp!r:.80}.")
    if not isinstance(criterion, Average | Discounted):
        raise ModelError(
            f"whittle_indices takes Average() or Discounted(...), not {criterion!r:.80}."
        )
    block, metric = Blocks.of(mdp, mdp.metrics), mdp.find_metric(metric)
    uses = block.figure(metric)
    for state in np.flatnonzero(unsuited(block, uses) | (np.diff(block.offsets) == 1))[:1]:
        place = f"State {mdp.state_values(state[None])[0]!r}"
        raise unsuited_error(place, metric, uses[slice(*block.offsets[state : state + 2])])
    indices = indices_of(block, 0, mdp.sign * block.figures[:, 0], uses, criterion)
    return WhittleIndices(indices, indices is not None)


def unsuited(blocks: Blocks, uses: Vector) -> Any:
    """The states that have neither one action, nor two of which just one uses the metric."""
    counts, firsts = np.diff(blocks.offsets), blocks.offsets[:-1]
    least, most = np.minimum.reduceat(uses, firsts), np.maximum.reduceat(uses, firsts)
    return (counts > 2) | ((counts == 2) & ((least != 0) | (most <= 0)))


def unsuited_error(place: str, metric: str, uses: Vector) -> ModelError:
    return ModelError(
        f"{place} has {len(uses)} action{'s' * (len(uses) > 1)}, with the {metric!r} "
        f"{uses[:8].tolist()}. A Whittle index needs two, of which one uses the metric and the "
        "other does not."
    )


def indices_of(
    blocks: Blocks, block: int, costs: Vector, uses: Vector,
    criterion: Average | Discounted | FiniteHorizon,
) -> Vector | None:  # fmt: skip
    """Of one block's states, or None if it is not indexable. A state with one action gets NaN."""
    low, high = blocks.bounds[block : block + 2]
    what = f"Indexing {high - low:,} states"
    require_memory(60.0 * (high - low) ** 2, what, "Raise --max-memory.")
    first, last = blocks.offsets[low:high], blocks.offsets[low + 1 : high + 1] - 1
    pairs = np.where(uses[first] > uses[last], [last, first], [first, last])  # resting, then acting
    first_post, end = blocks.post_bounds[block : block + 2]
    rows = blocks.rows[first_post : end + 1]
    kernel, entries = np.zeros((len(rows) - 1, high - low)), slice(rows[0], rows[-1])
    cells = np.arange(len(kernel)).repeat(np.diff(rows)), blocks.targets[entries] - low
    np.add.at(kernel, cells, blocks.chances[entries])
    moves = kernel[blocks.posts[pairs] - first_post]
    figures = np.stack([costs[pairs], uses[pairs]], axis=2)
    with suppress(PrecisionError):
        changes = _changes(moves, criterion.factor)
        return _Arm(changes, figures, first < last, 1 / ILL_CONDITIONED).indices()
    with decimal.localcontext(prec=DIGITS):
        exact = np.frompyfunc(Decimal, 1, 1)
        changes = _exact_changes(exact(moves), criterion.exact_factor)
        return _Arm(changes, exact(figures), first < last, 0).indices()


def _changes(moves: Vector, factor: float) -> Vector:
    """How much acting once in each state changes the visits to each, if every state acts after.

    Values matter only up to a constant. With the first fixed, the equations serve a factor of 1.
    """
    equations, changes = np.eye(moves.shape[1]) - factor * moves[1], factor * (moves[1] - moves[0])
    equations[:, 0], changes[:, 0] = 1, 0
    as_errors = warnings.catch_warnings(action="error", category=linalg.LinAlgWarning)
    with as_errors, suppress(linalg.LinAlgError, linalg.LinAlgWarning):
        found = linalg.solve(equations.T, changes.T, check_finite=False).T
        if np.abs(found).max() < ILL_CONDITIONED:
            return found
    raise PrecisionError("The arm's equations are singular.")


def _exact_changes(moves: Any, exact_factor: Fraction) -> Any:
    """The same in decimals, by eliminating a column at a time, which needs no pivoting."""
    factor = min(Decimal(exact_factor.numerator) / exact_factor.denominator, 1 - VANISHING)
    moves, size = factor * moves / moves.sum(axis=2, keepdims=True), moves.shape[1]
    both = np.vstack([np.eye(size, dtype=int).astype(object) - moves[1], moves[1] - moves[0]])
    for state in range(size):
        checkpoint()
        progress("Indexing a multichain arm", "", state, 2 * size, minor=True)
        row, column = both[state].copy(), both[:, state] / both[state, state]
        cells = np.ix_(np.flatnonzero(column), np.flatnonzero(row))
        both[cells] -= np.outer(column[column != 0], row[row != 0])
        both[:, state] = column
    return both[size:]


class _Arm:
    """Works alike on floats and on decimals. With floats, `doubt` says what is too near to zero."""

    def __init__(self, changes: Any, figures: Any, has_choice: Any, doubt: float) -> None:
        self.changes, self.has_choice, self.doubt = changes, has_choice, doubt
        self.excess = figures[1] - figures[0] + changes @ figures[1]
        """By state, `a` and `b`."""
        self.sizes = [float(np.abs(figures[..., x]).max()) or 1.0 for x in (0, 1)]
        self.acts = np.ones(len(changes), dtype=bool)
        self.columns, self.rows = np.zeros((2, UPDATES_AT_ONCE, len(changes)), dtype=changes.dtype)
        self.pending = 0

    def _switch(self, state: int) -> None:
        checkpoint()
        columns, rows = self.columns[: self.pending], self.rows[: self.pending]
        column = self.changes[:, state] + rows[:, state] @ columns
        sign = -1 if self.acts[state] else 1
        pivot = 1 - sign * column[state]
        if not abs(pivot) > self.doubt * max(float(np.abs(column).max()), 1.0):
            raise PrecisionError("A policy has several recurrent classes.")
        column = column * (sign / pivot)
        self.rows[self.pending] = self.changes[state] + columns[:, state] @ rows
        self.columns[self.pending], self.acts[state] = column, not self.acts[state]
        self.excess = self.excess + np.outer(column, self.excess[state])
        self.pending += 1
        if self.pending == UPDATES_AT_ONCE:
            self.changes, self.pending = self.changes + self.columns.T @ self.rows, 0

    def _crossings(self) -> Any:
        """The charge from which each state's other action is the better one, or inf."""
        (a, b), noise = self.excess.T, 1e-3 * self.doubt or 1e-55
        is_level, is_tied = abs(b) <= noise * self.sizes[1], abs(a) <= noise * self.sizes[0]
        if self.doubt and (is_level & self.has_choice).any():
            raise PrecisionError("Only a vanishing discount tells two actions apart.")
        is_wrong = np.where(is_level, is_tied | (a > 0), b > 0) == self.acts
        charges = np.where(is_level, -np.inf, -a / np.where(is_level, 1, b))
        return np.where(is_wrong & self.has_choice, charges, np.inf)

    def indices(self) -> Vector | None:
        unit, found = self.sizes[0] / self.sizes[1], np.where(self.has_choice, np.inf, np.nan)
        # At the lowest charges it may pay to rest, on the way to states that use more.
        while (
            wrong := self.has_choice & (self.excess[:, 1] * np.where(self.acts, 1, -1) < 0)
        ).any():
            self._switch(int(wrong.argmax()))
        charge = -np.inf
        for _ in range(10 * len(found) + 100):
            crossings = self._crossings()
            state = int(crossings.argmin())
            following = min(float(crossings[state]), 2 * ENDLESS * unit)
            # A policy counts only if it stays the best while the charge rises.
            if following > -ENDLESS * unit and following > charge + CLOSE * (unit + abs(following)):
                if (self.acts & (found < np.inf)).any():
                    return None
                found[~self.acts & (found == np.inf)] = charge + 0.0
                if (charge := following) > ENDLESS * unit:
                    return found
            self._switch(state)
        raise PrecisionError("The arm's actions tie too closely for its indices to be found.")
