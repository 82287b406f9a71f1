"""A group's frontier, with the fronts of the paper's two shortcuts."""

from collections.abc import Sequence

import numpy as np

from mdpopt.experiments.fronts import Curve, Frontier, Point, moments_of
from mdpopt.report.canvas import COLOURS
from mdpopt.report.results import parameter_text
from mdpopt.report.summary import Grid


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
