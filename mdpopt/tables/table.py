"""A table that has been read: typed access to its columns, and the place of each row."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mdpopt.errors import ModelError
from mdpopt.tables.coding import coded_numbers, distinct_numbers, positions
from mdpopt.tables.numbers import decimal_marks, parse_number


def column_key(header: object) -> str:
    """One spelling for a header, whatever its case and spacing."""
    text = unicodedata.normalize("NFKC", str(header)).casefold()
    return re.sub(r"[\s_\-]+", "_", text.strip("\ufeff \t\r\n"))


def match_headers(headers: Iterable[object], known: Iterable[str]) -> list[str]:
    """Keys for the headers; `NextState` finds the known `next_state`."""
    squeezed = {column_key(name).replace("_", ""): name for name in known}
    return [squeezed.get(key.replace("_", ""), key) for key in map(column_key, headers)]


def cell_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return str(cell)


def _in_order(codes: NDArray[np.integer], series: pd.Series) -> bool:
    """Whether every category is used, and they are numbered as they first appear."""
    highest = np.maximum.accumulate(codes)
    complete = len(codes) and highest[0] == 0 and highest[-1] == len(series.cat.categories) - 1
    return bool(complete and codes.min() == 0 and np.diff(highest).max(initial=0) <= 1)


@dataclass(frozen=True)
class Table:
    name: str
    frame: pd.DataFrame
    """Indexed by the rows' places in the source."""
    numeric: frozenset[str]
    """The columns that should hold numbers, and so bear on the decimal mark."""
    locate: Callable[[Any], str]
    separator: str = ","

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def __len__(self) -> int:
        return len(self.frame)

    def line(self, row: int) -> str:
        return self.locate(self.frame.index[row])

    def error(self, row: int, problem: str) -> ModelError:
        return ModelError(f"{self.name}, {self.line(row)}: {problem}")

    def coded(self, column: str) -> tuple[NDArray[np.integer], list[str]]:
        """Each row's code, and the distinct texts in order of first appearance."""
        series = self.frame[column]
        if series.dtype == np.int64:
            codes, numbers = coded_numbers(series.to_numpy())
            return codes, list(map(str, numbers.tolist()))
        if isinstance(series.dtype, pd.CategoricalDtype) and _in_order(series.array.codes, series):
            codes, cells = series.array.codes, series.cat.categories.tolist()
        else:
            codes, distinct = pd.factorize(series)
            cells = distinct.tolist()
        try:
            texts = list(map(str.strip, cells))
        except TypeError:
            texts = list(map(cell_text, cells))
        if codes.min(initial=0) < 0:
            texts.append("")
        if texts != cells and (len(set(texts)) < len(texts) or "" in texts):
            merged, distinct = pd.factorize(np.array(texts, dtype=object))
            codes, texts = merged[codes], distinct.tolist()
        return codes, texts

    def labels(self, column: str) -> tuple[NDArray[np.integer], list[str]]:
        """As `coded`, for a column in which every row needs a label."""
        codes, texts = self.coded(column)
        if "" in texts:
            raise self.error(int(np.argmax(codes == texts.index(""))), f"{column} is empty.")
        return codes, texts

    def keys(self, column: str) -> list[str]:
        """For a column in which every row needs a label of its own."""
        codes, texts = self.labels(column)
        if len(texts) < len(codes):
            row = int(np.argmax(codes != np.arange(len(codes))))
            raise self.error(
                row, f"{column} {texts[codes[row]]!r} is on {self.line(codes[row])} too."
            )
        return texts

    def references(self, column: str, to: str, labels: list[str]) -> NDArray[np.integer]:
        """Where each row's label stands among `labels`, which are those of `to`; or -1."""
        own, other = self.frame[column], self.frame[to]
        if own.dtype == other.dtype == np.int64:
            return positions(own.to_numpy(), distinct_numbers(other.to_numpy()))
        codes, texts = self.labels(column)
        known = pd.factorize(np.array(labels + texts, dtype=object))[0][len(labels) :]
        return np.where(known < len(labels), known, -1).astype(np.int32)[codes]

    def texts(self, column: str) -> list[str]:
        codes, texts = self.coded(column)
        return [texts[code] for code in codes.tolist()]

    def numbers(
        self, column: str, describe: Callable[[int], str] = lambda row: "", blank_ok: bool = False
    ) -> NDArray[np.float64]:
        """The column as finite numbers; with `blank_ok`, NaN stands for an empty cell."""
        series = self.frame[column]
        if series.dtype.kind in "fiub":
            values = series.to_numpy(dtype=float, na_value=np.nan)
        else:
            codes, texts = self.coded(column)
            parsed = np.full(len(texts), np.nan)
            for code, text in enumerate(texts):
                try:
                    if text or not blank_ok:
                        parsed[code] = parse_number(text, self._decimal_mark)
                except ValueError as problem:
                    row = int(np.argmax(codes == code))
                    raise self.error(row, f"{describe(row)}{column} {problem}.") from None
            values = parsed[codes]
        bad = np.isinf(values) if blank_ok else ~np.isfinite(values)
        if bad.any():
            row = int(np.argmax(bad))
            found = "empty or NaN" if np.isnan(values[row]) else "infinite"
            raise self.error(row, f"{describe(row)}{column} is {found}; it must be finite.")
        return values

    @cached_property
    def _decimal_mark(self) -> str | None:
        written = [c for c in self.columns if c in self.numeric]
        written = [c for c in written if self.frame[c].dtype.kind not in "fiub"]
        cells = [text for column in written for text in self.coded(column)[1]]
        proofs = decimal_marks(cells)
        if len(proofs) > 1:
            raise ModelError(
                f"{self.name} mixes decimal points ({proofs['.']!r}) and decimal commas "
                f"({proofs[',']!r}). Use one of them."
            )
        if not proofs and self.separator != ";" and not any("," in cell for cell in cells):
            return "."
        return next(iter(proofs), None)
