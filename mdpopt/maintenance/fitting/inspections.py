"""Read tables of inspections: a row for each, a column for each survey, or a file for each."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mdpopt.errors import ModelError
from mdpopt.maintenance.fitting.records import Inspections, Records, counted, pair_up
from mdpopt.maintenance.fitting.scales import Scale
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Mask, offsets_of
from mdpopt.tables.dates import is_time, read_times
from mdpopt.tables.headers import Layout, NoHeader, column_key, without_unit
from mdpopt.tables.reader import Source, read_table
from mdpopt.tables.table import Table, some

MAX_CLASSES = 1_000
Keys = Mapping[str, str]
"""The columns for id, time and grade, and perhaps for by and quantity."""


def drop_in_turn(faults: Mapping[str, Mask]) -> tuple[Mask, dict[str, int]]:
    """The rows with no fault, and the others counted under their first."""
    kept, counts = np.ones(len(next(iter(faults.values()))), dtype=bool), {}
    for reason, faulty in faults.items():
        counts[reason] = int((kept & faulty).sum())
        kept &= ~faulty
    return kept, counted(counts)


def class_names(names: list[str]) -> list[str]:
    if len(names) > MAX_CLASSES:
        raise ModelError(f"--by gives {len(names):,} classes, and the limit is {MAX_CLASSES:,}.")
    return [name or "(empty)" for name in names]


def _read(source: Source, keys: Keys, absent: Sequence[str], as_text: bool) -> Table:
    """`absent` has the roles that no one column has."""
    wanted = {role: key for role, key in keys.items() if role not in absent}
    numeric = [wanted[role] for role in ("time", "quantity")[as_text:] if role in wanted]
    others = "kept" if "grade" in absent else "ignored"
    try:
        table = read_table(
            source, Layout(tuple(dict.fromkeys(wanted.values())), (), tuple(numeric), others)
        )
    except NoHeader as error:
        options = "--id, --time and --grade name the columns; see also --wide, --times and --nbi."
        raise NoHeader(f"{error} {options}") from None
    if "quantity" in keys and keys["quantity"] != keys["by" if "by" in keys else "id"]:
        amounts = table.numbers(
            keys["quantity"], blank_ok=True
        )  # while the file's own decimal mark is known
        table = replace(table, frame=table.frame.assign(**{keys["quantity"]: amounts}))
    return table


def _survey_columns(table: Table, keys: Keys) -> dict[str, str]:
    """Each with its time. Years may all follow one word, as in `X2010` or `BCI 2010`."""
    others = {k: x for k, x in table.headers.items() if k not in keys.values()}
    if found := {key: header for key, header in others.items() if is_time(header)}:
        return found
    parts = {
        k: m for k, x in others.items() if (m := re.fullmatch(r"(\D+)((?:19|20)\d\d)(\D*)", x))
    }
    words = Counter((match[1], match[3]) for match in parts.values())
    if len(series := [word for word, count in words.items() if count > 1]) != 1:
        raise ModelError(
            f"{table.name}: --wide needs one column for each year or date, such as 2010. The "
            f"header has: {some(list(map(repr, others.values())), 40)}."
        )
    return {key: match[2] for key, match in parts.items() if (match[1], match[3]) == series[0]}


def _melted(table: Table, keys: Keys) -> list[Table]:
    surveys, parts = _survey_columns(table, keys), []
    wanted = set(keys.values()) - {keys["time"], keys["grade"]}
    own = [key for key in table.columns if key in wanted]
    if unused := [repr(x) for key, x in table.headers.items() if key not in (*surveys, *own)]:
        notice(f"{table.name}: these columns are not used: {some(unused, 30)}.")
    for key, time in surveys.items():
        ratings = np.array(table.texts(key), dtype=object)
        frame = table.frame[own].assign(**{keys["time"]: time, keys["grade"]: ratings})
        parts.append(replace(table, frame=frame[ratings != ""], numeric=frozenset([keys["time"]])))
    return parts


def _stacked(tables: Sequence[Table], keys: Keys) -> Table:
    if len(tables) == 1:
        return tables[0]
    names, bounds = (
        list(dict.fromkeys(x.name for x in tables)),
        offsets_of(np.array(list(map(len, tables)))),
    )

    def locate(row: int) -> str:
        part = int(np.searchsorted(bounds, row, side="right")) - 1
        return tables[part].line(row - bounds[part]) + f" of {tables[part].name}" * (len(names) > 1)

    def column(key: str) -> np.ndarray:
        if key in (keys["time"], keys.get("quantity")) and all(
            x.frame[key].dtype.kind in "fiu" for x in tables
        ):
            return np.concatenate([x.frame[key].to_numpy(float, na_value=np.nan) for x in tables])
        return np.array([text for x in tables for text in x.texts(key)], dtype=object)

    frame = pd.DataFrame({key: column(key) for key in set(keys.values())})
    if not len(frame):
        raise ModelError(f"{some(names, 5)} holds no rating.")
    return Table(some(names, 5), frame, frozenset([keys["time"]]), locate, tables[0].separator)


def read_inspections(
    sources: Sequence[Source],
    columns: Mapping[str, str | None],
    scale: Scale,
    date_format: str | None,
    wide: bool = False,
    survey_times: Sequence[object] | None = None,
) -> Inspections:
    keys = {role: column_key(name) for role, name in columns.items() if name is not None}
    if len({keys["id"], keys["time"], keys["grade"]}) < 3:
        raise ModelError("The id, the time and the grade must be three different columns.")
    absent = ("time", "grade") if wide else () if survey_times is None else ("time",)
    tables = [_read(source, keys, absent, bool(date_format)) for source in sources]
    for key in (keys["time"], keys.get("quantity", "")):
        headers = {column_key(x.headers.get(key, "")) for x in tables}
        if len(units := sorted(x for x in headers if without_unit(x) != x)) > 1:
            raise ModelError(f"The files give {key} in different units: {some(units, 5)}.")
    if wide:
        tables = [part for table in tables for part in _melted(table, keys)]
    elif survey_times is not None:
        both, time = zip(tables, map(str, survey_times), strict=True), keys["time"]
        tables = [replace(x, frame=x.frame.assign(**{time: at})) for x, at in both]
    table = _stacked(tables, keys)
    assets, ids, no_id = table.identities(keys["id"])
    times = read_times(table, keys["time"], date_format)
    grades, count = scale.grades(table, keys["grade"])
    classes, names = table.coded(keys["by"]) if "by" in keys else (0 * assets, None)
    table.note_lookalikes(keys.get("by", ""), names or [])
    quantities = np.ones(len(table))
    if "quantity" in keys:
        quantities = np.nan_to_num(table.numbers(keys["quantity"], blank_ok=True))
    if (quantities < 0).any():
        raise table.error(int(np.argmin(quantities)), f"{keys['quantity']} is negative.")
    kept, dropped = drop_in_turn(
        {"no_id": no_id, "no_time": np.isnan(times), "no_grade": grades < 0}
    )
    records = Records(
        assets.astype(np.int64), times, grades, classes.astype(np.int64), quantities, np.nan * times
    ).where(kept)
    if scale == Scale() and kept.any():
        _require_right_way_round(records, table.name)
    return Inspections(
        records, count, ids, names and class_names(names), dropped, None, keys.get("quantity")
    )


def _require_right_way_round(records: Records, name: str) -> None:
    pairs = pair_up(records)
    better, worse = pairs.dropped.get("grade_improved", 0), int((pairs.after > pairs.before).sum())
    text = (
        f"{name}: the rating falls in {better:,} pairs and rises in {worse:,}. If a high rating is "
        "good, give --best with that rating; if 1 is best after all, give --best 1."
    )
    if better >= 10 and better > 2 * worse:
        raise ModelError(text)
    if better > worse:
        notice(text)
