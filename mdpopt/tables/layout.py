"""The columns that a kind of table has, and how they are found among a file's cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mdpopt.errors import ModelError
from mdpopt.tables.table import Table, cell_text, match_headers

MAX_COLUMNS = 2_000
HEADER_WITHIN = 50
OVERFLOW = (
    "the row has more cells than the header has names. "
    "Put quotes around a label or number that holds the separator."
)


@dataclass(frozen=True)
class Layout:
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


def find_header(name: str, rows: Sequence[Sequence[object]], layout: Layout) -> int:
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


def finish(raw: Table, keys: list[str], layout: Layout) -> Table:
    """Name the columns, and drop empty rows and the columns that nobody asked for."""
    frame = raw.frame
    for position, key in enumerate(keys):
        must_be_empty = not key and (layout.others_numeric or position == len(keys) - 1)
        if must_be_empty and frame[position].notna().any():
            filled = [cell for cell in frame[position].dropna().unique() if cell_text(cell)]
            if filled:
                place = raw.locate(frame[position].isin(filled).idxmax())
                raise ModelError(f"{raw.name}, {place}: {OVERFLOW}")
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
