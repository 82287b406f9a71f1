"""The best objective against the bound of a limit."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mdpopt.core.limits import Limit
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.monitor import caution, notice, out_of_time
from mdpopt.numerics.tolerances import ACCEPTED_GAP
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.report.results import draw, summarise
from mdpopt.report.summary import Grid, Summary, figure, spread
from mdpopt.results.base import BaseResult, one_chunk
from mdpopt.risk.with_sums import sums_of
from mdpopt.solving.paths import lifted
from mdpopt.solving.run import solve_problem
from mdpopt.solving.tail_curve import TailTradeOff
from mdpopt.solving.tails import opened
from mdpopt.solving.trade_off import PROMISED, TradeOff
from mdpopt.steps import unrecorded


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TradeOffCurve(BaseResult):
    status: str
    metric: str
    points: tuple[dict[str, Any], ...]
    """The corners, by rising `value`. A `shadow_price` holds up to the next corner."""
    error: float
    """The lines between them are proven to within this share of the objective."""
    method: str
    solver: str | None
    title: str
    side: float = 1.0
    """-1 where the limit is a lower one."""

    def gist(self) -> dict[str, Any]:
        return {**self._fields("status", "metric"), "points": len(self.points)}

    def document(self) -> dict[str, Any]:
        return self._fields("status", "metric", "points", "error", "method", "solver")

    def tables(self) -> dict[str, Any]:
        return {"frontier": one_chunk(self.points)}


def with_axis(limits: tuple[Limit, ...], metric: object) -> tuple[Limit, ...]:
    """The limits that go on holding, and last the one whose bound is to vary."""
    if not isinstance(metric, str):
        raise ModelError(f'metric names a metric or a limit, as in metric="risk", not {metric!r}.')
    free = [x for x in limits if x.at_most is not None or x.is_of_risk]
    own = [x for x in free if x.label == metric]
    plain = [x for x in free if replace(x, name=None).label == metric and not x.total]
    varied = (own or plain or [x for x in free if x.is_of_risk and x.metric == metric])[:1]
    for limit in varied:
        notice(f"The curve takes the place of the limit {limit.label!r}.")
    if not varied and any(limit.name == metric != limit.metric for limit in limits):
        raise ModelError(f"The limit {metric!r} is a lower one, and only an upper limit can vary.")
    axis = varied[0] if varied else Limit(metric, at_most=0)
    return (*(limit for limit in limits if limit is not axis), axis)


def _traced(problem: Problem, settings: Settings, tolerance: float) -> TradeOff:
    *others, axis = problem.limits
    for limit in (x for x in others if x.tail is not None):
        raise ModelError(
            f"The limit {limit.label!r} is on a tail, and cannot be held along a curve against "
            "another. Trace that one, or vary the other's bound with sweep."
        )
    if axis.tail is None:
        return TradeOff(lifted(problem), settings, tolerance)
    with unrecorded():
        wide = opened(problem, partial(solve_problem, settings=replace(settings, method="pi")))
    return TailTradeOff(wide, settings, tolerance)


def trade_off_curve(
    problem: Problem, settings: Settings, tolerance: float | None, title: str = ""
) -> TradeOffCurve:
    """The problem's last limit is the one whose bound varies."""
    if problem.variance_weight:
        raise ModelError("With a variance weight the curve has no corners. Set the weight to 0.")
    if problem.deterministic:
        notice("The curve is that of all policies. Between its corners they have to randomise.")
    tolerance = PROMISED if tolerance is None else tolerance
    found, sign = _traced(problem, settings, tolerance), problem.model.sign
    if not (proven := found.error <= max(tolerance, ACCEPTED_GAP)):
        cause = "The time limit ran out" if out_of_time() else "The bounds do not meet"
        caution(f"{cause}: the true curve may be up to {100 * found.error:.2g}% better.")
    if any(each.side for each in sums_of(found.problem)):
        caution("The curve is that of the rounded sums, and the true one may be better.")
        proven = False
    corners = sorted((found.side * x.value + 0.0, sign * x.cost + 0.0) for x in found.corners)
    slopes = [(b[1] - a[1]) / (b[0] - a[0]) + 0.0 for a, b in pairwise(corners)]
    last = 0.0 if found.side > 0 else None  # a lower limit cannot be raised beyond the last
    return TradeOffCurve(
        status="optimal" if proven else "feasible",
        metric=problem.limits[-1].label,
        points=tuple(
            {"value": value, "objective": objective, "shadow_price": slope}
            for (value, objective), slope in zip(corners, [*slopes, last], strict=True)
        ),
        error=max(float(found.error), 0.0),
        method=found.method,
        solver=found.solver.name if found.solver else None,
        title=title or problem.model.describe(),
        side=found.side,
    )


@summarise.register
def _summarise(curve: TradeOffCurve, most_rows: int) -> Summary:
    (least, dearest), (free, best) = (
        (figure(point["value"], 6), figure(point["objective"], 6))
        for point in (curve.points[0], curve.points[-1])[:: int(curve.side)]
    )
    furthest, bound = ("least", "at most") if curve.side > 0 else ("most", "at least")
    findings = [
        f"With no limit on {curve.metric} the objective is {best}, and {curve.metric} is {free}.",
        f"The {furthest} that {curve.metric} can be is {least}, where the objective is {dearest}.",
    ]
    rows, note = spread([list(point.values()) for point in curve.points], most_rows)
    grid = Grid("Corners", (f"{curve.metric} {bound}", "objective", "shadow price"), rows, note)
    check = (
        f"Straight lines between the corners are right to {100 * max(curve.error, 1e-12):.2g}%. "
        f"Took {curve.seconds:.1f} s."
    )
    return Summary(curve.title, findings, [grid], [check])


@draw.register
def _draw(curve: TradeOffCurve) -> dict[str, Any]:
    chart, (above, below) = new_figure(2, size=(7.5, 6), sharex=True, height_ratios=[2, 1])
    values, objectives, prices = ([p[key] for p in curve.points] for key in curve.points[0])
    if curve.side < 0:  # from the tightest limit to the loosest
        values, objectives, prices = values[::-1], objectives[::-1], [*prices[-2::-1], 0.0]
    span = abs(values[-1] - values[0]) or abs(values[0]) or 1.0
    beyond = values[-1] + 0.08 * curve.side * span
    dots = {"marker": "o", "markersize": 5 if len(values) < 30 else 2.5, "markevery": slice(-1)}
    above.plot([*values, beyond], [*objectives, objectives[-1]], **dots)
    above.annotate("no limit", (values[-1], objectives[-1]), (0, 8), textcoords="offset points")
    above.set_ylabel("Best objective")
    below.stairs(prices, [*values, beyond], baseline=None, color=COLOURS[1], linewidth=1.5)
    which = "Upper" if curve.side > 0 else "Lower"
    below.set(xlabel=f"{which} limit on {label(curve.metric, 60)}", ylabel="Shadow price")
    # The last steps to the least value, and any jump, may be so steep as to flatten the rest.
    widths, sizes = np.abs(np.diff(values)), np.abs(prices[:-1])
    order = np.argsort(-sizes, kind="stable")
    for steep in (prices[x] for x in order[np.cumsum(widths[order]) >= 0.01 * span][:1]):
        below.set_ylim(sorted((1.3 * steep, -0.1 * steep)) if steep else None)
    return {"frontier": chart}
