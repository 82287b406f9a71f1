"""The best objective against an upper limit on a metric."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from mdpopt.core.limits import Limit
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.monitor import caution, notice, out_of_time
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.report.results import draw, summarise
from mdpopt.report.summary import Grid, Summary, figure, spread
from mdpopt.results.base import BaseResult, one_chunk
from mdpopt.solving.trade_off import PROMISED, TradeOff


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
    own = [x for x in limits if x.at_most is not None and x.label == metric]
    plain = [x for x in limits if x.at_most is not None and replace(x, name=None).label == metric]
    varied = (own or [x for x in plain if not x.total])[:1]
    for limit in varied:
        notice(f"The curve takes the place of the limit {limit.label!r}.")
    if not varied and any(limit.name == metric != limit.metric for limit in limits):
        raise ModelError(f"The limit {metric!r} is a lower one, and only an upper limit can vary.")
    axis = varied[0] if varied else Limit(metric, at_most=0)
    return (*(limit for limit in limits if limit is not axis), axis)


def trade_off_curve(problem: Problem, settings: Settings, title: str = "") -> TradeOffCurve:
    """The problem's last limit is the one whose bound varies."""
    if problem.variance_weight:
        raise ModelError("With a variance weight the curve has no corners. Set the weight to 0.")
    if problem.deterministic:
        notice("The curve is that of all policies. Between its corners they have to randomise.")
    found, sign = TradeOff(problem, settings), problem.model.sign
    slopes = [(b.cost - a.cost) / (b.value - a.value) for a, b in pairwise(found.corners)]
    if not (proven := found.error <= PROMISED):
        cause = "The time limit ran out" if out_of_time() else "The bounds do not meet"
        caution(f"{cause}: the true curve may be up to {100 * found.error:.2g}% better.")
    return TradeOffCurve(
        status="optimal" if proven else "feasible",
        metric=problem.limits[-1].label,
        points=tuple(
            {"value": x.value, "objective": sign * x.cost + 0.0, "shadow_price": sign * slope + 0.0}
            for x, slope in zip(found.corners, [*slopes, 0.0], strict=True)
        ),
        error=max(float(found.error), 0.0),
        method=found.method,
        solver=found.solver.name if found.solver else None,
        title=title or problem.model.describe(),
    )


@summarise.register
def _summarise(curve: TradeOffCurve, most_rows: int) -> Summary:
    (least, dearest), (free, best) = (
        (figure(point["value"], 6), figure(point["objective"], 6))
        for point in (curve.points[0], curve.points[-1])
    )
    findings = [
        f"With no limit on {curve.metric} the objective is {best}, and {curve.metric} is {free}.",
        f"The least that {curve.metric} can be is {least}, where the objective is {dearest}.",
    ]
    rows, note = spread([list(point.values()) for point in curve.points], most_rows)
    grid = Grid("Corners", (f"{curve.metric} at most", "objective", "shadow price"), rows, note)
    check = (
        f"Straight lines between the corners are right to {100 * max(curve.error, 1e-12):.2g}%. "
        f"Took {curve.seconds:.1f} s."
    )
    return Summary(curve.title, findings, [grid], [check])


@draw.register
def _draw(curve: TradeOffCurve) -> dict[str, Any]:
    chart, (above, below) = new_figure(2, size=(7.5, 6), sharex=True, height_ratios=[2, 1])
    values, objectives, prices = ([p[key] for p in curve.points] for key in curve.points[0])
    beyond = values[-1] + 0.08 * ((values[-1] - values[0]) or abs(values[0]) or 1.0)
    dots = {"marker": "o", "markersize": 5 if len(values) < 30 else 2.5, "markevery": slice(-1)}
    above.plot([*values, beyond], [*objectives, objectives[-1]], **dots)
    above.annotate("no limit", (values[-1], objectives[-1]), (0, 8), textcoords="offset points")
    above.set_ylabel("Best objective")
    below.stairs(prices, [*values, beyond], baseline=None, color=COLOURS[1], linewidth=1.5)
    below.set(xlabel=f"Upper limit on {label(curve.metric)}", ylabel="Shadow price")
    # The last steps to the least value may be far steeper than the rest, and would flatten it.
    early = values[0] + 0.01 * (values[-1] - values[0])
    if steep := next((p for p, end in zip(prices, values[1:], strict=False) if end >= early), 0):
        below.set_ylim(sorted((1.3 * steep, -0.1 * steep)))
    return {"frontier": chart}
