"""The summary and plots of a frontier."""

from typing import Any

import numpy as np

from mdpopt.core.results import problem_of
from mdpopt.experiments.fronts import Frontier, ends_of
from mdpopt.report.bills import bill_figures
from mdpopt.report.canvas import COLOURS, log_scale, new_figure
from mdpopt.report.results import parameter_text
from mdpopt.report.summary import Grid, Summary, cut, figure


def _simulated(points: Any) -> str:
    return " (simulated)" * any("standard_error" in point for point in points)


def summarise(front: Frontier, most_rows: int) -> Summary:
    findings, grids = ["There is no optimum beside these fronts."], []
    if front.points:
        least, most = (pick(front.points, key=lambda p: p["weight"]) for pick in (min, max))
        findings = [
            f"From weight {least['weight']:g} to {most['weight']:g}, the mean goes from "
            f"{figure(least['mean'])} to {figure(most['mean'])}, and the variance from "
            f"{figure(least['variance'])} to {figure(most['variance'])}."
        ]
        keys = ("weight", "mean", "variance", "objective", "status")
        grids.append(
            cut("Exact front", keys, [[p[k] for k in keys] for p in front.points], most_rows)
        )
    if front.rule:
        shown = np.linspace(0, len(front.rule) - 1, min(len(front.rule), most_rows // 2))
        points = [front.rule[index] for index in shown.astype(int)]
        rows = [(p["mean"], p["variance"], parameter_text(p["parameters"])) for p in points]
        note = f"{len(rows)} of {len(front.rule)} points." * (len(rows) < len(front.rule))
        title = "Preventive rule" + _simulated(points)
        grids.append(Grid(title, ("mean", "variance", "parameters"), rows, note))
    if front.aggregated:
        keys = ("weight", "mean", "variance", "scaled_mean", "scaled_variance")
        title = f"Aggregation in units of {front.aggregated[0]['parameters']['unit']}"
        note = "The scaled figures are the small model's own; the others are the whole group's."
        if any(point["violations"] for point in front.aggregated):
            note += " Applied to the whole group, some of these policies break a limit."
        table = [[point[key] for key in keys] for point in front.aggregated]
        grids.append(Grid(title + _simulated(front.aggregated), keys, table, note))
    titles = [problem_of(result).model.describe() for result in ends_of(front).values()]
    return Summary((titles or ["A frontier"])[0], findings, grids, [f"Took {front.seconds:.1f} s."])


def draw(front: Frontier) -> dict[str, Any]:
    chart, axes = new_figure()
    variances: list[float] = []

    def line(points: Any, name: str, prefix: str = "", **style: Any) -> None:
        if points:
            pairs = sorted((p[prefix + "mean"], p[prefix + "variance"]) for p in points)
            variances.extend(variance for _, variance in pairs)
            axes.plot(*zip(*pairs, strict=True), label=name, **style)

    rule, units = front.rule or (), front.aggregated or ()
    line(front.points, "Exact optimum", marker="o", color=COLOURS[0], zorder=3)
    line(rule, "Preventive rule" + _simulated(rule), marker=".", linestyle="", color=COLOURS[1])
    line(units, "Aggregation" + _simulated(units), marker="s", color=COLOURS[2])
    dotted = {"marker": "s", "fillstyle": "none", "linestyle": ":", "color": COLOURS[2]}
    line(units, "Aggregation: the small model, scaled up", "scaled_", **dotted)
    if variances and 0 < 10 * min(variances) < max(variances):
        log_scale(axes, "y")
    axes.set(xlabel="Mean bill per period", ylabel="Variance of the bill")
    if variances:
        axes.legend()
    return {"frontier": chart, **bill_figures(ends_of(front))}
