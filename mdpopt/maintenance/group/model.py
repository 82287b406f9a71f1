"""The group model.

Actions are numbered as the health vectors are, with grade 1 standing for "not repaired".
"""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from math import comb
from typing import Any

import numpy as np

from mdpopt.core.model import BYTES_PER_PAIR
from mdpopt.core.problem import Problem
from mdpopt.coupled.parts.problem import Relaxable
from mdpopt.errors import ModelError, TooLargeError
from mdpopt.maintenance.assets.actions import Ceilings
from mdpopt.maintenance.assets.deterioration import as_deterioration
from mdpopt.maintenance.assets.labels import (
    join_counts,
    labelled_start,
    parse_counts,
    refuse_worst_grade,
)
from mdpopt.maintenance.assets.model import AssetModel
from mdpopt.maintenance.assets.repairs import Repair, checked_repairs
from mdpopt.maintenance.group.health_vectors import HealthVectors
from mdpopt.maintenance.group.thinnings import Thinnings
from mdpopt.monitor import require_memory
from mdpopt.numerics.arrays import Indices, Vector, branches, offsets_of
from mdpopt.numerics.checks import whole_number
from mdpopt.numerics.rounding import EPSILON

MAX_FACILITIES = 10**12
MOST_PAIRS = 5 * 10**9
"""Past this a single sweep over the actions takes many seconds."""


