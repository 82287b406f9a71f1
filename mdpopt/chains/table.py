"""Listed actions in difference form, the form in which no digits are lost.

For values v, and under the average criterion gains g, row k of state s has the residual

    cost(k) - g(s) - exit_prob(k) v(s) + discount * sum_j moves(k, j) (v(j) - v(s))

which is (T v - v)(s) for that action. It never forms 1 - p(s, s) or 1 - discount, and values
of 1e12 enter only by their differences. Each residual comes with its own allowance for
rounding, so its true sign is known whenever it exceeds that.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mdpopt.chains.factors.general import Ordering
from mdpopt.core.values import Values
from mdpopt.numerics.arrays import (
    Indices,
    Sparse,
    Vector,
    csr_parts,
    offsets_of,
    owners,
    segment_argmin,
    spans,
    worth_compiling,
)
from mdpopt.numerics.rounding import EPSILON
from mdpopt.numerics.tolerances import NOISE, UNDERFLOW

ENTRIES_AT_ONCE = 200_000_000


@dataclass(frozen=True)
class Costs:
    """A cost for each row."""

    values: Vector
    terms: Vector | None = None
    """The size of the terms that were summed to make each, if there were several."""

    @cached_property
    def sizes(self) -> Vector:
        return np.abs(self.values) if self.terms is None else self.terms

    def __neg__(self) -> "Costs":
        return Costs(-self.values, self.terms)

    def take(self, rows: Indices) -> "Costs":
        return Costs(self.values.take(rows), None if self.terms is None else self.terms.take(rows))

    def less(self, margins: Vector) -> "Costs":
        return Costs(self.values - margins, self.sizes + margins)

    def least(self, rounding: float) -> float:
        return float((self.values - rounding * self.sizes).min())


@dataclass(frozen=True)
class Step:
    """What one step of the Bellman operator shows, given a policy or none."""

    actions: Indices
    """Better than the policy's wherever they differ; with no policy, the best."""
    least: float
    """No action has a lower residual, even in exact arithmetic."""
    most: float
    """The policy has no higher one; with no policy, `actions` have none."""
    change: Vector | None = None
    """With no policy, the residual of `actions`."""
    first_best: Indices | None = None
    """With a policy, the first action that is as good as the best."""


