"""Assets that face the same problem per unit of size, and their values at given prices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpopt.maintenance.fleet.kernels import price_blocks
from mdpopt.maintenance.fleet.model import FleetProblem
from mdpopt.monitor import checkpoint, require_memory
from mdpopt.numerics.arrays import Indices, Vector, offsets_of, sum_by
from mdpopt.numerics.compiling import in_threads
from mdpopt.numerics.rounding import EPSILON

ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class AssetValues:
    """Per unit of size and by year. An asset's value of a state is at its base plus the state."""

    bases: Indices
    found: Vector
    repaired: Vector
    """After repair: the year's condition cost, and all later years."""
    total: float
    """Of the whole fleet as found in year 1."""


class Blocks:
    """`by_size` keeps all sizes apart, as prices that are not linear in the bill need."""

    def __init__(
        self, problem: FleetProblem, states: Indices | None = None, by_size: bool = False
    ) -> None:
        fleet, catalogue = problem.model, problem.model.catalogue
        self.problem, states = problem, fleet.states if states is None else states
        families = catalogue.families[states]
        sizes, places = np.unique(fleet.sizes, return_inverse=True)
        # The count of the years and repairs that fit falls with the size, and so tells which do.
        budgets, fitting = np.sort(problem.budgets), np.zeros(len(sizes))
        for option in np.flatnonzero(catalogue.costs):
            fitting += np.searchsorted(budgets, catalogue.bills(option, sizes))
        has_fixed = np.bincount(catalogue.families[catalogue.states], catalogue.fixed) > 0
        alike = np.where(has_fixed[families] | by_size, fleet.sizes, fitting[places])
        keys = np.column_stack([families, fleet.weights, alike])
        _, examples, self.of_assets = np.unique(
            keys, axis=0, return_index=True, return_inverse=True
        )
        self.families, self.count = families[examples], len(examples)
        self.sizes, self.weights = fleet.sizes[examples], fleet.weights[examples]
        self.lows, self.highs = (catalogue.family_bounds[self.families + end] for end in (0, 1))
        offsets = offsets_of(self.highs - self.lows)
        self.bases, self.n_values = offsets[:-1] - self.lows, int(offsets[-1])
        require_memory(
            (32.0 * problem.years + 32) * self.n_values + 2_000.0 * len(states),
            f"{fleet.describe()} over {problem.years:,} years", "Raise --max-memory.",
        )  # fmt: skip
        self.supply = sum_by(self.bases[self.of_assets] + states, fleet.sizes, self.n_values)

    @property
    def rounding(self) -> float:
        """The share by which a priced total may be off. No cost is negative, so nothing cancels."""
        problem, width = self.problem, int((self.highs - self.lows).max())
        periods = problem.years + (1 / (1 - problem.criterion.factor) if problem.is_ongoing else 0)
        return EPSILON * (8 * periods * (width + 10) + 2 * len(self.of_assets))

    @cached_property
    def final(self) -> Vector:
        """By state as found after the last year."""
        values = np.zeros(self.n_values)
        for family in np.unique(self.families) if self.problem.is_ongoing else ():
            own = np.flatnonzero(self.families == family)
            states = np.arange(self.lows[own[0]], self.highs[own[0]])
            for some in np.array_split(own, 1 + len(own) * len(states) ** 2 // ENTRIES_AT_ONCE):
                values[self.bases[some, None] + states] = self._for_ever(some, states)
        return values

    def _for_ever(self, blocks: Indices, states: Indices) -> Vector:
        """Policy iteration with no budget, for some blocks of one family at once."""
        catalogue, factor = self.problem.model.catalogue, self.problem.criterion.factor
        starts, counts = catalogue.offsets[states], np.diff(catalogue.offsets)[states]
        options = starts[:, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)
        targets, sizes = catalogue.targets[options], self.sizes[blocks, None, None]
        costs = catalogue.bills(options, sizes) / sizes
        costs += self.weights[blocks, None, None] * catalogue.condition_costs[targets]
        moves = factor * catalogue.moves[states][:, states].toarray()[targets - states[0]]
        rows, policy = np.arange(len(states)), np.zeros(costs.shape[:2], dtype=np.int64)
        while True:
            checkpoint()
            own = np.take_along_axis(costs, policy[..., None], 2)
            values = np.linalg.solve(np.eye(len(states)) - moves[rows, policy], own)[..., 0]
            ahead = costs + np.tensordot(values, moves, (1, 2))
            noise = 64 * EPSILON / (1 - factor) * values.max(axis=1, keepdims=True)
            if not (better := ahead.min(axis=2) < values - noise).any():
                return values.clip(min=0)
            policy = np.where(better, ahead.argmin(axis=2), policy)

    def _priced(
        self, prices: Vector, groups: Indices, lumpiness: float, tables: Vector
    ) -> tuple[Vector, Vector]:
        checkpoint()
        problem, count = self.problem, int(groups.max()) + 1
        totals, uses = np.zeros(count), np.zeros((count, *prices.shape))
        own = (self.lows, self.highs, self.bases, self.sizes, self.weights, self.supply, self.final)
        in_threads(
            price_blocks, problem.model.catalogue.arrays, own, problem.budgets,
            float(problem.criterion.factor), np.ascontiguousarray(prices, dtype=float),
            float(lumpiness), groups, totals, uses, *tables,
        )  # fmt: skip
        return totals, uses

    def priced(self, prices: Vector, groups: Indices) -> tuple[Vector, Vector]:
        """For each group of blocks, its least priced cost and its expected use of each row."""
        return self._priced(prices, groups, 0.0, np.zeros((2, 0, 0)))

    def values(self, prices: Vector, lumpiness: float = 0.0) -> AssetValues:
        tables = np.empty((2, self.problem.years, self.n_values))
        groups = np.arange(self.count) // 512
        totals, _ = self._priced(prices, groups, lumpiness, tables)
        return AssetValues(self.bases[self.of_assets], tables[0], tables[1], float(totals.sum()))
