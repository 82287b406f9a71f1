"""The summary and charts of a continuous-time rule."""

from typing import Any

import numpy as np

from mdpopt.maintenance.impulse.closed_form import ClosedForm
from mdpopt.maintenance.impulse.model import ImpulseModel
from mdpopt.maintenance.impulse.paths import level_walk
from mdpopt.maintenance.impulse.result import ImpulseResult
from mdpopt.report.canvas import COLOURS, log_scale, new_figure
from mdpopt.report.results import (
    draw,
    limit_grids,
    solver_name,
    status_words,
    summarise,
    violation_words,
    with_error,
)
from mdpopt.report.summary import Summary, figure

CHART_POINTS = 50
CHART_STEPS, PATH_POINTS = 24, 2_000
LEVEL_NAMES = ("Repair level", "Restore level")


@summarise.register
def _summarise(result: ImpulseResult, most_rows: int) -> Summary:
    least = "Least expected" if result.status == "optimal" else "Expected"
    findings = [
        f"{least} discounted cost from level {figure(result.start)}: {figure(result.objective, 6)}"
    ]
    if result.repair_at is None:
        findings.append("Repair never pays." if result.certificate else "The rule never repairs.")
    else:
        findings += [
            f"Repair when the level falls to {figure(result.repair_at, 6)}, "
            f"and restore it to {figure(result.restore_to)}.",
            f"The expected time between repairs is {figure(result.time_between_repairs, 5)}.",
        ]
    details = result.details
    if "first_repair_to" in details:
        findings.append(f"At the start, repair at once to {figure(details['first_repair_to'], 4)}.")
    if "simulated" in details:
        findings.append(f"By paths: {with_error(*details['simulated'].values())}.")
    how = {"closed_form": "Solved in closed form", "evaluation": "Evaluated by formula"}.get(
        result.method, f"Solved by {result.method} on a grid of {details.get('grid_levels')} levels"
    )
    how += f" with {solver_name(result.solver)}" * bool(result.solver)
    checks = status_words(result, how)
    if errors := details.get("discretisation_error"):
        listed = ", ".join(f"{key} {figure(x, 2)}" for key, x in errors.items() if x is not None)
        checks.insert(1, f"Estimated discretisation error: {listed}.")
    findings += violation_words(result.violations)
    return Summary(result.model.describe(), findings, limit_grids(result.limits, most_rows), checks)


@draw.register
def _draw(result: ImpulseResult) -> dict[str, Any]:
    model, charts = result.model, {"value": _value(result), "path": _path(result)}
    plain = not (result.limits or model.restore_to or model.minimum_level)
    if model.has_power_costs and plain and result.certificate and result.repair_at:
        charts |= {"control": _control_charts(model), "sensitivity": _sensitivity(model)}
    return charts


def _mark_levels(result: ImpulseResult, line: Any) -> None:
    levels = (result.repair_at, result.restore_to)
    for name, level, colour in zip(LEVEL_NAMES, levels, COLOURS[1:], strict=False):
        if level:
            line(level, color=colour, linestyle="--", label=f"{name} {figure(level, 4)}")


def _value(result: ImpulseResult) -> Any:
    chart, axes = new_figure()
    low = min(result.repair_at or result.start, result.start)
    high = max(result.restore_to or 0, result.start)
    shown = (result.levels > low / 4) & (result.levels < 2 * high)
    axes.plot(result.levels[shown], result.values[shown], label="Value")
    _mark_levels(result, axes.axvline)
    if high > 50 * low:
        log_scale(axes, "x")
    axes.set(xlabel="Service level", ylabel="Expected discounted cost")
    axes.legend()
    return chart


def _path(result: ImpulseResult) -> Any:
    chart, axes = new_figure()
    span = 5 * (result.time_between_repairs or 0.5 / result.model.dynamics().fall)
    rule, unit = (result.repair_at, result.restore_to), span / PATH_POINTS
    walk = level_walk(
        result.model, rule, result.start, 1, PATH_POINTS, np.random.default_rng(0), unit
    )
    levels = [period.columns()["state"][0] for period in walk]
    axes.plot(unit * np.arange(PATH_POINTS), levels, linewidth=1, label="One simulated path")
    _mark_levels(result, axes.axhline)
    axes.set(xlabel="Time", ylabel="Service level")
    chart.legend(loc="outside upper center", ncols=3)
    return chart


def control_chart(model: ImpulseModel, means: Any, volatilities: Any) -> tuple[Any, Any]:
    """Both levels, with a row per volatility and a column per mean. Rows keep arrays small."""
    forms = (ClosedForm(model, demand_mean=means, demand_volatility=each) for each in volatilities)
    rows = np.array([form.best_rules(steps=CHART_STEPS) for form in forms])
    return rows[:, 0], rows[:, 1]


def _control_charts(model: ImpulseModel) -> Any:
    means = model.demand_mean * np.linspace(0.5, 1.5, CHART_POINTS)
    volatilities = np.linspace(
        0, max(2 * model.demand_volatility, model.demand_mean / 2), CHART_POINTS
    )
    chart, panels = new_figure(1, 2, size=(10, 4.5), sharey=True)
    for axes, name, levels in zip(
        panels, LEVEL_NAMES, control_chart(model, means, volatilities), strict=True
    ):
        axes.clabel(axes.contour(means, volatilities, levels, 10, colors=COLOURS[0]), fontsize=8)
        axes.plot(model.demand_mean, model.demand_volatility, "o", color=COLOURS[1])
        axes.set(title=f"{name} (the dot is this model)", xlabel="Mean demand")
    panels[0].set_ylabel("Volatility of demand")
    return chart


def _sensitivity(model: ImpulseModel) -> Any:
    chart, panels = new_figure(1, 2, size=(10, 4), sharey=True)
    spans = {"rate": model.dynamics().fall / 2, "volatility": 0.1}
    for axes, (key, least) in zip(panels, spans.items(), strict=True):
        values = np.linspace(0.02, 1, CHART_POINTS) * max(3 * getattr(model, key), least)
        rules = ClosedForm(model, **{key: values}).best_rules(steps=CHART_STEPS)
        for name, levels, colour in zip(LEVEL_NAMES, rules, COLOURS[1:], strict=False):
            axes.plot(values, levels, color=colour, label=name)
        axes.axvline(getattr(model, key), color="grey", linestyle=":", label="This model")
        axes.set_xlabel(f"Deterioration {key}")
    panels[0].set_ylabel("Service level")
    panels[0].legend()
    return chart
