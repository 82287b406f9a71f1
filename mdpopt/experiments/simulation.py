"""Simulated paths as a table, and their bands by period."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.naming import label_of, own_columns
from mdpopt.core.policy import CHUNK
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.report.results import draw, summarise
from mdpopt.report.summary import Grid, Summary, figure, spread
from mdpopt.results.base import BaseResult, Chunks, one_chunk
from mdpopt.simulation.estimates import standard_error
from mdpopt.simulation.paths import Paths

if TYPE_CHECKING:
    import pandas as pd

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
MOST_PANELS = 6
MOST_BANDS = 10_000


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Simulation(BaseResult):
    paths: Paths
    title: str
    runs: int
    periods: int

    status, method = "feasible", "simulation"

    @cached_property
    def _metrics(self) -> dict[str, Any]:
        """A run that has ended incurs nothing."""
        going, metrics = self.paths.going, self.paths.metrics
        return {name: each if going is None else each * going for name, each in metrics.items()}

    @cached_property
    def bands(self) -> dict[str, dict[str, Any]]:
        """For each metric, its mean and quantiles over the runs, by period."""
        return {
            name: {"mean": each.mean(axis=0)}
            | dict(zip(QUANTILES, np.quantile(each, list(QUANTILES.values()), axis=0), strict=True))
            for name, each in self._metrics.items()
        }

    def columns(self) -> dict[str, Any]:
        runs, periods = np.indices((self.runs, self.periods)) + 1
        own = {"run": runs, "period": periods, **self.paths.columns}
        metrics = self.paths.metrics
        own |= dict(zip(own_columns(metrics, *own), metrics.values(), strict=True))
        going = slice(None) if self.paths.going is None else self.paths.going.ravel()
        return {name: each.ravel()[going] for name, each in own.items()}

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns()).infer_objects()

    @cached_property
    def means(self) -> list[dict[str, Any]]:
        """Per period, with the standard error that the spread between runs gives."""
        by_run = {name: each.mean(axis=1) for name, each in self._metrics.items()}
        errors = {name: standard_error(x) if len(x) > 1 else None for name, x in by_run.items()}
        return [
            {"metric": name, "mean": float(each.mean()), "standard_error": errors[name]}
            for name, each in by_run.items()
        ]

    def gist(self) -> dict[str, Any]:
        return self._fields("runs", "periods")

    def document(self) -> dict[str, Any]:
        bands = {k: {key: x.tolist() for key, x in each.items()} for k, each in self.bands.items()}
        return self._fields("status", "method", "runs", "periods", "means") | {"bands": bands}

    def _band_chunks(self) -> Chunks:
        periods = list(range(1, self.periods + 1))
        for name, band in self.bands.items():
            figures = {key: each.tolist() for key, each in band.items()}
            yield {"metric": [name] * len(periods), "period": periods, **figures}

    def _path_chunks(self) -> Chunks:
        columns = self.columns()
        for first in range(0, max(len(columns["run"]), 1), CHUNK):
            chunk = {name: each[first : first + CHUNK].tolist() for name, each in columns.items()}
            named = (key for key in ("state", "action") if key in chunk)
            yield chunk | {key: list(map(label_of, chunk[key])) for key in named}

    def tables(self) -> dict[str, Any]:
        means = one_chunk(self.means)
        return {"bands": self._band_chunks, "means": means, "paths": self._path_chunks}


@summarise.register
def _summarise(simulation: Simulation, most_rows: int) -> Summary:
    runs, periods, means = simulation.runs, simulation.periods, simulation.means
    name, band = next(iter(simulation.bands.items()))
    findings = [
        f"Simulated {name} per period: mean {figure(means[0]['mean'], 6)}, over {runs:,} "
        f"run{'s' * (runs > 1)} of {periods:,} periods."
    ]
    if (lasts := simulation.paths.columns.get("duration")) is not None:
        rate = simulation.paths.metrics[name].sum() / lasts.sum()
        findings.append(f"A period is one step. Per unit of time the mean is {figure(rate, 6)}.")
    shown, note = spread(list(range(periods)), most_rows)
    rows = [[t + 1, *(float(each[t]) for each in band.values())] for t in shown]
    grids = [
        Grid(f"{name.capitalize()} by period", ("period", *band), rows, note),
        Grid("Per period", ("metric", "mean", "standard error"), [[*x.values()] for x in means]),
    ]
    return Summary(simulation.title, findings, grids, [f"Took {simulation.seconds:.1f} s."])


@draw.register
def _draw(simulation: Simulation) -> dict[str, Any]:
    bands, runs = list(simulation.bands.items())[:MOST_PANELS], simulation.runs
    size = (7.5, 1.6 + 1.5 * len(bands))
    chart, panels = new_figure(len(bands), size=size, sharex=True, squeeze=False)
    periods = np.arange(min(simulation.periods, MOST_BANDS))
    for axes, (name, band) in zip(panels[:, 0], bands, strict=True):
        for low, high, words in (("q05", "q95", "90% of runs"), ("q25", "q75", "half of them")):
            ends = band[low][periods], band[high][periods]
            alpha = 0.18 if low == "q05" else 0.35
            axes.fill_between(periods + 1, *ends, color=COLOURS[0], alpha=alpha, lw=0, label=words)
        axes.plot(periods + 1, band["mean"][periods], color=COLOURS[1], label="mean")
        axes.set_ylabel(label(name, 20))
    panels[-1, 0].set_xlabel(f"Period ({runs:,} simulated run{'s' * (runs > 1)})")
    panels[-1, 0].locator_params(axis="x", integer=True)
    chart.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return {"bands": chart}
