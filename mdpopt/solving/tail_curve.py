"""The least objective against a bound on a tail, which is piecewise linear but not convex.

Each cut-off has a convex curve of its own, and the answer is the lowest of them all. As in a
single solve, an interval of cut-offs is dropped once its looser row proves it no better.
"""

from dataclasses import dataclass

import numpy as np

from mdpopt.core.quantities import LinearCost
from mdpopt.decomposition.certified import CertifiedPolicy
from mdpopt.errors import OutOfTimeError
from mdpopt.monitor import dispensable, progress, watch_progress
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.tolerances import CLOSE, OPTIMAL_GAP, TIGHT
from mdpopt.results.distribution import Distribution
from mdpopt.risk.tails import CutOffSearch, Interval, Tail
from mdpopt.solving.tails import Nodes
from mdpopt.solving.trade_off import Corner, TradeOff

JUMP = 2 * OPTIMAL_GAP
"""Where another cut-off takes over, the curve may jump. It falls within this share of the bound."""


@dataclass(frozen=True)
class _Policy:
    cost: float
    outcomes: Distribution
    cut_off: float


class Envelope:
    """The lowest of some segments, each of which goes on level to the right."""

    def __init__(self, value: float, cost: float, jump: float) -> None:
        self.values, self.costs, self.jump = np.array([value]), np.array([cost]), jump

    def __call__(self, values: Vector | float) -> Vector:
        return np.interp(values, self.values, self.costs)

    def add(self, left: Corner, right: Corner) -> None:
        first = max(left.value, self.values[0])
        xs = np.array([first - self.jump, first, max(right.value, first + TIGHT * self.jump)])
        ys = np.array([self(xs[0]), left.cost, min(left.cost, right.cost)])
        knots = np.union1d(self.values, xs[xs >= self.values[0]])
        gains = np.where(knots <= xs[0], 0, self(knots) - np.interp(knots, xs, ys))
        if gains.max() <= TIGHT * np.abs(ys).max():
            return
        (turns,) = np.nonzero(gains[:-1] * gains[1:] < 0)
        shares = gains[turns] / (gains[turns] - gains[turns + 1])
        is_kept = np.where(np.isin(knots, self.values), gains <= 0, False) | (
            np.isin(knots, xs) & (gains >= 0)
        )
        knots = np.union1d(
            [knots[0], *knots[is_kept]], knots[turns] + shares * np.diff(knots)[turns]
        )
        lowest = np.minimum(self(knots), np.where(knots < xs[0], np.inf, np.interp(knots, xs, ys)))
        self.values, self.costs = knots, lowest

    def above(self, left: float, right: float, level: float, price: float) -> float:
        """The most that it exceeds the line `level - price * value`, between two values."""
        if right < self.values[0]:
            return 0.0
        knots = np.append(self.values, right).clip(max(left, self.values[0]), right)
        return float((self(knots) - level + price * knots).max())


class TailTradeOff(TradeOff):
    """The problem's last limit is on a tail, and just loose enough to cost nothing."""

    def _trace(self) -> None:
        progress("Tracing the curve", "its two ends")
        self.tail = Tail.all_of(self.problem)[-1]
        search = CutOffSearch(self.problem, Nodes(self.engine), None).run()
        assert search.best is not None
        self._free, self._lowest = self._priced(self.objective)
        safest, most = self._measured(search.best), self.tail.whole[1]
        self._set_sizes(Corner(search.upper, safest.cost), Corner(most, self._free.cost))
        self.envelope = Envelope(
            search.upper, safest.cost, JUMP * max(abs(search.upper), abs(most))
        )
        self._mix(safest, self._free)
        waiting = [self.tail.whole]
        try:
            with dispensable():
                while waiting:
                    progress("Tracing the curve", f"{len(waiting)} intervals of cut-offs to prove")
                    if (middle := self._examined(interval := waiting.pop())) is not None:
                        waiting += [(interval[0], middle), (middle, interval[1])]
        except OutOfTimeError:
            ends = Corner(0, self.envelope.costs[0]), Corner(0, self._lowest)
            self.error = (ends[0].cost - ends[1].cost) / self._size(*ends)
        self.corners = self._turning(
            list(map(Corner, self.envelope.values.tolist(), self.envelope.costs.tolist()))
        )

    def _measured(self, found: CertifiedPolicy) -> _Policy:
        outcomes = self.tail.outcomes(found.mixed)
        cut_off = min(self.tail.best(outcomes)[0], self.tail.whole[1])
        return _Policy(float(found.mixed.value(self.objective)), outcomes, cut_off)

    def _priced(self, cost: LinearCost) -> tuple[_Policy, float]:
        with watch_progress(lambda *_: None):
            found = self.engine.solve(cost)
        return self._measured(found), found.lower

    def _mix(self, one: _Policy, other: _Policy, *more: float) -> None:
        """At a fixed cut-off, every mixture of two policies attains the line between them."""
        cut_offs = np.array([one.cut_off, other.cut_off, *more])
        ends = (x.outcomes.tail_bounds(self.tail.share, cut_offs).tolist() for x in (one, other))
        for values in zip(*ends, strict=True):
            self.envelope.add(*sorted(map(Corner, values, (one.cost, other.cost))))

    def _examined(self, interval: Interval) -> float | None:
        """Trace the looser row's curve as far as it may lie below the envelope.

        Gives the outcome at which to split the interval, if it does lie below.
        """
        row, side = self.tail.row(interval), self.tail.limit.side
        term = self.tail.term(interval)

        def corner(policy: _Policy) -> Corner:
            terms = side * term.of(side * policy.outcomes.values)
            return Corner(term.threshold + float(policy.outcomes.chances @ terms), policy.cost)

        least = self._priced(LinearCost.of(row.quantity, side))[0]
        waiting = [(least, self._free)] * (corner(least).value <= self.tail.whole[1])
        while waiting:
            left, right = map(corner, pair := waiting.pop())
            self._mix(*pair, interval[1])
            slack = self.aimed * self._size(left, right)
            for policy, own in zip(pair, (left, right), strict=True):
                is_below = self.envelope(own.value) > own.cost + slack
                if is_below and (middle := self.tail.split(interval, policy.outcomes)) is not None:
                    return middle
            run, fall = right.value - left.value, left.cost - right.cost
            if run > self._same_value and fall > TIGHT * self._size(left, right):
                price = fall / run
                found, lower = self._priced(self.objective.plus(((row.quantity, side * price),)))
                level, new = lower + price * side * row.offset, corner(found)
                excess = self.envelope.above(left.value, right.value, level, price)
                if excess > slack and self._is_new(left, new, price, self._size(left, right)):
                    waiting += [(pair[0], found), (found, pair[1])]
                    continue
            else:
                excess = self.envelope.above(left.value, right.value, right.cost, 0.0)
            if (
                excess > slack
                and (middle := self.tail.split(interval, *(x.outcomes for x in pair))) is not None
            ):
                return middle
            self.error = max(
                self.error, excess / self._size(left, right) * (run > self._same_value)
            )
        return None

    def _turning(self, knots: list[Corner]) -> list[Corner]:
        """Without the knots at which the curve goes straight on, or has stopped falling."""
        kept = knots[:1]
        for knot, later in zip(knots[1:], [*knots[2:], None], strict=False):
            after = later or Corner(np.inf, knot.cost)
            line = (
                np.interp(knot.value, [kept[-1].value, after.value], [kept[-1].cost, after.cost])
                if later
                else kept[-1].cost
            )
            if abs(line - knot.cost) > CLOSE * self._size(kept[-1], knot):
                kept.append(knot)
        return kept
