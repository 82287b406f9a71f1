"""Write a result as JSON, CSV and plots."""

import io
import itertools
import json
import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import IO, Any, TypeVar

from mdpopt.errors import OutOfTimeError
from mdpopt.files.out_folder import RESULT_FILE, OutFolder, stamp_of
from mdpopt.monitor import checkpoint, if_time_allows, left_out, progress
from mdpopt.report.canvas import png_of
from mdpopt.report.results import plots
from mdpopt.results.base import (
    BaseResult,
    Chunks,
    LazyMapping,
    closing_keys,
    document_of,
    require_result,
)
from mdpopt.tables.writer import whole_file, write_csv, write_text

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


def _save_table(path: Path, chunks: Callable[[], Chunks]) -> None:
    progress("Writing", path.name, minor=True)
    parts = chunks()
    first = next(parts)
    rows = itertools.chain.from_iterable(_rows(itertools.chain([first], parts)))
    with if_time_allows(path.name):
        write_csv(path, list(first), rows)


def stage_tables(answer: BaseResult, out: OutFolder) -> None:
    """Each table as CSV, and the files that the user goes on with."""
    editable = answer.editable_files()
    out.lasting.update(editable)
    files = {f"{name}.csv": chunks for name, chunks in answer.tables().items()}
    for name, content in {**files, **editable}.items():
        if isinstance(content, str):
            write_text(out.stage / name, [stamp_of(content.encode()).decode(), "\n", content])
        else:
            _save_table(out.stage / name, content)


def stage_plots(result: BaseResult, out: OutFolder) -> None:
    with if_time_allows("all the plots"):
        for name, figure in plots(result).items():
            progress("Drawing", f"{name}.png", minor=True)
            with whole_file(out.stage / f"{name}.png") as scratch:
                scratch.write_bytes(png_of(figure))


def save(result: BaseResult, folder: str | os.PathLike[str]) -> list[Path]:
    """Write what `--out` does: the tables as CSV, `result.json`, and the plots.

    Parameters
    ----------
    result
        What `solve`, `evaluate`, `compare`, `frontier`, `plan`, `sweep` or `fit` returned.
    folder : path
        It is made if need be. The files replace those of an earlier result there, all or none.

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
    policy = result.inputs.get("policy")
    with OutFolder(Path(folder), [Path(policy)] if policy else []) as out:
        stage_tables(result, out)
        with closing(ResultJson(result)) as text:
            write_text(out.stage / RESULT_FILE, text.pieces(result))
        stage_plots(result, out)
        paths = out.commit()
    return sorted(paths, key=lambda path: (path.suffix == ".png", path.suffix == ".json"))
