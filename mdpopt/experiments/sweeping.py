"""One solve for each combination of some keys' values."""

import itertools
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mdpopt.api import monitored
from mdpopt.core.answers import Answer, flattened, one_chunk
from mdpopt.core.arrays import whole_number
from mdpopt.core.results import OPTIMAL_GAP
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments import workers as where
from mdpopt.experiments.runs import SETTING_KEYS, Bundle, Journal, Row
from mdpopt.files.documents import (
    Folder,
    named_files,
    overridden,
    parse_setting,
    parse_value,
    read_document,
)
from mdpopt.files.study import Study, origin_of
from mdpopt.monitor import collect_notices, notice, progress

MAX_RUNS = 100_000
MAX_WORKERS = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweep(Answer):
    runs: tuple[Row, ...]
    resumed: int

    @property
    def keys(self) -> list[str]:
        return list(self.runs[0]["set"])

    def _document(self) -> dict[str, Any]:
        return {"resumed": self.resumed, "runs": self.runs}

    def _tables(self) -> dict[str, Any]:
        return {"sweep": one_chunk(list(map(flat_row, self.runs)))}


def flat_row(run: Row) -> Row:
    own = {key: value for key, value in run.items() if key not in ("set", "limits", "notices")}
    limits, many = run.get("limits", ()), len(run.get("limits", ())) > 1
    prices = {
        f"{key}{f'_{number}' * many}": limit[field]
        for number, limit in enumerate(limits[:10])
        for key, field in (("limit_value", "value"), ("shadow_price", "shadow_price"))
    }
    return {**run["set"], **flattened(own), **prices, **run["set"]}


def parse_values(key: str, text: str) -> list[Any]:
    """`1,2,5`, or `LOW:HIGH:COUNT`."""
    parts = [parse_value(part) for part in text.split(":")]
    if len(parts) > 1 and all(isinstance(part, int | float) for part in parts[:2]):
        if len(parts) != 3 or not all(abs(part) < 1e300 for part in parts[:2]):
            raise ModelError(f"--vary {key}: a range is LOW:HIGH:COUNT, not {text!r}.")
        count = whole_number(parts[2], f"--vary {key}: the count", 1, MAX_RUNS)
        values = [float(f"{x:.12g}") for x in np.linspace(float(parts[0]), float(parts[1]), count)]
        return (
            list(map(int, values))
            if all(x.is_integer() and abs(x) < 1e15 for x in values)
            else values
        )
    if any(mark in text for mark in "[{\"'") and isinstance(
        listed := parse_value(f"[{text}]"), list
    ):
        return listed
    if not all(part.strip() for part in text.split(",")):
        raise ModelError(f"--vary {key}: a value is empty in {text!r}.")
    return [parse_setting(key, part) for part in text.split(",")]


def sweep(
    model: Study | str | os.PathLike[str],
    vary: Mapping[str, Iterable[Any]],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    **options: Any,
) -> Sweep:
    """`vary` maps dotted keys, `solver` or `method` to their values; the last varies fastest.

    With `out`, finished runs are kept there, and a second call resumes. `options` are the
    settings of `solve`, and hold for each run.
    """
    Settings(**options)
    if whole_number(workers, "workers", 1, MAX_WORKERS) > 1 and scheduler:
        raise ModelError("Give --workers or --scheduler, not both.")

    combinations = _combinations(vary)
    bundle = _bundle(model, overrides or {}, options, combinations)

    def run() -> Sweep:
        journal = None if out is None else Journal(Path(out), bundle.fingerprint())
        rows = {
            i: row for i, each in enumerate(combinations) if journal and (row := journal.find(each))
        }
        if resumed := len(rows):
            notice(f"Resumed: {resumed:,} of {len(combinations):,} runs were finished already.")
        elif journal and journal.has_others:
            notice("The model or the settings have changed, so the stored runs were not used.")
        tasks = {i: each for i, each in enumerate(combinations) if i not in rows}
        finished = where.serially(bundle, tasks)
        if tasks and scheduler:
            finished = where.on_cluster(bundle, tasks, scheduler)
        elif workers > 1:
            finished = where.in_processes(bundle, tasks, workers)
        progress("Sweep", "", len(rows), len(combinations))
        with closing(finished):
            for index, row in finished:
                rows[index] = row
                if journal:
                    journal.record(combinations[index], row)
                progress("Sweep", "", len(rows), len(combinations))
        runs = [{"set": each, **rows[i]} for i, each in enumerate(combinations)]
        if {"solver", "method"} & set(vary):
            _mark_agreement(runs)
        return Sweep(runs=tuple(runs), resumed=resumed)

    return monitored(
        Settings(), (), run, file=Path(bundle.name).name, model=bundle.document, each_run=options
    )


def _combinations(vary: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    axes = []
    for key, values in vary.items():
        listed = (
            parse_values(key, values)
            if isinstance(values, str)
            else itertools.islice(values, MAX_RUNS + 1)
        )
        axes.append([value.tolist() if hasattr(value, "tolist") else value for value in listed])
    if not axes or not all(axes):
        raise ModelError("A sweep needs at least one key to vary, and a value for each.")
    if (count := math.prod(map(len, axes))) > MAX_RUNS:
        raise ModelError(f"This sweep has {count:,} runs, and the limit is {MAX_RUNS:,}.")
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*axes)]


def _bundle(
    model: Study | str | os.PathLike[str],
    overrides: Mapping[str, Any],
    options: Mapping[str, Any],
    combinations: Sequence[Mapping[str, Any]],
) -> Bundle:
    if isinstance(model, Study):
        origin = origin_of(model)
        name, document, folder = origin.name, origin.document, origin.folder
    else:
        name, document, folder = str(model), read_document(Path(model)), Folder(Path(model).parent)
    bundle = Bundle(
        name, overridden(document, overrides), Folder(folder.path, dict(folder.contents)), options
    )
    _require_sound_start(bundle, combinations)
    has_text = any(
        isinstance(v, str | list | dict)
        for each in combinations
        for k, v in each.items()
        if k not in SETTING_KEYS
    )
    for changes in combinations if has_text else combinations[:1]:
        with suppress(ModelError):  # that run will report it
            for file in named_files(bundle.document_for(changes)):
                bundle.folder.read(file)
    return bundle


def _require_sound_start(bundle: Bundle, combinations: Sequence[Mapping[str, Any]]) -> None:
    """A fault of the model itself, or a misspelt key, is an error and not a table of errors."""
    faults = []
    for changes in (combinations[0], combinations[-1], combinations[len(combinations) // 2], {}):
        try:
            with collect_notices():
                bundle.study_for(changes)
            return
        except ModelError as error:
            faults.append(error)
            if "unknown key" in str(error) or str(error).startswith("Cannot set"):
                break
    raise faults[0]


def _mark_agreement(runs: list[Row]) -> None:
    """Compare each run with the first that solved the same model."""
    firsts: dict[str, Row] = {}
    for run in (run for run in runs if run["status"] != "error"):
        model = json.dumps(
            {k: v for k, v in run["set"].items() if k not in SETTING_KEYS}, default=str
        )
        one, other = firsts.setdefault(model, run)["objective"], run["objective"]
        if one is None or other is None:
            run["agrees"] = one is other
        else:
            run["difference"] = abs(one - other) / (max(abs(one), abs(other)) or 1.0)
            run["agrees"] = run["difference"] <= OPTIMAL_GAP
