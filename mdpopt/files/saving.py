"""Write a result as JSON and CSV."""

import itertools
import json
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mdpopt.core.answers import Answer, LazyMapping, document_of, editable_files_of, tables_of
from mdpopt.monitor import notice
from mdpopt.tables.writer import write_csv, write_text


def json_pieces(value: Any) -> Iterator[str]:
    """Strict JSON in pieces, so that a policy of millions of states is never held as text."""
    if isinstance(value, LazyMapping):
        yield "{"
        for number, chunk in enumerate(value.chunks()):
            yield ", " * bool(number) + json.dumps(chunk, allow_nan=False)[1:-1]
        yield "}"
    elif isinstance(value, Mapping):
        yield "{"
        for number, (key, item) in enumerate(value.items()):
            yield ", " * bool(number) + json.dumps(str(key)) + ": "
            yield from json_pieces(item)
        yield "}"
    elif isinstance(value, list | tuple):
        yield "["
        for number, item in enumerate(value):
            yield ", " * bool(number)
            yield from json_pieces(item)
        yield "]"
    elif isinstance(value, float) and not math.isfinite(value):
        yield "null"
    else:
        yield json.dumps(value, default=str)


def save_data(answer: Answer, folder: str | os.PathLike[str]) -> list[Path]:
    """Write each table as CSV and then `result.json`, each whole or not at all."""
    paths = []
    for name, chunks in tables_of(answer).items():
        parts = chunks()
        first = next(parts)
        rows = (zip(*part.values(), strict=True) for part in itertools.chain([first], parts))
        paths.append(Path(folder) / f"{name}.csv")
        write_csv(paths[-1], list(first), itertools.chain.from_iterable(rows))
    paths += [
        _write_editable(Path(folder) / n, text) for n, text in editable_files_of(answer).items()
    ]
    paths.append(Path(folder) / "result.json")
    write_text(paths[-1], itertools.chain(json_pieces(document_of(answer)), "\n"))
    return paths


def _stamp(text: bytes) -> bytes:
    return b"# Written by mdpopt, checksum %08x. Once edited, it is never replaced." % zlib.crc32(
        text
    )


def _write_editable(path: Path, text: str) -> Path:
    while path.is_file():
        stamp, _, rest = path.read_bytes().partition(b"\n")
        if stamp == _stamp(rest):
            break
        notice(f"{path} has been edited, so it was kept; the new one has .new in its name.")
        path = path.with_suffix(".new" + path.suffix)
    write_text(path, [_stamp(text.encode()).decode(), "\n", text])
    return path
