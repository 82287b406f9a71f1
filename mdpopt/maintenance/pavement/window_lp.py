"""A lower bound for a road of any length, from the frequencies of its windows.

Read a ring section by section. A step records the last k sections (grade found,
repaired or not) and what happens to the running work zone. Under any policy the
frequencies of these steps, averaged round the ring, form a circulation, and the
windows found follow from the windows left by the one-period law. The LP keeps just
those two facts, so it is a relaxation. A policy for a line is one for the ring too.

It has such frequencies for each *stage*: each of the first periods, and without a horizon the rest.
Under a risk limit it has them for each of some `scenarios` too.
"""

import copy
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.core.criteria import Average, Discounted, FiniteHorizon
from mdpopt.core.limits import Constraints, Row
from mdpopt.core.problem import Problem
from mdpopt.coupled.bounding.relaxation import limit_weights, present_values
from mdpopt.errors import InfeasibleError, TooLargeError
from mdpopt.lp.program import linear, non_negative_variables, rows
from mdpopt.lp.solver import Solver
from mdpopt.maintenance.assets.bounded import limits_on_means
from mdpopt.maintenance.assets.simulation import warm_up
from mdpopt.maintenance.assets.terminal import Closing
from mdpopt.maintenance.pavement.digits import digits_of, number_of
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.scenarios import laws_by_scenario, most_risk
from mdpopt.maintenance.pavement.window_kernels import zone_step
from mdpopt.monitor import notice, progress
from mdpopt.numerics.arrays import Sparse, Vector, one_hot
from mdpopt.numerics.rounding import EPSILON
from mdpopt.numerics.tolerances import FEASIBLE, SUM_ROUNDING

WIDEST = 6
STEPS_WANTED = 12_000
MOST_STEPS = 400_000
LEAST_HEAD, MOST_HEAD, SCENARIOS = 4, 20, 3


