"""The mean of the bill against its variance."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import further_keys
from mdpopt.monitor import checkpoint, collect_notices, if_time_allows, notice, progress
from mdpopt.report.bills import bill_figures
from mdpopt.report.canvas import COLOURS, log_scale, new_figure
from mdpopt.report.results import draw, summarise
from mdpopt.report.summary import Grid, Summary, cut, figure, listing
from mdpopt.results.base import BaseResult, one_chunk
from mdpopt.results.result import Result

MOST_WEIGHTS = 1_000
ODDS = (0.03, 0.1, 0.3, 1, 3, 10, 100)
"""Default weights w make w / (1 - w) these multiples of 1 / the unlevelled standard deviation."""

Point = dict[str, Any]
Curve = tuple[str, list[tuple[float, float]], dict[str, Any]]
"""A name, its means and variances, and how to draw them."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Frontier(BaseResult):
    points: tuple[Point, ...]
    rule: tuple[Point, ...] | None = None
    aggregated: tuple[Point, ...] | None = None
    """The fronts of a kind's approximations, where it has them."""
    ends: Mapping[str, Result]
    """The results with the least and the most levelling, for the plot of their bills."""

    def gist(self) -> dict[str, Any]:
        return {name: len(front) for name, front in self._fronts().items()}

    @property
    def status(self) -> str:
        proven = self.points and all(point["status"] == "optimal" for point in self.points)
        return "optimal" if proven else "feasible"

    @property
    def is_simulated(self) -> bool:
        return any("bound" in point for point in self.points)

    def document(self) -> dict[str, Any]:
        return {"status": self.status, **self._fronts()}

    def _fronts(self) -> dict[str, tuple[Point, ...]]:
        fronts = {"points": self.points, "rule": self.rule, "aggregated": self.aggregated}
        return {name: front for name, front in fronts.items() if front is not None}

    def tables(self) -> dict[str, Any]:
        rows = [
            {
                "front": name.replace("points", "best found" if self.is_simulated else "exact"),
                **point,
            }
            for name, front in self._fronts().items()
            for point in front
        ]
        return {"frontier": one_chunk(rows)}

    def grids(self, most_rows: int) -> list[Grid]:
        more = ("standard_error", "bound") * self.is_simulated
        keys = ("weight", "mean", "variance", "objective", *more, "status")
        rows = [[point.get(key) for key in keys] for point in self.points]
        title = "Front (simulated), with proven bounds" if more else "Exact front"
        return [cut(title, [key.replace("_", " ") for key in keys], rows, most_rows)] * bool(rows)

    def curves(self) -> list[Curve]:
        # The true front sags between the weights that were solved, so the line is only a guide.
        style = {"marker": "o", "color": COLOURS[0], "zorder": 3, "linestyle": ":"}
        name = "Best found (simulated)" if self.is_simulated else "Exact optimum, at the dots"
        dashed = {"color": COLOURS[-1], "linestyle": "--"}
        return [
            (name, moments_of(self.points), style),
            ("No policy is below this", self._floor(), dashed),
        ]

    def _floor(self) -> list[tuple[float, float]]:
        """Each weight's bound rules out a half-plane, if the objective has no other term."""
        if not self.is_simulated:
            return []
        result = next(iter(self.ends.values()))
        if result.problem.criterion.name != "average" or result.problem.priced:
            return []
        sense, (means, variances) = result.sense, np.transpose(moments_of(self.points))
        proven = [
            (p["weight"], sense * p["bound" if "bound" in p else "objective"]) for p in self.points
        ]
        least = max((bound for w, bound in proven if not w), default=(sense * means).min())
        costs = np.linspace(least, max(least, (sense * means).max()), 2_000)
        floor = np.max([0 * costs, *((x - (1 - w) * costs) / w for w, x in proven if w)], axis=0)
        shown = floor > variances[variances > 0].min(initial=variances.max()) / 3
        return list(zip((sense * costs[shown]).tolist(), floor[shown].tolist(), strict=True))


