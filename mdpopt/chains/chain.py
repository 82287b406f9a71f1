"""The Markov chain of one decision rule, and the choice of how to solve its equations."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.chains import iterative, rational
from mdpopt.chains.equations import Equations, beyond_precision
from mdpopt.chains.factors.anchored import traps_of
from mdpopt.chains.factors.elimination import band_of
from mdpopt.chains.factors.general import fills_much
from mdpopt.chains.long_run import LongRun
from mdpopt.core.criteria import Average, Discounted
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.policy import DecisionRule
from mdpopt.core.values import Values
from mdpopt.errors import PrecisionError
from mdpopt.graphs.reachability import reachable
from mdpopt.monitor import checkpoint, fits_memory
from mdpopt.numerics.arrays import Mask, Sparse, Vector, compact, one_hot
from mdpopt.numerics.rounding import EPSILON
from mdpopt.numerics.tolerances import UNDERFLOW

DENSE_KERNEL_ENTRIES = 3_000_000
FORMED_KERNEL_ENTRIES = 1_000_000_000
FEWEST_SWEEPS, MOST_SWEEPS = 20, 80
PATIENCE = 200
FALLBACK_PATIENCE = 1500
RARE = 1e-6


@dataclass
class Experience:
    """What earlier chains of a model showed, which later ones are likely to resemble."""

    sweeps_fail: bool = False
    krylov_suits: bool | None = None
    anchor: int | None = None
    has_several_classes: bool = False


class TableChain:
    """A chain whose matrix is known."""

    def __init__(self, equations: Equations, experience: Experience | None = None) -> None:
        self.equations, self.experience = equations, experience or Experience()
        self.exits = isinstance(equations.exit_prob, np.ndarray) or equations.exit_prob > 0

    @cached_property
    def _long_run(self) -> LongRun:
        known = self.experience
        found = LongRun(self.equations, known.anchor, known.has_several_classes)
        known.anchor, known.has_several_classes = int(found.anchors[0]), len(found.anchors) > 1
        return found

    @cached_property
    def _rational(self) -> rational.RationalChain | None:
        try:
            return rational.undiscounted_chain(self.equations.table.moves)
        except PrecisionError:
            return None

    @np.errstate(all="ignore")
    def values(
        self, costs: Vector, guess: Vector | None = None, largest_residual: float = 0.0
    ) -> Values:
        """With no `largest_residual`, each residual is brought down to its own rounding."""
        if not self.exits and costs[0] == costs[-1] and not np.ptp(costs):
            return Values(np.zeros(len(costs)), costs.copy())
        if largest_residual and (rough := self._iteratively(costs, guess, largest_residual)):
            return rough
        if self.exits:
            return self.equations.values(costs, not largest_residual)
        found = None
        with suppress(PrecisionError):
            found = self._long_run.values(costs, not largest_residual)
        if (found is None or found.error) and self._rational:
            with suppress(PrecisionError):  # if fractions take too long, `found` has its error
                return rational.rounded(*self._rational.values(rational.exactly(costs)))
        if found is None:
            raise beyond_precision()
        return found

    def _iteratively(
        self, costs: Vector, guess: Vector | None, largest_residual: float
    ) -> Values | None:
        """Sweeps or a Krylov method, while they promise to be cheaper than factorising."""
        equations, known = self.equations, self.experience
        moves, exit_prob = equations.moves, equations.exit_prob
        if equations.is_dense or isinstance(exit_prob, np.ndarray):
            return None
        first = np.zeros(len(costs)) if guess is None else guess
        task, found = (costs, exit_prob, first, largest_residual), None
        if equations.is_compiled:
            from mdpopt.chains.compiled import sweep

            most, is_narrow = equations.band.cost_in_sweeps, equations.band.is_narrow
        else:
            sweep, is_narrow = iterative.sweep, band_of(moves) is not None
            most = 0 if is_narrow else np.inf
        if most > FEWEST_SWEEPS and not known.sweeps_fail:
            one = partial(sweep, moves, costs, equations.discount)
            found = iterative.by_sweeps(one, *task, min(MOST_SWEEPS, most))
            known.sweeps_fail = found is None
        if found is None and known.krylov_suits is None and not is_narrow:
            known.krylov_suits = fills_much(moves)
        if found is None and known.krylov_suits:
            found = iterative.by_krylov(moves.dot, *task, PATIENCE)
            known.krylov_suits = found is not None
        return None if found and not exit_prob and self._has_several_traps else found

    @cached_property
    def _has_several_traps(self) -> bool:
        """A small residual says nothing about the bias between parts that are seldom linked."""
        moves = self.equations.moves
        return moves.data.min() < RARE and traps_of(moves, np.zeros(moves.shape[0])).max() > 0

    @np.errstate(all="ignore")
    def distribution(self, start: Vector, thorough: bool = False) -> Vector:
        """The share of periods at each post-decision state: discounted, or in the long run."""
        if self.exits:
            return _normalised(self.equations.solve(start, True))
        try:
            return _normalised(self._long_run.distribution(start))
        except PrecisionError:
            if not self._rational:
                raise
        return np.array(list(map(float, self._rational.weights(rational.exactly(start)))))

    def reachable(self, start: Vector) -> Mask:
        """The post-decision states that can ever be visited."""
        return reachable(self.equations.table.moves, start > 0)


class ProductChain:
    """The chain of a model with a large chance step, known only through its products."""

    def __init__(
        self,
        model: Dynamics,
        moves: Sparse,
        exit_prob: float,
        rounding: float,
        experience: Experience,
    ) -> None:
        self.model, self.moves, self.exit_prob, self.rounding = model, moves, exit_prob, rounding
        self.experience = experience

    def ahead(self, values: Vector) -> Vector:
        return self.model.expect(self.moves @ values)

    def _roughly_ahead(self, values: Vector) -> Vector:
        """In single precision, which is enough for a correction and twice as fast."""
        single: Any = values.astype(np.float32)
        return self.model.expect(self._single_moves @ single).astype(float)

    @cached_property
    def _single_moves(self) -> Sparse:
        return self.moves.astype(np.float32)

    @cached_property
    def _moves_transposed(self) -> Sparse:
        return self.moves.T

    def _forward(self, mass: Vector) -> Vector:
        return self._moves_transposed @ self.model.push(mass)

    @cached_property
    def formed(self) -> TableChain | None:
        """With its matrix written out, which takes a product for each state that the rule leaves.

        Coupled parts can have many more post-decision states than states, and so empty columns.
        """
        size, states = self.model.n_post_states, self.model.n_states
        used = np.unique(self.moves.indices) if size > 2 * states else np.arange(size)
        need = 60.0 * size * len(used) + 1e3 * states
        if size * states > FORMED_KERNEL_ENTRIES or not fits_memory(need):
            return None
        columns = sparse.csc_array(self.moves)[:, used]
        matrix: Any = np.empty((size, len(used)))
        for first in range(0, len(used), 32):
            checkpoint()
            some = slice(first, first + 32)
            matrix[:, some] = self.model.expect(columns[:, some].toarray(order="C"))
        if len(used) < size:
            matrix = compact(sparse.csr_array(matrix) @ one_hot(used, size))
        return TableChain(Equations(matrix, self.rounding, 1 - self.exit_prob, self.exit_prob))

    @np.errstate(all="ignore")
    def values(
        self, costs: Vector, guess: Vector | None = None, largest_residual: float = 0.0
    ) -> Values:
        guess, known = np.zeros(len(costs)) if guess is None else guess, self.experience
        task = (self.ahead, costs, self.exit_prob, guess, largest_residual)
        if known.krylov_suits is not False:
            if found := iterative.by_krylov(*task, PATIENCE, self._roughly_ahead):
                return found
            known.krylov_suits = False
        if self.formed:
            return self.formed.values(costs, guess, largest_residual)
        found = None
        if not self.exit_prob:
            found = iterative.multichain_values(self.ahead, costs, FALLBACK_PATIENCE)
        if found := found or iterative.by_krylov(*task, FALLBACK_PATIENCE):
            return found
        raise _too_slow()

    @np.errstate(all="ignore")
    def distribution(self, start: Vector, thorough: bool = False) -> Vector:
        """If `thorough`, even the smallest are right to their own size."""
        found = iterative.distribution(self._forward, start, self.exit_prob, PATIENCE)
        if found is None and self.formed:
            return self.formed.distribution(start)
        if found is None:
            found = iterative.distribution(self._forward, start, self.exit_prob, FALLBACK_PATIENCE)
        if found is None:
            raise _too_slow()
        # Plain steps subtract nothing, so they rebuild the shares that were lost in the noise.
        found[found < 8 * EPSILON] = 0
        for _ in range(PATIENCE if thorough else 4):
            checkpoint()
            before = found
            found = self.exit_prob * start + (1 - self.exit_prob) * self._forward(found)
            if (np.abs(found - before) <= 1e-8 * found + UNDERFLOW).all():
                break
        return _normalised(found)

    def reachable(self, start: Vector) -> Mask:
        seen = start > 0
        while ((grown := seen | (self._forward(seen.astype(float)) > 0)) != seen).any():
            seen = grown
        return seen


Chain = TableChain | ProductChain


def chain_of(
    model: Dynamics,
    rule: DecisionRule,
    criterion: Average | Discounted,
    experience: Experience | None = None,
) -> Chain:
    moves, rounding = rule.moves(model), model.rounding + rule.rounding
    if model.has_chance_step:
        if model.n_post_states * model.n_states > DENSE_KERNEL_ENTRIES:
            return ProductChain(
                model, moves, criterion.exit_prob, rounding, experience or Experience()
            )
        moves = post_state_moves(model, moves)
    return TableChain(Equations(moves, rounding, criterion.factor, criterion.exit_prob), experience)


def post_state_moves(model: Dynamics, state_moves: Sparse) -> Vector:
    """Between post-decision states, where the chance step is small enough to be a matrix."""
    return (state_moves.T @ model.kernel.T).T


def _normalised(mass: Vector) -> Vector:
    mass = np.maximum(mass, 0)
    if not 0 < (total := mass.sum()) < np.inf:
        raise beyond_precision()
    return mass / total


def _too_slow() -> PrecisionError:
    return PrecisionError(
        "A policy's chain mixes too slowly for iterative evaluation, and is too large to "
        "factorise. Use longer periods, or a smaller model."
    )