def head_and_scenarios(problem: Problem) -> tuple[int, int]:
    """Risk has a price in each scenario, and under discounting in each of the first periods."""
    is_limited, head = cast(Pavement, problem.model).risk_can_bind, problem.horizon or 0
    if is_limited and isinstance(problem.criterion, Discounted) and problem.criterion.factor:
        head = int(np.clip(warm_up(problem) // 25, LEAST_HEAD, MOST_HEAD))
    return head, SCENARIOS if is_limited and head <= MOST_HEAD else 1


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
    shadow_prices: list[float]


class WindowLP:
    def __init__(self, problem: Problem, width: int, head: int, scenarios: int) -> None:
        road = self.road = cast(Pavement, problem.model)
        self.problem, self.criterion, self.width = problem, problem.criterion, width
        self.present, (starts, chances) = present_values(problem, head), road.start_roads(problem)
        self.divisors = np.maximum(self.present, 1e-12 * self.present.max())
        self.limits, mean = limits_on_means(problem), limit_weights(problem, head)
        self.row_weights = [self.present if limit.total else mean for limit in self.limits]
        kernels = laws_by_scenario(road, width, scenarios)
        self.kernel = sparse.hstack(kernels, format="csr")
        self.chances = np.array([each[[0]].sum() for each in kernels])
        self._list_steps()
        windows = np.stack([np.roll(starts, -shift, axis=1) for shift in range(width)], axis=2)
        weights = np.repeat(chances / road.sections, road.sections)
        left = np.bincount(
            number_of(windows, road.grades - 1).ravel(), weights, self.kernel.shape[0]
        )
        self.start = left @ self.kernel
        self.limited, by_grade = road.risk_can_bind, Closing.of(problem).by_grade
        self.closing = self.criterion.factor * np.resize(by_grade, self.kernel.shape[0])
        priced = (price * self.metric(x.metric) / road.sections for x, price in problem.priced)
        self.charged = sum(priced, self.costs)

    def metric(self, name: str) -> Vector:
        """By step, what the road would have if all its steps were that one."""
        road = self.road
        if (name := road.find_metric(name)) == "cost":
            return road.sections * self.costs
        return road.share_metric(name, np.eye(road.grades))[self.grades_left]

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
        # The steps are listed once for each scenario.
        word, self.costs = word[kept], np.tile(self.costs[kept], count := len(self.chances))
        places = np.unique([sources[kept], targets[kept]], return_inverse=True)[1].reshape(2, -1)
        leaving, entering = (one_hot(each, places.max() + 1) for each in places)
        self.circulation = sparse.block_diag([(leaving - entering).T] * count, format="csr")
        spelt = digits_of(word, letters, width)
        left = np.tile(np.where(repaired, 0, grade)[spelt], (count, 1))
        found = one_hot(number_of(grade[spelt], grades), grades**width).T
        self.found = sparse.block_diag([found] * count, format="csr")
        self.left = one_hot(number_of(left, grades - 1), (grades - 1) ** width).T
        self.grades_left = left[:, -1]
        self.scenario = one_hot(np.arange(count).repeat(len(word)), count).T

    def _build(self, is_elastic: bool) -> Any:
        """If it `is_elastic`, the limits may give way, at a cost."""
        criterion, periods = self.criterion, len(self.present)
        model, each = pyo.ConcreteModel(name="windows"), sparse.eye_array(periods)
        model.step = non_negative_variables(periods * len(self.costs))
        model.left = non_negative_variables(periods * self.left.shape[0])
        steps, slack = list(model.step.values()), []
        columns = steps + list(model.left.values())

        def equal(matrix: Sparse, supply: Vector | None = None) -> Any:
            supply = np.zeros(matrix.shape[0]) if supply is None else supply
            return rows(matrix, columns, supply, supply)

        earlier, first = sparse.eye_array(periods, k=-1, format="lil"), np.eye(1, periods)[0]
        if not isinstance(criterion, FiniteHorizon):  # the last stage is a mean over its periods
            earlier[-1] *= criterion.exit_prob
            earlier[-1, -1], first[-1] = criterion.factor, first[-1] * criterion.exit_prob
        left = sparse.kron(each, self.left)
        model.overlaps = equal(sparse.kron(each, self.circulation))
        model.windows_left = equal(sparse.hstack([left, -sparse.eye_array(left.shape[0])]))
        model.windows_found = equal(
            sparse.hstack([sparse.kron(each, self.found), -sparse.kron(earlier, self.kernel.T)]),
            np.kron(first, self.start),
        )
        if isinstance(criterion, Average):
            model.total_share = equal(sparse.csr_array(np.ones((1, len(steps)))), np.ones(1))
        if self.limited:
            risks, count = self.scenario * self.metric("risk"), periods * len(self.chances)
            most = np.tile(self.chances * most_risk(self.road), periods)
            model.risk = rows(sparse.kron(each, risks), steps, np.full(count, -np.inf), most)
        if self.limits:
            both = zip(self.limits, self.row_weights, strict=True)
            matrix = np.array([np.kron(weights, self.metric(x.metric)) for x, weights in both])
            ends, sizes = (self._constraints.lower, self._constraints.upper), matrix.max(axis=1)
            gives = np.diag(np.where(np.isinf(ends[0]), -1, 1) * np.where(sizes > 0, sizes, 1))
            model.slack = non_negative_variables(len(gives) * is_elastic)
            slack = list(model.slack.values())
            matrix = sparse.csr_array(np.hstack([matrix, gives[:, : len(slack)]]))
            model.limits = rows(matrix, steps + slack, *ends)
        costs = np.outer(self.present, self.charged)
        costs[-1] += self.present[-1] * (self.closing @ self.left)
        weights = np.append(self.road.sections * costs, np.ones(len(slack)))
        model.objective = pyo.Objective(expr=linear(weights, steps + slack))
        return model

    @property
    def _constraints(self) -> Constraints:
        return Constraints.of([Row.of(x, x.metric, self.criterion) for x in self.limits])

    def solve(self, solver: Solver) -> WindowValues:
        progress("Bounding the cost", f"by an LP over windows of {self.width} sections")
        found = self._proven(solver, False)
        if isinstance(found, WindowValues):
            return found
        if self.limits:  # with no cost, a bound above zero shows that they conflict
            costless = copy.copy(self)
            costless.charged, costless.closing = 0 * self.charged, 0 * self.closing
            least = costless._proven(solver, True)
            if isinstance(least, WindowValues) and least.lower > FEASIBLE:
                asked = [*map(str, self._constraints.rows), *["risk_limit"] * self.limited]
                cause = "; ".join(asked)
                raise InfeasibleError(f"No policy has these, even in expectation: {cause}.")
        raise solver.failure(found)

    def _proven(self, solver: Solver, is_elastic: bool) -> WindowValues | str:
        """The bound is recomputed from the duals, and holds whatever they are. Or else a status."""
        model, criterion = self._build(is_elastic), self.criterion
        if (solved := solver.solve_model(model, refine=False)).status != "optimal":
            return solved.status
        sections = self.road.sections

        def duals(constraint: Any) -> Vector:
            scaled = solved.duals(constraint).reshape(len(self.present), -1)
            return scaled / (sections * self.divisors[:, None])

        as_found, overlaps = duals(model.windows_found), duals(model.overlaps)
        following = np.vstack([as_found[1:], as_found[-1:] * (not self.problem.horizon)])
        after_repair = criterion.factor * following @ self.kernel.T
        after_repair[-1] += self.closing
        reduced = self.charged + after_repair @ self.left - as_found @ self.found
        reduced -= overlaps @ self.circulation
        sizes = (
            criterion.factor * np.abs(following) @ self.kernel.T + np.abs(self.closing)
        ) @ self.left
        sizes += np.abs(as_found) @ self.found + np.abs(overlaps) @ abs(self.circulation)
        sizes += self.costs * (not is_elastic) + np.abs(self.charged)
        if self.limited:
            price = np.maximum(-duals(model.risk), 0) @ self.scenario
            reduced += price * (self.metric("risk") - most_risk(self.road))
            sizes += price
        reduced, sizes = (sections * self.present[:, None] * each for each in (reduced, sizes))
        prices = solved.duals(model.limits) if self.limits else np.zeros(0)
        prices = self._constraints.valid_multipliers(prices)
        for limit, price, weights in zip(self.limits, prices, self.row_weights, strict=True):
            term = price * np.outer(weights, self.metric(limit.metric))
            reduced, sizes = reduced - term, sizes + np.abs(term) + abs(price * limit.bound)
        rounding = 8 * EPSILON * (self.kernel.shape[1] + len(self.present) + 10)
        rounding += SUM_ROUNDING * (len(self.chances) > 1)  # of the scenarios' binomial chances
        safe = (reduced - rounding * sizes).reshape(len(reduced), len(self.chances), -1)
        lower = float(safe.min(axis=2).sum(axis=0) @ self.chances)
        lower += self._constraints.rough_constant(prices)
        if not isinstance(criterion, Average):
            lower += sections * float(self.start @ (as_found[0] - rounding * np.abs(as_found[0])))
        if abs(lower - solved.objective) > 1e-3 * max(abs(solved.objective), self.costs.max()):
            notice(
                f"The window LP's objective is {solved.objective:g}, but its duals prove only "
                f"{lower:g}, which is taken as the bound."
            )
        is_positive = min(self.charged.min(), self.closing.min()) >= 0
        lower = max(lower, 0.0) if is_positive else lower
        as_found = self.chances @ as_found.reshape(len(as_found), len(self.chances), -1)
        return WindowValues(lower, as_found, after_repair, prices.tolist())
