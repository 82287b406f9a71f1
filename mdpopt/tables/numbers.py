"""Numbers as people type them: decimal commas, thousands marks, percentages."""

import re
import unicodedata
from collections.abc import Iterable

_GROUP_SPACE = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _bare(cell: str) -> tuple[str, bool]:
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    return _GROUP_SPACE.sub("", text.removesuffix("%").rstrip()), text.endswith("%")


def decimal_marks(cells: Iterable[str]) -> dict[str, str]:
    """The decimal marks that some cell proves, each with that cell."""
    proofs: dict[str, str] = {}
    for cell in cells:
        text = _bare(cell)[0]
        possible = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        if len(possible) == 1:
            proofs.setdefault(possible[0], cell)
    return proofs


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_bare(cell)[0]) for pattern in _PATTERNS.values())


def parse_number(cell: str, mark: str | None) -> float:
    """Read one cell. `mark` is the table's decimal mark, or None where nothing shows it."""
    text, percent = _bare(cell)
    if not text:
        raise ValueError("is empty")
    if text.lower() in ("true", "false"):  # a spreadsheet's way to write an indicator
        return float(text.lower() == "true")
    if mark is None and _EITHER.fullmatch(text):
        raise ValueError(
            f"is {cell!r}, which may have a decimal mark or a thousands mark; "
            "write it without a thousands mark, or with another number of decimals"
        )
    mark = mark or "."
    if not _PATTERNS[mark].fullmatch(text):
        raise ValueError(f"is {cell!r}, which is not a finite number")
    value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    return value / 100 if percent else value
