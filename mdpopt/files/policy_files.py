"""Read a stored policy: a `policy.csv`, or the `result.json` beside it."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdpopt.core.model import Model
from mdpopt.core.policy import Mixture
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import Rule
from mdpopt.files.documents import Folder
from mdpopt.results.base import RESULT_FORMAT
from mdpopt.results.result import Result
from mdpopt.solving.policy_forms import (
    as_mixture,
    from_table,
    policy_table,
)
from mdpopt.solving.run import evaluate_mixture, evaluate_sums, require_room
from mdpopt.tables.decoding import FileContent, as_utf8

if TYPE_CHECKING:
    from mdpopt.tables.table import Table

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
        if self.sums is not None:
            return evaluate_sums(problem, self.sums)
        read, _ = self.reader()
        require_room(problem)
        return evaluate_mixture(problem, read(problem.model))

    @cached_property
    def _table(self) -> "Table":
        return policy_table(self.file)

    @cached_property
    def sums(self) -> "Table | None":
        """Its table, if it depends on the sum so far."""
        if self.result is None:
            return self._table if "so_far" in self._table.columns else None
        if "so_far" not in (columns := self.result.get("policy_function") or ()):
            return None
        import pandas as pd

        return replace(policy_table(pd.DataFrame(columns)), name=self.file.name)

    def reader(self) -> tuple[Read, bool]:
        """How to read it for a model, and whether its states may be mere grades."""
        if (stored := self.result) is not None:
            policy = stored.get("mixture") or stored.get("policy_by_period") or stored.get("policy")
            if not policy:
                other = " for this kind of model" * bool(stored.get("policy_function"))
                raise ModelError(f"{self.file.name} holds no policy{other}.")
            read = partial(as_mixture, policy=policy, details=stored.get("zones"))
            return read, bool(stored.get("per_grade"))
        table = self._table
        are_grades = all(x.removesuffix(".0").isdigit() for x in table.coded("state")[1])
        return partial(from_table, table=table), are_grades


def _read_result(file: FileContent) -> dict[str, Any]:
    try:
        stored = json.loads(as_utf8(file.data, file.name))
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{file.name} is not valid JSON: {error}.") from None
    if not isinstance(stored, dict) or stored.get("format", RESULT_FORMAT) != RESULT_FORMAT:
        raise ModelError(f"{file.name} is not a result in format {RESULT_FORMAT}.")
    return stored
