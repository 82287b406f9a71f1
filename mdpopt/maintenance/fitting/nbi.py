"""Read the delimited files of the US National Bridge Inventory, as they are published."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mdpopt.core.arrays import Vector
from mdpopt.errors import ModelError
from mdpopt.maintenance.fitting.inspections import Scale, class_names, drop_in_turn
from mdpopt.maintenance.fitting.records import Inspections, Records, counted
from mdpopt.monitor import collect_notices
from mdpopt.tables.layout import Layout
from mdpopt.tables.reader import Source, read_table
from mdpopt.tables.table import Table, column_key

RATINGS = {
    "deck": "deck_cond_058",
    "superstructure": "superstructure_cond_059",
    "substructure": "substructure_cond_060",
    "culvert": "culvert_cond_062",
}
STATE = "state_code_001"
ID = "structure_number_008"
TYPE = "record_type_005a"
DATE = "date_of_inspect_090"
SIZES = ("structure_len_mt_049", "deck_width_mt_052")
USUAL_SCALE = Scale(ratings={rating: min(10 - rating, 6) for rating in range(10)})


def _year(text: str) -> float:
    """MMYY, perhaps without its leading zero, as the middle of that month."""
    if not (text.isascii() and text.isdigit() and len(text) <= 4 and 1 <= int(text) // 100 <= 12):
        return np.nan
    month, year = divmod(int(text), 100)
    return round(year + (1900 if year >= 50 else 2000) + (month - 0.5) / 12, 6)


def _texts(table: Table, column: str) -> np.ndarray:
    codes, texts = table.coded(column)
    return np.array([text.strip("'\" ") for text in texts], dtype=object)[codes]


def _areas(table: Table) -> Vector:
    if not set(SIZES) <= set(table.columns):
        return np.zeros(len(table))
    return np.nan_to_num(
        np.prod([table.numbers(column, blank_ok=True) for column in SIZES], axis=0)
    )


def read_nbi(
    sources: Sequence[Source], component: str, by: str | None, scale: Scale
) -> Inspections:
    if component not in RATINGS:
        raise ModelError(f"--component must be one of {', '.join(RATINGS)}, not {component!r}.")
    if len(sources) < 2:
        raise ModelError("An inventory file holds one inspection of each bridge. Give two or more.")
    # Text is wrapped in apostrophes that do not always pair up, so nothing counts as a quote.
    wanted = (ID, TYPE, DATE, RATINGS[component], *([column_key(by)] if by else []))
    layout = Layout(wanted, (STATE, *SIZES), SIZES, quoted=False)
    frames, dropped, n_grades = [], Counter[str](), 0
    for number, source in enumerate(sources):
        table = read_table(source, layout)
        states = (
            _texts(table, STATE)
            if STATE in table.columns
            else np.full(len(table), "", dtype=object)
        )
        ids = (
            np.array([state.lstrip("0")[:2] for state in states], dtype=object)
            + "/"
            + _texts(table, ID)
        )
        with collect_notices():  # N, for "not applicable", is expected here
            grades, count = (USUAL_SCALE if scale == Scale() else scale).grades(
                table, RATINGS[component]
            )
        times = np.array(list(map(_year, _texts(table, DATE))))
        faults = {"route_under_the_bridge": _texts(table, TYPE) != "1", "no_rating": grades < 0}
        rated = drop_in_turn(faults)[0]
        faults["id_repeats_in_file"] = (
            pd.Series(np.where(rated, ids, None)).duplicated(keep=False).to_numpy()
        )
        kept, reasons = drop_in_turn(faults)
        columns = {"id": ids, "time": times, "grade": grades, "area": _areas(table), "file": number}
        frames.append(
            pd.DataFrame({**columns, "by": _texts(table, wanted[-1]) if by else ""})[kept]
        )
        dropped.update(reasons)
        n_grades = max(n_grades, count)
    frame = pd.concat(frames, ignore_index=True)
    if not frame["time"].notna().any():
        raise ModelError(f"No bridge in these files has a dated {component} rating.")
    assets, (classes, names) = pd.factorize(frame["id"])[0], pd.factorize(frame["by"])
    records = Records(
        assets,
        frame["time"].to_numpy(),
        frame["grade"].to_numpy(),
        classes,
        frame["area"].to_numpy(),
    )
    latest = records.where(
        (frame["file"] == frame.groupby("file")["time"].mean().idxmax()).to_numpy()
    )
    dated = ~np.isnan(records.times)
    inspections = Inspections(
        records.where(dated), n_grades, class_names(list(names)) if by else None,
        counted({**dropped, "no_time": (~dated).sum()}), latest,
    )  # fmt: skip
    # Culverts mostly have no deck width, so their stock is a count.
    by_area = component != "culvert" and latest.quantities.any()
    return replace(inspections, quantity_name="deck_area_m2") if by_area else inspections
