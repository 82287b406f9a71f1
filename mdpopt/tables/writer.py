"""Write files whole or not at all, and tables that a spreadsheet will not run."""

import csv
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mdpopt.errors import ModelError

_FORMULA = re.compile(r"'*([\t\r]|\s*[=+\-@])")


def cannot_write(path: Path, error: OSError) -> ModelError:
    advice = " If another program has it open, close it there." * isinstance(error, PermissionError)
    return ModelError(f"Cannot write {path}: {error.strerror or error}.{advice}")


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` only once the block has succeeded."""
    scratch = path.parent / f".{uuid.uuid4().hex}.part{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, pieces: Iterable[str]) -> None:
    with whole_file(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)


def guard_formula(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def unguard_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with whole_file(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(guard_formula, header))
        writer.writerows(
            [guard_formula(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
        )
