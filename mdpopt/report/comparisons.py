"""The summary and plots of a comparison."""

from typing import Any

from mdpopt.core.results import Result
from mdpopt.experiments.comparison import Comparison
from mdpopt.report.bills import bill_figures
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.report.kinds import summary_of
from mdpopt.report.results import parameter_text
from mdpopt.report.summary import Grid, Summary, figure


def _row(entry: dict[str, Any]) -> dict[str, Any]:
    return {
        "policy": entry["name"],
        "objective": entry["objective"],
        "standard error": entry.get("standard_error"),
        "gap %": None if entry["gap"] is None else float(f"{100 * entry['gap']:.4g}"),
        "mean": entry["mean"],
        "variance": entry["variance"],
        "breaks": ", ".join(entry["violations"]) or None,
        "parameters": parameter_text(entry["parameters"]) or None,
    }


def summarise(comparison: Comparison, most_rows: int) -> Summary:
    best, entries = comparison.optimal, list(comparison.policies)
    own = summary_of(best or next(iter(comparison.results.values())), most_rows)
    findings = [own.findings[0] if best else "There is no optimum beside these policies."]
    if best:
        figures = ("objective", "mean", "variance", "standard_error")
        entry = {key: getattr(best, key) for key in figures}
        entries.insert(
            0, entry | {"violations": [], "parameters": {}, "name": _best_name(best), "gap": 0.0}
        )
    rows = list(map(_row, entries))
    keys = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    notes = [
        f"{entry['name']}: the small model's own figures, scaled up, are mean "
        f"{figure(entry['scaled_mean'])} and variance {figure(entry['scaled_variance'])}."
        for entry in entries
        if "scaled_mean" in entry
    ]
    if "standard error" in keys:
        notes.append("Rows with a standard error are simulated.")
    grid = Grid("Policies", keys, [[row[key] for key in keys] for row in rows], " ".join(notes))
    return Summary(own.title, findings, [grid], own.checks if best else ())


def _best_name(result: Any) -> str:
    return "optimal" if result.status == "optimal" else "best found"


def draw(comparison: Comparison) -> dict[str, Any]:
    best = comparison.optimal
    results = [(_best_name(best), best)] * bool(best) + list(comparison.results.items())
    chart, axes = new_figure(size=(7.5, 1.3 + 0.45 * len(results)))
    for row, (_, result) in enumerate(results):
        colour = COLOURS[1 if result.violations else 0]
        error = result.standard_error and 2 * result.standard_error
        bars = axes.barh(row, result.objective, xerr=error, color=colour)
        text = figure(result.objective, 6) + " (breaks a limit)" * bool(result.violations)
        axes.bar_label(bars, [text + " (simulated)" * bool(error)], padding=4)
    axes.set_yticks(range(len(results)), [label(name) for name, _ in results])
    axes.invert_yaxis()
    axes.margins(x=0.35)
    axes.grid(visible=False, axis="y")
    axes.set_xlabel("Objective")
    finite = {name: result for name, result in results if isinstance(result, Result)}
    return {"comparison": chart, **bill_figures(finite)}
