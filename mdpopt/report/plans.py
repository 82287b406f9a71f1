"""The summary and chart of this period's plan."""

from typing import Any

import numpy as np

from mdpopt.core.results import problem_of
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance import Pavement
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.report.results import check_words
from mdpopt.report.summary import Summary, cut, figure

STRIP_SECTIONS = 50
MOST_STRIPS = 20
PLAN_ROWS = 200
"""A plan is a work order, so far more of it is shown than of a policy."""


def summarise(plan: Plan, most_rows: int) -> Summary:
    model, most = problem_of(plan.basis).model, max(most_rows, PLAN_ROWS)
    findings = [f"This {model.period_name}'s bill: {figure(plan.bill, 10)}"]
    if isinstance(model, Pavement):
        names, zones = [row["section"] for row in plan.work], dict[int, list[str]]()
        for row in plan.work:
            if row["work"] == "repair":
                zones.setdefault(row["zone"], []).append(row["section"])
        findings.append(
            f"Repair {len(plan.details['repair']):,} section(s) in {len(zones):,} zone(s). "
            f"The risk after repair is {figure(plan.details['risk'], 4)}."
        )
        rows = [
            (number, names[first - 1], names[last - 1], ", ".join(zones.get(number, ())))
            for number, (first, last) in enumerate(plan.details["zones"], 1)
        ]
        grid = cut("Work zones", ("zone", "close from", "to", "repair"), rows, most)
    else:
        grid = cut("Work", list(plan.work[0]), [list(row.values()) for row in plan.work], most)
    return Summary(model.describe(), findings, [grid] * bool(grid.rows), check_words(plan.basis))


def draw(plan: Plan) -> dict[str, Any]:
    model = problem_of(plan.basis).model
    if isinstance(model, Pavement):
        return {"plan": _strips(plan, model)}
    costs: dict[str, float] = {}
    for row in plan.work:
        if row["cost"]:
            method = row.get("method") or row["action"]
            costs[method] = costs.get(method, 0.0) + row["cost"]
    chart, axes = new_figure(size=(7.5, 1.4 + 0.4 * min(len(costs), 30)))
    axes.barh(range(len(costs)), list(costs.values()), tick_label=list(map(label, costs)) or None)
    axes.set_xlabel(f"Spending this {model.period_name}")
    return {"plan": chart}


def _strips(plan: Plan, road: Pavement) -> Any:
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    width = max(min(STRIP_SECTIONS, road.sections), -(-road.sections // MOST_STRIPS))
    count = -(-road.sections // width)
    chart, panels = new_figure(count, size=(9, 0.9 + 0.8 * count), squeeze=False)
    shades = colormaps["Oranges"](np.linspace(0.08, 0.9, road.grades))
    grades = np.array([row["grade"] for row in plan.work]) - 1
    repaired = np.array(plan.details["repair"])
    spans: list[tuple[int, int]] = []
    for first, last in plan.details["zones"]:
        spans += [(first, last)] if first <= last else [(first, road.sections), (1, last)]
    for strip, axes in enumerate(panels[:, 0]):
        begin, end = strip * width, min((strip + 1) * width, road.sections)
        extent = (begin + 0.5, end + 0.5, 0, 1)
        axes.imshow(
            shades[grades[None, begin:end]], extent=extent, aspect="auto", interpolation="none"
        )
        bars = [(a - 0.42, b - a + 0.84) for a, b in spans if b > begin and a <= end]
        axes.broken_barh(bars, (1.15, 0.3), color=COLOURS[0])
        here = repaired[(repaired > begin) & (repaired <= end)]
        marks = axes.plot(here, 0 * here + 0.5, "x", color="black", label="Repair")
        axes.set(xlim=(begin + 0.5, begin + width + 0.5), ylim=(0, 1.5), yticks=[])
        axes.locator_params(axis="x", integer=True)
        axes.grid(visible=False)
        axes.spines["left"].set_visible(False)
    panels[-1, 0].set_xlabel("Section, in order along the road")
    keys = [Patch(color=shade, label=f"Grade {g}") for g, shade in enumerate(shades[:12], 1)]
    keys.append(Patch(color=COLOURS[0], label="Work zone"))
    chart.legend(handles=[*keys, *marks], loc="outside upper center", ncols=7)
    return chart
