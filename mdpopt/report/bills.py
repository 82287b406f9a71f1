"""The distribution of the bill per period, for one or several policies."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mdpopt.numerics.arrays import Vector
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.report.summary import figure as number
from mdpopt.results.result import Result
from mdpopt.solving.labelling import occupation_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 6
MOST_BARS = 70


def _distribution(result: Result) -> tuple[Vector, Vector] | None:
    problem, mixed, sample = result.problem, occupation_of(result), result.sample
    if sample is not None:
        bills, masses = sample, np.ones(len(sample))
    elif mixed is not None and problem.model.has_chance_step and result.mean is not None:
        parts = [
            (
                occupation.model.quantity_values(problem.bill, rule.states, rule.actions),
                chance * mass,
            )
            for chance, occupation in mixed.parts
            for rule, mass in zip(occupation.schedule, occupation.masses, strict=True)
        ]
        bills, masses = (np.concatenate(each) for each in zip(*parts, strict=True))
    else:
        return None
    values, where = np.unique(bills, return_inverse=True)
    chances = np.bincount(where, masses / masses.sum())
    seen = chances > 1e-3 * chances.max()
    return values[seen], chances[seen]


def bill_figures(results: Mapping[str, Result]) -> dict[str, "Figure"]:
    found = [(name, r, shape) for name, r in results.items() if (shape := _distribution(r))]
    if not (found := found[:MOST_PANELS]):
        return {}
    values = np.unique(np.concatenate([shape[0] for _, _, shape in found]))
    span = float(np.ptp(values)) or 1.0
    step = float(np.diff(values).min(initial=span))
    width = step * np.ceil(span / MOST_BARS / step)
    edges = values[0] - step / 2 + width * np.arange(span // width + 3)
    size = (7.5, 1.2 + 1.7 * len(found))
    figure, panels = new_figure(len(found), size=size, sharex=True, squeeze=False)
    period = found[0][1].problem.model.period_name
    for axes, colour, (name, result, (bills, chances)) in zip(
        panels[:, 0], COLOURS, found, strict=False
    ):
        heights = 100 * np.histogram(bills, edges, weights=chances)[0]
        bar = min(0.9 * width, span / 40)
        axes.bar(edges[:-1] + width / 2, heights, bar, color=colour)
        axes.axvline(result.mean, color="black", linestyle="--", linewidth=1)
        spread = number((result.variance or 0.0) ** 0.5, 4)
        title = f"{label(name)}: mean {number(result.mean, 5)}, standard deviation {spread}"
        axes.set_title(title + " (simulated)" * (result.sample is not None), loc="left", size=10)
        axes.set_ylabel(f"% of {period}s")
    panels[-1, 0].set_xlabel(f"Bill per {period} (dashed: the mean)")
    return {"bills": figure}
