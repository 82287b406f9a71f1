"""The pavement model.

A state's digits are the grades, and an action's bits the repairs, section 1 first. The zones are
then the cheapest; an action with other zones holds them in two more sets of bits: the closed
sections, and those that begin a zone.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdpopt.core.model import BYTES_PER_PAIR
from mdpopt.core.problem import Problem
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
from mdpopt.maintenance.assets.repairs import checked_cost
from mdpopt.maintenance.pavement.digits import digits_of, each_section, number_of
from mdpopt.maintenance.pavement.zones import ZoneList, closed_by, cover, marks_of, parse_zones
from mdpopt.numerics.arrays import Indices, Mask, Vector, branches, offsets_of
from mdpopt.numerics.checks import whole_number

MAX_SECTIONS = 100_000
MOST_STATES = 5_000_000
MOST_EXACT_SECTIONS = 20
"""An action with its zones must fit 63 bits."""


class Pavement(AssetModel):
    """Road sections whose repairs can share work zones. A repair makes a section new.

    A state such as "1,3,2" lists the grades. An action marks each section as open (0), closed (1)
    or repaired (2).

    Parameters
    ----------
    sections : int
        How many there are. Up to about 14 the answer is exact.
    deterioration : Deterioration or matrix
        How one asset worsens in a period. Grade 1 is best, and the worst must be repaired.
    max_zone_length : int
        The most sections that one zone may close.
    repair_cost, closure_cost, zone_cost : float
        Per section repaired, per section in a zone, and per zone.
    layout : {"ring", "line"}
        On a ring the last section is next to the first.
    risk_limit : float, optional
        E*: in every period, at most this share of the assets may be expected in the worst grade
        at the next inspection.
    budget_cap : float, optional
        The most that a period's bill may be, unless the forced repairs and `risk_limit` cost more.

    Examples
    --------
    >>> from mdpopt import solve
    >>> from mdpopt.maintenance import Pavement
    >>> wear = [[0.7, 0.25, 0.05], [0, 0.75, 0.25], [0, 0, 1]]
    >>> road = Pavement(3, wear, max_zone_length=2, repair_cost=1, closure_cost=1, zone_cost=10)
    >>> solve(road).policy["1,3,2"]
    {'0,2,2': 1.0}
    """

    state_entry = "section"
    too_large_advice = "Use fewer sections, or raise --max-memory."

    def __init__(
        self,
        sections: int,
        deterioration: Any,
        *,
        max_zone_length: int,
        repair_cost: float,
        closure_cost: float,
        zone_cost: float,
        layout: str = "ring",
        risk_limit: float | None = None,
        budget_cap: float | None = None,
    ) -> None:
        super().__init__(as_deterioration(deterioration), risk_limit, budget_cap)
        self.sections = self.n_assets = whole_number(sections, "sections", 1, MAX_SECTIONS)
        self.longest = min(
            whole_number(max_zone_length, "max_zone_length", 1, 10**9), self.sections
        )
        if layout not in ("ring", "line"):
            raise ModelError(f'layout must be "ring" or "line", not {layout!r}.')
        self.ring = layout == "ring"
        self.repair_cost = checked_cost(repair_cost, "costs.repair")
        self.closure_cost = checked_cost(closure_cost, "costs.closure")
        self.zone_cost = checked_cost(zone_cost, "costs.zone")
        self.dearest_repair = self.repair_cost + self.closure_cost + self.zone_cost
        self.repairable_grades = tuple(range(2, self.grades + 1))
        self.n_states = self.grades**self.sections
        self.n_post_states = (self.grades - 1) ** self.sections
        self.n_actions, self.n_pairs = 2**self.sections, (2 * self.grades - 2) ** self.sections
        self.n_entries = ((self.grades - 1) * (self.grades + 2) // 2) ** self.sections

    @property
    def definition(self) -> Mapping[str, object]:
        costs = {key: getattr(self, key) for key in ("repair_cost", "closure_cost", "zone_cost")}
        zones = {"layout": "ring" if self.ring else "line", "max_zone_length": self.longest}
        return {"sections": self.sections, **zones, **costs, **super().definition}

    def describe(self) -> str:
        layout = "ring" if self.ring else "line"
        return f"A {layout} of {self.sections:,} pavement sections in {self.grades} grades"

    @property
    def risk_can_bind(self) -> bool:
        most = self.deterioration.matrix[:-1, -1].max()
        return self.risk_limit is not None and bool(most > self.risk_limit)

    def working_bytes(self) -> float:
        tables = 250 * self.n_states + (1700 + 8 * self.grades) * self.n_post_states
        return float(min(tables + BYTES_PER_PAIR * self.n_pairs * self.is_listed, 10**300))

    def require_room(self) -> None:
        if self.n_states > MOST_STATES or self.sections > MOST_EXACT_SECTIONS:
            raise TooLargeError(
                f"{self.sized()} is too large to list: the limit is {MOST_STATES:,} states and "
                f"{MOST_EXACT_SECTIONS} sections. Use the policy that `solve` stores."
            )
        super().require_room()

    def expect(self, state_values: Vector) -> Vector:
        return each_section(self.deterioration.matrix[:-1], state_values, self.sections)

    def push(self, post_state_mass: Vector) -> Vector:
        return each_section(self.deterioration.matrix[:-1].T, post_state_mass, self.sections)

    def draw_states(self, post_states: Indices, rng: np.random.Generator) -> Indices:
        roads = digits_of(post_states, self.grades - 1, self.sections)
        passed = np.cumsum(self.deterioration.matrix, axis=1)[roads, :-1]
        return number_of((passed <= rng.random(roads.shape)[..., None]).sum(axis=-1), self.grades)

    def _sum_over_sections(self, table: np.ndarray, base: int) -> Any:
        """For every row of digits, the number whose digits in `base` are `table[digit]`."""
        total = np.zeros(1, dtype=table.dtype)
        for _ in range(self.sections):
            total = (base * total[:, None] + table).ravel()
        return total

    @cached_property
    def _halves(self) -> list[tuple[int, Indices]]:
        """For each half of the road, its size, and what each state and repair lead to."""
        halves = []
        for size in ((self.sections + 1) // 2, self.sections // 2):
            grades = digits_of(np.arange(self.grades**size), self.grades, size)
            kept = 1 - digits_of(np.arange(2**size), 2, size)
            halves.append((size, (grades * (self.grades - 1) ** np.arange(size)[::-1]) @ kept.T))
        return halves

    def post_states_after(self, states: Indices, actions: Indices) -> Indices:
        (_, front), (size, back) = self._halves
        repairs, (ahead, behind) = actions & (self.n_actions - 1), np.divmod(states, len(back))
        front_post_states = front[ahead, repairs >> size] * (self.grades - 1) ** size
        return front_post_states + back[behind, repairs & (2**size - 1)]

    @property
    def zone_terms(self) -> tuple[int, bool, float, float]:
        return self.longest, self.ring, self.closure_cost, self.zone_cost

    def cheapest_zones(self, repairs: Mask) -> Indices:
        """A cover for each row of repairs."""
        lengths = np.zeros(repairs.shape, dtype=np.int64)
        if repairs.size > 50_000 or self.sections > MOST_EXACT_SECTIONS:
            from mdpopt.maintenance.pavement.kernels import cover_all

            cover_all(repairs, *self.zone_terms, lengths)
        else:
            for row, out in zip(repairs, lengths, strict=True):
                cover(row, *self.zone_terms, out)
        return lengths

    def bills_of(self, repairs: Mask, lengths: Indices) -> Vector:
        work = self.repair_cost * repairs.sum(axis=-1) + self.closure_cost * lengths.sum(axis=-1)
        return work + self.zone_cost * np.count_nonzero(lengths, axis=-1)

    @cached_property
    def _covers(self) -> tuple[Mask, Indices]:
        repairs = digits_of(np.arange(self.n_actions), 2, self.sections) > 0
        return repairs, self.cheapest_zones(repairs)

    @cached_property
    def action_bills(self) -> Vector:
        return self.bills_of(*self._covers)

    def bills(self, actions: Indices) -> Vector:
        if actions.max(initial=0) < self.n_actions:
            return self.action_bills[actions]
        parts = [actions >> self.sections * part & (self.n_actions - 1) for part in range(3)]
        costs = (self.repair_cost, self.closure_cost, self.zone_cost)
        own = sum(cost * np.bitwise_count(part) for cost, part in zip(costs, parts, strict=True))
        return np.where(actions < self.n_actions, self.action_bills[parts[0]], own)

    def actions_of(self, repairs: Mask, lengths: Indices) -> Indices:
        """The action for each row of repairs and zones."""
        masks, starts = number_of(repairs, 2), number_of(lengths > 0, 2)
        ones = ((1 << lengths) - 1) << (self.sections - lengths)
        shifts = np.arange(self.sections)
        closed = ((ones >> shifts | ones << (self.sections - shifts)) & (self.n_actions - 1)).sum(
            axis=1
        )
        cheapest = (self._covers[1][masks] == lengths).all(axis=1)
        return np.where(
            cheapest, masks, masks | (closed | starts << self.sections) << self.sections
        )

    def work_of(self, action: int) -> tuple[Mask, Indices]:
        """An action's repairs and zones."""
        if action < self.n_actions:
            return self._covers[0][action], self._covers[1][action]
        starts, closed, repairs = digits_of(np.array([action]), 2, 3 * self.sections).reshape(3, -1)
        lengths = np.zeros(self.sections, dtype=np.int64)
        for start in np.flatnonzero(starts):
            goes_on = np.roll(closed & ~starts, -start - 1)
            lengths[start] = 1 + np.argmin(goes_on)
        return repairs > 0, lengths

    @cached_property
    def post_state_shares(self) -> Vector:
        is_grade = np.eye(self.grades, self.grades - 1)
        return (
            np.column_stack([self._sum_over_sections(row, 1) for row in is_grade]) / self.sections
        )

    def list_actions(self) -> tuple[Indices, Indices]:
        states, actions = np.arange(self.n_states), self.grade_actions(())
        for place in reversed(range(self.sections)):
            grades = states // self.grades**place % self.grades
            parents, repaired = branches(1 + ((grades > 0) & (grades < self.grades - 1)))
            states, actions = states[parents], actions[parents] + (repaired << place)
        return offsets_of(np.bincount(states)), actions

    def compiled_search(
        self, action_costs: Vector, post_state_costs: Vector, ceilings: Ceilings
    ) -> tuple[Vector, Indices]:
        from mdpopt.maintenance.pavement.kernels import search_states
        from mdpopt.numerics.compiling import in_threads

        best, actions = np.empty(self.n_states), np.zeros(self.n_states, dtype=np.int64)
        in_threads(
            search_states, self.sections, self.grades, action_costs, post_state_costs,
            self.action_bills, *ceilings.as_arrays(), best, actions,
        )  # fmt: skip
        return best, actions

    def grade_actions(self, grades: Collection[int]) -> Indices:
        repaired = np.isin(np.arange(1, self.grades + 1), [*grades, self.grades])
        return self._sum_over_sections(repaired.astype(np.int64), 2)

    def state_labels(self, states: Indices) -> list[str]:
        return join_counts(digits_of(states, self.grades, self.sections) + 1)

    def post_state_labels(self, post_states: Indices) -> list[str]:
        return join_counts(digits_of(post_states, self.grades - 1, self.sections) + 1)

    @cached_property
    def _described(self) -> dict[int, tuple[str, ZoneList]]:
        return {}

    def _describe_all(self, actions: Indices) -> list[tuple[str, ZoneList]]:
        known = self._described
        for action in set(np.unique(actions).tolist()) - known.keys():
            repairs, lengths = self.work_of(action)
            known[action] = join_counts(marks_of(repairs, lengths)[None])[0], ZoneList.of(lengths)
        return list(map(known.__getitem__, actions.tolist()))

    def action_labels(self, states: Indices, actions: Indices) -> list[str]:
        return [label for label, _ in self._describe_all(actions)]

    def action_details(self, states: Indices, actions: Indices) -> Mapping[str, Sequence[Any]]:
        return {"zones": [zones for _, zones in self._describe_all(actions)]}

    def parse_grades(self, label: str, after_repair: bool = False) -> Indices:
        """A road's grades, counted from 0."""
        grades = np.array(parse_counts(label, self.sections, "A road's state")) - 1
        for at in np.flatnonzero((grades < 0) | (grades >= self.grades))[:1]:
            raise ModelError(
                f"The grades in {label!r:.60} must be from 1 to {self.grades}, and section "
                f"{at + 1:,} has {grades[at] + 1}."
            )
        if after_repair and grades.max() == self.grades - 1:
            raise refuse_worst_grade(label)
        return grades

    def post_state_of(self, label: str) -> tuple[int, ...]:
        return tuple((self.parse_grades(label, after_repair=True) + 1).tolist())

    def state_with(self, counts: Indices, rng: Any = None) -> tuple[int, ...]:
        grades = np.arange(1, self.grades + 1).repeat(counts)
        return tuple((grades if rng is None else rng.permutation(grades)).tolist())

    def start_roads(self, problem: Problem) -> tuple[Indices, Vector]:
        all_new = np.zeros(self.sections, dtype=np.int64)
        return labelled_start(problem, all_new, partial(self.parse_grades, after_repair=True))

    def find_state(self, label: str) -> int:
        return int(number_of(self.parse_grades(label), self.grades))

    def find_post_state(self, label: str) -> int:
        return int(number_of(self.parse_grades(label, after_repair=True), self.grades - 1))

    def find_action(self, state: int, label: str) -> int:
        return self.find_detailed_action(state, label, "")

    def find_detailed_action(self, state: int, label: str, detail: str) -> int:
        grades = digits_of(np.array([state]), self.grades, self.sections)[0]
        repairs, lengths = self.parse_work(grades, label, detail)
        return int(self.actions_of(repairs[None], lengths[None])[0])

    def parse_work(self, grades: Indices, label: str, detail: str = "") -> tuple[Mask, Indices]:
        """The repairs and zones that an action's marks stand for, and its zones if written."""
        marks = np.array(parse_counts(label, self.sections, "A road's action"))
        repairs = marks == 2
        wrong = (marks > 2) | np.where(repairs, grades == 0, grades == self.grades - 1)
        for at in np.flatnonzero(wrong)[:1]:
            raise ModelError(
                f"In state {join_counts(grades[None] + 1)[0]!r:.60}, {label!r:.60} is impossible: "
                f"section {at + 1:,} is in grade {grades[at] + 1} and has the mark {marks[at]}. An "
                "action marks each section 0, 1 or 2, and repairs (2) all of the worst grade and "
                "nothing new."
            )
        is_short = self.sections <= MOST_EXACT_SECTIONS and self.n_states <= MOST_STATES
        lengths = (
            self._covers[1][number_of(repairs, 2)]
            if is_short
            else self.cheapest_zones(repairs[None])[0]
        )
        if detail or (closed_by(lengths) != (marks > 0)).any():
            lengths = parse_zones(detail, marks > 0, self.longest, self.ring)
        return repairs, lengths
