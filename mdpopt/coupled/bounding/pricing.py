"""Each block's own optimum at given charges. Their sum is the Lagrangian bound."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Average, Discounted
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost, PairFunction
from mdpopt.core.table_model import TableModel
from mdpopt.core.transitions import Transitions
from mdpopt.coupled.bounding.kernel import price_blocks
from mdpopt.coupled.bounding.relaxation import COST, LIMIT, Relaxation
from mdpopt.coupled.parts.blocks import Blocks
from mdpopt.errors import InfeasibleError
from mdpopt.monitor import checkpoint, collect_notices, overtime, watch_progress
from mdpopt.numerics.arrays import Indices, Mask, Vector, compact, offsets_of, owners
from mdpopt.numerics.compiling import in_threads, thread_count
from mdpopt.numerics.tolerances import FEASIBLE
from mdpopt.proof.evaluation import Occupation
from mdpopt.solving import route
from mdpopt.steps import unrecorded
from mdpopt.unconstrained.optimiser import Optimiser

MOST_NAMED = 6
GAIN_PERIODS = 1_000
"""Where a block's states differ in gain, a value counts that difference for so many periods."""


@dataclass(frozen=True)
class TailOptimum:
    values: Vector
    """By state. Under discounting they are lower bounds, and `errors` is by how much at most."""
    errors: Vector
    pairs: Indices
    gain: float
    """Under the average criterion, a lower bound on the optimum from the blocks' start."""


class Tail:
    """All the blocks side by side as one MDP with no horizon, which the general methods solve."""

    def __init__(self, blocks: Blocks, criterion: Average | Discounted, barred: Mask) -> None:
        self.blocks, self.criterion, self.kept = blocks, criterion, np.flatnonzero(~barred)
        moves = compact(blocks.kernel[blocks.posts[self.kept]])
        offsets = offsets_of(np.bincount(blocks.pair_states[self.kept]))
        start = blocks.supply if blocks.supply.any() else None
        figures, names = {"cost": np.zeros(len(self.kept))}, np.zeros_like(self.kept)
        transitions = Transitions(moves, offsets, names, [""], None, figures, start=start)
        self.model = TableModel(transitions)
        problem = Problem(self.model, criterion)
        self._optimiser = Optimiser(problem, route.unconstrained(problem, "pi"))

    def solve(self, costs: Vector) -> TailOptimum:
        blocks, pairs, costs = self.blocks, self.model.pairs, costs[self.kept]
        with unrecorded(), collect_notices(), watch_progress(lambda *_: None), overtime():
            best = self._optimiser(LinearCost(((PairFunction(sparse.csr_array(costs[None])), 1),)))
        values, firsts, chosen = best.values.values, blocks.bounds[:-1], self.kept[best.actions]

        def least(by_state: Vector) -> Vector:
            return np.minimum.reduceat(by_state, firsts)[owners(blocks.bounds)]

        if (gains := best.values.gains) is not None:
            values = values - least(values) + GAIN_PERIODS * (gains - least(gains))
            total = float(blocks.sizes.sum())
            gain = total * (best.lower - self.model.rounding * abs(best.lower))
            return TailOptimum(values, 0 * values, chosen, gain)
        # Whatever the values, their residuals bound the optimum of each block.
        factor, own = self.criterion.factor, values[pairs.states]
        changes = costs + factor * (pairs.successors @ values) - own
        slack = self.model.rounding * (abs(costs) + pairs.successors @ abs(values) + abs(own))
        below = least(np.minimum.reduceat(changes - slack, pairs.offsets[:-1]))
        above = -least(-(changes + slack)[best.actions])
        exit_prob = self.criterion.exit_prob
        return TailOptimum(values + below / exit_prob, (above - below) / exit_prob, chosen, 0.0)

    def masses(self, shares: Vector, start: Vector) -> Vector:
        """By pair, the mean over the periods, if each state is split by `shares` from `start`."""
        found, used = np.zeros(len(shares)), np.flatnonzero(shares[self.kept])
        if total := start.sum():
            rule = DecisionRule(self.model.pairs.states[used], used, shares[self.kept[used]])
            occupation = Occupation(self.model, self.criterion, (rule,), start / total)
            found[self.kept[used]] = total * occupation.masses[0]
        return found


@dataclass(frozen=True)
class BlockValues:
    """For a copy of scale 1, by stage, in that stage's money."""

    found: Vector
    """By state."""
    ahead: Vector
    """By post-decision state: the discounted expectation of the next stage's values."""


@dataclass(frozen=True)
class Plans:
    """What groups of blocks do at some charges."""

    lower: float
    """No plan has a lower total at those charges."""
    costs: Vector
    """By group, the relaxation's objective."""
    rows: Vector
    """By row and group."""


