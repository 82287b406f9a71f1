"""The mean of the bill against its variance."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import further_keys
from mdpopt.monitor import checkpoint, collect_notices, if_time_allows, notice, progress
from mdpopt.report.bills import bill_figures
from mdpopt.report.canvas import COLOURS, log_scale, new_figure
from mdpopt.report.results import draw, summarise
from mdpopt.report.summary import Grid, Summary, cut, figure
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

    def document(self) -> dict[str, Any]:
        return {"status": self.status, **self._fronts()}

    def _fronts(self) -> dict[str, tuple[Point, ...]]:
        fronts = {"points": self.points, "rule": self.rule, "aggregated": self.aggregated}
        return {name: front for name, front in fronts.items() if front is not None}

    def tables(self) -> dict[str, Any]:
        rows = [
            {"front": "exact" if name == "points" else name, **point}
            for name, front in self._fronts().items()
            for point in front
        ]
        return {"frontier": one_chunk(rows)}

    def grids(self, most_rows: int) -> list[Grid]:
        keys = ("weight", "mean", "variance", "objective", "status")
        rows = [[point[key] for key in keys] for point in self.points]
        return [cut("Exact front", keys, rows, most_rows)] * bool(rows)

    def curves(self) -> list[Curve]:
        # The true front sags between the weights that were solved, so the line is only a guide.
        style = {"marker": "o", "color": COLOURS[0], "zorder": 3, "linestyle": ":"}
        return [("Exact optimum, at the dots", moments_of(self.points), style)]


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


def exact_front(
    solve: Callable[[Problem, Settings], Result],
    problem: Problem,
    weights: Sequence[float] | None,
    settings: Settings,
) -> Frontier:
    def solved(weight: float) -> Result:
        checkpoint()
        with collect_notices() as told:
            result = solve(replace(problem, variance_weight=weight), settings)
        for text in [*told, *result.notices]:
            notice(type(text)(f"At weight {weight:g}: {text}") if weight else text)
        return result

    results = {0.0: solved(0.0)} if weights is None else {}
    weights = weights or default_weights(results[0.0].variance)
    for done, weight in enumerate(weights):
        progress("Exact front", f"weight {weight:g}", done, len(weights))
        with if_time_allows(f"the weight {weight:g}") if results else nullcontext():
            results[weight] = results.get(weight) or solved(weight)
    points = tuple(
        point_of(results[w], weight=w, objective=results[w].objective, status=results[w].status)
        for w in weights
        if w in results
    )
    ends = {f"optimum at weight {w:g}": results[w] for w in (min(results), max(results))}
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
    variances: list[float] = []
    for name, pairs, style in front.curves():
        if pairs:
            variances += [variance for _, variance in pairs]
            axes.plot(*zip(*pairs, strict=True), label=name, **style)
    if variances and 0 < 10 * min(variances) < max(variances):
        log_scale(axes, "y")
    axes.set(xlabel="Mean bill per period", ylabel="Variance of the bill")
    if variances:
        axes.legend()
    return {"frontier": chart, **bill_figures(front.ends)}
