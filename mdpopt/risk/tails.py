"""Limits on the mean of a tail, by branch and bound on its cut-off.

The policies that meet such a limit are no convex set. But each has a best cut-off, its value at
risk, and at a fixed cut-off the limit is a linear row. For the policies whose cut-off lies in an
interval, a tangent gives a looser row (see `TailTerm`), and that LP bounds them all. The row is
exact for a policy with no outcome inside the interval, so an interval is split at such an outcome.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpopt.core.limits import Constraints, Limit, PathLimit, Row
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import Increment, LinearCost, TailTerm
from mdpopt.decomposition.certified import CertifiedPolicy
from mdpopt.errors import InfeasibleError, OutOfTimeError
from mdpopt.monitor import checkpoint, dispensable, out_of_time, progress, within
from mdpopt.numerics.tolerances import ACCEPTED_GAP, FEASIBLE, NOISE
from mdpopt.proof.mixtures import MixedOccupation
from mdpopt.results.distribution import Distribution

Interval = tuple[float, float]
"""Of cut-offs, without its lower end. It stands for one cut-off if both ends are equal."""
Solve = Callable[[LinearCost, Constraints], CertifiedPolicy | None]
"""Gives None where the constraints cannot be met."""


class TailConflict(InfeasibleError):
    """Proven, but not yet explained."""


@dataclass(frozen=True)
class Tail:
    """Cut-offs and distributions are in units in which the worst values are the largest."""

    index: int
    limit: Limit
    quantity: Any

    @classmethod
    def all_of(cls, problem: Problem) -> list["Tail"]:
        own = ((index, x) for index, x in enumerate(problem.limits) if x.tail is not None)
        return [cls(index, limit, problem.constraints.rows[index].quantity) for index, limit in own]

    @property
    def share(self) -> float:
        return float(self.limit.tail or 1)

    @property
    def whole(self) -> Interval:
        """No cut-off lies above the mean of its tail."""
        return -math.inf, self.limit.side * self.limit.bound

    def term(self, interval: Interval) -> TailTerm:
        """The whole distribution is no tail, and its term is the metric itself."""
        own: TailTerm = getattr(self.quantity, "term", self.quantity)
        return replace(own, beyond=interval[0], threshold=interval[1]) if self.share < 1 else own

    def row(self, interval: Interval) -> Row:
        term, is_path = self.term(interval), isinstance(self.quantity, Increment)
        return Row.bounding(self.limit, replace(self.quantity, term=term) if is_path else term)

    def outcomes(self, mixed: MixedOccupation) -> Distribution:
        """For a path, each step takes mass from one sum to another. Merged sums so get signed
        masses, which give the right figures at every cut-off that the model keeps apart."""
        metric, is_path = self.quantity.metric, isinstance(self.limit, PathLimit)
        parts = [(np.zeros(1), np.full(1, 1.0 * is_path))]
        for chance, occupation in mixed.parts:
            for period, mass in enumerate(occupation.masses):
                rule, used = occupation.schedule[period], np.flatnonzero(mass)
                model: Any = occupation.model.at(period)
                moves, values = model.outcomes(metric, rule.states[used], rule.actions[used])
                chances = chance * mass[used].repeat(np.diff(moves.indptr)) * moves.data
                if is_path:
                    before, after = model.crossings(metric, rule.actions[used])
                    moved = before != after
                    parts += [(before[moved], -chances[moved]), (after[moved], chances[moved])]
                else:
                    parts.append((values, chances / len(occupation.masses)))
        return Distribution.joined(parts).times(self.limit.side)

    def best(self, outcomes: Distribution) -> tuple[float, float]:
        """A policy's cut-off, and the mean of its tail."""
        cut_offs = outcomes.values
        if self.share == 1:
            return float(cut_offs[0]), float(cut_offs @ outcomes.chances)
        if isinstance(self.limit, PathLimit):
            cut_offs = np.append(cut_offs[cut_offs < self.whole[1]], self.whole[1])
        bounds = outcomes.tail_bounds(self.share, cut_offs)
        return float(cut_offs[bounds.argmin()]), float(bounds.min())

    def split(self, interval: Interval, *shapes: Distribution) -> float | None:
        """The median of the outcomes inside the interval, if there are any."""
        own = Distribution.joined([(each.values, np.abs(each.chances)) for each in shapes])
        inside = (own.values > interval[0]) & (own.values < interval[1])
        if self.share == 1 or not (inside := inside & (own.chances > NOISE * self.share)).any():
            return None
        own = Distribution(own.values[inside], own.chances[inside])
        return float(own.values[np.searchsorted(np.cumsum(own.chances), own.chances.sum() / 2)])


