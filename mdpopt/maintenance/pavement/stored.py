"""Read back a long road's policy, which is stored as the parameters of a function."""

from typing import Any

import numpy as np

from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.labels import parse_counts
from mdpopt.maintenance.assets.stored import stored_table
from mdpopt.maintenance.pavement.digits import digits_of, number_of
from mdpopt.maintenance.pavement.functions import GradeRule, RoadRule, UniformRule, WindowRule
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.numerics.checks import whole_number
from mdpopt.tables.headers import Layout
from mdpopt.tables.table import Table

FIGURES, STEERING = ("after_repair", "as_found", "period"), ("charge", "cap")
WINDOWS = Layout(("window", *FIGURES), STEERING, (*FIGURES, *STEERING))
UNIFORM = Layout(("reach", "trigger"), (), ("reach", "trigger"))
GRADES = Layout(("repair",), (), ("repair",))
WIDEST = 12


def read_road_rule(road: Pavement, problem: Problem, source: Any) -> RoadRule | None:
    """None if the source holds no such rule."""
    for layout in (WINDOWS, UNIFORM, GRADES):
        if (table := stored_table(source, layout)) is None:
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
    if width > min(road.sections, WIDEST) or last not in (1, problem.horizon or last):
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
    as_found, charges = (
        (table.numbers(key) if key in table.columns else np.zeros(len(order)))[order].reshape(
            last, count
        )
        for key in ("as_found", "charge")
    )
    cap = float(table.numbers("cap").min()) if "cap" in table.columns else np.inf
    return WindowRule(road, width, after, as_found, charges[:, : road.grades - 1], cap)
