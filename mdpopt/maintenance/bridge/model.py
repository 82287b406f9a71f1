"""The bridge model.

State g - 1 is grade g newly reached. The states after those are grades 2 to M - 1 kept, in which
there is no action. Action 0 is no repair, and action k is repair k - 1.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.axes import by_grade
from mdpopt.core.uncertainty import Sets, Uncertainty, require_possible
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.deterioration import as_deterioration
from mdpopt.maintenance.assets.labels import refuse_worst_grade
from mdpopt.maintenance.assets.model import AssetModel
from mdpopt.maintenance.assets.repairs import NO_REPAIR, Repair, checked_repairs
from mdpopt.mdp.model import MDP
from mdpopt.numerics.arrays import Indices, Vector, offsets_of, owners
from mdpopt.numerics.checks import float_array
from mdpopt.report.summary import listing


class Bridge(AssetModel):
    """One bridge component, which can be repaired only in the period in which it worsens.

    Parameters
    ----------
    deterioration : Deterioration or matrix
        How one asset worsens in a period. Grade 1 is best, and the worst must be repaired.
    repairs : list of Repair
        A grade may have several methods.

    Examples
    --------
    >>> from mdpopt import solve
    >>> from mdpopt.maintenance import Bridge, Repair
    >>> wear = [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 1]]
    >>> deck = Bridge(wear, [Repair("seal", 2, 1, 10), Repair("replace", 3, 1, 300)])
    >>> solve(deck).policy["2"]
    {'seal': 1.0}
    """

    def __init__(self, deterioration: Any, repairs: Iterable[Repair]) -> None:
        super().__init__(as_deterioration(deterioration))
        self.repairs = checked_repairs(repairs, self.grades)
        self.repairable_grades = tuple(sorted({repair.from_grade for repair in self.repairs}))
        self._found = np.concatenate([np.arange(self.grades), np.arange(1, self.grades - 1)])
        self.n_post_states, self.n_states = self.grades - 1, len(self._found)
        self.n_actions = len(self.repairs) + 1
        self.n_pairs = self.n_states - 1 + len(self.repairs)
        self.n_entries = self.n_post_states * (self.grades + 2) // 2

    @property
    def definition(self) -> Mapping[str, object]:
        return {**super().definition, "repairs": self.repairs}

    def rule_words(self, states: Indices, actions: Indices) -> str:
        grades = np.unique(states[actions > 0] + 1).tolist()
        return f"Repair at grade{'s' * (len(grades) > 1)} {listing(grades)}"

    def values_beside(self, states: Indices, values: Vector) -> tuple[str, list[Any]]:
        return " of the grade", [[*values.tolist(), None][state] for state in states]

    def describe(self) -> str:
        return f"A bridge component with {self.grades} grades"

    @property
    def is_listed(self) -> bool:
        return True

    @cached_property
    def kernel(self) -> Vector:
        matrix, kept = self.deterioration.matrix, np.arange(1, self.n_post_states)
        kernel = np.zeros((self.n_post_states, self.n_states))
        kernel[:, : self.grades] = np.triu(matrix, 1)[:-1]
        kernel[0, 0], kernel[kept, self.grades - 1 + kept] = matrix[0, 0], matrix[kept, kept]
        return kernel

    def sets(self, uncertainty: Uncertainty) -> Sets:
        rows = self.sparse_kernel
        cells = owners(rows.indptr), self._found[rows.indices]

        def place(row: int) -> str:
            return f"grade {row + 1}"

        def read(given: Any, end: str) -> Vector:
            ends = np.array(float_array(by_grade(given, end), end))
            if ends.shape != (shape := self.deterioration.matrix.shape):
                raise ModelError(f"{end} must have the matrix's shape, {shape}, not {ends.shape}.")
            own, ends[cells] = ends[cells], 0
            require_possible(end, ends[:-1].max(axis=1), place)
            return own

        return Sets.around(rows, None, MDP).within(uncertainty, read, place)

    def expect(self, state_values: Vector) -> Vector:
        return self.kernel @ state_values

    def push(self, post_state_mass: Vector) -> Vector:
        return self.kernel.T @ post_state_mass

    def post_states_after(self, states: Indices, actions: Indices) -> Indices:
        targets = np.array([0, *(repair.to_grade - 1 for repair in self.repairs)])
        return np.where(actions > 0, targets[actions], self._found[states])

    def bills(self, actions: Indices) -> Vector:
        return np.array([0.0, *(repair.cost for repair in self.repairs)])[actions]

    @property
    def post_state_shares(self) -> Vector:
        return np.eye(self.n_post_states, self.grades)

    def options(self, state: int) -> list[int]:
        waiting = [] if state == self.grades - 1 else [0]
        return waiting + [k for k, r in enumerate(self.repairs, 1) if r.from_grade == state + 1]

    def list_actions(self) -> tuple[Indices, Indices]:
        options = [self.options(state) for state in range(self.n_states)]
        return offsets_of(np.array([len(each) for each in options])), np.concatenate(options)

    def grade_actions(self, grades: Collection[int]) -> Indices:
        """Where a grade has several methods, this takes the cheapest."""
        actions = np.zeros(self.n_states, dtype=np.int64)
        for grade in {*grades, self.grades}:
            methods = [action for action in self.options(grade - 1) if action]
            actions[grade - 1] = min(methods, key=self.action_bills.__getitem__)
        return actions

    def grade_rules(self, grades: Collection[int]) -> Iterable[Indices]:
        states = [grade - 1 for grade in {*grades, self.grades}]
        methods = [[action for action in self.options(state) if action] for state in states]
        for chosen in itertools.product(*methods):
            actions = np.zeros(self.n_states, dtype=np.int64)
            actions[states] = chosen
            yield actions

    def listed_states(self) -> Indices:
        return np.arange(self.grades)

    def state_labels(self, states: Indices) -> list[str]:
        grades = (self._found[states] + 1).tolist()
        return [
            f"{g}" if s < self.grades else f"{g} kept" for s, g in zip(states, grades, strict=True)
        ]

    def action_labels(self, states: Indices, actions: Indices) -> list[str]:
        names: Sequence[str] = [NO_REPAIR, *(repair.name for repair in self.repairs)]
        return [names[action] for action in actions.tolist()]

    def _parsed(self, labels: list[str]) -> list[Any]:
        return list(map(int, labels))

    def found_values(self, states: Indices) -> list[Any]:
        return (self._found[states] + 1).tolist()

    def action_values(self, states: Indices, actions: Indices) -> list[Any]:
        return self.action_labels(states, actions)

    def find_state(self, label: str) -> int:
        labels = self.state_labels(self.listed_states())
        if label.strip() not in labels:
            raise ModelError(f"A bridge state is a grade from 1 to {self.grades}, not {label!r}.")
        return labels.index(label.strip())

    def find_post_state(self, label: str) -> int:
        if (post_state := self.find_state(label)) == self.n_post_states:
            raise refuse_worst_grade(label)
        return post_state

    def find_action(self, state: int, label: str) -> int:
        options = np.array(self.options(state))
        names = self.action_labels(options, options)
        if label.strip() not in names:
            raise ModelError(
                f"Grade {state + 1} has no action {label!r}. It has: {', '.join(names)}."
            )
        return int(options[names.index(label.strip())])
