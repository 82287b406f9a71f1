"""Solve a study once for each combination of values."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from typing import Any, Protocol

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.experiments import workers as where
from mdpopt.experiments.runs import Changes, Job, Row, without_settings
from mdpopt.experiments.sweep_result import Sweep
from mdpopt.monitor import caution, collect_notices, notice, progress
from mdpopt.numerics.tolerances import OPTIMAL_GAP

MAX_RUNS = 100_000


class Journal(Protocol):
    """Where finished runs are kept."""

    def __len__(self) -> int: ...

    def stored(self, changes: Changes) -> Mapping[str, Row]:
        """The runs with these values, by the fingerprint of what they solved."""

    def record(self, changes: Changes, fingerprint: str, row: Row) -> None: ...


def combinations_of(vary: Mapping[str, Iterable[Any]]) -> list[Changes]:
    capped = (itertools.islice(values, MAX_RUNS + 1) for values in vary.values())
    axes = [[x.item() if isinstance(x, np.generic) else x for x in values] for values in capped]
    if not axes or not all(axes):
        raise ModelError("A sweep needs at least one key to vary, and a value for each.")
    if (count := math.prod(map(len, axes))) > MAX_RUNS:
        raise ModelError(f"This sweep has {count:,} runs, and the limit is {MAX_RUNS:,}.")
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*axes)]


def _shown(changes: Changes) -> Changes:
    return {key: x.tolist() if hasattr(x, "tolist") else x for key, x in changes.items()}


def _finished_already(
    job: Job, combinations: Sequence[Changes], journal: Journal
) -> dict[int, Row]:
    rows = {}
    for index, changes in enumerate(combinations):
        if stored := journal.stored(_shown(changes)):
            with suppress(ModelError), collect_notices():  # that run will report it
                for fingerprint in stored.keys() & set(job.fingerprints(changes)):
                    rows[index] = stored[str(fingerprint)]
    if rows:
        notice(f"Resumed: {len(rows):,} of {len(combinations):,} runs were finished already.")
    elif len(journal):
        notice("The model or the settings have changed, so the stored runs were not used.")
    return rows


def _check_same_model(job: Job, changes: Changes, fingerprint: str) -> None:
    with collect_notices():
        same = fingerprint in job.fingerprints(changes)
    if not same:
        caution(
            f"With {dict(changes)!s:.200}, a worker made another model than this process does. The "
            "function draws random numbers, or reads a file or a module that differs there."
        )


def run_sweep(
    job: Job,
    combinations: Sequence[Changes],
    journal: Journal | None,
    workers: int,
    scheduler: str | None,
) -> Sweep:
    rows = {} if journal is None else _finished_already(job, combinations, journal)
    resumed, tasks = len(rows), {i: each for i, each in enumerate(combinations) if i not in rows}
    finished = where.serially(job, tasks)
    if tasks and scheduler:
        finished = where.on_cluster(job.portable(), tasks, scheduler)
    elif workers > 1:
        finished = where.in_processes(job.portable(), tasks, workers)
    progress("Sweep", "", len(rows), len(combinations))
    unchecked = bool(scheduler) or workers > 1
    with closing(finished):
        for index, row in finished:
            rows[index], fingerprint = row, row.pop("fingerprint", None)
            if unchecked and fingerprint:
                _check_same_model(job, combinations[index], fingerprint)
                unchecked = False
            if journal is not None and row["status"] != "error":  # its cause may be gone next time
                if fingerprint:
                    journal.record(_shown(combinations[index]), fingerprint, row)
                else:
                    notice("A model that holds your own functions cannot be resumed.")
            progress("Sweep", "", len(rows), len(combinations))
    runs = [{"set": _shown(each), **rows[i]} for i, each in enumerate(combinations)]
    if {"solver", "method"} & set(combinations[0]):
        _mark_agreement(runs, combinations)
    if count := sum(bool((run.get("cap_overrun") or {}).get("share")) for run in runs):
        caution(f"The bill exceeds budget_cap in {count:,} of the runs; see cap_overrun_share.")
    return Sweep(runs=tuple(runs), resumed=resumed)


def _mark_agreement(runs: list[Row], combinations: Sequence[Changes]) -> None:
    """Compare each run with the first that solved the same model."""
    firsts: dict[tuple[int, ...], Row] = {}
    for run, changes in zip(runs, combinations, strict=True):
        if run["status"] == "error":
            continue
        model = tuple(map(id, without_settings(changes).values()))  # a value may be any object
        one, other = firsts.setdefault(model, run)["objective"], run["objective"]
        if one is None or other is None:
            run["agrees"] = one is other
        else:
            run["difference"] = abs(one - other) / (max(abs(one), abs(other)) or 1.0)
            run["agrees"] = run["difference"] <= OPTIMAL_GAP
