"""Find the states with sums that a start can reach, and refuse early if they are too many.

A node is a row of numbers: a state or a post-decision state, and then the level of each sum.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Total
from mdpopt.core.model import BYTES_PER_PAIR, Model
from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError, TooLargeError
from mdpopt.graphs.components import strong_components
from mdpopt.graphs.reachability import reachable
from mdpopt.monitor import checkpoint, fits_memory, progress, require_memory
from mdpopt.numerics.arrays import Indices, Mask, Sparse, Vector, owners, spans
from mdpopt.numerics.tolerances import SUM_ROUNDING
from mdpopt.risk.sums import Sum, distinct_rows, names_of

BYTES_PER_DECISION = 1_000
"""For a state in one period. A decomposition keeps dozens of policies with their frequencies."""
BYTES_PER_ROUND = 200_000
"""A search that finds few nodes in each round is slow, and this stops it within seconds."""


class Moves:
    """All of one model's transitions, with each metric's value at them."""

    def __init__(self, model: Model, metrics: Sequence[str]) -> None:
        self.model, pairs = model, model.pairs
        self.values = {x: model.outcomes(x, pairs.states, pairs.actions)[1] for x in metrics}
        self.matrix: Sparse = pairs.successors
        self.starts: Indices = self.matrix.indptr[pairs.offsets]
        """Of each state's entries."""


class Landscape:
    """A problem's moves as a graph, in which the post-decision states come last."""

    def __init__(self, problem: Problem, metrics: Sequence[str]) -> None:
        model = self.model = problem.model
        need = BYTES_PER_PAIR * (model.n_pairs + model.kernel_cells * model.has_chance_step)
        require_memory(need, f"{model.sized()} listed for its sums,", "Make the model smaller.")
        self.problem = problem
        self.kernel: Sparse = model.sparse_kernel if model.has_chance_step else None
        stages = list(map(model.at, range(model.n_stages)))
        made = {stage: Moves(stage, metrics) for stage in dict.fromkeys(stages)}
        self.stages, self.distinct = [made[stage] for stage in stages], list(made.values())
        until = problem.ending.mask if isinstance(problem.criterion, Total) else None
        self.until: Mask = np.zeros(model.n_post_states, bool) if until is None else until
        self._first = model.n_states * model.has_chance_step

    def _joined(self, parts: list[Any], of_kernel: Any) -> Any:
        return np.concatenate([*parts, *([] if self.kernel is None else [of_kernel(self.kernel)])])

    @cached_property
    def _edges(self) -> tuple[Indices, Indices, Mask, Mask]:
        """Their origins and targets, and which can occur and which lie on a cycle."""
        first, size = self._first, self._first + self.model.n_post_states
        origins = self._joined(
            [owners(x.starts) for x in self.distinct], lambda k: first + owners(k.indptr)
        )
        targets = self._joined(
            [first + x.matrix.indices for x in self.distinct], lambda k: k.indices
        )
        live = ~np.pad(self.until, (first, 0))[origins]
        graph = sparse.csr_array(
            (np.ones(live.sum()), (origins[live], targets[live])), (size, size)
        )
        live &= reachable(graph, np.pad(self.problem.start_distribution > 0, (first, 0)))[origins]
        parts = strong_components(graph)
        return origins, targets, live, live & (parts[origins] == parts[targets])

    def _by_edge(self, metric: str) -> Vector:
        return self._joined([x.values[metric] for x in self.distinct], lambda k: np.zeros(k.nnz))

    def values(self, metric: str) -> Vector:
        """Those that can occur."""
        return self._by_edge(metric)[self._edges[2]]

    def furthest(self, metric: str, side: float, of: Any = np.positive) -> Vector:
        """From each post-decision state, how far the sum can yet move to one side."""
        (origins, targets, live, cyclic), steps = self._edges, side * of(self._by_edge(metric))
        if (steps[cyclic] > 0).any():
            return np.full(self.model.n_post_states, np.inf)
        origins, targets, steps = origins[live], targets[live], steps[live]
        found = np.zeros(self._first + self.model.n_post_states)
        while ((ahead := steps + found[targets]) > found[origins]).any():
            checkpoint()
            np.maximum.at(found, origins, ahead)
        return found[self._first :]

    def ends(self, own: Sum) -> tuple[Vector, Vector]:
        """By post-decision state, the levels from which the sum never returns to its range."""
        found, values = [], self.values(own.metric)
        for side, end in ((-1, own.low), (1, own.high)):
            level = np.full(self.model.n_post_states, np.inf)
            if math.isfinite(end) and (side * values > 0).any():
                level = np.floor(max(side * end, 0) / float(own.step) * (1 + 4 * SUM_ROUNDING)) + 1
                level += self.furthest(own.metric, -side, own.levels)
            is_open = np.isinf(level).any() and isinstance(self.problem.criterion, Total)
            if is_open and np.isinf(self.furthest(own.metric, side)).any():
                raise ModelError(
                    f"Under Total the sum of {own.metric!r} has no last level: that metric is "
                    "negative on a cycle, so the sum can always come back. Use a finite horizon."
                )
            found.append(side * level)
        return found[0], found[1]


