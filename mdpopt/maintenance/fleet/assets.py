"""Read a table of assets."""

from typing import Any

import numpy as np
import pandas as pd

from mdpopt.errors import ModelError
from mdpopt.maintenance.fleet.classes import Catalogue, class_numbers, graded_states
from mdpopt.monitor import caution
from mdpopt.numerics.arrays import Indices
from mdpopt.tables.headers import Layout
from mdpopt.tables.reader import read_table
from mdpopt.tables.table import Table
from mdpopt.tables.writer import unguard_formula

LARGEST = 1e30
NUMBERS = ("grade", "size", "weight")


def read_ids(table: Table) -> tuple[str, ...]:
    return tuple(map(unguard_formula, table.keys("id")))


def read_states(table: Table, catalogue: Catalogue, classes: Indices) -> Indices:
    """Each asset's state. `classes` is used if the table has no column of classes."""
    if "class" in table.columns:
        table.labels("class")
        names = list(map(unguard_formula, table.texts("class")))
        classes = class_numbers(catalogue, names, table.error)
    return graded_states(catalogue, classes, table.numbers("grade"), table.error)


def read_assets(source: Any, catalogue: Catalogue) -> dict[str, Any]:
    if isinstance(source, list | dict):
        source = pd.DataFrame(source)
    table = read_table(source, Layout(("id", "grade"), ("class", "size", "weight"), NUMBERS))
    if "class" not in table.columns and len(catalogue.class_names) > 1:
        raise ModelError(f"{table.name} has no column 'class', and there are several classes.")
    if table.ignored and "size" not in table.columns:
        caution(f"{table.name} has no column 'size', so every asset has the size 1.")
    sizes, weights = (
        table.numbers(name).copy() if name in table.columns else np.ones(len(table))
        for name in NUMBERS[1:]
    )
    for name, values, least, words in (
        ("size", sizes, 1 / LARGEST, "positive"),
        ("weight", weights, 0, "0 or more"),
    ):
        for row in np.flatnonzero((values < least) | (values > LARGEST))[:1].tolist():
            raise table.error(
                row, f"{name} is {values[row]:g}; it must be {words}, up to {LARGEST:g}."
            )
    states = read_states(table, catalogue, np.zeros(len(table), dtype=np.int64))
    return {"ids": read_ids(table), "states": states, "sizes": sizes, "weights": weights}
