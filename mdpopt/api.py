"""The public calls. They turn a model or a path into a study before an experiment sees it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from mdpopt.core.criteria import Criterion
from mdpopt.core.limits import Limit
from mdpopt.core.problem import Start
from mdpopt.core.settings import Keywords, Settings, SolverKeywords
from mdpopt.core.uncertainty import Uncertainty
from mdpopt.errors import ModelError
from mdpopt.experiments import comparison
from mdpopt.experiments.calls import explaining_misuse
from mdpopt.experiments.comparison import Comparison
from mdpopt.experiments.curves import TradeOffCurve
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
from mdpopt.numerics.checks import non_negative, whole_number
from mdpopt.results.result import Result
from mdpopt.solving.editable_lp import LinearProgram
from mdpopt.solving.run import monitored
from mdpopt.steps import step

if TYPE_CHECKING:
    import pandas as pd

MAX_WORKERS = 256

FilePath = str | os.PathLike[str]


@explaining_misuse
def solve(
    model: Any,
    criterion: Criterion | None = None,
    *,
    limits: Iterable[Limit] = (),
    start: Start = None,
    variance_weight: float = 0.0,
    deterministic: bool = False,
    prices: Mapping[str, float] | None = None,
    uncertainty: Uncertainty | None = None,
    **given: Unpack[Keywords],
) -> Result:
    """Find an optimal policy, and prove it.

    With no limits this solves the Bellman equation, for discounted costs::

        v(s) = min_a [ c(s, a) + discount * sum_j p(j | s, a) v(j) ]

    With limits the problem is a constrained MDP. That is a linear program in the occupation
    measure x(s, a), the share of periods in which action a is taken in state s, and its optimal
    policy may randomise. Either way, the certificate bounds the optimum in exact arithmetic.

    Parameters
    ----------
    model : MDP, or a model of `mdpopt.maintenance`
        Costs are minimised, and rewards maximised. Over a finite horizon it may be a list with an
        MDP for each period, on the same states.
    criterion : Average, Discounted, FiniteHorizon or Total, default Average()
        What is summed.
    limits : list of Limit and PathLimit
        Bounds on the averages of metrics, on their tails, or on their sums along a path.
    start : label, mapping of labels to weights, or array, optional
        The initial distribution. By default it is uniform in an MDP, and all new in a
        maintenance model.
    variance_weight : float from 0 to 1
        Minimise (1 - weight) * mean + weight * variance of the cost per period.
    deterministic : bool
        Under limits, find the best policy that never randomises. That takes a MILP.
    prices : mapping of metrics to numbers, optional
        Adds price times metric to each period's objective, so with rewards a penalty is negative.
        `mean`, `variance` and budgets still concern the cost or reward alone.
    uncertainty : Intervals, L1Ball or Confidence, optional
        For an `MDP` or a `Bridge`, optimise the worst case: in each period an opponent picks each
        row of probabilities from its set.
    method : {"auto", "lp", "pi", "vi", "decomposition"}
        The linear program, policy iteration, value iteration, or Dantzig-Wolfe decomposition.
        "auto" takes the LP where it is quick. A solver that is named gets it unless it is slow,
        and then gets the master LP of the decomposition.
    solver : str, optional
        Any LP solver that Pyomo finds; see `solvers`. The default is HiGHS.
    solver_options : mapping, optional
        Passed to the solver.
    time_limit : float, optional
        In seconds. A search that is cut short gives its best policy, as "feasible".
    max_memory : float, optional
        In GB, 8 by default. Work that would need more is refused.
    seed : int
        For any simulation.

    Returns
    -------
    Result

    Raises
    ------
    ModelError
        If an input is wrong.
    InfeasibleError
        If no policy meets the limits. The message says what can be met.
    SolverError
        If the solver fails, or its answer fails the check.

    Examples
    --------
    >>> from mdpopt import MDP, Average, Limit, solve
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 33]], metrics={"down": [[0, 0], [1, 1]]})
    >>> solve(machine, Average(), start=0).objective
    2.0
    >>> result = solve(machine, Average(), limits=[Limit("down", at_most=0.2)], start=0)
    >>> result.status, round(result.objective, 4), round(result.limits[0].shadow_price, 4)
    ('optimal', 2.88, -1.1)
    """
    _require_model(model, "solve()")
    asked: dict[str, Any] = {"variance_weight": variance_weight, "deterministic": deterministic}
    asked["uncertainty"] = uncertainty
    return Study(model, criterion, limits=limits, start=start, prices=prices, **asked).solve(
        **given
    )


@explaining_misuse
def evaluate(
    model: Any,
    criterion: Criterion | None,
    policy: object,
    *,
    limits: Iterable[Limit] = (),
    start: Start = None,
    variance_weight: float = 0.0,
    prices: Mapping[str, float] | None = None,
    uncertainty: Uncertainty | None = None,
    max_memory: float | None = None,
) -> Result:
    """Compute the exact figures of a policy, and list the limits that it breaks.

    Parameters
    ----------
    model, criterion, limits, start, variance_weight, prices, uncertainty, max_memory
        As in `solve`. The limits are only measured.
    policy : function, mapping, array, list, Result, rule or path
        A function of the state that gives an action or `{action: probability}`, or a mapping of
        states to those; an array of actions' indices; a list of any of these, one for each period;
        a result or its `mixture`; a rule such as `Aggregated`; or a stored policy. Over a finite
        horizon a function may take `(state, period)`, with periods from 1.

    Returns
    -------
    Result

    Examples
    --------
    >>> from mdpopt import MDP, Average, Limit, evaluate
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 33]], metrics={"down": [[0, 0], [1, 1]]})
    >>> result = evaluate(machine, Average(), {0: 0, 1: 1}, limits=[Limit("down", at_most=0.05)])
    >>> round(result.objective, 4), result.violations
    (3.0, ('down',))
    """
    _require_model(model, "evaluate(policy)")
    study = Study(
        model, criterion, limits=limits, start=start, variance_weight=variance_weight,
        prices=prices, uncertainty=uncertainty,
    )  # fmt: skip
    return study.evaluate(policy, max_memory=max_memory)


@explaining_misuse
def build_lp(
    model: Any,
    criterion: Criterion | None = None,
    *,
    limits: Iterable[Limit] = (),
    start: Start = None,
    prices: Mapping[str, float] | None = None,
    max_memory: float | None = None,
) -> LinearProgram:
    """Write the occupation-measure LP as a Pyomo model, ready for constraints of your own.

    Parameters
    ----------
    model, criterion, limits, start, prices, max_memory
        As in `solve`.

    Returns
    -------
    LinearProgram
        With the Pyomo `model`, and `metric`, `occupancy`, `solve` and `write`.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from mdpopt import MDP, Average, build_lp
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 33]], metrics={"down": [[0, 0], [1, 1]]})
    >>> lp = build_lp(machine, Average(), start=0)
    >>> lp.model.uptime = pyo.Constraint(expr=lp.metric("down") <= 0.2)
    >>> lp.solve().limits[0].name
    'uptime'
    """
    _require_model(model, "build_lp()")
    study = Study(model, criterion, limits=limits, start=start, prices=prices)
    return study.build_lp(max_memory=max_memory)


@explaining_misuse
def compare(
    model: Study | FilePath,
    *,
    policies: Mapping[str, object] | None = None,
    **given: Unpack[Keywords],
) -> Comparison:
    """Solve a study, and set each of its policies beside the optimum.

    Parameters
    ----------
    model : Study, or the path of a model file
    policies : mapping of names to policies, optional
        In place of the study's own. Each is anything that `evaluate` takes.
    method, solver, solver_options, time_limit, max_memory, seed
        The settings, as in `mdpopt.solve`.

    Returns
    -------
    Comparison
        With the `optimal` result, a row for each of the `policies`, and their whole `results`.

    Examples
    --------
    >>> from mdpopt import Study, compare
    >>> from mdpopt.maintenance import Grades, Group, Repair
    >>> wear = [[0.7, 0.25, 0.05], [0, 0.8, 0.2], [0, 0, 1]]
    >>> group = Group(10, wear, [Repair("patch", 2, 1, 300), Repair("renew", 3, 1, 1000)])
    >>> compared = compare(Study(group), policies={"patch at once": Grades(repair=[2])})
    >>> [(row["name"], round(row["gap"], 2)) for row in compared.policies]
    [('patch at once', 0.0)]
    """
    study = _as_study(model, "compare({})").replaced(policies)
    settings = Settings(**given)
    return monitored(settings, (), lambda: comparison.compare(study, settings), **study.inputs)


@explaining_misuse
def frontier(
    model: Study | FilePath,
    weights: Iterable[float] | None = None,
    *,
    metric: str | None = None,
    tolerance: float | None = None,
    **given: Unpack[Keywords],
) -> Frontier | TradeOffCurve:
    """Trace the objective against a limit on a metric, or the mean cost against its variance.

    Parameters
    ----------
    model : Study, or the path of a model file
    weights : list of float from 0 to 1, optional
        The variance weights to solve for. By default they are spread to suit the model.
    metric : str, optional
        In place of weights: the metric whose upper limit varies, or the name of one of the study's
        limits. The study's other limits go on holding. That may be a `PathLimit`, or have a tail.
    tolerance : float, optional
        With a metric, the relative error allowed in the lines between corners; 1e-4 by default.
        At 0 every corner is found.
    method, solver, solver_options, time_limit, max_memory, seed
        The settings, as in `mdpopt.solve`.

    Returns
    -------
    A result with `points`
        For a metric they are the corners of the curve, with `value` and `objective`, from the least
        value attainable to the free optimum. Straight lines join them. For
        weights they have a `mean` and a `variance`, and for a group `rule` and `aggregated` are the
        fronts of the preventive rule and of the aggregation.

    Examples
    --------
    >>> from mdpopt import Study, frontier
    >>> from mdpopt.maintenance import Group, Repair
    >>> wear = [[0.7, 0.25, 0.05], [0, 0.8, 0.2], [0, 0, 1]]
    >>> group = Group(10, wear, [Repair("patch", 2, 1, 300), Repair("renew", 3, 1, 1000)])
    >>> cheapest, most_level = frontier(Study(group), [0, 1]).points
    >>> cheapest["mean"] < most_level["mean"], cheapest["variance"] > most_level["variance"]
    (True, True)
    >>> [round(point["value"], 2) for point in frontier(Study(group), metric="risk").points]
    [0.05]
    """
    study = _as_study(model, "frontier({}, [0, 0.001, 1])")
    settings = Settings(**given)
    kind = Kind.of(study.model)
    if tolerance is not None and (metric is None or non_negative(tolerance, "tolerance") >= 1):
        raise ModelError("tolerance is a share below 1, such as 1e-6, and goes with a metric.")
    if metric is not None:
        if weights is not None:
            raise ModelError("Give weights or a metric, not both.")
        kind.require("frontier by metric")
        curve = partial(kind.curve, study.problem, metric, settings, tolerance)
        return monitored(settings, study.notices, curve, **study.inputs)
    if isinstance(weights, str) or not isinstance(weights, Iterable | None):
        raise ModelError(
            f"weights is a list, as in frontier(study, [0, 0.001, 1]), not {weights!r}. "
            'For a metric, write frontier(study, metric="risk").'
        )
    listed = (
        None if weights is None else [w.item() if isinstance(w, np.generic) else w for w in weights]
    )
    kind.require("frontier by weight")
    require_weights(study.problem, listed)

    def run() -> Frontier:
        return kind.frontier(study.problem, listed, study.rules, settings)

    return monitored(settings, study.notices, run, **study.inputs)


@explaining_misuse
def plan(
    model: Study | FilePath,
    survey: Any,
    policy: object = None,
    *,
    year: int | None = None,
    **given: Unpack[Keywords],
) -> Plan:
    """Say what a policy does this period to the assets that a survey found.

    Parameters
    ----------
    model : Study of a bridge, group, pavement or fleet, or the path of its file
    survey : path, DataFrame or state
        A table with a `grade` column, or a state such as (5, 4, 1) or "5,4,1".
    policy : optional
        Anything that `Study.evaluate` takes. The default is the optimal policy.
    year : int, optional
        For a fleet, the year of the survey, from 1 or its `first_year`. The default is the first.
    method, solver, solver_options, time_limit, max_memory, seed
        The settings, as in `mdpopt.solve`.

    Returns
    -------
    Plan
        With the `bill`, a row of `work` per asset or grade, and the policy's result in `basis`.

    Examples
    --------
    >>> from mdpopt import Study, plan
    >>> from mdpopt.maintenance import Group, Repair
    >>> wear = [[0.7, 0.25, 0.05], [0, 0.8, 0.2], [0, 0, 1]]
    >>> group = Group(10, wear, [Repair("patch", 2, 1, 300), Repair("renew", 3, 1, 1000)])
    >>> plan(Study(group), "5,4,1").bill
    2200.0
    """
    from mdpopt.tables.reader import source_name  # loads pandas

    study = _as_study(model, 'plan({}, "survey.csv")')
    (kind := Kind.of(study.model)).require("plan", *["year"] * (year not in (None, 1)))
    if isinstance(survey, tuple | list | np.ndarray):
        survey = ",".join(map(str, survey))
    settings = Settings(**given)

    def basis() -> Result:
        return study.solve(**given) if policy is None else study.evaluate(policy, **given)

    def run() -> Plan:
        made = kind.plan(study.problem, survey, basis, settings.seed, year)
        return replace(made, notices=made.basis.notices)

    return monitored(settings, (), run, survey=source_name(survey), **study.inputs)


@explaining_misuse
def simulate(
    model: Study | FilePath,
    policy: object = None,
    periods: int | None = None,
    runs: int = 1,
    seed: int = 0,
    **given: Unpack[SolverKeywords],
) -> "pd.DataFrame":
    """Draw sample paths of a policy from the study's start.

    Parameters
    ----------
    model : Study, or the path of a model file
    policy : optional
        Anything that `Study.evaluate` takes. The default is the optimal policy.
    periods, runs : int
        A run ends early at a finite horizon, or in a state of `until`. By default it has 100
        periods, or those that a lasting fleet shows.
    seed, method, solver, solver_options, time_limit, max_memory
        The settings, as in `mdpopt.solve`.

    Returns
    -------
    DataFrame
        With `run` and `period` from 1, `state` and `action` as Python values, and the metrics of
        the step that was drawn, undiscounted. With durations or rates it has `time` and `duration`.
        For an `Impulse` a period is one unit of time, and its action counts the repairs.
        Where a finite horizon has terminal values, `terminal` holds them in its last period.

    Examples
    --------
    >>> from mdpopt import copy_example, simulate
    >>> paths = simulate(copy_example("machine")[0], periods=20, runs=500)
    >>> paths.groupby("period")["cost"].quantile([0.05, 0.95]).unstack().shape  # bands
    (20, 2)
    """
    settings = Settings(seed=seed, **given)
    return _as_study(model, "simulate({})").paths(policy, periods, runs, settings).frame()


@explaining_misuse
def sweep(
    model: Callable[..., Study] | Study | FilePath,
    vary: Mapping[str, Iterable[Any]],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: FilePath | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    **given: Unpack[Keywords],
) -> Sweep:
    """Solve once for each combination of values.

    Parameters
    ----------
    model : function, Study, or the path of a model file
        A function takes the varied keys by name, and returns a `Study`. It may be a lambda, or
        come from a notebook. For a model file, the keys are its dotted keys.
    vary : mapping of keys to lists of values
        The last key varies fastest. "solver", "method" and "seed" vary those settings. Text
        in place of a list is read as on the command line, as in "0:1:11".
    overrides : mapping, optional
        Keys of the model file to set in every run.
    out : path, optional
        A folder in which finished runs are kept, so that a second call resumes. A run is used
        again only if its model and settings are unchanged.
    workers : int
        The number of local processes.
    scheduler : str, optional
        The address of a Dask scheduler, in place of `workers`.
    method, solver, solver_options, time_limit, max_memory, seed
        The settings, as in `mdpopt.solve`. They hold for each run.

    Returns
    -------
    Sweep
        With a row for each of the `runs`. One that is infeasible, or fails, has a `message`.

    Examples
    --------
    >>> from mdpopt import MDP, Limit, Study, sweep
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 33]], metrics={"down": [[0, 0], [1, 1]]})
    >>> def build(share):
    ...     return Study(machine, limits=[Limit("down", at_most=share)], start=0)
    >>> sweep(build, {"share": [0, 0.2, 1]}).to_frame()["objective"].round(4).tolist()
    [5.0, 2.88, 2.0]
    """
    settings = Settings(**given)
    if whole_number(workers, "workers", 1, MAX_WORKERS) > 1 and scheduler:
        raise ModelError("Give workers or a scheduler, not both.")
    for key, values in vary.items() if isinstance(vary, Mapping) else [("vary", None)]:
        if not isinstance(values, Iterable):
            raise ModelError(f"{key}: vary maps each key to a list of values, as in {RIGHT_CALL}.")
    axes = {key: parse_values(key, v) if isinstance(v, str) else v for key, v in vary.items()}
    combinations = combinations_of(axes)
    job = _job(model, overrides or {}, settings, combinations)

    @step("sweep", "Gave a row for each run.")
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
    if not callable(model) and without_settings(combinations[0]):
        raise ModelError(
            "To vary more than solver, method and seed, give a model file, or a function that "
            f"makes the Study: {RIGHT_CALL}."
        )
    function = model if callable(model) else _as_study(model, "sweep({}, vary)").replaced
    job = FunctionJob(settings, function)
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
