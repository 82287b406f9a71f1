"""A road's policy as a picture, and its plan: the work zones in words, and as strips of road."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpopt.core.policy import DecisionRule
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.pavement.digits import digits_of
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.report.canvas import COLOURS, new_figure
from mdpopt.report.policies import draw_policy, visits
from mdpopt.report.results import draw
from mdpopt.report.summary import Grid, cut, figure
from mdpopt.results.result import Result

STRIP_SECTIONS = 50
MOST_STRIPS = 20
MOST_ROADS = 200_000


class RoadPlan(Plan):
    def findings(self) -> list[str]:
        zones = {row["zone"] for row in self.work if row["work"] == "repair"}
        return [
            f"Repair {len(self.details['repair']):,} section(s) in {len(zones):,} zone(s). "
            f"The risk after repair is {figure(self.details['risk'], 4)}."
        ]

    def grid(self, most_rows: int) -> Grid:
        names, zones = [row["section"] for row in self.work], dict[int, list[str]]()
        for row in self.work:
            if row["work"] == "repair":
                zones.setdefault(row["zone"], []).append(row["section"])
        rows = [
            (number, names[first - 1], names[last - 1], ", ".join(zones.get(number, ())))
            for number, (first, last) in enumerate(self.details["zones"], 1)
        ]
        return cut("Work zones", ("zone", "close from", "to", "repair"), rows, most_rows)


@draw_policy.register
def _repairs_beside_the_worst(
    road: Pavement, result: Result, rules: Sequence[DecisionRule], part: int
) -> Any:
    """A worn section is worth repairing early where a zone is needed nearby anyway."""
    rule, seen = rules[0], visits(result, part)
    weights = rule.chances * (1.0 if seen is None or len(rules) > 1 else seen[rule.states])
    entries = np.argsort(-weights, kind="stable")[:MOST_ROADS]
    grades = digits_of(rule.states[entries], road.grades, road.sections)
    repaired = digits_of(rule.actions[entries] % road.n_actions, 2, road.sections)
    apart = np.abs(np.subtract.outer(*[np.arange(road.sections)] * 2))
    apart = np.minimum(apart, road.sections - apart) if road.ring else apart
    none, far = apart.max() + 1, np.full(grades.shape, apart.max() + 1)
    for section, distances in enumerate(apart):
        far = np.where(grades[:, [section]] == road.grades - 1, np.minimum(far, distances), far)
    chart, axes = new_figure()
    for grade in range(1, road.grades - 1)[-len(COLOURS) :]:
        own = weights[entries, None] * (grades == grade)
        done, met = (np.bincount(far.ravel(), x.ravel(), none + 1) for x in (own * repaired, own))
        places = np.flatnonzero(met)
        axes.plot(places, 100 * done[places] / met[places], marker="o", label=f"Grade {grade + 1}")
    axes.set_xticks(range(1, none + 1), [*map(str, range(1, none)), "none"])
    axes.set(xlabel="Sections to the nearest one in the worst grade", ylim=(-5, 105))
    axes.set_ylabel("% of such sections that are repaired" + " in period 1" * (len(rules) > 1))
    if road.grades > 2:
        axes.legend()
    return chart


@draw.register
def _strips(plan: RoadPlan) -> dict[str, Any]:
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    road = plan.basis.problem.model
    assert isinstance(road, Pavement)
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
    return {"plan": chart}
