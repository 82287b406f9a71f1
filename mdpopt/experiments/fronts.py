"""The mean of the bill against its variance: exact, by the preventive rule, and aggregated."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from mdpopt.api import monitored, solve_problem
from mdpopt.core.answers import Answer, one_chunk
from mdpopt.core.problem import Problem
from mdpopt.core.results import Result
from mdpopt.core.settings import Settings
from mdpopt.errors import InfeasibleError, ModelError
from mdpopt.experiments.comparison import further_keys
from mdpopt.files.loading import as_study
from mdpopt.files.study import (
    FiniteStudy,
    Study,
    notices_of,
    origin_of,
    strategies_of,
    study_problem,
)
from mdpopt.maintenance import Group
from mdpopt.maintenance.group.preventive import Preventive
from mdpopt.maintenance.group.units import Aggregated
from mdpopt.maintenance.strategies import fits
from mdpopt.monitor import checkpoint, collect_notices, if_time_allows, notice, progress

MOST_WEIGHTS = 1_000
ODDS = (0.03, 0.1, 0.3, 1, 3, 10, 100)
"""Default weights w make w / (1 - w) these multiples of 1 / the unlevelled standard deviation."""

Point = dict[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Frontier(Answer):
    points: tuple[Point, ...]
    rule: tuple[Point, ...] | None = None
    aggregated: tuple[Point, ...] | None = None
    _ends: dict[str, Result]
    """The results with the least and the most levelling, for the plot of their bills."""

    def _document(self) -> dict[str, Any]:
        proven = self.points and all(point["status"] == "optimal" for point in self.points)
        return {"status": "optimal" if proven else "feasible", **self._fronts()}

    def _fronts(self) -> dict[str, tuple[Point, ...]]:
        fronts = {"points": self.points, "rule": self.rule, "aggregated": self.aggregated}
        return {name: front for name, front in fronts.items() if front is not None}

    def _tables(self) -> dict[str, Any]:
        rows = [
            {"front": "exact" if name == "points" else name, **point}
            for name, front in self._fronts().items()
            for point in front
        ]
        return {"frontier": one_chunk(rows)}


def ends_of(front: Frontier) -> dict[str, Result]:
    return front._ends


def frontier(
    model: Study | str | os.PathLike[str], weights: Sequence[float] | None = None, **options: Any
) -> Frontier:
    """Solve a study for each variance weight. Takes the settings of `solve`."""
    study, settings = as_study(model), Settings(**options)
    if not isinstance(study, FiniteStudy):
        raise ModelError(f"frontier needs a model with finitely many states, not {study.kind!r}.")
    if weights is not None and not 0 < len(weights) <= MOST_WEIGHTS:
        raise ModelError(f"Give from 1 to {MOST_WEIGHTS:,} weights.")
    for weight in (1.0,) if weights is None else weights:
        replace(study_problem(study), variance_weight=weight)  # refuses before any work is done
    inputs = origin_of(study).inputs
    return monitored(
        settings, notices_of(study), lambda: _trace(study, weights, settings), **inputs
    )


def _default_weights(variance: float | None) -> list[float]:
    deviation = (variance or 1.0) ** 0.5
    return sorted({0.0, 1.0, *(float(f"{odds / (odds + deviation):.1g}") for odds in ODDS)})


def _point(result: Result, **keys: Any) -> Point:
    return {**keys, "mean": result.mean, "variance": result.variance, **further_keys(result)}


def _exact(problem: Problem, weight: float, settings: Settings) -> Result:
    checkpoint()
    with collect_notices() as told:
        result = solve_problem(replace(problem, variance_weight=weight), settings)
    for text in [*told, *result.notices]:
        notice(type(text)(f"At weight {weight:g}: {text}") if weight else text)
    return result


def _trace(study: FiniteStudy, weights: Sequence[float] | None, settings: Settings) -> Frontier:
    problem, results = study_problem(study), dict[float, Result]()
    is_group = isinstance(problem.model, Group)
    if is_group and not fits(problem):
        notice(
            f"There is no optimum beside these fronts: {problem.model.sized()} is too large to "
            "solve exactly. The rule and the aggregation are simulated."
        )
    else:
        if weights is None:
            results[0.0] = _exact(problem, 0.0, settings)
            weights = _default_weights(results[0.0].variance)
        for done, weight in enumerate(weights):
            progress("Exact front", f"weight {weight:g}", done, len(weights))
            with if_time_allows(f"the weight {weight:g}") if results else nullcontext():
                results[weight] = results.get(weight) or _exact(problem, weight, settings)
    points = tuple(
        _point(results[w], weight=w, objective=results[w].objective, status=results[w].status)
        for w in weights or ()
        if w in results
    )
    ends = {
        f"optimum at weight {w:g}": results[w] for w in results and {min(results), max(results)}
    }
    if not is_group:
        return Frontier(points=points, _ends=dict(sorted(ends.items())))
    rules: list[Result] = []
    with if_time_allows("the preventive rule") if results else nullcontext():
        rules = [result for _, _, result in Preventive().front(problem, settings)]
        if not rules:
            notice("No preventive rule on the grid keeps the limits.")
    if rules and not ends:
        ends = {"cheapest rule": rules[0], "most level rule": rules[-1]}
    weights = weights or _default_weights(rules[0].variance if rules else None)
    return Frontier(
        points=points,
        rule=tuple(map(_point, rules)),
        aggregated=_aggregated(study, weights, settings),
        _ends=dict(sorted(ends.items())),
    )


def _aggregated(
    study: FiniteStudy, weights: Sequence[float], settings: Settings
) -> tuple[Point, ...]:
    listed = [each for each in strategies_of(study).values() if isinstance(each, Aggregated)]
    strategy, points = listed[0] if listed else Aggregated(), []
    for done, weight in enumerate(weights):
        progress("Aggregation", f"weight {weight:g}", done, len(weights))
        try:
            with if_time_allows(f"the aggregation at weight {weight:g}"), collect_notices():
                problem = replace(study_problem(study), variance_weight=weight)
                result = strategy.evaluate(problem, settings)
                broken = list(result.violations or ())
                points.append(_point(result, weight=weight, violations=broken))
        except InfeasibleError as error:
            notice(f"The aggregation has no front. In its small model: {error}")
            break
    return tuple(points)