class CutOffSearch:
    """Minimises a linear cost, or if that is None the mean of the last tail, which is then free."""

    def __init__(self, problem: Problem, solve: Solve, linear_cost: LinearCost | None) -> None:
        self.tails, self.rows = Tail.all_of(problem), problem.constraints.rows
        self.solve, self.linear_cost = solve, linear_cost
        self.lower, self.upper = -math.inf, math.inf
        self.best: CertifiedPolicy | None = None
        self.constraints = problem.constraints
        """With the rows of the best cut-offs."""
        self.cut_offs: tuple[float, ...] = ()
        self._tried: set[tuple[float, ...]] = set()
        self._target: float | None = None

    def _solved(self, box: Sequence[Interval]) -> tuple[CertifiedPolicy | None, Constraints]:
        rows, cost, offset = list(self.rows), self.linear_cost, 0.0
        for tail, interval in zip(self.tails, box, strict=True):
            rows[tail.index] = tail.row(interval)
        if cost is None:
            row, side = rows.pop(self.tails[-1].index), self.tails[-1].limit.side
            cost, offset = LinearCost.of(row.quantity, side), side * row.offset
        if found := self.solve(cost, constraints := Constraints.of(rows)):
            found = replace(found, objective=found.objective + offset, lower=found.lower + offset)
        return found, constraints

    def try_at(self, cut_offs: tuple[float, ...]) -> None:
        if cut_offs not in self._tried:
            self._tried.add(cut_offs)
            found, constraints = self._solved([(z, z) for z in cut_offs])
            if found and found.objective < self.upper:
                self.best, self.upper, self.constraints = found, found.objective, constraints
                self.cut_offs = cut_offs

    def meeting(self) -> tuple[float, ...]:
        """Cut-offs at which the limits can be met. This search has no cost, and so is quick."""
        bound = self.tails[-1].whole[1]
        self._target = bound + 100 * FEASIBLE * abs(bound)
        if self.run().lower > self._target:
            raise self._conflict()
        return self.cut_offs

    def _conflict(self) -> TailConflict:
        return TailConflict(f"No policy meets these limits: {'; '.join(map(str, self.rows))}.")

    def _is_closed(self, lower: float) -> bool:
        if self.best and self._target is not None and not lower <= self._target < self.upper:
            return True
        return self.best is not None and lower >= self.upper - ACCEPTED_GAP * abs(self.upper)

    def _branches(self, box: tuple[Interval, ...]) -> tuple[float, list[tuple[Interval, ...]]]:
        if (found := self._solved(box)[0]) is None:
            return math.inf, []
        if self._is_closed(found.lower):
            return found.lower, []
        shapes = [tail.outcomes(found.mixed) for tail in self.tails]
        bests = [tail.best(shape) for tail, shape in zip(self.tails, shapes, strict=True)]
        self.try_at(
            tuple(min(z, tail.whole[1]) for tail, (z, _) in zip(self.tails, bests, strict=True))
        )
        misses = [
            (mean - x.whole[1]) / (abs(mean) or 1)
            for x, (_, mean) in zip(self.tails, bests, strict=True)
        ]
        for place in np.argsort(misses)[::-1].tolist():
            if (middle := self.tails[place].split(box[place], shapes[place])) is not None:
                halves = (box[place][0], middle), (middle, box[place][1])
                return found.lower, [(*box[:place], half, *box[place + 1 :]) for half in halves]
        return found.lower, []

    def run(self) -> "CutOffSearch":
        waiting, closed = [(-math.inf, tuple(tail.whole for tail in self.tails))], math.inf
        while waiting and not self._is_closed(waiting[0][0]) and not (self.best and out_of_time()):
            checkpoint()
            progress("Searching the cut-offs", within(waiting[0][0], self.upper))
            try:
                with dispensable() if self.best else nullcontext():
                    lower, boxes = self._branches(waiting[0][1])
            except OutOfTimeError:
                if self.best is None:
                    raise
                break
            lower = max(lower, heapq.heappop(waiting)[0])
            closed = closed if boxes else min(closed, lower)
            for box in boxes:
                heapq.heappush(waiting, (lower, box))
        if self.best is None:
            raise self._conflict()
        self.lower = min(closed, self.upper, *(lower for lower, _ in waiting[:1]))
        return self
