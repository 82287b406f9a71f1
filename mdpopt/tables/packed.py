"""Read a large file's labels as integers or fixed-width bytes: no Python object per cell."""

import io
import re
from functools import cache

import numpy as np
import pandas as pd

from mdpopt.tables.coding import coded_numbers

PACKED_FROM_BYTES = 2_000_000
WIDEST = 64
CHUNK_BYTES = 250_000
SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)
"""Odd, so words stay distinct. As they are, like labels collide in pandas's hash table."""


@cache
def is_supported() -> bool:
    return pd.read_csv(io.BytesIO(b"a\nb"), dtype="S8")["a"].dtype.kind == "S"


def packed_kind(cells: list[str]) -> str | type:
    """The type for a column, from a sample of its cells; `unpacked` sees if it was too narrow."""
    width = (max((len(cell.encode()) for cell in cells), default=0) // 8 + 1) * 8
    return f"S{width}" if width <= WIDEST else object


def unpacked(column: pd.Series) -> pd.Categorical | None:
    """None if a cell may have been cut short."""
    cells = np.ascontiguousarray(column.to_numpy())
    if cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
        return None
    words = cells.view(np.uint64).reshape(-1, cells.itemsize // 8) * SCRAMBLE
    codes = coded_numbers(words[:, 0])[0]
    for word in words.T[1:]:
        if word.any():
            codes = coded_numbers(codes.astype(np.int64) * len(cells) + coded_numbers(word)[0])[0]
    rows = np.zeros(codes.max(initial=-1) + 1, dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    texts = pd.Index(list(map(bytes.decode, cells[rows].tolist())), dtype=object)
    return pd.Categorical.from_codes(codes, texts, validate=False)


def integers_are_plain(data: bytes, start: int, separator: str) -> bool:
    """Whether no cell below the header may be like 01, +1 or -0, which as labels are not 1 or 0."""
    header_end = re.compile(rb"[\r\n]").search(data, start)
    start = header_end.start() if header_end else start
    if data.find(b'"', start) >= 0:
        return False
    for begin in range(start, len(data), CHUNK_BYTES):
        chunk = data[begin : begin + CHUNK_BYTES + 3]
        text = np.frombuffer(chunk if len(chunk) == CHUNK_BYTES + 3 else chunk + b"\n\n", np.uint8)
        before, first, second, third = text[:-3], text[1:-2], text[2:-1], text[3:]
        odd = (first == ord("0")) & (second - np.uint8(ord("0")) < 10)
        if b"+" in chunk:
            odd |= first == ord("+")
        if b"-" in chunk:
            odd |= (first == ord("-")) & (second == ord("0")) & (third != ord("."))
        if (odd & ((before <= ord(" ")) | (before == ord(separator)))).any():
            return False
    return True
