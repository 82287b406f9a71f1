"""Numbers as people type them: decimal commas, thousands marks, percentages, money, fractions."""

import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "\u2014"])
"""How programs and people write that there is no value."""
CURRENCIES = "$¥£€円₩₹"
_MONEY = re.compile(rf"^([+-]?)[{CURRENCIES}\\] ?| ?[{CURRENCIES}]$")  # Shift_JIS's yen is \
_OWED = re.compile(rf" *\([{CURRENCIES}]?([\d.,]+)\)")
_FRACTION = re.compile(r"([+-]?\d{1,15}) ?[/\u2044] ?(\d{1,15})")
_GROUP_SPACE = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _bare(cell: str) -> tuple[str, bool]:
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    if not text[-1:].isdigit() or not text[:1].isdigit():
        text = text[1:-1].strip() if text[:1] == text[-1:] == "'" else text
        text, is_money = _MONEY.subn(lambda sign: sign[1] or "", text, count=1)
        if owed := _OWED.fullmatch(text):
            text = "-" + owed[1]
        text = "0" if is_money and text.strip() == "-" else text.strip()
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


def is_amount(cell: str) -> bool:
    is_truth = cell.lower() in ("true", "false")
    return is_number(cell) or is_truth or bool(_FRACTION.fullmatch(_bare(cell)[0]))


def may_be_thousands(cell: str) -> bool:
    return bool(_EITHER.fullmatch(_bare(cell)[0]))


def parse_number(cell: str, mark: str | None) -> float:
    """Read one cell. `mark` is the table's decimal mark, or None where nothing shows it."""
    text, percent = _bare(cell)
    if not text:
        raise ValueError("is empty")
    if text.lower() in ("true", "false"):  # a spreadsheet's way to write an indicator
        return float(text.lower() == "true")
    if (parts := _FRACTION.fullmatch(text)) and int(parts[2]) and not percent:
        return int(parts[1]) / int(parts[2])
    if mark is None and "," in text and set(unicodedata.normalize("NFKC", cell)) & set("$¥£円₩\\"):
        mark = "."  # these are not written with a decimal comma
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