class Pricer:
    """Solves every block: the head by backward induction, from the values of the tail."""

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation, self.blocks = relaxation, relaxation.blocks

    @cached_property
    def tail(self) -> Tail:
        (of_stages, masks), criterion = self.relaxation.barred, self.relaxation.problem.criterion
        assert isinstance(criterion, Average | Discounted)
        return Tail(self.blocks, criterion, masks[of_stages[-1]])

    def _closing(self, charges: Vector) -> tuple[Vector, TailOptimum | None]:
        relaxation, figures = self.relaxation, self.blocks.figures
        if not relaxation.has_tail:
            return relaxation.closing, None
        used = np.flatnonzero(charges[-1])
        terms = figures[:, used] * charges[-1, used]
        best = self.tail.solve((terms - relaxation.rounding * np.abs(terms)).sum(axis=1))
        return relaxation.problem.criterion.factor * (self.blocks.kernel @ best.values), best

    def _head(
        self, charges: Vector, used: Mask, closing: Vector, groups: Indices, *out: Vector
    ) -> None:
        checkpoint()
        relaxation, blocks = self.relaxation, self.blocks
        stages, columns = np.nonzero(used[: relaxation.head])
        starts = offsets_of(np.bincount(stages, minlength=relaxation.head))
        tables = (*(x.view(np.uint64) for x in blocks.tables[:-1]), blocks.chances)
        cells = starts.view(np.uint64), columns.astype(np.uint64), charges[stages, columns]
        factor = float(relaxation.problem.criterion.factor)
        in_threads(
            price_blocks, tables, blocks.figures, cells, relaxation.barred, factor,
            relaxation.rounding, closing, blocks.supply, groups, *out,
        )  # fmt: skip

    def values(self, charges: Vector) -> BlockValues:
        stages, blocks = self.relaxation.stages, self.blocks
        closing, best = self._closing(charges)
        found, ahead = np.empty((stages, blocks.n_states)), np.empty((stages, len(closing)))
        if best:
            found[-1], ahead[-1] = best.values, closing
        groups = np.zeros(blocks.count, np.int64)
        unused = (np.zeros((0,) * axes) for axes in (3, 2, 1, 1, 2))
        self._head(charges, charges != 0, closing, groups, found, ahead, *unused)
        return BlockValues(found, ahead)

    def plans(
        self, charges: Vector, groups: Indices, mixing: tuple[Vector, Vector] | None = None
    ) -> Plans:
        """`mixing` is a weight for each group, and masses by stage and pair to add its plan to."""
        relaxation, blocks, count = self.relaxation, self.blocks, int(groups.max()) + 1
        used, head = (charges != 0) | (relaxation.objective != 0), relaxation.head
        used.ravel()[relaxation.matrix.indices] = True
        (closing, best), table = self._closing(charges), np.zeros((0, 0))
        first, left = np.empty((1, blocks.n_states)), np.empty(blocks.n_states)
        closings = np.zeros((thread_count(), count))
        uses = np.zeros((*closings.shape, used.sum()))
        weights, masses = mixing or (np.zeros(0), table)
        out = first, table, uses, closings, left, weights, masses
        self._head(charges, used, closing, groups, *out)
        uses, closings = uses.sum(axis=0), closings.sum(axis=0)
        if best:
            shares, owner = np.zeros(len(blocks.posts)), groups[blocks.pair_blocks]
            shares[best.pairs] = 1
            mass = self.tail.masses(shares, left)
            by_group = sparse.csr_array((mass, (owner, np.arange(len(mass)))))
            uses[:, used[:head].sum() :] = by_group @ blocks.figures[:, used[-1]]
            if mixing:
                masses[-1] += weights[owner] * mass
        values = first[0] if head or not best else best.values
        lower = blocks.supply @ values - relaxation.rounding * (blocks.supply @ np.abs(values))
        costs = uses @ (relaxation.present[:, None] * relaxation.objective)[used]
        return Plans(
            best.gain if best and isinstance(self.tail.criterion, Average) else float(lower),
            costs + (0 if best else relaxation.present[-1] * closings),
            relaxation.matrix[:, np.flatnonzero(used)] @ uses.T,
        )

    def bound(self, relaxation: Relaxation, multipliers: Vector) -> float:
        """For this pricer's relaxation, or the same with other bounds on its rows."""
        groups = np.zeros(self.blocks.count, dtype=np.int64)
        lower = self.plans(relaxation.charges_at(multipliers), groups).lower
        return lower + relaxation.dual_constant(multipliers)


@dataclass(frozen=True, eq=False)
class Bound:
    """Prices for a relaxation's rows, and what they prove."""

    relaxation: Relaxation
    multipliers: Vector
    lower: float
    """Proven, whatever the solver's accuracy."""
    method: str
    rows: Vector
    """What each row comes to in the LP's solution."""
    masses: Callable[[], Vector]
    """Gives that solution: by stage and pair, the sum of the scales that take it."""

    outcome = "Gave the prices, and the bound at those prices."


def refute(relaxation: Relaxation, multipliers: Vector) -> None:
    """Raise InfeasibleError if these multipliers prove that no plan meets the rows."""
    weights, costless = np.abs(multipliers) * relaxation.row_sizes, relaxation.costless()
    if Pricer(costless).bound(costless, multipliers) > FEASIBLE * weights.max(initial=0):
        is_heavy = weights > 1e-3 * weights.max()
        heavy = sorted(compress(relaxation.rows, is_heavy), key=lambda row: row.role != LIMIT)
        rows = [str(row) for row in heavy if row.role != COST]
        some = rows[:MOST_NAMED] + [f"{len(rows) - MOST_NAMED:,} more"] * (len(rows) > MOST_NAMED)
        raise InfeasibleError(f"No policy has these, even in expectation: {'; '.join(some)}.")
