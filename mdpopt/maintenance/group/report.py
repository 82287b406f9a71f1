"""A group's policy as a picture, and its frontier with the paper's two shortcuts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpopt.core.policy import DecisionRule
from mdpopt.experiments.fronts import Curve, Frontier, Point, moments_of
from mdpopt.maintenance.group.model import Group
from mdpopt.report.canvas import COLOURS, new_figure
from mdpopt.report.policies import draw_policy, visits
from mdpopt.report.results import parameter_text
from mdpopt.report.summary import Grid
from mdpopt.results.result import Result

MOST_PANELS = 3
RARE = 1e-7


def _simulated(points: Sequence[Point]) -> str:
    return " (simulated)" * any("standard_error" in point for point in points)


class GroupFrontier(Frontier):
    def grids(self, most_rows: int) -> list[Grid]:
        grids = super().grids(most_rows)
        if self.rule:
            shown = np.linspace(0, len(self.rule) - 1, min(len(self.rule), most_rows // 2))
            points = [self.rule[index] for index in shown.astype(int)]
            rows = [(p["mean"], p["variance"], parameter_text(p["parameters"])) for p in points]
            note = f"{len(rows)} of {len(self.rule)} points." * (len(rows) < len(self.rule))
            title = "Preventive rule" + _simulated(points)
            grids.append(Grid(title, ("mean", "variance", "parameters"), rows, note))
        if self.aggregated:
            keys = ("weight", "mean", "variance", "scaled_mean", "scaled_variance")
            title = f"Aggregation in units of {self.aggregated[0]['parameters']['unit']}"
            note = "The scaled figures are the small model's own; the others are the whole group's."
            if any(point["violations"] for point in self.aggregated):
                note += " Applied to the whole group, some of these policies break a limit."
            table = [[point[key] for key in keys] for point in self.aggregated]
            grids.append(Grid(title + _simulated(self.aggregated), keys, table, note))
        return grids

    def curves(self) -> list[Curve]:
        rule, units = self.rule or (), self.aggregated or ()
        dots = {"marker": ".", "linestyle": "", "color": COLOURS[1]}
        squares = {"marker": "s", "color": COLOURS[2]}
        dotted = squares | {"fillstyle": "none", "linestyle": ":"}
        return [
            *super().curves(),
            ("Preventive rule" + _simulated(rule), moments_of(rule), dots),
            ("Aggregation" + _simulated(units), moments_of(units), squares),
            ("Aggregation: the small model, scaled up", moments_of(units, "scaled_"), dotted),
        ]


@draw_policy.register
def _repairs_by_counts(
    group: Group, result: Result, rules: Sequence[DecisionRule], part: int
) -> Any:
    """For each grade that may wait, its repairs against its count and that of the worst grade."""
    grades = np.flatnonzero(group.repairable[:-1])[-MOST_PANELS:]
    if result.reduced or not len(grades):
        return draw_policy.dispatch(object)(group, result, rules, part)
    rule, counts, seen = rules[0], group.vectors.counts, visits(result, part)
    weights = rule.chances * (1.0 if seen is None or len(rules) > 1 else seen[rule.states])
    chart, panels = new_figure(
        1, len(grades), (1.5 + 4 * len(grades), 4.5), squeeze=False, sharey=True
    )
    worst, side = counts[rule.states, -1].astype(np.int64), group.facilities + 1
    for axes, grade in zip(panels[0], grades, strict=True):
        cells, places = np.unique(worst * side + counts[rule.states, grade], return_inverse=True)
        met, done = (np.bincount(places, weights * x) for x in (1, counts[rule.actions, grade]))
        shown = met > RARE * met.max()
        up, across = np.divmod(cells[shown], side)
        image = np.full((up.max() + 1, across.max() + 1), np.nan)
        image[up, across] = done[shown] / met[shown]
        mesh = axes.imshow(
            image, origin="lower", aspect="auto", vmin=0, vmax=max(np.nanmax(image), 1)
        )
        chart.colorbar(mesh, label=f"Repairs in grade {grade + 1}")
        axes.set_xlabel(f"Found in grade {grade + 1}")
        axes.locator_params(integer=True)
        axes.grid(visible=False)
    panels[0, 0].set_ylabel(f"Found in grade {group.grades}, and so replaced")
    how = "In the first period; mean" if len(rules) > 1 else "Blank: hardly ever found. Mean"
    chart.suptitle(f"{how} over the other grades' counts", size=10)
    return chart
