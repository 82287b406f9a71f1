"""The public calls. They turn a model or a path into a study before an experiment sees it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mdpopt.core.arrays import whole_number
from mdpopt.core.criteria import Criterion
from mdpopt.core.limits import Limit
from mdpopt.core.problem import Start
from mdpopt.core.results import Result
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments import comparison
from mdpopt.experiments.comparison import Comparison
from mdpopt.experiments.fronts import Frontier, require_weights
from mdpopt.experiments.functions import RIGHT_CALL, FunctionJob
from mdpopt.experiments.kind import Kind
from mdpopt.experiments.planning import Plan
from mdpopt.experiments.runs import Changes, Job, without_settings
from mdpopt.experiments.study import Study
from mdpopt.experiments.sweep_result import Sweep
from mdpopt.experiments.sweeping import combinations_of, run_sweep
from mdpopt.files.documents import Folder, overridden
from mdpopt.files.origin import FileOrigin
from mdpopt.files.sweeps import FileJob, SweepLog, parse_values
from mdpopt.solving.editable_lp import LinearProgram
from mdpopt.solving.run import monitored

MAX_WORKERS = 256

FilePath = str | os.PathLike[str]


def solve(
    model: Any,
    criterion: Criterion | None = None,
    *,
    limits: Iterable[Limit] = (),
    start: Start = None,
    variance_weight: float = 0.0,
    deterministic: bool = False,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_memory: float | None = None,
    seed: int = 0,
) -> Result:
    """SOLVE"""
    _require_model(model, "solve()")
    settings = Settings(method, solver, solver_options, time_limit, max_memory, seed)
    study = Study(
        model,
        criterion,
        limits=limits,
        start=start,
        variance_weight=variance_weight,
        deterministic=deterministic,
    )
    return study.solve(**vars(settings))


def evaluate(
    model: Any,
    criterion: Criterion | None,
    policy: object,
    *,
    limits: Iterable[Limit] = (),
    start: Start = None,
    variance_weight: float = 0.0,
    max_memory: float | None = None,
) -> Result:
    """EVALUATE"""
    _require_model(model, "evaluate(policy)")
    study = Study(model, criterion, limits=limits, start=start, variance_weight=variance_weight)
    return study.evaluate(policy, max_memory=max_memory)


def build_lp(
    model: Any,
    criterion: Criterion | None = None,
    *,
    limits: Iterable[Limit] = (),
    start: Start = None,
    max_memory: float | None = None,
) -> LinearProgram:
    """BUILD_LP"""
    _require_model(model, "build_lp()")
    return Study(model, criterion, limits=limits, start=start).build_lp(max_memory=max_memory)


def compare(
    model: Study | FilePath,
    *,
    policies: Mapping[str, object] | None = None,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_memory: float | None = None,
    seed: int = 0,
) -> Comparison:
    """COMPARE"""
    study = _as_study(model, "compare({})").replaced(policies)
    settings = Settings(method, solver, solver_options, time_limit, max_memory, seed)
    return monitored(settings, (), lambda: comparison.compare(study, settings), **study.inputs)


def frontier(
    model: Study | FilePath,
    weights: Iterable[float] | None = None,
    *,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_memory: float | None = None,
    seed: int = 0,
) -> Frontier:
    """FRONTIER"""
    study = _as_study(model, "frontier({}, [0, 0.001, 1])")
    settings = Settings(method, solver, solver_options, time_limit, max_memory, seed)
    if isinstance(weights, str) or not isinstance(weights, Iterable | None):
        raise ModelError(
            f"weights is a list, as in frontier(study, [0, 0.001, 1]), not {weights!r}."
        )
    listed = (
        None if weights is None else [w.item() if isinstance(w, np.generic) else w for w in weights]
    )
    require_weights(study.problem, study.kind, listed)

    def run() -> Frontier:
        return Kind.of(study.model).frontier(study.problem, listed, study.rules, settings)

    return monitored(settings, study.notices, run, **study.inputs)


def plan(
    model: Study | FilePath,
    survey: Any,
    policy: object = None,
    *,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_memory: float | None = None,
    seed: int = 0,
) -> Plan:
    """PLAN"""
    from mdpopt.tables.reader import source_name  # loads pandas

    study = _as_study(model, 'plan({}, "survey.csv")')
    settings = Settings(method, solver, solver_options, time_limit, max_memory, seed)

    def basis() -> Result:
        given = vars(settings)
        return study.solve(**given) if policy is None else study.evaluate(policy, **given)

    def run() -> Plan:
        made = Kind.of(study.model).plan(study.problem, survey, basis, seed)
        return replace(made, notices=made.basis.notices)

    return monitored(settings, (), run, survey=source_name(survey), **study.inputs)


def sweep(
    model: Callable[..., Study] | Study | FilePath,
    vary: Mapping[str, Iterable[Any]],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: FilePath | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_memory: float | None = None,
    seed: int = 0,
) -> Sweep:
    """SWEEP"""
    settings = Settings(method, solver, solver_options, time_limit, max_memory, seed)
    if whole_number(workers, "workers", 1, MAX_WORKERS) > 1 and scheduler:
        raise ModelError("Give --workers or --scheduler, not both.")
    if not (isinstance(vary, Mapping) and all(isinstance(v, Iterable) for v in vary.values())):
        raise ModelError(f"vary maps each key to a list of its values, as in {RIGHT_CALL}.")
    axes = {key: parse_values(key, v) if isinstance(v, str) else v for key, v in vary.items()}
    combinations = combinations_of(axes)
    job = _job(model, overrides or {}, settings, combinations)

    def run() -> Sweep:
        log = None if out is None else SweepLog(Path(out))
        return run_sweep(job, combinations, log, workers, scheduler)

    return monitored(Settings(), (), run, **job.inputs, each_run=settings.given)


def _require_model(model: object, call: str) -> None:
    if isinstance(model, Study):
        raise ModelError(f"This takes a model. For a study, call study.{call}.")
    if isinstance(model, str | os.PathLike):
        raise ModelError(f"This takes a model. For a file, call load({str(model)!r}).{call}.")


def _as_study(source: object, call: str) -> Study:
    if isinstance(source, str | os.PathLike):
        from mdpopt.kinds import load  # loads pydantic

        return load(source)
    if not isinstance(source, Study):
        raise ModelError(
            f"Expected a Study or the path of a model file, not {type(source).__name__}. "
            f"Write {call.format('Study(model, Average())')}."
        )
    return source


def _job(
    model: Any, overrides: Changes, settings: Settings, combinations: Sequence[Changes]
) -> Job:
    if isinstance(model, str | os.PathLike) or isinstance(
        getattr(model, "origin", None), FileOrigin
    ):
        return _file_job(model, overrides, settings, combinations)
    if overrides:
        raise ModelError(f"overrides are for model files. Give a function instead: {RIGHT_CALL}.")
    if not callable(model) and (not isinstance(model, Study) or without_settings(combinations[0])):
        raise ModelError(
            "To vary more than solver, method and seed, give a model file, or a function that "
            f"makes the Study: {RIGHT_CALL}."
        )
    job = FunctionJob(settings, model if callable(model) else model.replaced)
    job.require_sound_start(combinations)
    return job


def _file_job(
    model: Any, overrides: Changes, settings: Settings, combinations: Sequence[Changes]
) -> Job:
    from mdpopt.kinds import build_study, named_files, read_document  # loads pydantic

    if isinstance(origin := getattr(model, "origin", None), FileOrigin):
        name, document, folder = origin.name, origin.document, origin.folder
    else:
        name, document, folder = str(model), read_document(Path(model)), Folder(Path(model).parent)
    document, folder = overridden(document, overrides), Folder(folder.path, dict(folder.contents))
    job = FileJob(settings, FileOrigin(name, document=document, folder=folder), build_study)
    job.require_sound_start(combinations)
    varied = list(map(without_settings, combinations))
    names_files = any(not isinstance(x, Real | None) for each in varied for x in each.values())
    for values in varied if names_files else varied[:1]:
        with suppress(ModelError):  # that run will report it
            for file in named_files(overridden(document, values)):
                folder.read(file)
    return job
