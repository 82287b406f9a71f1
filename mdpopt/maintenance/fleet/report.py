"""The summary and plots of a fleet's plan."""

from typing import Any

import numpy as np

from mdpopt.coupled.report import bound_words, gap_words
from mdpopt.maintenance.fleet.result import PROJECT_KEYS, FleetResult, Rows
from mdpopt.report.canvas import COLOURS, new_figure
from mdpopt.report.results import (
    draw,
    limit_grids,
    solver_name,
    status_words,
    summarise,
    violation_words,
)
from mdpopt.report.summary import Grid, Summary, cut, figure, spread


def money(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 1e5 else figure(amount, 6)


def project_words(projects: Rows, year: int, budget: float) -> str:
    bill, count = sum(row["cost"] for row in projects), len(projects)
    work = f"{count:,} project{'s' * (count != 1)} for {money(bill)}"
    return f"Year {year}: {work}, of a budget of {money(budget)}."


def project_grid(projects: Rows, most_rows: int) -> list[Grid]:
    rows = [
        [float(f"{x:.4g}") if key == "priority" else x for key, x in row.items()]
        for row in projects
    ]
    return [cut("Projects, best first", PROJECT_KEYS, rows, most_rows)] * bool(rows)


def _findings(result: FleetResult) -> list[str]:
    error, criterion = result.standard_error, result.problem.criterion
    what = "Least expected cost" if result.status == "optimal" else "Expected cost"
    if weight := result.problem.variance_weight:
        what = what.replace(
            "xpected cost", f"xpected {1 - weight:g} x cost + {weight:g} x variance"
        )
    span = "a year, in the long run" if criterion.name == "average" else "of all years, discounted"
    if years := result.problem.horizon:
        span = f"over {years} year{'s' * (years > 1)}" + " and after" * result.problem.is_ongoing
    how = "" if error is None else f" (simulated, standard error {money(float(f'{error:.2g}'))})"
    findings = [f"{what} {span}: {money(result.objective)}{how}", *gap_words(result)]
    if result.mean is not None and result.variance is not None:
        deviation = money(float(f"{result.variance**0.5:.4g}"))
        findings.append(
            f"A year costs {money(result.mean)}, with a standard deviation of {deviation}."
        )
    findings.append(project_words(result.projects, 1, result.budget[0]))
    if any(prices := result.shadow_prices or []):
        in_all = figure(-sum(prices), 3)
        if years or len(prices) > 1:
            effect = f"in year 1 lowers the objective by {figure(-prices[0], 3)}, and one more in "
            effect += f"every year by {in_all}"
        else:
            effect = f"a year lowers the objective by {in_all}"
        findings.append(f"The LP estimates that one more unit of budget {effect}.")
    worst = 100 * result.worst_grade_share
    when = "At the end" if years else f"In year {len(result.budget)},"
    findings.append(f"{when} {worst:.3g}% of the fleet's size is in its class's worst grade.")
    if rival := result.details.get("worst_first"):
        loss, worst = rival["objective"] - result.objective, 100 * rival["worst_grade_share"]
        share = f" ({100 * abs(loss) / result.objective:.3g}%)" if result.objective else ""
        side = "more" if loss >= 0 else "less"
        if error := rival["standard_error"]:
            side += f", with a standard error of {money(float(f'{error:.2g}'))}"
        findings.append(
            f"Worst first would {'score' if weight else 'cost'} {money(abs(loss))}{share} {side}, "
            f"and leave {worst:.3g}% there."
        )
    return findings + violation_words(result.violations)


def _checks(result: FleetResult) -> list[str]:
    solver = solver_name(result.solver)
    how = f"Solved exactly over the joint states, with prices from an LP on {solver}"
    how = how if result.standard_error is None else bound_words(result)
    evaluated = {"evaluation": "Evaluated exactly", "simulation": "Evaluated by simulation"}
    how = evaluated.get(result.method, how)
    return status_words(result, how)


def _percentages(result: FleetResult) -> Any:
    sizes = np.array(result.condition)
    return 100 * sizes / sizes.sum(axis=1, keepdims=True)


@summarise.register
def _summarise(result: FleetResult, most_rows: int) -> Summary:
    shares, prices = _percentages(result).round(1).tolist(), result.yearly_prices
    years, note = spread(range(len(shares)), max(most_rows // 2, 2))
    spent = [float(f"{amount:.5g}") for amount in result.spending]
    prices = [price and float(f"{price:.3g}") for price in prices]
    rows = [[t + 1, result.budget[t], spent[t], prices[t], *shares[t]] for t in years]
    grades = [f"% grade {g + 1}" for g in range(len(shares[0]))]
    header = ["year", "budget", "spending", "shadow price", *grades]
    grids = project_grid(result.projects, most_rows)
    grids += limit_grids(result.limits, most_rows)
    grids.append(Grid("Forecast, after repair", header, rows, note))
    return Summary(result.problem.model.describe(), _findings(result), grids, _checks(result))


@draw.register
def _draw(result: FleetResult) -> dict[str, Any]:
    from matplotlib import colormaps

    years = np.arange(1, len(result.spending) + 1)
    prices = [price for price in result.yearly_prices if price is not None]
    shares = _percentages(result).T
    count = 2 + bool(prices)
    chart, panels = new_figure(count, size=(8.5, 2.7 * count), sharex=True)
    panels[0].bar(years, result.spending, label="Expected spending")
    edges, top = np.append(0, years) + 0.5, min(max(result.budget), 3 * max(result.spending))
    panels[0].stairs(result.budget, edges, baseline=None, color="black", label="Budget")
    panels[0].set(ylabel="Money", ylim=(0, 1.1 * top or 1))
    colours = colormaps["Oranges"](np.linspace(0.1, 0.9, len(shares)))
    below = np.cumsum(shares, axis=0) - shares
    for g, colour in enumerate(colours):
        panels[1].bar(years, shares[g], 1.0, below[g], color=colour, label=f"Grade {g + 1}")
    panels[1].set(ylabel="% of the size, after repair", ylim=(0, 100))
    for axes in panels[:2]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    if prices:
        panels[2].bar(years[: len(prices)], -np.array(prices), color=COLOURS[2])
        panels[2].set_ylabel("The LP's worth, today, of one\nmore unit of that year's budget")
    panels[-1].set_xlabel("Year")
    panels[-1].locator_params(axis="x", integer=True, min_n_ticks=1)
    return {"fleet": chart, **_beside_worst_first(result)}


def _beside_worst_first(result: FleetResult) -> dict[str, Any]:
    if not (rival := result.details.get("worst_first")) or not result.certificate:
        return {}
    chart, axes = new_figure(size=(8.5, 2.4))
    costs = [result.certificate.lower, result.objective, rival["objective"]]
    names = ["No policy costs less than", "This plan", "Worst first"]
    bars = axes.barh(names, costs, color=[COLOURS[-1], *COLOURS[:2]])
    axes.bar_label(bars, list(map(money, costs)), padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.25)
    axes.grid(visible=False, axis="y")
    axes.set_xlabel("Expected cost")
    return {"worst_first": chart}
