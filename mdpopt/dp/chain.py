"""The Markov chain of one decision rule, and the choice of how to solve its equations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.arrays import Mask, Sparse, Vector, owners
from mdpopt.core.model import Model
from mdpopt.core.optimum import Values
from mdpopt.core.policy import DecisionRule
from mdpopt.dp import iterative
from mdpopt.dp.band import Band
from mdpopt.dp.direct import DirectChain
from mdpopt.errors import SolverError
from mdpopt.monitor import fits_memory

DENSE_NODES = 400
DENSE_KERNEL_ENTRIES = 3_000_000
NARROW_BAND = 64
FEWEST_SWEEPS, MOST_SWEEPS = 20, 80
COMPILED_STATES = 5_000
"""Below this, loading the compiler costs more than it saves."""
PATIENCE = 200
FALLBACK_PATIENCE = 1500


@dataclass
class Experience:
    """What failed on earlier chains of a model, which later ones are likely to resemble."""

    sweeps_fail: bool = False
    krylov_fails: bool = False


def has_small_kernel(model: Model) -> bool:
    return model.has_chance_step and model.n_nodes * model.n_states <= DENSE_KERNEL_ENTRIES


def is_large_table(model: Model) -> bool:
    return not model.has_chance_step and model.n_states >= COMPILED_STATES


def _moves(model: Model, rule: DecisionRule) -> Sparse:
    if not (is_large_table(model) and rule.is_pure):
        return rule.moves(model)
    from mdpopt.dp import large

    return large.chosen_rows(model.pairs.successors, model.pair_index(rule.states, rule.choices))


class Chain:
    def __init__(self, model: Model, rule: DecisionRule, experience: Experience | None = None):
        self.model, self.moves = model, _moves(model, rule)
        self.experience = experience or Experience()

    def ahead(self, values: Vector) -> Vector:
        return self.model.expect(self.moves @ values)

    def roughly_ahead(self, values: Vector) -> Vector:
        """In single precision, which is enough for a correction and twice as fast."""
        single: Any = values.astype(np.float32)
        return self.model.expect(self._single_moves @ single).astype(float)

    @cached_property
    def _single_moves(self) -> Sparse:
        return self.moves.astype(np.float32)

    def forward(self, mass: Vector) -> Vector:
        return self._moves_transposed @ self.model.push(mass)

    @cached_property
    def _moves_transposed(self) -> Sparse:
        return self.moves.T

    @cached_property
    def matrix(self) -> Sparse | Vector:
        if self.model.has_chance_step:
            return (self._moves_transposed @ self.model.kernel.T).T
        return self.moves.toarray() if self.model.n_nodes <= DENSE_NODES else self.moves

    @cached_property
    def direct(self) -> DirectChain:
        return DirectChain(self.matrix)

    @property
    def _is_small(self) -> bool:
        if self.model.has_chance_step:
            return has_small_kernel(self.model)
        return self.model.n_nodes <= DENSE_NODES

    @property
    def _can_factorise(self) -> bool:
        model = self.model
        return not model.has_chance_step or fits_memory(32.0 * model.n_nodes * model.n_states)

    @cached_property
    def _fills_little(self) -> bool:
        """Whether nearly all moves stay near the diagonal, or go to a few hubs."""
        if self.model.has_chance_step:
            return False
        far = np.abs(self.moves.indices - owners(self.moves.indptr)) > NARROW_BAND
        return int(np.count_nonzero(np.bincount(self.moves.indices[far]))) <= NARROW_BAND

    def values(
        self, costs: Vector, discount: float, guess: Vector | None = None, tolerance: float = 0.0
    ) -> Values:
        """The values of node costs. An iterative solve may stop at a residual of `tolerance`."""
        if self._is_small:
            return self.direct.values(costs, discount)
        guess = np.zeros(len(costs)) if guess is None else guess
        known, task = self.experience, (self.ahead, costs, discount, guess, tolerance)
        if not self.model.has_chance_step and (found := self._by_table(*task[1:])):
            return found
        if not (known.krylov_fails or self._fills_little):
            rough = self.roughly_ahead if self.model.has_chance_step else None
            if found := iterative.by_krylov(*task, PATIENCE, rough):
                return found
            known.krylov_fails = True
        if self._can_factorise:
            return self.direct.values(costs, discount)
        found = None
        if discount == 1:
            found = iterative.multichain_values(self.ahead, costs, FALLBACK_PATIENCE)
        if found := found or iterative.by_krylov(*task, FALLBACK_PATIENCE):
            return found
        raise _too_slow()

    def _by_table(
        self, costs: Vector, discount: float, guess: Vector, tolerance: float
    ) -> Values | None:
        """Sweeps while they promise to be cheaper than a banded solve, and else that solve."""
        band: Band | None
        if is_large_table(self.model):
            from mdpopt.dp import large

            sweep, band = large.sweeper(self.moves, costs, discount), large.CompiledBand(self.moves)
        else:
            sweep = iterative.sweeper(self.ahead, costs, discount)
            band = Band(self.moves) if discount < 1 else None
        most, known = min(MOST_SWEEPS, band.cost_in_sweeps if band else np.inf), self.experience
        if most > FEWEST_SWEEPS and not known.sweeps_fail:
            if found := iterative.by_sweeps(sweep, costs, discount, guess, tolerance, most):
                return found
            known.sweeps_fail = True
        return band.values(costs, discount) if band and fits_memory(2 * band.bytes) else None

    def shares(self, start: Vector, discount: float) -> Vector:
        """The share of periods at each node: discounted, or in the long run."""
        found = None
        if not (self._is_small or self._fills_little):
            patience = PATIENCE if self._can_factorise else FALLBACK_PATIENCE
            found = iterative.shares(self.forward, start, discount, patience)
        if found is None:
            if not (self._is_small or self._can_factorise):
                raise _too_slow()
            found = self.direct.shares(start, discount)
        found = np.maximum(found, 0)
        return found / found.sum()

    def reachable(self, start: Vector) -> Mask:
        """The nodes that can ever be visited."""
        seen = start > 0
        while ((grown := seen | (self.forward(seen.astype(float)) > 0)) != seen).any():
            seen = grown
        return seen


def _too_slow() -> SolverError:
    return SolverError(
        "A policy's chain mixes too slowly for iterative evaluation, and is too large to "
        "factorise. Raise --max-memory, or use longer periods."
    )
