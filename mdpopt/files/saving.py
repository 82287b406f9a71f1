"""Write a result as JSON, CSV and plots."""

import io
import itertools
import json
import math
import os
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import IO, Any, TypeVar

from mdpopt.core.base_result import (
    BaseResult,
    LazyMapping,
    closing_keys,
    document_of,
    require_result,
)
from mdpopt.errors import OutOfTimeError
from mdpopt.monitor import checkpoint, if_time_allows, left_out, notice, progress
from mdpopt.report.canvas import png_of
from mdpopt.report.results import plots
from mdpopt.tables.writer import whole_file, write_csv, write_text

RESULT_FILE = "result.json"
SMALL_BYTES, SMALL_ROWS = 1 << 20, 20_000
"""Up to here a part is written whatever the time."""
BLOCK = 1 << 24

T = TypeVar("T")


def _in_time(chunks: Iterable[T]) -> Iterator[T]:
    checkpoint()
    for chunk in chunks:
        checkpoint()
        yield chunk


def _write_json(value: Any, file: IO[bytes], start: int = 0) -> None:
    """Strict JSON. A key whose value there is no time to write gets null."""
    if isinstance(value, LazyMapping):
        file.write(b"{")
        large = value.size > SMALL_ROWS or file.tell() - start > SMALL_BYTES
        for number, chunk in enumerate(_in_time(value.chunks()) if large else value.chunks()):
            file.write(b", " * bool(number) + json.dumps(chunk, allow_nan=False)[1:-1].encode())
        file.write(b"}")
    elif isinstance(value, Mapping):
        file.write(b"{")
        for number, (key, item) in enumerate(value.items()):
            file.write(b", " * bool(number) + json.dumps(str(key)).encode() + b": ")
            start = file.tell()
            try:
                _write_json(item, file, start)
            except OutOfTimeError:
                file.truncate(file.seek(start))
                file.write(b"null")
                left_out(f"the JSON's {key}, which is null")
        file.write(b"}")
    elif isinstance(value, list | tuple):
        file.write(b"[")
        for number, item in enumerate(value):
            file.write(b", " * bool(number))
            _write_json(item, file, start)
        file.write(b"]")
    else:
        finite = not isinstance(value, float) or math.isfinite(value)
        file.write(json.dumps(value if finite else None, default=str).encode())


def json_text(value: Any) -> str:
    _write_json(value, file := io.BytesIO())
    return file.getvalue().decode()


class ResultJson:
    """Set out once, and on disk if it is large, as a policy of millions of states is.

    The seconds and the notices are added last, so that they can cover all other writing.
    """

    def __init__(self, answer: BaseResult) -> None:
        self._file = tempfile.SpooledTemporaryFile(BLOCK)  # noqa: SIM115
        closing = closing_keys(answer)
        progress("Writing", "the JSON", minor=True)
        _write_json({k: v for k, v in document_of(answer).items() if k not in closing}, self._file)
        self._file.truncate(self._file.tell() - len("}"))

    def pieces(self, finished: BaseResult) -> Iterator[str]:
        self._file.seek(0)
        while block := self._file.read(BLOCK):
            yield block.decode()
        yield f", {json_text(closing_keys(finished))[1:]}\n"

    def close(self) -> None:
        self._file.close()


def _rows(chunks: Iterable[Mapping[str, Sequence[Any]]]) -> Iterator[Iterable[Any]]:
    count = 0
    for chunk in chunks:
        if count > SMALL_ROWS:
            checkpoint()
        count += len(next(iter(chunk.values()), ()))
        yield zip(*chunk.values(), strict=True)


def save_tables(answer: BaseResult, folder: Path) -> list[Path]:
    """Write each table as CSV, whole or not at all, and the files that the user goes on with."""
    paths = []
    for name, chunks in answer.tables().items():
        parts, path = chunks(), folder / f"{name}.csv"
        progress("Writing", path.name, minor=True)
        first = next(parts)
        rows = itertools.chain.from_iterable(_rows(itertools.chain([first], parts)))
        try:
            write_csv(path, list(first), rows)
            paths.append(path)
        except OutOfTimeError:
            path.unlink(missing_ok=True)  # an earlier run's would pass for this one's
            left_out(path.name)
    editable = answer.editable_files().items()
    return paths + [_write_editable(folder / name, text) for name, text in editable]


def save_plots(result: BaseResult, folder: Path) -> list[Path]:
    paths = []
    with if_time_allows("all the plots"):
        for name, figure in plots(result).items():
            progress("Drawing", f"{name}.png", minor=True)
            with whole_file(folder / f"{name}.png") as scratch:
                scratch.write_bytes(png_of(figure))
            paths.append(folder / f"{name}.png")
    return paths


def save(result: BaseResult, folder: str | os.PathLike[str]) -> list[Path]:
    """Write what `--out` does: the tables as CSV, `result.json`, and the plots.

    Parameters
    ----------
    result
        What `solve`, `evaluate`, `compare`, `frontier`, `plan`, `sweep` or `fit` returned.
    folder : path
        It is made if need be. Each file is written whole or not at all.

    Returns
    -------
    list of Path

    Examples
    --------
    >>> import mdpopt
    >>> result = mdpopt.load(mdpopt.copy_example("bridge")[0]).solve()
    >>> [path.name for path in mdpopt.save(result, "out")][:3]
    ['policy.csv', 'values.csv', 'result.json']
    """
    require_result(result, 'save(study.solve(), "out")')
    paths = [*save_tables(result, Path(folder)), Path(folder) / RESULT_FILE]
    with closing(ResultJson(result)) as text:
        write_text(paths[-1], text.pieces(result))
    return paths + save_plots(result, Path(folder))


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
