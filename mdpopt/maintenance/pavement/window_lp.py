"""A lower bound for a road of any length, from the frequencies of its windows.

Read a ring section by section. A step records the last k sections (grade found,
repaired or not) and what happens to the running work zone. Under any policy the
frequencies of these steps, averaged round the ring, form a circulation, and the
windows found follow from the windows left by the one-period law. The LP keeps just
those two facts, so it is a relaxation. A policy for a line is one for the ring too.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.core.criteria import Average, Criterion, FiniteHorizon
from mdpopt.errors import TooLargeError
from mdpopt.lp.program import linear, non_negative_variables, rows
from mdpopt.lp.solver import Solver
from mdpopt.maintenance.assets.period_limits import with_leeway
from mdpopt.maintenance.pavement.digits import digits_of, number_of
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.window_kernels import zone_step
from mdpopt.monitor import notice, progress
from mdpopt.numerics.arrays import Indices, Sparse, Vector, one_hot
from mdpopt.numerics.rounding import EPSILON

WIDEST = 6
STEPS_WANTED = 12_000
MOST_STEPS = 400_000


def window_width(road: Pavement, periods: int, share: float = 1.0) -> int:
    """The widest window whose LP is still quick, or takes a `share` of that."""

    def steps(width: int) -> int:
        return periods * (2 * road.grades - 2) ** width * max(1, 2 * road.longest - 2)

    if steps(1) > MOST_STEPS:
        raise TooLargeError(
            f"{road.describe()} is too long to solve exactly, and with zones of {road.longest:,} "
            f"over {periods:,} period(s) its window LP is too large as well. Shorten either."
        )
    wanted = share * STEPS_WANTED * (1 if periods == 1 else 3)
    return max(w for w in range(1, min(WIDEST, road.sections) + 1) if w == 1 or steps(w) <= wanted)


def _zone_moves(road: Pavement, repaired: bool) -> list[tuple[int, int, float]]:
    """The running zone's age before and after a section (0 for no zone), and the cost."""
    terms = (*road.zone_terms, road.repair_cost)
    moves: list[Any] = [
        (age, *zone_step(age, goes_on, bool(repaired), terms))
        for goes_on in (False, True)
        for age in range(road.longest)
    ]
    return [move for move in moves if move[1] >= 0]


@dataclass(frozen=True)
class WindowValues:
    lower: float
    as_found: Vector
    after_repair: Vector


