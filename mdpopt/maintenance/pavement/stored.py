"""Read back a long road's policy, which is stored as the parameters of a function."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.labels import parse_counts
from mdpopt.maintenance.pavement.digits import digits_of, number_of
from mdpopt.maintenance.pavement.functions import GradeRule, RoadRule, UniformRule, WindowRule
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.numerics.checks import whole_number
from mdpopt.tables.decoding import FileContent
from mdpopt.tables.headers import Layout
from mdpopt.tables.reader import read_table
from mdpopt.tables.table import Table

WINDOWS = Layout(
    ("window", "after_repair", "as_found", "period"), (), ("after_repair", "as_found", "period")
)
UNIFORM = Layout(("reach", "trigger"), (), ("reach", "trigger"))
GRADES = Layout(("repair",), (), ("repair",))
WIDEST = 12


def read_road_rule(
    road: Pavement, problem: Problem, source: FileContent | Mapping[str, Any]
) -> RoadRule | None:
    """None if the source holds no such rule."""
    for layout in (WINDOWS, UNIFORM, GRADES):
        try:
            table = read_table(
                source if isinstance(source, FileContent) else pd.DataFrame(source), layout
            )
        except ValueError:
            continue
        if layout is WINDOWS:
            return _window_rule(road, problem, table)
        if layout is GRADES:
            return GradeRule(road, tuple(_whole(table, "repair", 2, road.grades)))
        reach = _whole(table, "reach", 0, 10**9)[0]
        return UniformRule(road, reach, _whole(table, "trigger", 2, road.grades)[0])
    return None


def _whole(table: Table, column: str, least: int, most: int) -> list[int]:
    values = [int(x) if x.is_integer() else x for x in table.numbers(column).tolist()]
    return [whole_number(value, f"{table.name}: {column}", least, most) for value in values]


def _window_rule(road: Pavement, problem: Problem, table: Table) -> WindowRule:
    labels = table.texts("window")
    width, periods = labels[0].count(",") + 1, np.array(_whole(table, "period", 1, 10**6))
    windows = np.array([parse_counts(x, width, f"{table.name}: a window") for x in labels]) - 1
    count, last = road.grades**width, int(periods.max())
    if width > min(road.sections, WIDEST) or last not in (1, problem.criterion.periods):
        raise ModelError(
            f"{table.name} has windows of {width} sections for {last} period(s), which does not "
            "fit this road and horizon."
        )
    places = (periods - 1) * count + number_of(windows, road.grades)
    in_range = windows.min() >= 0 and windows.max() < road.grades
    if not in_range or len(places) != last * count or len(np.unique(places)) != len(places):
        raise ModelError(
            f"{table.name} must list each window of {road.grades} grades once a period."
        )
    order = np.argsort(places)
    left = digits_of(np.arange(count), road.grades, width).max(axis=1) < road.grades - 1
    after = table.numbers("after_repair", blank_ok=True)[order].reshape(last, count)[:, left]
    if np.isnan(after).any():
        raise ModelError(f"{table.name}: after_repair is empty for a window that can be left.")
    return WindowRule(road, width, after, table.numbers("as_found")[order].reshape(last, count))
