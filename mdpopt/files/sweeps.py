"""A sweep over the keys of a model file, and the log that lets any sweep resume."""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.experiments.runs import Changes, Job, Row, as_json
from mdpopt.experiments.study import Study
from mdpopt.experiments.sweeping import MAX_RUNS
from mdpopt.files.documents import Document, Folder, overridden, parse_setting, parse_value
from mdpopt.files.origin import FileOrigin
from mdpopt.numerics.checks import whole_number
from mdpopt.tables.writer import cannot_write

LOG = "runs.jsonl"


def parse_values(key: str, text: str) -> list[Any]:
    """Read a sweep's values from a list such as `1,2,5`, or from `LOW:HIGH:COUNT`."""
    parts = [parse_value(part) for part in text.split(":")]
    if len(parts) > 1 and all(isinstance(part, int | float) for part in parts[:2]):
        if len(parts) != 3 or not all(abs(part) < 1e300 for part in parts[:2]):
            raise ModelError(f"--vary {key}: a range is LOW:HIGH:COUNT, not {text!r}.")
        count = whole_number(parts[2], f"--vary {key}: the count", 1, MAX_RUNS)
        values = [float(f"{x:.12g}") for x in np.linspace(float(parts[0]), float(parts[1]), count)]
        are_whole = all(x.is_integer() and abs(x) < 1e15 for x in values)
        return list(map(int, values)) if are_whole else values
    if any(mark in text for mark in "[{\"'") and isinstance(
        listed := parse_value(f"[{text}]"), list
    ):
        return listed
    if not all(part.strip() for part in text.split(",")):
        raise ModelError(f"--vary {key}: a value is empty in {text!r}.")
    return [parse_setting(key, part) for part in text.split(",")]


@dataclass(frozen=True)
class FileJob(Job):
    """The files travel with it, in its origin's folder."""

    origin: FileOrigin
    build_study: Callable[[str, Document, Folder], Study]

    @property
    def inputs(self) -> Mapping[str, object]:
        return self.origin.inputs

    def build(self, values: Changes) -> Study:
        origin = self.origin
        return self.build_study(origin.name, overridden(origin.document, values), origin.folder)

    def fingerprint(self, study: Study) -> str:
        return self._fingerprints[0]

    def fingerprints(self, changes: Changes) -> Sequence[str]:
        return self._fingerprints

    @cached_property
    def _fingerprints(self) -> list[str]:
        """Logs of format 1 hold either all the settings, or only those that were given."""
        contents = self.origin.folder.contents
        files = {name: hashlib.sha256(file.data).hexdigest() for name, file in contents.items()}
        source = [version("mdpopt"), self.origin.document, files]
        forms = vars(self.settings), self.settings.given
        texts = (json.dumps([*source, each], sort_keys=True, default=str) for each in forms)
        return [hashlib.sha256(text.encode()).hexdigest()[:32] for text in texts]


class SweepLog:
    """A line per finished run, each flushed to disk. A line that a kill cut short is skipped."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / LOG
        self.rows: dict[str, dict[str, Row]] = defaultdict(dict)
        self._append("\n" if self.path.is_file() else "")
        for entry in self._entries():
            self.rows[json.dumps(entry["set"])][str(entry["model"])] = entry["run"]

    def __len__(self) -> int:
        return len(self.rows)

    def _entries(self) -> Iterator[dict[str, Any]]:
        for line in self.path.read_bytes().splitlines():
            try:
                entry = json.loads(line)
            except ValueError:
                continue
            if isinstance(entry, dict) and {"model", "set", "run"} <= set(entry):
                yield entry

    def _append(self, text: str) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise cannot_write(self.path, error) from error

    def stored(self, changes: Changes) -> Mapping[str, Row]:
        return self.rows.get(json.dumps(as_json(changes)), {})

    def record(self, changes: Changes, fingerprint: str, row: Row) -> None:
        entry = {"format": 1, "model": fingerprint, "set": as_json(changes), "run": row}
        self._append(json.dumps(entry, default=str) + "\n")
