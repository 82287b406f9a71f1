"""An answer in plain words and small tables, for the terminal and the page alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


class Amount(str):
    """A number that has been set as text, and is still aligned as a number."""


@dataclass(frozen=True)
class Grid:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""

    @property
    def numeric_columns(self) -> list[bool]:
        columns = ([row[position] for row in self.rows] for position in range(len(self.header)))
        return [all(isinstance(x, int | float | Amount | None) for x in each) for each in columns]


@dataclass(frozen=True)
class Summary:
    title: str
    findings: Sequence[str]
    grids: Sequence[Grid] = ()
    checks: Sequence[str] = field(default_factory=tuple)


def significant(number: Any, digits: int = 4) -> Any:
    """Rounded to so many digits. None stays None."""
    return number and float(f"{number:.{digits}g}")


def figure(value: object, digits: int = 7) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"
    return str(value)


def known_digits(value: float, error: float, most: int) -> float:
    """Rounded at the first digit of its standard error, and to `most` digits."""
    places = -math.floor(math.log10(error)) if error > 0 else 300
    return float(f"{round(float(value), places):.{most}g}")


def to_digits(amount: float, digits: int, rounding: Callable[[float], int]) -> float:
    """For a bound or a budget, which must be rounded to its safe side."""
    unit = 10.0 ** (math.floor(math.log10(amount or 1)) + 1 - digits)
    return float(f"{rounding(amount / unit) * unit:.{digits}g}")


def listing(items: Sequence[object]) -> str:
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def cut(title: str, header: Sequence[str], rows: Sequence[Sequence[object]], most: int) -> Grid:
    note = f"The first {most} of {len(rows):,} rows; --out writes them all." * (len(rows) > most)
    return Grid(title, header, rows[:most], note)


def spread(rows: Sequence[T], most: int) -> tuple[list[T], str]:
    """Rows at even steps from the first to the last, and a note if some are left out."""
    if len(rows) <= most:
        return list(rows), ""
    some = [rows[round(number * (len(rows) - 1) / (most - 1))] for number in range(most)]
    return some, f"{most} of {len(rows):,} rows; --out writes them all."


def printable(text: str) -> str:
    """Control characters in a label could drive a terminal, so they are spelt out."""
    return "".join(
        c if c.isprintable() or c in "\u3000\u00a0" else c.encode("unicode_escape").decode()
        for c in text
    )