def moments_of(points: Sequence[Point], prefix: str = "") -> list[tuple[float, float]]:
    pairs = [(point[prefix + "mean"], point[prefix + "variance"]) for point in points]
    return sorted(pair for pair in pairs if None not in pair)


def require_weights(problem: Problem, weights: Sequence[float] | None) -> None:
    if weights is not None and not 0 < len(weights) <= MOST_WEIGHTS:
        raise ModelError(f"Give from 1 to {MOST_WEIGHTS:,} weights.")
    for weight in (1.0,) if weights is None else weights:
        replace(problem, variance_weight=weight)


def default_weights(variance: float | None) -> list[float]:
    deviation = (variance or 1.0) ** 0.5
    return sorted({0.0, 1.0, *(float(f"{odds / (odds + deviation):.1g}") for odds in ODDS)})


def point_of(result: Result, **keys: Any) -> Point:
    return {**keys, "mean": result.mean, "variance": result.variance, **further_keys(result)}


def _bound_of(result: Result) -> Point:
    """The proven end of a simulated result's certificate."""
    if result.standard_error is None or not (ends := result.certificate):
        return {}
    return {"bound": ends.lower if result.sense > 0 else ends.upper, "gap": ends.gap}


def exact_front(
    solve: Callable[[Problem, Settings], Result],
    problem: Problem,
    weights: Sequence[float] | None,
    settings: Settings,
) -> Frontier:
    said = dict[str, dict[str, None]]()

    def solved(weight: float) -> Result:
        checkpoint()
        with collect_notices() as told:
            result = solve(replace(problem, variance_weight=weight), settings)
        for text in [*told, *result.notices]:
            said.setdefault(text, {})[f"{weight:g}"] = None
        return result

    results = {0.0: solved(0.0)} if weights is None else {}
    weights = weights or default_weights(results[0.0].variance)
    for done, weight in enumerate(weights):
        progress("Front", f"weight {weight:g}", done, len(weights))
        with if_time_allows(f"the weight {weight:g}") if results else nullcontext():
            results[weight] = results.get(weight) or solved(weight)
    for text, at in said.items():
        where = f"At weight{'s' * (len(at) > 1)} {listing(list(at))}: "
        notice(type(text)(where * ("0" not in at or len(at) < len(results)) + text))
    points = tuple(
        point_of(results[w], weight=w, objective=results[w].objective, status=results[w].status)
        | _bound_of(results[w])
        for w in weights
        if w in results
    )
    best = "policy" if any("bound" in point for point in points) else "optimum"
    ends = {f"{best} at weight {w:g}": results[w] for w in (min(results), max(results))}
    return Frontier(points=points, ends=ends)


@summarise.register
def _summarise(front: Frontier, most_rows: int) -> Summary:
    finding = "There is no optimum beside these fronts."
    if front.points:
        least, most = (pick(front.points, key=lambda p: p["weight"]) for pick in (min, max))
        finding = (
            f"From weight {least['weight']:g} to {most['weight']:g}, the mean goes from "
            f"{figure(least['mean'])} to {figure(most['mean'])}, and the variance from "
            f"{figure(least['variance'])} to {figure(most['variance'])}."
        )
    title = next((end.problem.model.describe() for end in front.ends.values()), "A frontier")
    return Summary(title, [finding], front.grids(most_rows), [f"Took {front.seconds:.1f} s."])


@draw.register
def _draw(front: Frontier) -> dict[str, Any]:
    chart, axes = new_figure()
    curves = front.curves()
    variances = [variance for _, pairs, _ in curves for _, variance in pairs if variance > 0]
    is_wide = 10 * min(variances, default=np.inf) < max(variances, default=0)
    for name, pairs, style in curves:
        if pairs := [pair for pair in pairs if pair[1] > 0 or not is_wide]:
            axes.plot(*zip(*pairs, strict=True), label=name, **style)
    if is_wide:
        log_scale(axes, "y")
    axes.set(xlabel="Mean bill per period", ylabel="Variance of the bill")
    if axes.lines:
        chart.legend(loc="outside upper center", ncols=2)
    return {
        "frontier": chart,
        **bill_figures({k: x for k, x in front.ends.items() if isinstance(x, Result)}),
    }
