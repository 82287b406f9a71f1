"""Read a large file's labels as fixed-width bytes, which makes no Python object per cell."""

import io
from functools import cache

import numpy as np
import pandas as pd

PACKED_FROM_BYTES = 2_000_000
WIDEST = 64


@cache
def is_supported() -> bool:
    return pd.read_csv(io.BytesIO(b"a\nb"), dtype="S8")["a"].dtype.kind == "S"


def packed_kind(cells: list[str]) -> str | type:
    """The type for a column, from a sample of its cells; `unpacked` sees if it was too narrow."""
    width = (max((len(cell.encode()) for cell in cells), default=0) // 8 + 1) * 8
    return f"S{width}" if width <= WIDEST else object


def _coded(numbers: np.ndarray) -> np.ndarray:
    """Codes in order of first appearance. A sorted table repeats itself, so runs go first."""
    starts = np.flatnonzero(np.append(True, numbers[1:] != numbers[:-1]))
    if 2 * len(starts) > len(numbers):
        return pd.factorize(numbers)[0]
    return np.repeat(pd.factorize(numbers[starts])[0], np.diff(starts, append=len(numbers)))


def unpacked(column: pd.Series) -> pd.Categorical | None:
    """None if a cell may have been cut short."""
    cells = np.ascontiguousarray(column.to_numpy())
    if cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
        return None
    words = cells.view(np.uint64).reshape(-1, cells.itemsize // 8)
    codes = _coded(words[:, 0])
    for word in words.T[1:]:
        if word.any():
            codes = _coded(codes * len(cells) + _coded(word))
    rows = np.zeros(codes.max(initial=-1) + 1, dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    texts = pd.Index(list(map(bytes.decode, cells[rows].tolist())), dtype=object)
    return pd.Categorical.from_codes(codes, texts, validate=False)
