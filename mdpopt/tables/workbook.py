"""Read the one sheet of an xlsx workbook that holds the table."""

import io
import warnings
import zipfile

import pandas as pd

from mdpopt.errors import ModelError
from mdpopt.monitor import notice
from mdpopt.tables.layout import HEADER_WITHIN, MAX_COLUMNS, Layout, find_header, finish
from mdpopt.tables.table import Table, match_headers

MAX_WORKBOOK_BYTES = 500_000_000


def read_workbook(name: str, data: bytes, layout: Layout) -> Table:
    sheets = _sheets(name, data)
    found, failure = [], ModelError(f"{name} is empty.")
    for title, rows in reversed(sheets.items()):
        try:
            found.append((title, find_header(name, rows[:HEADER_WITHIN], layout)))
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
    return finish(Table(name, frame, numeric, lambda i: f"row {i + 1}"), keys, layout)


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
