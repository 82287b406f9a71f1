"""Read today's grades."""

from dataclasses import dataclass

import numpy as np

from mdpopt.core.arrays import Indices, Vector
from mdpopt.errors import ModelError
from mdpopt.tables.layout import Layout
from mdpopt.tables.reader import Source, read_table
from mdpopt.tables.table import Table

NAME_COLUMNS = ("section", "component", "facility", "id", "name")
NUMBERS = ("grade", "previous_grade", "count", "quantity")


@dataclass(frozen=True)
class Survey:
    source: str
    names: list[str]
    grades: Indices
    """From 1."""
    previous: Indices | None
    amounts: Vector
    section_numbers: Indices | None


def _grades(table: Table, column: str, worst: int) -> Indices:
    values = table.numbers(column)
    wrong = (values != np.round(values)) | (values < 1) | (values > worst)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise table.error(
            row, f"{column} is {values[row]:g}; it must be a whole number, 1 to {worst}."
        )
    return values.astype(np.int64)


def read_survey(source: Source, worst: int) -> Survey:
    table = read_table(source, Layout(("grade",), (*NAME_COLUMNS, *NUMBERS[1:]), NUMBERS))
    names, numbers = [str(row) for row in range(1, len(table) + 1)], None
    if column := next((name for name in NAME_COLUMNS if name in table.columns), None):
        codes, texts = table.labels(column)
        names = table.texts(column)
        if len(texts) < len(names):
            row = int(np.argmax(codes != np.arange(len(codes))))
            raise table.error(row, f"{column} {names[row]!r} is on {table.line(codes[row])} too.")
        if all(name.isascii() and name.isdigit() and len(name) < 18 for name in names):
            numbers = np.array(list(map(int, names)))
    amounts = np.ones(len(table))
    if {"count", "quantity"} <= set(table.columns):
        raise ModelError(f"{table.name} has both count and quantity. Keep one.")
    for name in {"count", "quantity"} & set(table.columns):
        amounts = table.numbers(name)
        if (amounts < 0).any():
            raise table.error(int(np.argmin(amounts)), f"{name} is negative.")
    previous = (
        _grades(table, "previous_grade", worst) if "previous_grade" in table.columns else None
    )
    return Survey(table.name, names, _grades(table, "grade", worst), previous, amounts, numbers)
