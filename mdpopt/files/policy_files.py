"""Read a stored policy: a `policy.csv`, or the `result.json` beside it."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.model import Model
from mdpopt.core.policy import DecisionRule, Mixture, find_entry
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import Rule
from mdpopt.files.documents import Folder
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.results.base import RESULT_FORMAT
from mdpopt.results.result import Result
from mdpopt.solving.policy_forms import as_mixture, normalised, rule_from_entries
from mdpopt.solving.run import evaluate_mixture, require_room
from mdpopt.tables.decoding import FileContent, as_utf8
from mdpopt.tables.writer import unguard_formula

if TYPE_CHECKING:
    from mdpopt.tables.table import Table

NUMERIC = ("probability", "period", "mixture", "mixture_probability")


Read = Callable[[Model], Mixture]


@dataclass(frozen=True)
class Stored(Rule):
    """A policy in a file, whose name is relative to `folder`."""

    name: str
    folder: Folder = field(default_factory=lambda: Folder(Path()), repr=False)

    @classmethod
    def at(cls, name: str) -> Rule | None:
        return cls(name) if os.path.exists(name) else None

    @property
    def file(self) -> FileContent:
        return self.folder.read(self.name)

    @cached_property
    def result(self) -> dict[str, Any] | None:
        """The file's keys if it is a `result.json`, and otherwise None."""
        return _read_result(self.file) if self.name.lower().endswith(".json") else None


class StoredPolicy(Stored):
    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        read, _ = self.reader()
        require_room(problem)
        return evaluate_mixture(problem, read(problem.model))

    def reader(self) -> tuple[Read, bool]:
        """How to read it for a model, and whether its states may be mere grades."""
        if (stored := self.result) is not None:
            policy = stored.get("mixture") or stored.get("policy_by_period") or stored.get("policy")
            if not policy:
                raise ModelError(f"{self.file.name} holds no policy.")
            read = partial(as_mixture, policy=policy, details=stored.get("zones"))
            return read, bool(stored.get("per_grade"))
        from mdpopt.tables.headers import Layout
        from mdpopt.tables.reader import read_table

        table = read_table(self.file, Layout(("state", "action"), (*NUMERIC, "zones"), NUMERIC))
        return partial(_from_table, table=table), all(map(str.isdigit, table.coded("state")[1]))


def _read_result(file: FileContent) -> dict[str, Any]:
    try:
        stored = json.loads(as_utf8(file.data, file.name))
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{file.name} is not valid JSON: {error}.") from None
    if not isinstance(stored, dict) or stored.get("format", RESULT_FORMAT) != RESULT_FORMAT:
        raise ModelError(f"{file.name} is not a result in format {RESULT_FORMAT}.")
    return stored


def _from_table(model: Model, table: "Table") -> Mixture:
    size = len(table)

    def numbers(column: str) -> Vector:
        return table.numbers(column) if column in table.columns else np.ones(size)

    states, actions = np.zeros(size, dtype=np.int64), np.zeros(size, dtype=np.int64)
    zones = table.texts("zones") if "zones" in table.columns else [""] * size
    cells = list(zip(table.texts("state"), table.texts("action"), zones, strict=True))
    chances, periods, members, weights = map(numbers, NUMERIC)

    def rule(rows: Indices, period: int) -> DecisionRule:
        own = model.at(period)
        for row in rows.tolist():
            state, action, detail = map(unguard_formula, cells[row])
            try:
                states[row] = found = own.find_state(state)
                actions[row] = find_entry(own, found, action, detail)
            except ModelError as error:
                raise table.error(row, str(error)) from None
        if "probability" not in table.columns:
            _, first, counts = np.unique(states[rows], return_index=True, return_counts=True)
            for one in rows[first[counts > 1]][:1]:
                other = int(rows[states[rows] == states[one]][1])
                raise table.error(other, f"this state is on {table.line(one)} too.")
        return rule_from_entries(own, states[rows], actions[rows], chances[rows], table.name)

    schedules, shares = [], []
    for member in np.unique(members):
        rows = np.flatnonzero(members == member)
        listed = np.unique(periods[rows])
        if not np.array_equal(listed, np.arange(1, len(listed) + 1)):
            raise ModelError(f"{table.name}: the periods must run 1, 2, 3 and on, without a gap.")
        if np.ptp(weights[rows]) or weights[rows[0]] < 0:
            raise table.error(rows[0], "a policy of a mixture needs one mixture_probability, >= 0.")
        numbered = enumerate(listed.repeat(model.n_stages if len(listed) == 1 else 1))
        schedules.append(tuple(rule(rows[periods[rows] == own], t) for t, own in numbered))
        shares.append(float(weights[rows[0]]))
    if len(schedules) > 1 and periods.max() > 1:
        raise ModelError(f"{table.name}: a mixture holds stationary policies, with no periods.")
    return normalised(shares, schedules)