class Group(AssetModel, Relaxable):
    """Identical facilities that deteriorate independently, and share one yearly bill.

    A state such as "5,4,1" counts the facilities in each grade, and an action the repairs.

    Parameters
    ----------
    facilities : int
        How many there are. Up to about 220 the answer is exact.
    deterioration : Deterioration or matrix
        How one asset worsens in a period. Grade 1 is best, and the worst must be repaired.
    repairs : list of Repair
        At most one for each grade.
    risk_limit : float, optional
        E*: in every period, at most this share of the assets may be expected in the worst grade
        at the next inspection.
    budget_cap : float, optional
        The most that a period's bill may be, unless the forced repairs and `risk_limit` cost more.

    Examples
    --------
    >>> from mdpopt import solve
    >>> from mdpopt.maintenance import Group, Repair
    >>> wear = [[0.7, 0.25, 0.05], [0, 0.8, 0.2], [0, 0, 1]]
    >>> group = Group(10, wear, [Repair("patch", 2, 1, 300), Repair("renew", 3, 1, 1000)])
    >>> solve(group).policy["5,4,1"]
    {'0,4,1': 1.0}
    """

    too_large_advice = "Use fewer facilities or raise --max-memory."

    def __init__(
        self,
        facilities: int,
        deterioration: Any,
        repairs: Iterable[Repair],
        *,
        risk_limit: float | None = None,
        budget_cap: float | None = None,
    ) -> None:
        super().__init__(as_deterioration(deterioration), risk_limit, budget_cap)
        self.facilities = self.n_assets = whole_number(facilities, "facilities", 1, MAX_FACILITIES)
        self.repairs = checked_repairs(repairs, self.grades)
        self.repairable_grades = tuple(sorted({repair.from_grade for repair in self.repairs}))
        grades = self.grades
        self.unit_costs, self.targets = np.zeros(grades), np.arange(grades)
        for repair in self.repairs:
            grade = repair.from_grade - 1
            if self.targets[grade] != grade:
                raise ModelError(
                    f"repairs: a group takes one repair per grade; grade {grade + 1} has two."
                )
            self.unit_costs[grade], self.targets[grade] = repair.cost, repair.to_grade - 1
        self.repairable = self.targets != np.arange(grades)
        self.dearest_repair = float(self.unit_costs.max())
        self.n_states = self.n_actions = comb(self.facilities + grades - 1, grades - 1)
        self.n_post_states = comb(self.facilities + grades - 2, grades - 2)
        self.n_pairs = comb(self.facilities + grades + len(self.repairs) - 2, self.facilities)
        self.n_entries = self.n_post_states * self.n_states

    @property
    def definition(self) -> Mapping[str, object]:
        return {"facilities": self.facilities, **super().definition, "repairs": self.repairs}

    def describe(self) -> str:
        return f"A group of {self.facilities:,} facilities in {self.grades} grades"

    def resized(self, facilities: int, **period_limits: float | None) -> "Group":
        return Group(facilities, self.deterioration, self.repairs, **period_limits)

    @property
    def rounding(self) -> float:
        """Each thinning rounds a few times for each facility, and so does the law before it."""
        steps = 3 * self._n_thinnings + 2 * self.grades + 4
        return (steps * self.facilities + 16) * EPSILON

    @cached_property
    def _n_thinnings(self) -> int:
        return int(np.count_nonzero(np.triu(self.deterioration.matrix, 1)))

    @property
    def is_listed(self) -> bool:
        return super().is_listed or self.grades == 2

    def working_bytes(self) -> float:
        thinnings = self._n_thinnings
        tables = (
            self.n_states * (750 + 32 * thinnings + 44 * self.grades) + 1700 * self.n_post_states
        )
        tables += 16 * thinnings * (self.facilities + 1) ** 2
        return float(min(tables + BYTES_PER_PAIR * self.n_pairs * self.is_listed, 10**300))

    def require_room(self) -> None:
        if self.n_pairs > MOST_PAIRS:  # no more memory would help
            advice = self.too_large_advice.replace(" or raise --max-memory", "")
            require_memory(self.working_bytes(), self.sized(), advice)
            raise TooLargeError(
                f"{self.sized()} is too large to solve exactly: the limit is {MOST_PAIRS:,} pairs. "
                + advice
            )
        super().require_room()

    @cached_property
    def vectors(self) -> HealthVectors:
        return HealthVectors(self.facilities, self.grades)

    @cached_property
    def _thinnings(self) -> Thinnings:
        return Thinnings(self.vectors, self.deterioration.matrix)

    def expect(self, state_values: Vector) -> Vector:
        if "kernel" in vars(self):  # once it has been formed, one product is quicker
            return self.kernel @ state_values
        return self._thinnings.expect(state_values)

    def push(self, post_state_mass: Vector) -> Vector:
        if "kernel" in vars(self):
            return self.kernel.T @ post_state_mass
        return self._thinnings.push(post_state_mass)

    def draw_states(self, post_states: Indices, rng: np.random.Generator) -> Indices:
        moved = rng.multinomial(self.vectors.counts[post_states], self.deterioration.matrix)
        return self.vectors.rank(moved.sum(axis=1))

    def repaired(self, found: np.ndarray, repairs: np.ndarray) -> np.ndarray:
        """The counts after repair. Rows go together; the repairs' first column is not read."""
        counts = found.copy(order="K")
        for grade in np.flatnonzero(self.repairable):
            counts[:, grade] -= repairs[:, grade]
            counts[:, self.targets[grade]] += repairs[:, grade]
        return counts

    @cached_property
    def _better_than(self) -> list[tuple[Indices, Indices]]:
        """For grades M - 1 down to 2: how many are better in a state, and what an action adds."""
        counts, grades = self.vectors.counts.T, np.arange(self.grades)
        return [
            (counts[:grade].sum(axis=0), counts[(self.targets < grade) & (grade <= grades)].sum(0))
            for grade in range(self.grades - 2, 0, -1)
        ]

    def post_states_after(self, states: Indices, actions: Indices) -> Indices:
        better = [found.take(states) + added.take(actions) for found, added in self._better_than]
        return self.vectors.rank_by_better([self.facilities, *better], len(states))

    @cached_property
    def action_bills(self) -> Vector:
        return self.vectors.counts @ self.unit_costs

    def bills(self, actions: Indices) -> Vector:
        return self.action_bills[actions]

    @cached_property
    def post_state_shares(self) -> Vector:
        return self.vectors.counts[: self.n_post_states] / self.facilities

    def list_actions(self) -> tuple[Indices, Indices]:
        counts, ways = self.vectors.counts, self.vectors.ways
        states, left = np.arange(self.n_states), self.facilities - counts[:, -1].astype(np.int64)
        actions = ways[-1, -1] - ways[-1, left]
        for grade in np.flatnonzero(self.repairable[:-1])[::-1]:
            parents, repaired = branches(counts[states, grade] + 1)
            states, actions = states[parents], (actions + ways[grade][left])[parents]
            left = left[parents] - repaired
            actions -= ways[grade][left]
        return offsets_of(np.bincount(states)), actions

    def compiled_search(
        self, action_costs: Vector, post_state_costs: Vector, ceilings: Ceilings
    ) -> tuple[Vector, Indices]:
        from mdpopt.maintenance.group.kernels import search_lines
        from mdpopt.numerics.compiling import in_threads

        counts = self.vectors.counts
        best, actions = np.full(self.n_states, np.inf), np.zeros(self.n_states, dtype=np.int64)
        in_threads(
            search_lines, np.flatnonzero(counts[:, 1] == 0), counts, self.vectors.ways,
            self.targets, action_costs, post_state_costs, self.action_bills,
            *ceilings.as_arrays(), best, actions,
        )  # fmt: skip
        return best, actions

    def grade_repairs(self, found: np.ndarray, grades: Collection[int]) -> np.ndarray:
        return found * np.isin(np.arange(1, self.grades + 1), [*grades, self.grades])

    def grade_actions(self, grades: Collection[int]) -> Indices:
        return self.vectors.rank(self.grade_repairs(self.vectors.counts, grades))

    def state_labels(self, states: Indices) -> list[str]:
        return join_counts(self.vectors.counts[states])

    def action_labels(self, states: Indices, actions: Indices) -> list[str]:
        repairs = self.vectors.counts[actions]
        repairs[:, 0] = 0
        return join_counts(repairs)

    def parse_vector(self, label: str) -> list[int]:
        counts = parse_counts(label, self.grades, "A group's state")
        if sum(counts) != self.facilities:
            raise ModelError(
                f"{label!r} counts {sum(counts):,} facilities, not {self.facilities:,}."
            )
        return counts

    def post_state_of(self, label: str) -> tuple[int, ...]:
        counts = self.parse_vector(label)
        if counts[-1]:
            raise refuse_worst_grade(label)
        return tuple(counts)

    def state_with(self, counts: Indices, rng: Any = None) -> tuple[int, ...]:
        return tuple(counts.tolist())

    def start_vectors(self, problem: Problem) -> tuple[Indices, Vector]:
        all_new = self.facilities * np.eye(self.grades, dtype=np.int64)[0]
        return labelled_start(problem, all_new, self.post_state_of)

    def find_state(self, label: str) -> int:
        return int(self.vectors.rank(np.array([self.parse_vector(label)]))[0])

    def find_post_state(self, label: str) -> int:
        return int(self.vectors.rank(np.array([self.post_state_of(label)]))[0])

    def find_action(self, state: int, label: str) -> int:
        return int(
            self.vectors.rank(self.parse_repairs(self.vectors.counts[state], label)[None])[0]
        )

    def parse_repairs(self, found: Indices, label: str) -> Indices:
        repairs = np.array(parse_counts(label, self.grades, "A group's action"))
        if (repairs > found * self.repairable).any() or repairs[-1] != found[-1]:
            raise ModelError(
                f"The action {label!r} is impossible in state {join_counts(found[None])[0]!r}: it "
                "must repair all of the worst grade, no more than is found, and only grades that "
                "have a repair."
            )
        return repairs