class Exploration:
    def __init__(self, landscape: Landscape, sums: Sequence[Sum]) -> None:
        self.landscape, self.sums, problem = landscape, sums, landscape.problem
        self._floors, self._ceilings = np.transpose(list(map(landscape.ends, sums)), (1, 2, 0))
        self._steps = {
            moves: np.column_stack([each.levels(moves.values[each.metric]) for each in sums])
            for moves in landscape.distinct
        }
        starts = np.flatnonzero(problem.start_weights)
        self.start = np.zeros((len(starts), 1 + len(sums)))
        self.start[:, 0] = starts
        self._need = 0.0

    def arrivals(self, posts: Vector) -> tuple[Indices, Vector]:
        """The entries of the chance step from these nodes, and the nodes that those lead to."""
        return _spread(posts, self.landscape.kernel.indptr, self.landscape.kernel.indices)

    def passages(self, moves: Moves, states: Vector) -> tuple[Indices, Vector, Vector]:
        """All entries of these nodes' actions, the levels after them, and the nodes they reach."""
        entries, nodes = _spread(states, moves.starts, moves.matrix.indices)
        after, targets = nodes[:, 1:] + self._steps[moves][entries], moves.matrix.indices[entries]
        nodes[:, 1:] = after.clip(self._floors[targets], self._ceilings[targets]) + 0.0
        return entries, after, nodes

    def nodes(self) -> tuple[Vector, Vector]:
        """Those of the states and those of the post-decision states, each in rising order."""
        land, horizon = self.landscape, self.landscape.problem.horizon
        posts, states, frontier = _Met(), _Met(), self.start
        for period in range(horizon) if horizon else itertools.count():
            checkpoint()
            progress("Listing the sums", f"{len(posts.seen):,} states", minor=True)
            # A node need be followed only once, unless the model changes by period.
            new = posts.add(frontier := distinct_rows(frontier)[0])
            frontier = new if len(land.stages) == 1 else frontier
            if not len(frontier := frontier[~land.until[frontier[:, 0].astype(int)]]):
                break
            if land.kernel is not None:
                self._allow(new, land.kernel.indptr, 0)
                new = frontier = states.add(distinct_rows(self.arrivals(frontier)[1])[0])
            moves = land.stages[min(period, len(land.stages) - 1)]
            self._allow(new, moves.starts, land.problem.criterion.periods)
            frontier = self.passages(moves, frontier)[2]
        # After the last period only the state counts, so one node will do for each.
        posts.add(frontier[np.unique(frontier[:, 0], return_index=True)[1]])
        if land.kernel is not None and not states.seen:  # the start is among `until`
            states.add(distinct_rows(self.arrivals(self.start)[1])[0])
        return (posts if land.kernel is None else states).rows(), posts.rows()

    def _bytes(self, nodes: float, entries: float, periods: int) -> float:
        land = self.landscape
        each = (100 + 8 * len(land.model.metrics) + 40 * len(self.sums)) * len(land.distinct)
        return BYTES_PER_DECISION * nodes * periods + each * entries

    def _allow(self, nodes: Vector, starts: Indices, periods: int) -> None:
        entries = float(np.diff(starts)[nodes[:, 0].astype(int)].sum())
        self._need += self._bytes(len(nodes), entries, periods)
        self._need += BYTES_PER_ROUND * (not self.landscape.problem.horizon)
        if not fits_memory(self._need):
            raise TooLargeError(
                f"The sum of {names_of(self.sums)} can take too many values for the memory "
                f"allowed. {self._advice()}"
            )

    def _most_bytes(self, sums: Sequence[Sum]) -> float:
        """If every state met every level."""
        land, count = self.landscape, 1.0
        for each in sums:
            levels, (floors, ceilings) = each.levels(land.values(each.metric)), land.ends(each)
            periods = land.problem.horizon or land.model.n_post_states
            ends = (ceilings.max(), levels.max(initial=0)), (-floors.min(), -levels.min(initial=0))
            count *= 1 + sum(min(x, periods * y) if land.problem.horizon or np.isinf(x) else x
                             for x, y in ends)  # fmt: skip
        entries = land.distinct[0].matrix.nnz + (0 if land.kernel is None else land.kernel.nnz)
        rounds = BYTES_PER_ROUND * (not land.problem.horizon)
        return count * (
            self._bytes(land.model.n_states, entries, land.problem.criterion.periods) + rounds
        )

    def _advice(self) -> str:
        sizes = [float(np.abs(self.landscape.values(x.metric)).max(initial=0)) for x in self.sums]
        shares = (Fraction(10) ** power * x for power in range(-9, 1) for x in (1, 2, 5))
        units = [Fraction(10) ** math.floor(math.log10(size or 1)) for size in sizes]
        fitting = []
        for share in shares:
            both = zip(self.sums, units, strict=True)
            coarse = [
                replace(x, step=max(x.step, unit * share), side=x.side or 1) for x, unit in both
            ]
            if fits_memory(need := 1.5 * self._most_bytes(coarse)):
                fitting.append((not fits_memory(10 * need), share, coarse))
        if not fitting:
            return (
                "No step would fit: make the model or the horizon smaller, or raise --max-memory."
            )
        coarse = min(fitting, key=lambda each: each[:2])[2]  # well inside, as time counts too
        steps = (
            f"step={float(x.step):g}" + f" for {x.metric!r}" * (len(coarse) > 1) for x in coarse
        )
        return f"It would fit with {' and '.join(steps)} in the PathLimit."


def _spread(nodes: Vector, starts: Indices, targets: Indices) -> tuple[Indices, Vector]:
    """The entries in these nodes' rows, and for each its target with the node's levels."""
    rows = nodes[:, 0].astype(np.int64)
    entries, found = spans(starts, rows), nodes.repeat(starts[rows + 1] - starts[rows], axis=0)
    found[:, 0] = targets[entries]
    return entries, found


class _Met:
    def __init__(self) -> None:
        self.seen, self._parts = set[bytes](), list[Vector]()

    def add(self, distinct: Vector) -> Vector:
        """Gives those that are new."""
        keys = np.ascontiguousarray(distinct).view(f"V{8 * distinct.shape[1]}").ravel().tolist()
        self._parts.append(distinct[np.array([key not in self.seen for key in keys], dtype=bool)])
        self.seen.update(keys)
        return self._parts[-1]

    def rows(self) -> Vector:
        return distinct_rows(np.vstack(self._parts))[0]