class WindowLP:
    def __init__(
        self, road: Pavement, criterion: Criterion, width: int, starts: Indices, chances: Vector
    ) -> None:
        self.road, self.criterion, self.width = road, criterion, width
        self._list_steps()
        matrix = sparse.csr_array(road.deterioration.matrix[:-1])
        self.kernel = reduce(lambda a, b: sparse.kron(a, b, format="csr"), [matrix] * width)
        windows = np.stack([np.roll(starts, -shift, axis=1) for shift in range(width)], axis=2)
        weights = np.repeat(chances / road.sections, road.sections)
        left = np.bincount(
            number_of(windows, road.grades - 1).ravel(), weights, self.kernel.shape[0]
        )
        self.start = left @ self.kernel
        self.limited = road.risk_limit is not None and self.risks.max() > road.risk_limit
        self.model = self._build()

    def _list_steps(self) -> None:
        road, width, grades = self.road, self.width, self.road.grades
        # A letter is a section's grade and whether it is repaired.
        grade = np.concatenate([np.arange(grades - 1), np.arange(1, grades)])
        repaired, letters = np.arange(len(grade)) >= grades - 1, len(grade)
        words, parts = np.arange(letters**width), []
        for mended in (False, True):
            some, moves = words[repaired[words % letters] == mended], _zone_moves(road, mended)
            parts.append([np.repeat(some, len(moves)), *np.tile(moves, (len(some), 1)).T])
        word, before, after, self.costs = (
            np.concatenate(each) for each in zip(*parts, strict=True)
        )
        sources = word // letters * road.longest + before.astype(int)
        targets = word % letters ** (width - 1) * road.longest + after.astype(int)
        kept = np.isin(sources, targets)
        word, self.costs = word[kept], self.costs[kept]
        places = np.unique([sources[kept], targets[kept]], return_inverse=True)[1].reshape(2, -1)
        leaving, entering = (one_hot(each, places.max() + 1) for each in places)
        self.circulation = (leaving - entering).T
        spelt = digits_of(word, letters, width)
        left = np.where(repaired, 0, grade)[spelt]
        self.found = one_hot(number_of(grade[spelt], grades), grades**width).T
        self.left = one_hot(number_of(left, grades - 1), (grades - 1) ** width).T
        self.risks = road.deterioration.matrix[left[:, -1], -1]

    def _build(self) -> Any:
        criterion, periods = self.criterion, self.criterion.periods
        model, each = pyo.ConcreteModel(name="windows"), sparse.eye_array(periods)
        model.step = non_negative_variables(periods * len(self.costs))
        model.left = non_negative_variables(periods * self.left.shape[0])
        steps = list(model.step.values())
        columns = steps + list(model.left.values())

        def equal(matrix: Sparse, supply: Vector | None = None) -> Any:
            supply = np.zeros(matrix.shape[0]) if supply is None else supply
            return rows(matrix, columns, supply, supply)

        if isinstance(criterion, FiniteHorizon):
            earlier = sparse.eye_array(periods, k=-1)
            supply = np.kron(np.eye(1, periods)[0], self.start)
        else:
            earlier, supply = criterion.factor * each, (1 - criterion.factor) * self.start
        left = sparse.kron(each, self.left)
        model.overlaps = equal(sparse.kron(each, self.circulation))
        model.windows_left = equal(sparse.hstack([left, -sparse.eye_array(left.shape[0])]))
        model.windows_found = equal(
            sparse.hstack([sparse.kron(each, self.found), -sparse.kron(earlier, self.kernel.T)]),
            supply,
        )
        if isinstance(criterion, Average):
            model.total_share = equal(sparse.csr_array(np.ones((1, len(steps)))), np.ones(1))
        if self.limited:
            bounds = np.full(periods, -np.inf), np.full(periods, self.road.risk_limit)
            model.risk = rows(sparse.kron(each, self.risks[None]), steps, *bounds)
        costs = np.kron(self.road.sections * criterion.weights, self.costs)
        model.objective = pyo.Objective(expr=linear(costs, steps))
        return model

    def solve(self, solver: Solver) -> WindowValues:
        """The bound is recomputed from the duals, and holds whatever they are."""
        progress("Bounding the cost", f"by an LP over windows of {self.width} sections")
        solved, criterion = solver.solve_model(self.model, refine=False), self.criterion
        if solved.status != "optimal":
            raise solver.failure(solved.status)
        weights = self.road.sections * criterion.weights[:, None]

        def duals(constraint: Any) -> Vector:
            scaled = solved.duals(constraint).reshape(len(weights), -1)
            return scaled / np.maximum(weights, 1e-12 * weights.max())

        as_found = duals(self.model.windows_found)
        following = as_found
        if isinstance(criterion, FiniteHorizon):
            following = np.vstack([as_found[1:], 0 * as_found[:1]])
        after_repair = criterion.factor * following @ self.kernel.T
        reduced = self.costs + after_repair @ self.left - as_found @ self.found
        overlaps = duals(self.model.overlaps)
        reduced -= overlaps @ self.circulation
        sizes = self.costs + np.abs(following) @ self.kernel.T @ self.left
        sizes += np.abs(as_found) @ self.found + np.abs(overlaps) @ abs(self.circulation)
        if self.limited:
            price = np.maximum(-duals(self.model.risk), 0)
            reduced += price * (self.risks - with_leeway(self.road.risk_limit or 0.0))
            sizes += price
        rounding = 8 * EPSILON * (self.kernel.shape[1] + len(weights) + 10)
        lower = float(weights[:, 0] @ (reduced - rounding * sizes).min(axis=1))
        if not isinstance(criterion, Average):
            first = as_found[0] - rounding * np.abs(as_found[0])
            lower += self.road.sections * float(self.start @ first)
        if abs(lower - solved.objective) > 1e-3 * max(abs(solved.objective), self.costs.max()):
            notice(
                f"The window LP's objective is {solved.objective:g}, but its duals prove only "
                f"{lower:g}, which is taken as the bound."
            )
        return WindowValues(max(lower, 0.0), as_found, after_repair)
