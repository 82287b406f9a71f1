"""The summary and plots of a portfolio's plan."""

from collections import defaultdict
from typing import Any

import numpy as np

from mdpopt.maintenance.portfolio.result import PortfolioResult
from mdpopt.report.canvas import label, new_figure
from mdpopt.report.results import draw, limit_grids, solver_name, status_words, summarise
from mdpopt.report.summary import Summary, cut

MOST_METHODS = 6


def _money(amount: float) -> str:
    return f"{amount:,.2f}" if abs(amount) >= 100 else f"{amount:.5g}"


@summarise.register
def _summarise(result: PortfolioResult, most_rows: int) -> Summary:
    years = len(result.spending)
    charges = f", overdue charges {_money(result.overdue_charges)}" * bool(result.overdue_charges)
    findings = [
        f"Least cost of the {years}-year plan: {_money(result.objective)}",
        f"That is spending {_money(sum(result.spending))}{charges}, and a closing reserve of "
        f"{_money(result.closing_reserve)}.",
        f"Steady annual budget: {_money(result.annual_budget)}. "
        f"Reserve for deferred maintenance: {_money(result.reserve)}.",
        f"Expected total for {years} years with no budget: {_money(result.expected_total)}.",
    ]
    shares = (100 * _shares(result)[1:]).round(1).tolist()
    grades = [f"grade {g + 1} %" for g in range(len(shares[0]))]
    header = ["year", "spending", "budget", "shadow price", *grades]
    prices = [round(price, 4) + 0.0 for price in result.shadow_prices]
    rows = [
        (t + 1, spent, result.budget and result.budget[t], prices[t], *shares[t])
        for t, spent in enumerate(result.spending)
    ]
    work = [list(row.values()) for row in result.work]
    binding = [x for x in result.limits[years * bool(result.budget) :] if x.shadow_price]
    grids = [cut("Years", header, rows, 2 * most_rows), *limit_grids(binding, most_rows // 2)]
    grids += [cut("Work", list(result.work[0]), work, most_rows // 2)] if work else []
    how = f"Solved as an LP by {solver_name(result.solver)} and confirmed by dynamic programming"
    title = f"A portfolio of {len(result.components):,} component(s)"
    return Summary(title, findings, grids, status_words(result, f"{how} at its prices"))


def _shares(result: PortfolioResult) -> np.ndarray:
    """By year from 0, the share of all stock in each grade."""
    stocks = np.zeros((len(result.spending) + 1, max(map(len, result.condition)) - 2))
    for row in result.condition:
        stocks[row["year"], : len(row) - 2] += list(row.values())[2:]
    return stocks / (stocks[0].sum() or 1.0)


@draw.register
def _draw(result: PortfolioResult) -> dict[str, Any]:
    from matplotlib import colormaps

    years = np.arange(1, len(result.spending) + 1)
    costs: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(years)))
    for row in result.work:
        costs[row["method"]][row["year"] - 1] += row["cost"]
    ranked = sorted((x for x in costs.items() if x[1].any()), key=lambda x: -x[1].sum())
    bars = [(label(name), amounts) for name, amounts in ranked[:MOST_METHODS]]
    if others := [amounts for _, amounts in ranked[MOST_METHODS:]]:
        bars.append(("Other methods", np.sum(others, axis=0)))
    chart, (spending, condition) = new_figure(2, size=(8.5, 6.5), sharex=True)
    below = np.zeros(len(years))
    for name, amounts in bars:
        spending.bar(years, amounts, bottom=below, label=name)
        below = below + amounts
    if result.budget:
        spending.step(years, result.budget, where="mid", color="black", label="Budget")
    spending.axhline(result.annual_budget, color="black", ls=":", label="Steady annual budget")
    spending.set(ylim=(0, 1.08 * spending.get_ylim()[1]), ylabel="Expected spending")
    shares = 100 * _shares(result).T
    names = [f"Grade {grade}" for grade in range(1, len(shares) + 1)]
    colours = colormaps["Oranges"](np.linspace(0.1, 0.9, len(shares)))
    condition.stackplot(np.append(0, years), shares, colors=colours, labels=names)
    condition.set(xlabel="Year", ylabel="% of the stock, after repair", ylim=(0, 100))
    condition.locator_params(axis="x", integer=True)
    for axes in (spending, condition):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    return {"portfolio": chart}