@dataclass(frozen=True, eq=False)
class Table:
    offsets: Indices
    """The rows of state s are from `offsets[s]` to `offsets[s + 1]`."""
    moves: Sparse
    """No row is empty. Moves from a state to itself drop out."""
    rounding: float
    """The relative error of a row's sum, the errors of its data included."""
    discount: float = 1.0
    exit_prob: float | Vector = 0.0
    """The chance that the sum ends: one less the discount, or one for each row."""

    @cached_property
    def ordering(self) -> Ordering:
        return Ordering(self.offsets, self.moves)

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @property
    def is_compiled(self) -> bool:
        return worth_compiling(self.size)

    @property
    def exit_probs(self) -> tuple[Vector, float]:
        """For compiled code: the exit probabilities by row, if they differ, and the common one."""
        own = self.exit_prob
        return (own, 0.0) if isinstance(own, np.ndarray) else (np.zeros(0), float(own))

    @cached_property
    def states(self) -> Indices:
        return owners(self.offsets)

    @cached_property
    def _ends(self) -> tuple[Indices, Indices]:
        return self.states[owners(self.moves.indptr)], self.moves.indices.astype(int)

    @cached_property
    def leaving(self) -> Vector:
        """Each row's chance of a move to another state."""
        sources, targets = self._ends
        return self._by_row(self.moves.data * (sources != targets))

    @cached_property
    def _going(self) -> Vector:
        return self._by_row(self.moves.data)

    @cached_property
    def _columns(self) -> Indices | None:
        """A column of rows for each state, padded with its last, if that adds few."""
        most = int(np.diff(self.offsets).max())
        if most * self.size > 2 * self.offsets[-1]:
            return None
        return np.minimum(self.offsets[:-1] + np.arange(most)[:, None], self.offsets[1:] - 1)

    def _least(self, by_row: Vector) -> Vector:
        """By state. `reduceat` is several times slower on many short segments."""
        if self._columns is None:
            return np.minimum.reduceat(by_row, self.offsets[:-1])
        return np.minimum.reduce(by_row.take(self._columns))

    def _by_row(self, entries: Vector) -> Vector:
        return self.discount * np.add.reduceat(entries, self.moves.indptr[:-1])

    def only(self, rows: Indices, offsets: Indices) -> "Table":
        if self.is_compiled:
            from mdpopt.chains.compiled import chosen_rows

            moves = chosen_rows(self.moves, rows)
        else:
            starts, targets, chances = csr_parts(self.moves)
            entries, ends = spans(starts, rows), offsets_of(starts[rows + 1] - starts[rows])
            parts = chances[entries], targets[entries], ends.astype(starts.dtype)
            moves = sparse.csr_array(parts, (len(rows), self.size))
        exit_prob = self._exit_prob_of(rows)
        some = Table(offsets, moves, self.rounding, self.discount, exit_prob)
        vars(some)["ordering"] = self.ordering
        return some

    def _exit_prob_of(self, rows: Indices) -> float | Vector:
        return self.exit_prob[rows] if isinstance(self.exit_prob, np.ndarray) else self.exit_prob

    def within(self, states: Indices, rows: Indices) -> "Table":
        """Some states, with rows that lead only to them."""
        if len(rows) == len(self.states):
            return self
        offsets = np.append(np.searchsorted(rows, self.offsets[states]), len(rows))
        exit_prob = self._exit_prob_of(rows)
        return replace(
            self, offsets=offsets, moves=self.moves[rows][:, states], exit_prob=exit_prob
        )

    @cached_property
    def _components(self) -> tuple[Indices, Indices]:
        from mdpopt.chains.compiled import components

        found = components(self.offsets, self.moves)
        assert found is not None
        return found

    def descend(self, costs: Costs, at: Values, policy: Indices, most: int) -> bool:
        """Lower a policy's values by up to `most` sweeps, and improve it, both in place.

        Policy iteration alone carries news one move at a time. Gives whether the values settled.
        """
        from mdpopt.chains.kernels import descend

        gains = np.zeros(0) if at.gains is None else at.gains
        terms = costs.values, gains, *self.exit_probs, float(self.discount), at.values, NOISE
        most = max(1, min(most, ENTRIES_AT_ONCE // self.moves.nnz))  # it cannot be cut short
        return descend(
            *self._components, self.offsets, *csr_parts(self.moves), *terms, policy, most
        )

    def iterated(self, costs: Costs, at: Values, policy: Indices, sweeps: int) -> Indices:
        """The same without compiled code: the policy after some steps of value iteration."""
        base = costs.values - (0.0 if at.gains is None else at.gains[self.states])
        moves, values = self.moves, at.values
        exits_by_row = isinstance(self.exit_prob, np.ndarray)
        staying = 1 - self.exit_prob - self._going if exits_by_row else 0.0
        for _ in range(sweeps):
            found = base + moves @ (self.discount * values)
            if exits_by_row:
                found += staying * values[self.states]
            values = self._least(found)
        best, rows = segment_argmin(found, self.offsets)
        noise = NOISE * (np.abs(values).max() + np.abs(base[policy]))
        return np.where(best < found[policy] - noise, rows, policy)

    def residuals(self, costs: Costs, at: Values) -> tuple[Vector, Vector]:
        """Each row's residual, and how far rounding may have moved it."""
        if self.is_compiled:
            from mdpopt.chains.compiled import residuals

            return residuals(self.offsets, self.moves, self._terms(costs, at))
        own, moves = at.values[self.states], self.moves
        gains = 0.0 if at.gains is None else at.gains[self.states]
        if at.fine is None:  # the values' own rounding then outweighs what differences would keep
            ahead = self.discount * (moves @ at.values)
            rises, sizes = ahead - self._going * own, self.discount * (moves @ np.abs(at.values))
            sizes += np.abs(own)
        else:
            sources, targets = self._ends
            steps = at.values[targets] - at.values[sources]
            steps += at.fine[targets] - at.fine[sources]
            steps *= moves.data
            rises = self._by_row(steps)
            sizes = self._by_row(np.abs(steps)) + EPSILON * self.leaving * np.abs(own)
        exiting = self.exit_prob * own
        sizes += costs.sizes + np.abs(gains) + np.abs(exiting)
        return costs.values - gains - exiting + rises, self.rounding * sizes

    def step(self, costs: Costs, at: Values, policy: Indices | None) -> Step:
        """Actions are rows. One gives way only to a row that is surely better."""
        if self.is_compiled:
            from mdpopt.chains.compiled import step

            return Step(*step(self.offsets, self.moves, self._terms(costs, at), policy))
        found, allowance = self.residuals(costs, at)
        low, high = found - allowance, found + allowance
        best, actions = segment_argmin(high, self.offsets)
        if policy is None:
            return Step(actions, low.min(), best.max(), change=found[actions])
        # A residual that is zero but for rounding counts as zero: the policy's values say so.
        bar = np.where((high[policy] < 0) | (low[policy] > 0), low[policy], 0) - UNDERFLOW
        worse = low > np.maximum(best, 0)[self.states]
        (good,) = (~worse).nonzero()
        first_best = good[good.searchsorted(self.offsets[:-1])]
        actions = np.where(best < bar, actions, policy)
        return Step(actions, low.min(), high[policy].max(), first_best=first_best)

    def _terms(self, costs: Costs, at: Values) -> tuple[object, ...]:
        by_row = isinstance(self.exit_prob, np.ndarray)
        exit_probs, exit_prob = (self.exit_prob, 0.0) if by_row else (None, self.exit_prob)
        gains = np.zeros(0) if at.gains is None else at.gains
        # Iteration starts from zeros, where the moves need not be read.
        moved = at.fine is not None or at.values[-1] or at.values.any()
        return (
            costs.values, costs.values if costs.terms is None else costs.terms, exit_probs,
            at.values, at.fine, gains, float(exit_prob), float(self.discount if moved else 0),
            self.rounding, EPSILON, UNDERFLOW,
        )  # fmt: skip
