"""Find the encoding of a text file, as editors and spreadsheets save them."""

import codecs
import io
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

from mdpopt.errors import ModelError
from mdpopt.monitor import note_file, notice

MAX_FILE_BYTES = 4_000_000_000
MAX_STREAM_BYTES = 200_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_JAPANESE = "\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e"
_LATIN = "\u00c0-\u00d6\u00d8-\u00f6\u00f8-\u00ff\u0152\u0153\u0160\u0161\u017d\u017e"
_WESTERN_SIGNS = (
    "\u20ac\u00a3\u00a5\u00b0\u00b1\u00b2\u00b3\u00b5\u00a7\u00a0\u00ab\u00bb\u00d7"
    "\u2013\u2014\u2018\u2019\u201c\u201d\u2026"
)


@dataclass(frozen=True)
class FileContent:
    """A file that has been read already, perhaps on another machine."""

    name: str
    data: bytes
    stamp: tuple[int, ...] | None = None

    @property
    def unchanged_path(self) -> Path | None:
        """The file, if it is on this machine and as it was."""
        path = Path(self.name)
        return path.absolute() if self.stamp and self.stamp == _stamp(path) else None


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        found = path.stat()
    except (OSError, ValueError):
        return None
    return (found.st_ino, found.st_size, found.st_mtime_ns) if found.st_size else None


def read_file(path: Path, most_bytes: int = MAX_FILE_BYTES) -> FileContent:
    stamp = _stamp(path)
    note_file(path)
    return FileContent(str(path), _read_bytes(path, most_bytes), stamp)


def _read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        if path.is_dir():
            raise ModelError(f"{path} is a folder, not a file.")
        with path.open("rb") as file:
            size = path.stat().st_size
            # A pipe or device reports no size, so its read needs a bound of its own.
            most_bytes = most_bytes if size else min(most_bytes, MAX_STREAM_BYTES)
            data = b"" if size > most_bytes else file.read(size or most_bytes + 1)
    except (OSError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        raise ModelError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error
    if max(size, len(data)) > most_bytes:
        raise ModelError(f"{path} is larger than the limit of {most_bytes / 1e6:,.0f} MB.")
    return data


def as_utf8(data: bytes, name: str) -> bytes:
    """The same text in UTF-8, with no byte-order mark."""
    encoding = next((enc for mark, enc in _MARKS if data.startswith(mark)), None)
    if encoding is None and 10 * data[:4096].count(0) > len(data[:4096]):
        even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is not None:
        text = _decoded(data, encoding)
        if text is None:
            raise ModelError(f"{name} is not text, or is damaged {encoding.upper()} text.")
        data = text.lstrip("\ufeff").encode()
    elif not data.isascii() and _decoded(data, "utf-8") is None:
        data = _from_code_page(data, name).encode()
    if b"\0" in data:
        raise ModelError(f"{name} is not a text file: it holds NUL bytes.")
    return data


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None


def _from_code_page(data: bytes, name: str) -> str:
    """Files do not mark a code page, so accept one only if it alone gives plausible text."""
    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(itertools.islice(lines, 5_000))
    pages = {"Shift_JIS": "cp932", "Windows-1252": "cp1252"}
    scores = {
        "Shift_JIS": _japanese_score(_decoded(sample, "cp932")),
        "Windows-1252": _western_score(_decoded(sample, "cp1252")),
    }
    loser, winner = sorted(scores, key=scores.__getitem__)
    text = _decoded(data, pages[winner])
    if text is None or scores[winner] < 0.5 or scores[winner] - scores[loser] < 0.2:
        raise ModelError(
            f"{name} is not UTF-8, and its encoding is not clearly Shift_JIS or Windows-1252. "
            "Save it as UTF-8."
        )
    notice(f"{name} is not UTF-8; it was read as {winner}.")
    return text


def _share(text: str | None, plausible: str) -> float:
    """The share of the runs of non-ASCII characters that `plausible` finds."""
    if text is None:
        return 0.0
    sample = "\n".join(line for line in text.splitlines() if not line.isascii())[:100_000]
    runs = list(re.finditer(r"[^\x00-\x7f]+", sample))
    pattern = re.compile(plausible)
    return sum(bool(pattern.match(sample, run.start())) for run in runs) / max(len(runs), 1)


def _japanese_score(text: str | None) -> float:
    # A lone kanji inside a Latin word is what an accented letter turns into.
    end = r"(?![^\x00-\x7f])"
    return _share(text, rf"[{_JAPANESE}\uff66-\uff9f]{{2,}}|(?<![a-z])[{_JAPANESE}](?![a-z]){end}")


def _western_score(text: str | None) -> float:
    end = r"(?![^\x00-\x7f])"
    letter = rf"[{_LATIN}]{{1,2}}"
    return _share(
        text, rf"(?<=[A-Za-z]){letter}{end}|{letter}(?=[A-Za-z ])|[{_WESTERN_SIGNS}]{end}"
    )
