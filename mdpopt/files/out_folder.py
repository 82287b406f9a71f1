"""A folder of results, which always holds those of one run.

A run is written to a hidden folder inside it, and then takes the place of the last. A list of
checksums tells the files that a run wrote from those that a user has added or edited.
"""

import json
import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mdpopt.errors import ModelError
from mdpopt.monitor import notice
from mdpopt.tables.writer import cannot_write, write_text

RESULT_FILE, LIST_FILE = "result.json", ".mdpopt-files"
UNLISTED = """policy values limits figures comparison frontier plan sweep years work condition
    components rates counts bills portfolio deterioration value path control sensitivity"""
"""The tables and plots in a folder that has a result of format 1 and no list."""


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error) from error


def _move_back(source: Path, target: Path) -> None:
    if not source.exists():
        with _naming(source):
            os.replace(target, source)


def _checksum(path: Path) -> int | None:
    if not os.path.isfile(path):
        return None
    total = 0
    with _naming(path), path.open("rb") as file:
        while block := file.read(1 << 22):
            total = zlib.crc32(block, total)
    return total


def stamp_of(text: bytes) -> bytes:
    """The first line of a model file that a run starts for the user."""
    return b"# Written by mdpopt, checksum %08x. Once edited, it is never replaced." % zlib.crc32(
        text
    )


def _is_as_stamped(path: Path) -> bool:
    with _naming(path):
        first, _, rest = (path.read_bytes() if path.suffix == ".toml" else b"").partition(b"\n")
    return first == stamp_of(rest)


class OutFolder:
    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        self.path, self.stage = path, path / f".{uuid.uuid4().hex}.part"
        self.lasting: set[str] = set()
        """The files that the user goes on with. A run that makes none leaves those alone."""
        self._inputs = [each for each in inputs if each.is_file()]
        self._places: dict[str, Path] = {}

    def __enter__(self) -> "OutFolder":
        self._last = self._last_run()
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self.stage, ignore_errors=True)

    def _last_run(self) -> dict[str, bool]:
        """Its files that are as it left them, and whether each is lasting."""
        listed: Any = None
        with suppress(OSError, ValueError, RecursionError):
            listed = json.loads((self.path / LIST_FILE).read_bytes())
        if not isinstance(listed, list):
            return self._unlisted_run()
        entries = [
            x for x in listed if isinstance(x, list) and len(x) == 3 and isinstance(x[0], str)
        ]
        own = [x for x in entries if Path(x[0]).name == x[0] and x[1] is not None]
        return {
            name: bool(lasting)
            for name, mark, lasting in own
            if _checksum(self.path / name) == mark
        }

    def _unlisted_run(self) -> dict[str, bool]:
        with suppress(OSError), (result := self.path / RESULT_FILE).open("rb") as file:
            if file.read(13) == b'{"format": 1,':
                latest = result.stat().st_mtime + 2
                own = [x for x in self.path.iterdir() if x.stem in UNLISTED.split() and x.is_file()]
                tables = [x for x in own if x.suffix == ".csv" and x.stat().st_mtime <= latest]
                plots = [x for x in own if x.suffix == ".png"]
                return {each.name: False for each in (*tables, *plots, result)}
        return {}

    def takes(self, path: Path) -> bool:
        """Whether a file that the user names can be one of this run's."""
        inside = path.parent.resolve() == self.path.resolve()
        return inside and (path.name in self._last or not path.exists())

    def _stale(self) -> list[Path]:
        names = [name for name, lasting in self._last.items() if self.lasting or not lasting]
        return [self.path / name for name in sorted(names, key=lambda name: name != RESULT_FILE)]

    def _spare_inputs(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path.exists() and any(path.samefile(each) for each in self._inputs):
                raise ModelError(
                    f"{path} is an input, and writing the results to {self.path} would replace it. "
                    "Choose another folder."
                )

    def find_places(self) -> None:
        """For the files staged so far, and the JSON. Any notices come now, in time for that."""
        names = {RESULT_FILE, *(os.listdir(self.stage) if self.stage.is_dir() else ())}
        self._spare_inputs([*(self.path / name for name in names), *self._stale()])
        for name in sorted(names - self._places.keys()):
            path = self.path / name
            while path.is_file() and path.name not in self._last and not _is_as_stamped(path):
                notice(f"{path} is yours or edited, so it stays; the new one has .new in its name.")
                path = path.with_suffix(".new" + path.suffix)
            self._places[name] = path

    def _exchange(self, stale: list[Path]) -> None:
        """Old files are only moved aside, so that all can come back if one will not move.

        The old JSON goes first, and the new one comes last.
        """
        aside = self.stage.with_suffix(".old")
        leaving = [x for x in dict.fromkeys([*stale, *self._places.values()]) if x.is_file()]
        names = sorted(self._places, key=lambda name: name == RESULT_FILE)
        moves = [(path, aside / path.name) for path in leaving]
        moves += [(self.stage / name, self._places[name]) for name in names]
        with ExitStack() as undo:
            with _naming(self.path):
                aside.mkdir()
            undo.callback(lambda: None if any(aside.iterdir()) else aside.rmdir())
            for source, target in moves:
                undo.callback(_move_back, source, target)
                with _naming(source if target.parent == aside else target):
                    os.replace(source, target)
            undo.pop_all()
        shutil.rmtree(aside, ignore_errors=True)

    def commit(self) -> list[Path]:
        """Replace the last run by what is staged, and give the new files."""
        self.find_places()
        names = sorted(self._places)
        new = [[self._places[x].name, _checksum(self.stage / x), x in self.lasting] for x in names]
        old = [[x, _checksum(self.path / x), lasting] for x, lasting in self._last.items()]
        stale = self._stale()
        write_text(self.path / LIST_FILE, [json.dumps(old + new)])
        self._exchange(stale)
        kept = [entry for entry in old if self.path / entry[0] not in stale]  # type: ignore[operator]
        write_text(self.path / LIST_FILE, [json.dumps(kept + new)])
        return [self._places[name] for name in names]
