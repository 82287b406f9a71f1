"""Today's grades, and the draws that a policy calls for on them."""

import os
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mdpopt.errors import ModelError
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.results.result import Result
from mdpopt.risk.policy import SumPolicy
from mdpopt.tables.headers import Layout
from mdpopt.tables.reader import Source, read_table
from mdpopt.tables.table import Table, some

NAME_COLUMNS = ("section", "component", "facility", "id", "name")
ALIASES = {"count": "n", "section": r"section_?(no\.?|nr\.?|num|number|id|#)"}
NUMBERS = ("grade", "previous_grade", "count", "quantity")


@dataclass(frozen=True)
class Survey:
    source: str
    names: list[str]
    grades: Indices
    """From 1."""
    previous: Indices | None
    """0 where it is not known."""
    amounts: Vector
    ignored: tuple[str, ...]

    def require_size(self, key: str, count: int, size: int) -> None:
        if (self.amounts % 1).any():
            raise ModelError(f"{self.source}: a count of {key} must be a whole number.")
        if count != size:
            raise ModelError(
                f"{self.source} has {count:,} {key}, and the model {size:,}. "
                f"If the survey is right, change the model, as with --set {key}={count}."
                + f" These columns are not used: {some(self.ignored, 10)}."
                * bool(self.ignored)
            )


def _names(table: Table) -> list[str] | None:
    """From the first column that tells the rows apart, or else from all that name them."""
    columns = [name for name in NAME_COLUMNS if name in table.columns]
    distinct = [x for x in columns if len(table.coded(x)[1]) == len(table)]
    if len(columns) > 1 and not distinct and "section" not in columns:
        joined = [" ".join(row) for row in zip(*map(table.texts, columns[::-1]), strict=True)]
        return replace(table, frame=table.frame.assign(name=joined)).keys("name")
    chosen = (columns if "section" in columns else distinct + columns)[:1]
    return table.keys(chosen[0]) if chosen else None


def _grades(table: Table, column: str, worst: int, blank_ok: bool = False) -> Indices:
    values = table.numbers(column, blank_ok=blank_ok)
    if (blank := np.isnan(values)).any():
        notice(
            f"{table.name}: {column} is empty in {blank.sum():,} row(s), whose grade counts as "
            "newly reached."
        )
    values = np.where(blank, 0, values)
    wrong = ~blank & ((values != np.round(values)) | (values < 1) | (values > worst))
    if wrong.any():
        row = int(np.argmax(wrong))
        raise table.error(
            row, f"{column} is {values[row]:g}; it must be a whole number, 1 to {worst}."
        )
    return values.astype(np.int64)


def read_survey(source: Source, worst: int, by_grade: bool = False) -> Survey:
    """A state such as 2,12,4,2 may stand in for a file: grades or, `by_grade`, their counts."""
    listed = isinstance(source, str) and re.fullmatch(r"[0-9]+(,[0-9]+)*", source)
    name = None
    if listed and not os.path.exists(listed[0]):
        name = f"The survey {listed[0]:.60}"
        given = [float(part) for part in listed[0].split(",")]
        counts = {"grade": range(1, len(given) + 1), "count": given}
        source = pd.DataFrame(counts if by_grade else {"grade": given})
    table = read_table(
        source, Layout(("grade",), (*NAME_COLUMNS, *NUMBERS[1:]), NUMBERS, aliases=ALIASES)
    )
    table = replace(table, name=name or table.name)
    named = _names(table)
    amounts = np.ones(len(table))
    if {"count", "quantity"} <= set(table.columns):
        raise ModelError(f"{table.name} has both count and quantity. Keep one.")
    for name in {"count", "quantity"} & set(table.columns):
        table.require_unmerged(name)
        amounts = table.numbers(name)
        if (amounts < 0).any():
            raise table.error(int(np.argmin(amounts)), f"{name} is negative.")
    previous = (
        _grades(table, "previous_grade", worst, True) if "previous_grade" in table.columns else None
    )
    names, grades = (
        named or [str(row + 1) for row in range(len(table))],
        _grades(table, "grade", worst),
    )
    return Survey(table.name, names, grades, previous, amounts, table.ignored)


class Draws:
    """Makes the random draws that a policy calls for."""

    def __init__(self, result: Result, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.function = result.function
        self.policy = result.policy
        tables = [(entry.probability, entry.policy) for entry in result.mixture or ()]
        if isinstance(self.function, SumPolicy):
            tables = self.function.at_the_start()
        if tables:
            self.policy = tables[self._draw(np.array([p for p, _ in tables]), 1).argmax()][1]

    def _draw(self, chances: np.ndarray, count: int) -> np.ndarray:
        if len(chances) > 1:
            notice("The policy randomises here. The plan is one draw; --seed gives another.")
        return self.rng.multinomial(count, chances / chances.sum())

    def tally(self, state: int, count: int) -> dict[int, int]:
        """How many of `count` assets in this state take each action."""
        assert self.policy is not None
        rule = self.policy.rule
        span = slice(*np.searchsorted(rule.states, [state, state + 1]))
        if span.start == span.stop:
            raise ModelError(
                f"The state {self.policy.model.state_labels(np.array([state]))[0]!r} cannot follow "
                "the study's start, and under a PathLimit the policy knows only those that can."
            )
        drawn = self._draw(rule.chances[span], count).tolist()
        return {c: n for c, n in zip(rule.actions[span].tolist(), drawn, strict=True) if n}

    def action(self, state: int) -> int:
        return next(iter(self.tally(state, 1)))
