"""A column of times: numbers in the user's own unit, or dates, which become years."""

import re
import unicodedata
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from mdpopt.monitor import notice
from mdpopt.tables.numbers import is_number
from mdpopt.tables.table import Table

_CLOCK = r"(?:[ T,]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AP]M)? ?(?:Z|UTC|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.年] ?(\d\d?)(?:[-/.月] ?(\d\d?)日?|月)?{_CLOCK}", re.I)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{{4}}){_CLOCK}", re.I)
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_HINT = "Write dates as 2024-03-31, or give --date-format, such as %d/%m/%Y."


def read_times(table: Table, column: str, date_format: str | None = None) -> NDArray[np.float64]:
    """NaN stands for an empty cell."""
    if date_format is None and not _holds_dates(table, column):
        times = table.numbers(column, blank_ok=True)
        known = times[~np.isnan(times)]
        if not len(known) or (known % 1).any() or known.min() < 10_000:
            return times
        if not all(_COMPACT.fullmatch(f"{time:.0f}") for time in np.unique(known)):
            notice(
                f"{table.name}: {column} holds large whole numbers, which were taken as they are. "
                "If they count days, as a spreadsheet's dates do, the rates are per day."
            )
            return times
    codes, texts = table.coded(column)
    texts = [unicodedata.normalize("NFKC", text) for text in texts]
    day_first, years = _day_first(texts), np.full(len(texts), np.nan)
    for code, text in enumerate(texts):
        try:
            if text:
                date = (
                    datetime.strptime(text, date_format) if date_format else _date(text, day_first)
                )
                years[code] = 1 + date.toordinal() / 365.2425
        except (ValueError, re.error) as error:
            row = int(np.argmax(codes == code))
            raise table.error(row, f"{column} is {text!r}: {error}. {_HINT}") from None
    return years[codes]


def _holds_dates(table: Table, column: str) -> bool:
    if table.frame[column].dtype.kind in "fiu":
        return False
    first = table.frame[column].dropna().head(1).astype(str).str.strip().tolist()
    return any(text and not is_number(text) for text in first)


def _day_first(texts: list[str]) -> bool | None:
    """Whether dates such as 01/02/2024 begin with the day, if the column shows it."""
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    day_first, month_first = (any(int(match[place]) > 12 for match in found) for place in (1, 3))
    if day_first != month_first:
        return day_first
    return True if not day_first and all(match[2] == "." for match in found) else None


def _date(text: str, day_first: bool | None) -> datetime:
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return datetime(int(match[1]), int(match[2]), int(match[3] or 15))
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        if day_first is None and first != second:
            raise ValueError("the column does not show whether the day or the month comes first")
        return datetime(int(match[4]), *((second, first) if day_first else (first, second)))
    bare = re.sub(_CLOCK + "$", "", text, flags=re.I).lower()
    months = [
        _MONTHS.index(word[:3]) + 1 for word in re.findall("[a-z]+", bare) if word[:3] in _MONTHS
    ]
    numbers = sorted(re.findall(r"\d+", bare), key=len)
    if len(months) != 1 or len(numbers) not in (1, 2) or len(numbers[-1]) != 4:
        raise ValueError("that is no date with a four-digit year")
    return datetime(int(numbers[-1]), months[0], int(numbers[0]) if len(numbers) == 2 else 15)
