"""The equations g = P g and g + h = c + P h of one chain, for any number of recurrent classes.

They are singular, so one state of each class is held fixed, which leaves a transient chain.
That anchor must be a common state: from a rare one, costs would be summed over ages.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpopt.chains.equations import REFINEMENTS, Equations, beyond_precision, unsettled
from mdpopt.chains.table import Costs
from mdpopt.core.values import Values
from mdpopt.errors import PrecisionError
from mdpopt.graphs.components import recurrent_classes
from mdpopt.numerics.arrays import Indices, Vector, first_of_each, sum_by
from mdpopt.numerics.rounding import EPSILON

HEAVIER = 100
"""An anchor gives way to a state that is visited this many times as often."""
GUESSING_STEPS = 16
BIAS_DIGITS = 1e-7


class LongRun:
    def __init__(
        self, chain: Equations, anchor: int | None = None, has_several: bool = False
    ) -> None:
        """`anchor` suited a similar chain, and `has_several` tells of that one's classes."""
        self.chain = chain
        if chain.is_compiled and not has_several and chain.band.is_narrow:
            # A band is factorised sooner than its classes are found, and shows if it has several.
            with suppress(PrecisionError):
                self._anchor(np.zeros(chain.size, dtype=np.int64), self._common(anchor or 0, 0))
                return
        classes = recurrent_classes(chain.moves)
        if anchor is not None and classes[anchor] == 0 == classes.max():
            anchors = np.array([anchor])
        else:
            mass, forward = np.ones(chain.size), chain.moves.T
            for _ in range(GUESSING_STEPS):
                mass += forward @ mass
            anchors = first_of_each(classes, -mass)
        if len(anchors) == 1 and chain.is_compiled:
            anchors = self._common(int(anchors[0]), chain.size)
        self._anchor(classes, anchors)

    def _common(self, state: int, steps: int) -> Indices:
        from mdpopt.chains.compiled import commonest

        return np.array([commonest(self.chain.moves, state, steps)])

    def _anchor(self, classes: Indices, anchors: Indices) -> None:
        for attempt in range(3):
            ending = self.chain.ending_at(anchors)
            visits = ending.solve(self.chain.moves_from(anchors), True)
            if attempt == 2 or visits.max() <= HEAVIER:
                break
            anchors = first_of_each(classes, -visits)
        self.longest_stay = ending.longest_stay
        self.classes, self.anchors, self.ending = classes, anchors, ending
        if len(anchors) == 1:
            self.stationary = visits / visits.sum()
        else:
            self.classes, self.transient = np.maximum(classes, 0), classes < 0
            self.stationary = visits / sum_by(self.classes, visits, len(anchors))[self.classes]

    def _at_anchors(self, figures: Vector) -> Vector:
        rhs = np.zeros(self.chain.size)
        rhs[self.anchors] = figures
        return rhs

    def _gains(self, costs: Vector, thorough: bool) -> Vector:
        if len(self.anchors) == 1:
            return np.full(len(costs), np.clip(self.stationary @ costs, costs.min(), costs.max()))
        # Counting from the anchor's cost makes a class of equal costs exact.
        base = costs[self.anchors]
        above = self.stationary * (costs - base[self.classes])
        own = base + sum_by(self.classes, above, len(base))
        gains = own[self.classes]
        if self.transient.any():
            reached = self.ending.values(self._at_anchors(own), thorough).values
            gains[self.transient] = np.clip(reached[self.transient], own.min(), own.max())
        return gains

    def _until_anchors(self, costs: Vector) -> Vector:
        own, costs[self.anchors] = costs[self.anchors], 0
        found, costs[self.anchors] = self.ending.solve(costs, False), own
        return found

    def values(self, costs: Vector, thorough: bool) -> Values:
        """With several classes, the bias is zero in the first state of each."""
        gains = self._gains(costs, thorough)
        excess = costs - gains
        bias = self._until_anchors(excess)
        if len(self.anchors) > 1:
            firsts = first_of_each(np.where(self.transient, -1, self.classes))
            bias -= self.ending.solve(self._at_anchors(bias[firsts]), False)
        found = Values(bias, gains)
        if self.ending.refines(thorough):
            found = self._refined(Costs(excess), found)
        return replace(found, error=self._bias_error(excess, found))

    def _refined(self, excess: Costs, first: Values) -> Values:
        assert first.gains is not None
        more = np.zeros(self.chain.size)
        at = Values(first.values, more, np.zeros(self.chain.size))
        for _ in range(REFINEMENTS):
            if (left := unsettled(self.chain.table, excess, at)) is None:
                return replace(at, gains=first.gains + more)
            correction = self._gains(left, False)
            more += correction
            at = at.plus(self._until_anchors(left - correction))
        return first

    def _bias_error(self, excess: Vector, found: Values) -> float:
        """Between parts of nearly equal gain that are seldom linked, rounding decides the bias."""
        tolerance = BIAS_DIGITS * np.ptp(found.values)
        if not np.isfinite(tolerance):
            raise beyond_precision()
        gain = 0.0 if found.fine is not None else np.abs(found.worth[self.anchors]).max()
        if 4 * EPSILON * (np.ptp(excess) + gain) * self.longest_stay <= tolerance:
            return 0.0
        noise = np.abs(excess) + (found.fine is None) * (excess != 0) * np.abs(found.worth)
        error = 4 * EPSILON * float(self._until_anchors(noise).max())
        return error if error > tolerance else 0.0

    def distribution(self, start: Vector) -> Vector:
        if len(self.anchors) == 1:
            return self.stationary
        return self.stationary * self.ending.solve(start, True)[self.anchors][self.classes]
