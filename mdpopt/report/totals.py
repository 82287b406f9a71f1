"""The chance that a path's total exceeds each amount, for one or several policies."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.limits import PathLimit
from mdpopt.errors import ModelError
from mdpopt.monitor import collect_notices
from mdpopt.report.canvas import COLOURS, label, log_scale, new_figure, short_number, short_numbers
from mdpopt.report.summary import significant
from mdpopt.results.distribution import Distribution
from mdpopt.results.result import Result
from mdpopt.solving.labelling import listed_totals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUICK_WORK = 2e6
"""Where no limit asks for this plot, it is drawn only if it takes a moment."""


def _totals(result: Result, metric: str) -> Distribution | None:
    with suppress(ModelError), collect_notices():
        if result.problem.path_limits and result.totals:
            return result.totals(result, metric)
        if result.criterion in ("finite", "total"):
            return listed_totals(result, metric, QUICK_WORK)
    return None


def total_figures(results: Mapping[str, Result]) -> dict[str, "Figure"]:
    if not results:
        return {}
    problem, panels = next(iter(results.values())).problem, dict[str, Any]()
    model, asked = problem.model, problem.path_limits
    for metric in dict.fromkeys([model.find_metric(x.metric) for x in asked] or model.metrics[:1]):
        shapes = {name: _totals(x, metric) for name, x in list(results.items())[: len(COLOURS) - 1]}
        shapes = {name: x for name, x in shapes.items() if x and (asked or len(x.values) > 1)}
        panels |= {metric: shapes} if shapes else {}
    if not panels:
        return {}
    chart, grid = new_figure(len(panels), size=(7.5, 1 + 3.8 * len(panels)), squeeze=False)
    for axes, (metric, shapes) in zip(grid[:, 0], panels.items(), strict=True):
        limits = [x for x in asked if model.find_metric(x.metric) == metric]
        side = (
            model.sign
            if metric == model.metrics[0] and not any(x.threshold is not None for x in limits)
            else 1
        )
        _panel(axes, shapes, limits, side)
        axes.set_xlabel(f"Total {label(metric)} along a path")
    return {"distribution": chart}


def _short(value: float) -> str:
    return short_number(significant(value))


def _panel(axes: Any, shapes: Mapping[str, Any], limits: list[PathLimit], side: float) -> None:
    """The worst totals are the smallest if `side` is -1, and their chance is then the one shown."""
    shares = [x.tail or x.bound for x in limits]
    floor = min([1e-3, *(share / 20 for share in shares if share > 0)])
    for colour, (name, shape) in zip(COLOURS, shapes.items(), strict=False):
        own = shape.times(side)
        beyond = np.append(np.cumsum(own.chances[::-1])[::-1], 0)
        last = int((beyond >= floor).sum())
        xs, ys = (
            side * own.values[:last].repeat(2),
            100 * beyond[: last + 1].clip(floor / 2).repeat(2)[1:-1],
        )
        words = f"{label(name, 28)}: mean {_short(shape.values @ shape.chances)}"
        for limit in (x for x in limits if x.tail):
            axes.plot(
                value := shape.measure(limit), 100 * (limit.tail or 1), "D", color=colour, zorder=4
            )
            words += f", worst {100 * (limit.tail or 1):g}% (◆) {_short(value)}"
        axes.plot(xs, ys, color=colour, label=words + " (simulated)" * bool(shape.runs))
    for limit, share in zip(limits, shares, strict=True):
        place = limit.bound if limit.threshold is None else limit.threshold
        words = f"Limit: {label(limit.label, 48)}, at {'most' if limit.side > 0 else 'least'} "
        words += short_number(limit.bound) if limit.tail else f"{100 * share:g}%"
        axes.axvline(place, color="black", linestyle="--", linewidth=1, label=words)
        axes.plot(place, 100 * max(share, floor), "_", color="black", markersize=22)
    log_scale(axes, "y")
    axes.set_ylim(100 * floor, 130)
    axes.set_ylabel(f"% of paths with a {'larger' if side > 0 else 'smaller'} total")
    short_numbers(axes.xaxis)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1))
