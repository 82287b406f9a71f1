"""Read CSV, TSV, xlsx and DataFrames into one kind of table."""

import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mdpopt.errors import ModelError
from mdpopt.monitor import notice
from mdpopt.tables import packed
from mdpopt.tables.decoding import FileContent, as_utf8, read_file
from mdpopt.tables.table import Table, cell_text, match_headers

MAX_WORKBOOK_BYTES = 500_000_000
MAX_ROWS = 100_000_000
MAX_COLUMNS = 2_000
HEADER_WITHIN = 50

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | FileContent


@dataclass(frozen=True)
class Layout:
    """The columns that a kind of table has."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    others_numeric: bool = False
    """Further columns hold numbers. Otherwise they are left unread."""
    quoted: bool = True

    @property
    def known(self) -> tuple[str, ...]:
        return self.required + self.optional

    def numeric_among(self, keys: Sequence[str]) -> frozenset[str]:
        others = [key for key in keys if key and key not in self.known and self.others_numeric]
        return frozenset([*self.numeric, *others]) & frozenset(keys)


def source_name(source: Source) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "a table in memory"


def read_table(source: Source, layout: Layout) -> Table:
    if isinstance(source, pd.DataFrame):
        keys = match_headers(source.columns, layout.known)
        _find_header("The DataFrame", [keys], layout)
        frame = source.set_axis(keys, axis=1)
        table = Table("The DataFrame", frame, layout.numeric_among(keys), lambda i: f"row {i}")
    elif isinstance(source, str | os.PathLike | FileContent):
        if not isinstance(source, FileContent):
            source = read_file(Path(source))
        name, data = source.name, source.data
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError(f"{name} is an old or protected workbook. Save it as xlsx or CSV.")
        if data.startswith(b"PK\x03\x04"):
            table = _read_workbook(name, data, layout)
        else:
            text = as_utf8(data, name)
            table = _read_text(name, text, layout, source.unchanged_path if text is data else None)
    else:
        raise ModelError(f"A table is a file name or a DataFrame, not {type(source).__name__}.")
    if not len(table):
        raise ModelError(f"{table.name} has a header but no rows.")
    return table


def _find_header(name: str, rows: Sequence[Sequence[object]], layout: Layout) -> int:
    """The first of `rows` that names every required column."""
    keyed = [match_headers(row, layout.known) for row in rows]
    found = [len(set(layout.required) & set(keys)) for keys in keyed]
    if not any(any(keys) for keys in keyed):
        raise ModelError(f"{name} is empty.")
    best = int(np.argmax(found))
    keys = keyed[best] if found[best] else next(keys for keys in keyed if any(keys))
    if missing := [column for column in layout.required if column not in keys]:
        raise ModelError(
            f"{name} has no column {', '.join(map(repr, missing))}. "
            f"Its header has: {', '.join(filter(None, keys[:40]))[:600]}."
        )
    if len(keys) > MAX_COLUMNS:
        raise ModelError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns.")
    for key in keys:
        if key and keys.count(key) > 1 and (layout.others_numeric or key in layout.known):
            raise ModelError(f"{name} has two columns named {key!r}.")
    return best


def _records(data: bytes, separator: str, quoted: bool) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it starts."""
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, quoting=quoting)
    line = 1
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + 1
    except csv.Error:
        return


def _read_text(name: str, data: bytes, layout: Layout, path: Path | None) -> Table:
    """`path` is a file that holds just these bytes, if there is one."""
    if len(data) > 2 * MAX_ROWS and data.count(b"\n") > MAX_ROWS:
        raise ModelError(f"{name} has more than the limit of {MAX_ROWS:,} rows.")
    candidates = [
        (separator, line, record)
        for separator in ",;\t|"
        for line, record in itertools.islice(
            _records(data, separator, layout.quoted), HEADER_WITHIN
        )
    ]
    # Where one column suffices, the separator that splits the header furthest is the right one.
    candidates.sort(key=lambda candidate: (candidate[1], -len(candidate[2])))
    separator, line, header = candidates[_find_header(name, [c[2] for c in candidates], layout)]
    keys = match_headers(header, layout.known)
    breaks = itertools.islice(re.finditer(rb"\r\n|\r|\n", data), line - 1)
    start = max((match.end() for match in breaks), default=0)

    def locate(index: int) -> str:
        records = _records(data[start:], separator, layout.quoted)
        offset = next(itertools.islice(records, index + 1, None), (index + 2, []))[0]
        return f"line {line + offset - 1}"

    def parse(numbers: frozenset[str]) -> pd.DataFrame:
        # One column more than the header shows rows that overflow it.
        kinds: dict[int, Any] = {
            i: float if k in numbers else object for i, k in enumerate([*keys, ""])
        }
        if len(data) < packed.PACKED_FROM_BYTES or not packed.is_supported():
            return parse_as(kinds)
        ends = data[start : start + 20_000].splitlines()[1:-1] + data[-20_000:].splitlines()[1:]
        sample = [cells for _, cells in _records(b"\n".join(ends), separator, layout.quoted)]
        texts = [i for i, kind in kinds.items() if kind is object]
        widths = {i: packed.packed_kind([row[i] for row in sample if i < len(row)]) for i in texts}
        frame = parse_as(kinds | widths)
        narrow = [i for i in texts if widths[i] is not object]
        with ThreadPoolExecutor(4) as pool:
            columns = dict(
                zip(narrow, pool.map(packed.unpacked, [frame[i] for i in narrow]), strict=True)
            )
        if any(column is None for column in columns.values()):
            return parse_as(kinds)
        return pd.DataFrame({i: columns.get(i, frame[i]) for i in kinds}, copy=False)

    def parse_as(kinds: dict[int, Any]) -> pd.DataFrame:
        stream: Any = io.BytesIO(data)
        stream.seek(start)
        stream = path if path and not start else stream  # given a path, pandas uses threads
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                stream, sep=separator, header=None, skiprows=1, names=list(kinds), dtype=kinds,
                index_col=False, keep_default_na=False, na_values=[""], skip_blank_lines=False,
                skipinitialspace=True, quoting=csv.QUOTE_MINIMAL if layout.quoted else 3,
                compression=None,
            )  # fmt: skip

    numeric = layout.numeric_among(keys)
    try:
        try:
            # With semicolons 1.234 may be a thousand, which only the careful route sees.
            frame = parse(frozenset() if separator == ";" else numeric)
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            raise
        except ValueError:
            frame = parse(frozenset())
    except (pd.errors.ParserError, pd.errors.ParserWarning, pd.errors.EmptyDataError) as error:
        records = _records(data[start:], separator, layout.quoted)
        wide = next((at for at, record in records if len(record) > len(keys) + 1), None)
        if wide is not None:
            raise ModelError(f"{name}, line {line + wide - 1}: {_OVERFLOW}") from error
        raise ModelError(f"{name} cannot be read; is a quote left open? ({error})") from error
    return _finish(Table(name, frame, numeric, locate, separator), [*keys, ""], layout)


