"""One run of a sweep, and the journal that lets a sweep resume."""

import hashlib
import json
import os
import threading
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mdpopt.core.answers import scalars_of
from mdpopt.errors import InfeasibleError, MdpoptError, ModelError
from mdpopt.files.documents import Document, Folder, overridden
from mdpopt.files.loading import build_study
from mdpopt.files.study import Study
from mdpopt.monitor import Caution, allowance, collect_notices, now, watch_progress, writing

SETTING_KEYS = ("solver", "method", "seed")
JOURNAL = "runs.jsonl"

Row = dict[str, Any]

_importing = threading.Lock()


@dataclass(frozen=True)
class Bundle:
    """All that a worker needs, files included."""

    name: str
    document: Document
    folder: Folder
    options: Mapping[str, Any]

    def document_for(self, changes: Mapping[str, Any]) -> Document:
        return overridden(
            self.document, {k: v for k, v in changes.items() if k not in SETTING_KEYS}
        )

    def study_for(self, changes: Mapping[str, Any]) -> Study:
        return build_study(self.name, self.document_for(changes), self.folder)

    def options_for(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        return {**self.options, **{k: v for k, v in changes.items() if k in SETTING_KEYS}}

    def fingerprint(self) -> str:
        """Changes with the model, its files, the settings or the release."""
        files = {
            name: hashlib.sha256(f.data).hexdigest() for name, f in self.folder.contents.items()
        }
        text = json.dumps(
            [version("mdpopt"), self.document, files, self.options], sort_keys=True, default=str
        )
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def failed(message: str, status: str = "error") -> Row:
    return {"status": status, "objective": None, "message": message}


def run_one(bundle: Bundle, changes: Mapping[str, Any]) -> Row:
    with _importing:  # Pyomo's deferred imports can deadlock if two threads start them
        import_module("mdpopt.decomposition.limited")
        import_module("pyomo.repn.plugins.standard_form")
    try:
        began, options = now(), bundle.options_for(changes)
        limited = allowance(options.get("time_limit"))
        with collect_notices() as told, watch_progress(None), limited:
            result = bundle.study_for(changes).solve(**options)
            with writing():
                row = scalars_of(result) | {"seconds": now() - began}
        if overrun := getattr(result, "cap_overrun", None):
            row["cap_overrun"] = asdict(overrun)
        notices = list(dict.fromkeys([*result.notices, *(t for t in told if type(t) is Caution)]))
        return row | {"limits": list(map(asdict, result.limits)), "notices": notices}
    except MdpoptError as error:
        return failed(str(error), "infeasible" if isinstance(error, InfeasibleError) else "error")
    except Exception as error:  # one run's fault must not end the others
        return failed(f"Internal error ({type(error).__name__}: {error}).")


class Journal:
    """A line per finished run, each flushed to disk. A line that a kill cut short is skipped."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.path, self.fingerprint = folder / JOURNAL, fingerprint
        self.rows: dict[str, Row] = {}
        self.has_others = False
        self._append("\n" if self.path.is_file() else "")
        for entry in self._entries():
            if entry["model"] == fingerprint:
                self.rows[self._key(entry["set"])] = entry["run"]
            else:
                self.has_others = True

    def _entries(self) -> Iterator[dict[str, Any]]:
        for line in self.path.read_bytes().splitlines():
            try:
                entry = json.loads(line)
            except ValueError:
                continue
            if isinstance(entry, dict) and {"model", "set", "run"} <= set(entry):
                yield entry

    @staticmethod
    def _key(changes: Mapping[str, Any]) -> str:
        return json.dumps(changes, default=str)

    def _append(self, text: str) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise ModelError(f"Cannot write {self.path}: {error.strerror}.") from error

    def find(self, changes: Mapping[str, Any]) -> Row | None:
        return self.rows.get(self._key(changes))

    def record(self, changes: Mapping[str, Any], row: Row) -> None:
        if row["status"] != "error":  # its cause may be gone next time
            entry = {"format": 1, "model": self.fingerprint, "set": changes, "run": row}
            self._append(json.dumps(entry, default=str) + "\n")
