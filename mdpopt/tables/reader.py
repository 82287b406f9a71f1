"""Read CSV, TSV, xlsx and DataFrames, compressed or not, into one kind of table."""

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from mdpopt.errors import ModelError
from mdpopt.tables.archives import unpacked
from mdpopt.tables.columns import finish
from mdpopt.tables.decoding import FileContent, as_utf8, read_file
from mdpopt.tables.headers import Layout, find_header
from mdpopt.tables.table import Table
from mdpopt.tables.text import read_text
from mdpopt.tables.workbook import read_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | FileContent


def source_name(source: Source) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "a table in memory"


def _with_named_index(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """A level of the index that is named as a column would be is read as that column."""
    names, taken = list(frame.index.names), layout.keys(frame.columns)
    keyed = zip(names, layout.keys(names), strict=True)
    free = [(name, key) for name, key in keyed if name is not None and key not in taken]
    levels = [name for name, key in free if key in layout.known or layout.others == "kept"]
    return frame.reset_index(levels) if levels else frame


def read_table(source: Source, layout: Layout) -> Table:
    if isinstance(source, pd.DataFrame):
        labels, source = source.index, _with_named_index(source, layout)
        name, headers = "The DataFrame", list(source.columns)
        find_header(name, [headers], layout)
        keys = layout.keys(headers)
        frame = source.reset_index(drop=True).set_axis(range(len(headers)), axis=1)
        frame = frame[
            [i for i, key in enumerate(keys) if key in layout.known or not layout.is_inventory]
        ]
        raw = Table(name, frame, layout.numeric_among(keys), lambda i: f"row {labels[i]}")
        table = finish(raw, headers, layout, "in memory")
    elif isinstance(source, str | os.PathLike | FileContent):
        source = unpacked(source if isinstance(source, FileContent) else read_file(Path(source)))
        name, data = source.name, source.data
        if data.startswith(b"PK\x03\x04"):
            table = read_workbook(name, data, layout)
        else:
            text = as_utf8(data, name)
            table = read_text(name, text, layout, source.unchanged_path if text is data else None)
    else:
        advice = " Convert it with .to_pandas()." * hasattr(source, "to_pandas")
        kind = type(source).__name__
        raise ModelError(f"A table is a file name or a pandas DataFrame, not this {kind}.{advice}")
    if not len(table):
        raise ModelError(f"{table.name} has a header but no rows.")
    return table
