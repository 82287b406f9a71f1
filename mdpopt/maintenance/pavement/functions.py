"""Policies that are functions of the road, and so work at any length."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpopt.core.problem import Problem
from mdpopt.maintenance.assets.labels import join_counts
from mdpopt.maintenance.assets.period_limits import with_leeway
from mdpopt.maintenance.assets.simulation import asked
from mdpopt.maintenance.pavement import kernels, least_bill, window_kernels
from mdpopt.maintenance.pavement.digits import digits_of, each_section
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.zones import marks_of
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.checks import whole_number
from mdpopt.numerics.compiling import in_threads
from mdpopt.numerics.tolerances import NOISE


def limit_terms(road: Pavement) -> tuple[window_kernels.Terms, Vector, float]:
    """What the kernels need: the zones' terms, each grade's risk, and the most risk in all."""
    risks = np.ascontiguousarray(road.deterioration.matrix[:, -1])
    most = math.inf if road.risk_limit is None else with_leeway(road.risk_limit) * road.sections
    return (*road.zone_terms, road.repair_cost), risks, most


@dataclass(frozen=True, eq=False)
class RoadRule(ABC):
    """A `Policy` that decides for many roads at once."""

    road: Pavement
    effort = 1
    """The work of one decision, relative to the simplest rule's."""
    keeps_cap = False

    @abstractmethod
    def decide(self, roads: Indices, period: int) -> tuple[Mask, Indices]:
        """The repairs and zones for each row of grades."""

    @abstractmethod
    def columns(self) -> dict[str, list[Any]]:
        """The table that stores the rule."""

    def action(self, state: object, period: int = 1) -> tuple[int, ...]:
        grades = self.road.parse_grades(self.road.state_label(state))
        repairs, lengths = self.decide(grades[None], whole_number(period, "period", 1, 10**18) - 1)
        return tuple(marks_of(repairs[0], lengths[0]).tolist())

    def control_variate(self, before: Indices, found: Indices, period: int) -> Vector | float:
        """A term of mean zero that cancels much of the noise in the bills."""
        return 0.0

    def _covered(self, repairs: Mask) -> tuple[Mask, Indices]:
        lengths = np.zeros(repairs.shape, dtype=np.int64)
        kernels.cover_all(repairs, *self.road.zone_terms, lengths)
        return repairs, lengths


@dataclass(frozen=True, eq=False)
class GradeRule(RoadRule):
    grades: tuple[int, ...]

    def decide(self, roads: Indices, period: int) -> tuple[Mask, Indices]:
        last = self.road.grades
        return self._covered(np.isin(np.arange(1, last + 1), [*self.grades, last])[roads])

    def columns(self) -> dict[str, list[Any]]:
        return {"repair": sorted({*self.grades, self.road.grades})}


@dataclass(frozen=True, eq=False)
class UniformRule(RoadRule):
    reach: int
    trigger: int

    def decide(self, roads: Indices, period: int) -> tuple[Mask, Indices]:
        road, (_, risks, most) = self.road, limit_terms(self.road)
        repairs, lengths = np.zeros(roads.shape, dtype=bool), np.zeros(roads.shape, dtype=np.int64)
        rule = self.reach, self.trigger - 1
        kernels.uniform_rule(roads, *rule, road.longest, road.ring, risks, most, repairs, lengths)
        return repairs, lengths

    def columns(self) -> dict[str, list[Any]]:
        return {"reach": [self.reach], "trigger": [self.trigger]}


@dataclass(frozen=True, eq=False)
class CalledRule(RoadRule):
    """A user's function of the grades."""

    problem: Problem
    function: Callable[..., Any]
    effort = 25

    def decide(self, roads: Indices, period: int) -> tuple[Mask, Indices]:
        work = asked(self.problem, self.function, self._read, roads + 1, period)
        return np.array([each for each, _ in work]), np.array([each for _, each in work])

    def _read(self, grades: Indices, label: str) -> tuple[Mask, Indices]:
        return self.road.parse_work(grades - 1, label)

    def columns(self) -> dict[str, list[Any]]:
        return {}


@dataclass(frozen=True, eq=False)
class WindowRule(RoadRule):
    """Minimises this period's bill plus the values of the windows that it leaves.

    The tables have a row for each stage, of which the last holds for all later periods.
    """

    width: int
    after_repair: Vector
    as_found: Vector
    """Used only to cancel noise in simulation."""
    charges: Vector
    """By grade, for each section that is left in it. They stand for prices and limits."""
    cap: float = math.inf
    """It is kept as `budget_cap` is, for a limit with a threshold on the bill."""
    effort, keeps_cap = 25, True

    def decide(self, roads: Indices, period: int) -> tuple[Mask, Indices]:
        cap = min(self.cap, math.inf if self.road.budget_cap is None else self.road.budget_cap)
        repairs, values = np.zeros(roads.shape, dtype=bool), _row(self.after_repair, period)
        in_threads(
            least_bill.choose_repairs, roads, values, _row(self.charges, period), self.width,
            *limit_terms(self.road), cap * (1 + NOISE), repairs,
        )  # fmt: skip
        return self._covered(repairs)

    def control_variate(self, before: Indices, found: Indices, period: int) -> Vector:
        grades, values = self.road.grades, _row(self.as_found, period)
        expected = each_section(self.road.deterioration.matrix[:-1], values, self.width)
        hoped = window_kernels.window_sums(before, expected, grades - 1, self.width)
        return hoped - window_kernels.window_sums(found, values, grades, self.width)

    def columns(self) -> dict[str, list[Any]]:
        periods, count = self.as_found.shape
        windows = digits_of(np.arange(count), self.road.grades, self.width)
        after = np.full((periods, count), None)
        after[:, windows.max(axis=1) < self.road.grades - 1] = self.after_repair
        charges = np.pad(self.charges, ((0, 0), (0, 1)))[:, windows[:, -1]]
        more = {"charge": charges.ravel().tolist()} if charges.any() else {}
        more |= {"cap": [self.cap] * after.size} if self.cap < math.inf else {}
        return {
            "period": np.repeat(np.arange(1, periods + 1), count).tolist(),
            "window": join_counts(windows + 1) * periods,
            "after_repair": after.ravel().tolist(),
            "as_found": self.as_found.ravel().tolist(),
            **more,
        }


def _row(table: Vector, period: int) -> Vector:
    return np.ascontiguousarray(table[min(period, len(table) - 1)])
