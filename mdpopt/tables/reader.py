"""Read CSV, TSV, xlsx and DataFrames into one kind of table."""

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from mdpopt.errors import ModelError
from mdpopt.tables.decoding import FileContent, as_utf8, read_file
from mdpopt.tables.layout import Layout, find_header
from mdpopt.tables.table import Table, match_headers
from mdpopt.tables.text import read_text
from mdpopt.tables.workbook import read_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | FileContent


def source_name(source: Source) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "a table in memory"


def read_table(source: Source, layout: Layout) -> Table:
    if isinstance(source, pd.DataFrame):
        keys = match_headers(source.columns, layout.known)
        find_header("The DataFrame", [keys], layout)
        frame = source.set_axis(keys, axis=1)
        table = Table("The DataFrame", frame, layout.numeric_among(keys), lambda i: f"row {i}")
    elif isinstance(source, str | os.PathLike | FileContent):
        if not isinstance(source, FileContent):
            source = read_file(Path(source))
        name, data = source.name, source.data
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError(f"{name} is an old or protected workbook. Save it as xlsx or CSV.")
        if data.startswith(b"PK\x03\x04"):
            table = read_workbook(name, data, layout)
        else:
            text = as_utf8(data, name)
            table = read_text(name, text, layout, source.unchanged_path if text is data else None)
    else:
        raise ModelError(f"A table is a file name or a DataFrame, not {type(source).__name__}.")
    if not len(table):
        raise ModelError(f"{table.name} has a header but no rows.")
    return table
