"""The least objective against a bound on one metric, which is convex and piecewise linear.

Price the metric at the slope between two known points. The optimum at that price is a new corner
below their line, or its lower bound proves the line.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.core.settings import Settings
from mdpopt.errors import OutOfTimeError, TooLargeError
from mdpopt.monitor import (
    collect_notices,
    dispensable,
    notice,
    out_of_time,
    progress,
    watch_progress,
)
from mdpopt.numerics.tolerances import OPTIMAL_GAP, TIGHT, UNDERFLOW
from mdpopt.solving import route
from mdpopt.solving.durations import in_even_steps
from mdpopt.solving.engine import Engine
from mdpopt.solving.run import make_solver, require_room, tell_of_any_master
from mdpopt.steps import step

PROMISED = 1e-4
"""By default, the relative error of the lines between corners."""


@dataclass(frozen=True, order=True)
class Corner:
    value: float
    cost: float


class TradeOff:
    """Against the bound of the problem's last limit, negated if it is a lower one. Others hold."""

    def __init__(self, problem: Problem, settings: Settings, tolerance: float) -> None:
        try:
            require_room(problem)
        except TooLargeError as error:
            raise TooLargeError(f"{error.cause} The curve needs a model that is smaller.") from None
        problem.model.require_feasible(problem.start_distribution)
        even, rows = in_even_steps(problem), problem.constraints.rows
        others = problem.constraints.only(range(len(rows) - 1))
        self.method = route.method_of_a_curve(problem, settings)
        tell_of_any_master(self.method, settings)
        has_master = route.needs_a_solver(
            self.method, bool(others or problem.limits[-1].tail), settings
        )
        self.solver = make_solver(settings) if has_master else None
        self.engine = Engine(even, others, self.method, self.solver)
        self.problem, self.row, self.objective = even, rows[-1], even.linear_cost()
        self.side, self.aimed = problem.limits[-1].side, max(tolerance / 5, TIGHT)
        self.corners: list[Corner] = []
        self.error = 0.0
        """The most that the true curve is below the lines, as a share of the objective."""
        with collect_notices() as told, step("curve tracing", "Gave the corners."):
            self._trace()
        for text in told:
            notice(text)

    def _solved(self, linear_cost: LinearCost) -> tuple[Corner, float]:
        with watch_progress(lambda *_: None):
            found = self.engine.solve(linear_cost)
        value = self.side * (found.mixed.checked_average(self.row.quantity) + self.row.offset)
        return Corner(float(value) + 0.0, float(found.mixed.value(self.objective))), found.lower

    def _set_sizes(self, least: Corner, free: Corner) -> None:
        self._floor = max(1e-3 * (least.cost - free.cost), OPTIMAL_GAP * abs(free.cost), UNDERFLOW)
        self._same_value = TIGHT * max(abs(least.value), abs(free.value))

    def _trace(self) -> None:
        progress("Tracing the curve", "its two ends")
        (free, lowest), (least, _) = map(
            self._solved, (self.objective, LinearCost.of(self.row.quantity, self.side))
        )
        self._set_sizes(least, free)
        self.error = (free.cost - lowest) / max(abs(free.cost), self._floor)
        found, waiting = [least, free], deque([(least, free)])
        with suppress(OutOfTimeError), dispensable():
            while waiting and not out_of_time():
                progress(
                    "Tracing the curve", f"{len(found)} corners, {len(waiting)} lines to prove"
                )
                left, right = waiting[0]
                corner, is_proven = self._below(left, right)
                found += [corner] if corner else []
                if corner and not is_proven:
                    waiting += [(left, corner), (corner, right)]
                waiting.popleft()
        for left, right in waiting:
            self.error = max(self.error, (left.cost - right.cost) / self._size(left, right))
        self.corners = self._hull(found)

    def _size(self, left: Corner, right: Corner) -> float:
        crosses = left.cost * right.cost < 0
        return self._floor if crosses else max(min(abs(left.cost), abs(right.cost)), self._floor)

    def _below(self, left: Corner, right: Corner) -> tuple[Corner | None, bool]:
        """A corner below the line if there is one, and whether the line is good enough already."""
        run, fall, size = right.value - left.value, left.cost - right.cost, self._size(left, right)
        if run <= self._same_value or fall <= TIGHT * size:
            return None, True
        price = fall / run
        corner, lower = self._solved(self.objective.plus(((self.row.quantity, self.side * price),)))
        line = left.cost + price * (left.value - self.side * self.row.offset)
        is_new, error = self._is_new(left, corner, price, size), min(line - lower, fall) / size
        if error <= self.aimed or not is_new:
            self.error = max(self.error, error)
        return corner if is_new else None, error <= self.aimed

    @staticmethod
    def _is_new(left: Corner, corner: Corner, price: float, size: float) -> bool:
        depth = left.cost - corner.cost - price * (corner.value - left.value)
        return depth > TIGHT * (size + price * abs(left.value))

    def _hull(self, found: list[Corner]) -> list[Corner]:
        """Without the points that another beats, or that lie on a line between two."""
        kept: list[Corner] = []
        for corner in sorted(found):
            if kept and corner.cost >= kept[-1].cost - TIGHT * self._size(kept[-1], corner):
                continue
            if kept and corner.value - kept[-1].value <= self._same_value:
                corner = replace(corner, value=max(corner.value, kept.pop().value))
            while len(kept) > 1 and self._is_straight(kept[-2], kept[-1], corner):
                kept.pop()
            kept.append(corner)
        return kept

    def _is_straight(self, left: Corner, middle: Corner, right: Corner) -> bool:
        line = np.interp(middle.value, [left.value, right.value], [left.cost, right.cost])
        return bool(middle.cost >= line - TIGHT * self._size(left, right))
