"""The summary and plots of a fit."""

from typing import Any

import numpy as np

from mdpopt.maintenance.fitting.fit import Fit, curves
from mdpopt.report.canvas import label, new_figure
from mdpopt.report.results import draw, summarise
from mdpopt.report.summary import Grid, Summary, cut, figure

MOST_CURVES = 6


def _short(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.4g}")


@summarise.register
def _summarise(fit: Fit, most_rows: int) -> Summary:
    grades = range(1, len(fit.stock) + 1)
    findings = [
        f"Fitted to {fit.pairs_used:,} pairs of inspections; "
        f"log-likelihood {figure(fit.log_likelihood, 10)}."
    ]
    for grade, why in fit.undetermined.items():
        findings.append(f"The rate of grade {grade} is undetermined: {why}.")
    columns: dict[str, Any] = {
        "grade": grades,
        "rate": [*fit.rates, None],
        "standard error": map(_short, [*fit.standard_errors, None]),
        "expected years": map(_short, [*fit.expected_years, None]),
        "assets now": fit.stock,
    }
    if fit.stock_quantity and fit.quantity_name:
        columns[fit.quantity_name] = fit.stock_quantity
    header = ["from", *(f"to {grade}" for grade in grades)]
    unknown: Any = [None] * len(grades)
    matrix = [[g, *map(_short, row or unknown)] for g, row in enumerate(fit.matrix, 1)]
    counts = [
        [i + 1, *(f"{fit.observed[i][j]} / {x:.1f}" * (j >= i) for j, x in enumerate(row))]
        for i, row in enumerate(fit.expected)
    ]
    dropped = [
        (what, reason.replace("_", " "), count)
        for what, reasons in (("records", fit.records_dropped), ("pairs", fit.pairs_dropped))
        for reason, count in reasons.items()
    ]
    grids = [
        Grid("Rates", list(columns), list(zip(*columns.values(), strict=True))),
        Grid("One-period matrix", header, matrix),
        Grid("Pairs observed / expected", header, counts),
        *[Grid("Left out", ("what", "why", "count"), dropped)] * bool(dropped),
    ]
    if fit.classes:
        header = ["class", "pairs", *(f"grade {g}" for g in grades[:-1])]
        rows = [(name, x.pairs_used, *map(_short, x.rates)) for name, x in fit.classes.items()]
        grids.append(cut("Rates by class", header, rows, most_rows))
    return Summary(f"Deterioration through {len(grades)} grades", findings, grids)


@draw.register
def _draw(fit: Fit) -> dict[str, Any]:
    from matplotlib import colormaps

    size = len(fit.stock)
    times = np.linspace(0, 1.2 * sum(filter(None, fit.expected_years)) or 1.0, 200)
    chart, (curve, shares) = new_figure(1, 2, size=(10, 4.2))
    for name, each in [("All", fit), *list((fit.classes or {}).items())[:MOST_CURVES]]:
        curve.plot(times, curves(each, times) @ np.arange(1, size + 1), label=label(name))
    curve.set(xlabel="Years since new, without repair", ylabel="Expected grade", ylim=(size, 1))
    if fit.classes:
        curve.legend()
    if fit.undetermined:
        chart.suptitle("Undetermined rates are drawn at the value that fits best", size=10)
    colours = colormaps["Oranges"](np.linspace(0.1, 0.9, size))
    names = [f"Grade {grade}" for grade in range(1, size + 1)]
    shares.stackplot(times, 100 * curves(fit, times).T, colors=colours, labels=names)
    shares.set(xlabel="Years since new, without repair", ylabel="% in each grade")
    shares.margins(0)
    shares.legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    return {"deterioration": chart}
