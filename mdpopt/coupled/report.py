"""The summary and plots of a coupled model's answer."""

from dataclasses import replace
from typing import Any

import numpy as np

from mdpopt.coupled.result import CoupledResult
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.report.results import draw, solver_name, status_words, summarise
from mdpopt.report.summary import Grid, Summary, figure, significant, spread
from mdpopt.results.result import Result

MOST_PANELS = 6


def bound_words(result: Any) -> str:
    """How the bound of a large model came about."""
    lp = "an LP" if result.method == "lp" else "a master LP"
    solver = solver_name(result.solver)
    return f"Bounded by {lp} on {solver}, and by each part's own optimum at its prices"


def gap_words(result: Any) -> list[str]:
    if not result.certificate or result.status == "optimal":
        return []
    gap = 100 * result.certificate.gap
    return [f"That is within {gap:.2g}% of a proven bound on the best possible."]


@summarise.register
def _summarise(result: CoupledResult, most_rows: int) -> Summary:
    own, word = summarise.dispatch(Result)(result, most_rows), result.coupled.model.period_name
    findings = [own.findings[0], *gap_words(result), *own.findings[1:]]
    grids, checks = [], own.checks
    if result.bound and result.policy is None and not result.mixture:
        checks = status_words(result, bound_words(result))
    elif result.bound:
        findings.append(
            f"With the resources held only in expectation it would be {figure(result.lp_bound, 6)}."
        )
    for metric, use in result.use.items():
        if price := sum((result.shadow_prices or {}).get(metric, [])):
            findings.append(
                f"The LP estimates that a bound on {metric} that is higher by one in every {word} "
                f"changes the objective by {figure(price, 3)}."
            )
        keys = [key for key, each in use.items() if any(x is not None for x in each)]
        periods, note = spread(range(len(use["mean"])), max(most_rows // 2, 2))
        rows = [[t + 1, *(significant(use[key][t]) for key in keys)] for t in periods]
        header = [word, *(key.replace("_", " ") for key in keys)]
        grids.append(Grid(f"Use of {metric}", header, rows, note))
    return replace(own, findings=findings, grids=[*grids, *own.grids], checks=checks)


@draw.register
def _draw(result: CoupledResult) -> dict[str, Any]:
    forecast, model = result.forecast, result.coupled.model
    uses = list(result.use.items())[: MOST_PANELS - 1]
    size = 8.5, 2.6 + 2.2 * len(uses)
    chart, panels = new_figure(len(uses) + 1, size=size, sharex=True, squeeze=False)
    periods = np.arange(1, len(forecast.means) + 1)
    edges, is_simulated = np.append(0, periods) + 0.5, result.standard_error is not None
    for axes, (metric, use) in zip(panels[:, 0], uses, strict=False):
        mean, most, lower, upper = np.array(list(use.values()), dtype=float)
        if np.isfinite(most).any():
            name = "Most on a simulated path" if is_simulated else "Most on any path"
            axes.stairs(most, edges, fill=True, color=COLOURS[0], alpha=0.2, label=name)
        axes.bar(periods, mean, color=COLOURS[0], label="Expected use")
        for bounds, name, style in ((upper, "At most", "-"), (lower, "At least", "--")):
            if np.isfinite(bounds).any():
                axes.stairs(bounds, edges, baseline=None, color="k", ls=style, lw=1.5, label=name)
        axes.set_ylabel(label(metric, 24))
        axes.use_sticky_edges = False
        axes.set_ylim(bottom=min(0.0, *mean))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes = panels[-1, 0]
    axes.plot(periods, forecast.means[:, 0], "o-", markersize=3, color=COLOURS[1])
    axes.set_xlabel(model.period_name.capitalize())
    axes.set_ylabel(f"The parts' expected {model.metrics[0]}")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    return {"use": chart}