_OVERFLOW = (
    "the row has more cells than the header has names. "
    "Put quotes around a label or number that holds the separator."
)


def _read_workbook(name: str, data: bytes, layout: Layout) -> Table:
    sheets = _sheets(name, data)
    found, failure = [], ModelError(f"{name} is empty.")
    for title, rows in reversed(sheets.items()):
        try:
            found.append((title, _find_header(name, rows[:HEADER_WITHIN], layout)))
        except ModelError as error:
            failure = error
    if not found:
        raise failure
    if len(found) > 1:
        titles = ", ".join(repr(title) for title, _ in reversed(found))
        raise ModelError(f"{name} has such a table on several sheets ({titles}). Keep one.")
    title, header = found[0]
    if len(sheets) > 1:
        notice(f"{name}: read the sheet {title!r}.")
    width = max(map(len, sheets[title]))
    padded = [row + [""] * (width - len(row)) for row in sheets[title]]
    frame = pd.DataFrame(padded, dtype=object).replace("", None)
    keys = match_headers(sheets[title][header], layout.known)
    keys += [""] * (width - len(keys))
    numeric = layout.numeric_among(keys)
    frame = frame.iloc[header + 1 :].copy()
    for position, key in enumerate(keys):
        cells = frame[position].dropna()
        if key in numeric and not any(isinstance(cell, str) for cell in cells):
            frame[position] = pd.to_numeric(frame[position], errors="coerce")
    return _finish(Table(name, frame, numeric, lambda i: f"row {i + 1}"), keys, layout)


def _sheets(name: str, data: bytes) -> dict[str, list[list[object]]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > MAX_WORKBOOK_BYTES:
            limit = MAX_WORKBOOK_BYTES / 1e6
            raise ModelError(f"{name} unpacks to more than the limit of {limit:,.0f} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # the stated size is often wrong
                sheets[sheet.title] = [
                    ["" if cell is None else cell for cell in row[: MAX_COLUMNS + 1]]
                    for row in sheet.iter_rows(values_only=True)
                ]
        return sheets
    except ModelError:
        raise
    except Exception as error:  # openpyxl lets any error of its zip and XML readers through
        raise ModelError(f"{name} is not a readable xlsx workbook: {error}") from error


def _finish(raw: Table, keys: list[str], layout: Layout) -> Table:
    """Name the columns, and drop empty rows and the columns that nobody asked for."""
    frame = raw.frame
    for position, key in enumerate(keys):
        must_be_empty = not key and (layout.others_numeric or position == len(keys) - 1)
        if must_be_empty and frame[position].notna().any():
            filled = [cell for cell in frame[position].dropna().unique() if cell_text(cell)]
            if filled:
                place = raw.locate(frame[position].isin(filled).idxmax())
                raise ModelError(f"{raw.name}, {place}: {_OVERFLOW}")
    kept = [i for i, key in enumerate(keys) if key in layout.known or key in raw.numeric]
    frame = frame[kept].set_axis([keys[i] for i in kept], axis=1)
    # An empty row is empty in every column, so the cheapest column finds the candidates.
    floats = [key for key in frame.columns if frame[key].dtype.kind == "f"]
    empty = frame[frame[floats[0]].isna()] if floats else frame
    for key in frame.columns:
        codes, cells = pd.factorize(empty[key])
        blank = np.array([*(not cell_text(cell) for cell in cells), True])
        empty = empty[blank[codes]]
    frame = frame.drop(index=empty.index) if len(empty) else frame
    return Table(raw.name, frame, raw.numeric, raw.locate, raw.separator)
