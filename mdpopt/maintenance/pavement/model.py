"""The pavement model."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdpopt.core.arrays import Indices, Mask, Vector, offsets_of, owners, whole_number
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

MAX_SECTIONS = 100_000
MOST_STATES = 5_000_000
MOST_EXACT_SECTIONS = 20
"""A choice with its zones must fit 63 bits."""


class Pavement(AssetModel):
    """Sections in a ring or a line. A repair makes one new, and must lie in a work zone.

    A state's digits are the grades, and a choice's bits the repairs, section 1 first. The
    zones are then the cheapest; a choice with other zones holds them in two more sets of
    bits: the closed sections, and those that begin a zone.
    """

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
        self.repairable_grades = tuple(range(2, self.grades + 1))
        self.n_states, self.n_nodes = self.grades**self.sections, (self.grades - 1) ** self.sections
        self.n_choices, self.n_pairs = 2**self.sections, (2 * self.grades - 2) ** self.sections
        self.n_entries = ((self.grades - 1) * (self.grades + 2) // 2) ** self.sections

    @property
    def definition(self) -> Mapping[str, object]:
        costs = {key: getattr(self, key) for key in ("repair_cost", "closure_cost", "zone_cost")}
        zones = {"layout": "ring" if self.ring else "line", "max_zone_length": self.longest}
        return {"sections": self.sections, **zones, **costs, **super().definition}

    def describe(self) -> str:
        layout = "ring" if self.ring else "line"
        return f"A {layout} of {self.sections:,} pavement sections in {self.grades} grades"

    def working_bytes(self) -> float:
        tables = 250 * self.n_states + (1700 + 8 * self.grades) * self.n_nodes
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

    def push(self, node_mass: Vector) -> Vector:
        return each_section(self.deterioration.matrix[:-1].T, node_mass, self.sections)

    def _sum_over_sections(self, table: np.ndarray, base: int) -> Any:
        """For every row of digits, the number whose digits in `base` are `table[digit]`."""
        total = np.zeros(1, dtype=table.dtype)
        for _ in range(self.sections):
            total = (base * total[:, None] + table).ravel()
        return total

    @cached_property
    def _halves(self) -> list[tuple[int, Indices]]:
        """For each half of the road, its size and its node by its state and repairs."""
        halves = []
        for size in ((self.sections + 1) // 2, self.sections // 2):
            grades = digits_of(np.arange(self.grades**size), self.grades, size)
            kept = 1 - digits_of(np.arange(2**size), 2, size)
            halves.append((size, (grades * (self.grades - 1) ** np.arange(size)[::-1]) @ kept.T))
        return halves

    def nodes_after(self, states: Indices, choices: Indices) -> Indices:
        (_, front), (size, back) = self._halves
        repairs, (ahead, behind) = choices & (self.n_choices - 1), np.divmod(states, len(back))
        front_nodes = front[ahead, repairs >> size] * (self.grades - 1) ** size
        return front_nodes + back[behind, repairs & (2**size - 1)]

    @property
    def zone_terms(self) -> tuple[int, bool, float, float]:
        return self.longest, self.ring, self.closure_cost, self.zone_cost

    def cheapest_zones(self, repairs: Mask) -> Indices:
        """A cover for each row of repairs."""
        lengths = np.zeros(repairs.shape, dtype=np.int64)
        if repairs.size > 50_000:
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
        repairs = digits_of(np.arange(self.n_choices), 2, self.sections) > 0
        return repairs, self.cheapest_zones(repairs)

    @cached_property
    def choice_bills(self) -> Vector:
        return self.bills_of(*self._covers)

    def bills(self, choices: Indices) -> Vector:
        if choices.max(initial=0) < self.n_choices:
            return self.choice_bills[choices]
        parts = [choices >> self.sections * part & (self.n_choices - 1) for part in range(3)]
        costs = (self.repair_cost, self.closure_cost, self.zone_cost)
        own = sum(cost * np.bitwise_count(part) for cost, part in zip(costs, parts, strict=True))
        return np.where(choices < self.n_choices, self.choice_bills[parts[0]], own)

    def choices_of(self, repairs: Mask, lengths: Indices) -> Indices:
        """The choice for each row of repairs and zones."""
        masks, starts = number_of(repairs, 2), number_of(lengths > 0, 2)
        ones = ((1 << lengths) - 1) << (self.sections - lengths)
        shifts = np.arange(self.sections)
        closed = ((ones >> shifts | ones << (self.sections - shifts)) & (self.n_choices - 1)).sum(
            axis=1
        )
        cheapest = (self._covers[1][masks] == lengths).all(axis=1)
        return np.where(
            cheapest, masks, masks | (closed | starts << self.sections) << self.sections
        )

    def work_of(self, choice: int) -> tuple[Mask, Indices]:
        """A choice's repairs and zones."""
        if choice < self.n_choices:
            return self._covers[0][choice], self._covers[1][choice]
        starts, closed, repairs = digits_of(np.array([choice]), 2, 3 * self.sections).reshape(3, -1)
        lengths = np.zeros(self.sections, dtype=np.int64)
        for start in np.flatnonzero(starts):
            goes_on = np.roll(closed & ~starts, -start - 1)
            lengths[start] = 1 + np.argmin(goes_on)
        return repairs > 0, lengths

    @cached_property
    def node_shares(self) -> Vector:
        is_grade = np.eye(self.grades, self.grades - 1)
        return (
            np.column_stack([self._sum_over_sections(row, 1) for row in is_grade]) / self.sections
        )

    def list_choices(self) -> tuple[Indices, Indices]:
        states, choices = np.arange(self.n_states), self.grade_choices(())
        for place in reversed(range(self.sections)):
            grades = states // self.grades**place % self.grades
            offsets = offsets_of(1 + ((grades > 0) & (grades < self.grades - 1)))
            parents = owners(offsets)
            repaired = np.arange(len(parents)) - offsets[parents]
            states, choices = states[parents], choices[parents] + (repaired << place)
        return offsets_of(np.bincount(states)), choices

    def compiled_search(
        self, choice_costs: Vector, node_costs: Vector, ceilings: Ceilings
    ) -> tuple[Vector, Indices]:
        from mdpopt.core.compiling import in_threads
        from mdpopt.maintenance.pavement.kernels import search_states

        best, choices = np.empty(self.n_states), np.zeros(self.n_states, dtype=np.int64)
        in_threads(
            search_states, self.sections, self.grades, choice_costs, node_costs, self.choice_bills,
            *ceilings.as_arrays(), best, choices,
        )  # fmt: skip
        return best, choices

    def grade_choices(self, grades: Collection[int]) -> Indices:
        repaired = np.isin(np.arange(1, self.grades + 1), [*grades, self.grades])
        return self._sum_over_sections(repaired.astype(np.int64), 2)

    def state_labels(self, states: Indices) -> list[str]:
        return join_counts(digits_of(states, self.grades, self.sections) + 1)

    def node_labels(self, nodes: Indices) -> list[str]:
        return join_counts(digits_of(nodes, self.grades - 1, self.sections) + 1)

    @cached_property
    def _described(self) -> dict[int, tuple[str, ZoneList]]:
        return {}

    def _describe_all(self, choices: Indices) -> list[tuple[str, ZoneList]]:
        known = self._described
        for choice in set(np.unique(choices).tolist()) - known.keys():
            repairs, lengths = self.work_of(choice)
            known[choice] = join_counts(marks_of(repairs, lengths)[None])[0], ZoneList.of(lengths)
        return list(map(known.__getitem__, choices.tolist()))

    def action_labels(self, states: Indices, choices: Indices) -> list[str]:
        return [label for label, _ in self._describe_all(choices)]

    def action_details(self, states: Indices, choices: Indices) -> Mapping[str, Sequence[Any]]:
        return {"zones": [zones for _, zones in self._describe_all(choices)]}

    def parse_grades(self, label: str, after_repair: bool = False) -> Indices:
        """A road's grades, counted from 0."""
        grades = np.array(parse_counts(label, self.sections, "A road's state")) - 1
        if grades.min() < 0 or grades.max() >= self.grades:
            raise ModelError(f"The grades in {label!r} must be from 1 to {self.grades}.")
        if after_repair and grades.max() == self.grades - 1:
            raise refuse_worst_grade(label)
        return grades

    def start_roads(self, problem: Problem) -> tuple[Indices, Vector]:
        all_new = np.zeros(self.sections, dtype=np.int64)
        return labelled_start(problem, all_new, partial(self.parse_grades, after_repair=True))

    def find_state(self, label: str) -> int:
        return int(number_of(self.parse_grades(label), self.grades))

    def find_node(self, label: str) -> int:
        return int(number_of(self.parse_grades(label, after_repair=True), self.grades - 1))

    def find_choice(self, state: int, label: str) -> int:
        return self.find_detailed_choice(state, label, "")

    def find_detailed_choice(self, state: int, label: str, detail: str) -> int:
        marks = np.array(parse_counts(label, self.sections, "A road's action"))
        grades, repairs = digits_of(np.array([state]), self.grades, self.sections)[0], marks == 2
        if (
            marks.max() > 2
            or repairs[grades == 0].any()
            or not repairs[grades == self.grades - 1].all()
        ):
            raise ModelError(
                f"In state {join_counts(grades[None] + 1)[0]!r}, {label!r} is impossible: an "
                "action marks each section 0, 1 or 2, and repairs (2) all of the worst grade "
                "and nothing new."
            )
        lengths = self._covers[1][number_of(repairs, 2)]
        if detail or (closed_by(lengths) != (marks > 0)).any():
            lengths = parse_zones(detail, marks > 0, self.longest, self.ring)
        return int(self.choices_of(repairs[None], lengths[None])[0])
