"""The summary of a fleet's plan."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdpopt.coupled.report import bound_words, gap_words
from mdpopt.maintenance.fleet.decisions import Rows, part_of
from mdpopt.maintenance.fleet.layout import condition_metric
from mdpopt.maintenance.fleet.model import Fleet
from mdpopt.maintenance.fleet.problem import LASTING, ONGOING
from mdpopt.maintenance.fleet.result import FleetResult
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.report.results import limit_grids, solver_name, status_words, summarise
from mdpopt.report.summary import (
    Grid,
    Summary,
    cut,
    figure,
    known_digits,
    listing,
    significant,
    spread,
    to_digits,
)
from mdpopt.simulation.estimates import ERRORS_OF_MARGIN

MOST_CURVES = 6


def project_words(fleet: Fleet, projects: Rows, year: int, budget: float, tie: Any) -> list[str]:
    bill, count = sum(row["cost"] for row in projects), len(projects)
    work = f"{count:,} project{'s' * (count != 1)} for {fleet.money(bill)}"
    words = [f"Year {year}: {work}, of a budget of {fleet.money(budget)}."]
    if tie:
        words.append(
            f"There is a tie at the priority {tie['priority']:.4g}: of "
            f"{tie['funded'] + tie['unfunded']:,} such repairs, the money covers "
            f"{tie['funded']:,}. Others of them that fit would do about as well."
        )
    return words


def work_grid(title: str, fleet: Fleet, work: Rows, most_rows: int) -> list[Grid]:
    def cell(key: str, value: Any) -> Any:
        if key == "cost":
            return fleet.money(value)
        return (
            significant(value, 4 if key == "priority" else 2)
            if key in ("priority", "chance")
            else value
        )

    keys = [key for key in (work or [{}])[0] if key != "class" or len(fleet.classes) > 1]
    rows = [[cell(key, row[key]) for key in keys] for row in work]
    return [cut(title, keys, rows, most_rows)] * bool(rows)


def _percent(curve: dict[str, Any], key: str, period: int) -> str:
    errors = curve[f"{key}_error"]
    return f"{100 * known_digits(curve[key][period], errors[period] if errors else 0, 3):g}%"


def _years(years: Sequence[int]) -> str:
    """Such as: years 2028 to 2031 and 2040."""
    runs = np.split(np.array(years), np.flatnonzero(np.diff(years) > 1) + 1)
    words = [f"{x[0]}" + f" to {x[-1]}" * (len(x) > 1) for x in runs]
    return f"year{'s' * (len(years) > 1)} " + listing(words[:4] + ["more"] * (len(words) > 4))


def _curve_words(curve: dict[str, Any]) -> list[str]:
    years, first = curve["years"], curve["from_year"]
    named = sorted({0, len(years) - 1, *([years.index(first)] if first in years else [])})

    def shares(key: str) -> str:
        return listing([f"{_percent(curve, key, t)} in year {years[t]}" for t in named])

    how = ", simulated," * bool(curve["share_error"])
    target = f" The target is {100 * curve['at_most']:g}% from year {first}." if first else ""
    words = [f"The share in {curve['name']}{how} is {shares('share')}.{target}"]
    if curve["worst_first"]:
        errors = (np.array(curve[key] or CLOSE) for key in ("share_error", "worst_first_error"))
        leads = np.subtract(curve["share"], curve["worst_first"]) / (np.hypot(*errors) + CLOSE)
        ahead = np.compress(leads > ERRORS_OF_MARGIN, years).tolist()
        lead = f", so that rule is ahead in {_years(ahead)}" if ahead else ""
        words.append(f"Under worst first it is {shares('worst_first')}{lead}.")
    return words


def _cost_words(result: FleetResult) -> list[str]:
    error, problem, money = result.standard_error, result.problem, result.problem.model.money
    what = "Least expected" if result.status == "optimal" else "Expected"
    weight = problem.variance_weight
    what += f" {1 - weight:g} x cost + {weight:g} x variance" if weight else " cost"
    is_average = problem.criterion.name == "average"
    span = "a year, in the long run" if is_average else "of all years, discounted"
    if years := problem.horizon:
        span = f"over {years} year{'s' * (years > 1)}"
    span += {ONGOING: " and after", LASTING: ", as the budget lasts"}.get(
        str(problem.terminal_word), ""
    )
    how = "" if error is None else f" (simulated, standard error {money(significant(error, 2))})"
    cost = known_digits(result.objective, (error or 0) / 10, 17)
    words = [f"{what} {span}: {money(cost)}{how}", *gap_words(result)]
    if result.mean is not None and result.variance is not None:
        deviation = money(significant(result.variance**0.5, 4))
        words.append(
            f"A year costs {money(result.mean)}, with a standard deviation of {deviation}."
        )
    if result.least_budget is None or result.least_budget_bound is None:
        return words
    proven = money(to_digits(result.least_budget_bound, 5, math.floor))
    return [
        f"The least flat budget found that meets the targets: {money(result.least_budget)} a year",
        f"It is proven that no policy meets them with less than {proven}.",
        *words,
    ]


def _more(result: FleetResult, loss: float, error: float | None = None) -> str:
    money, known = result.problem.model.money, known_digits(abs(loss), error or 0, 6)
    noise = f", with a standard error of {money(significant(error, 2))}" if error else ""
    if not known or abs(loss) <= CLOSE * abs(result.objective):
        return f"no more{noise}"
    share = f" ({100 * abs(loss) / result.objective:.2g}%)" if result.objective else ""
    return f"{money(known)}{share} {'more' if loss > 0 else 'less'}{noise}"


def _programme_words(result: FleetResult) -> list[str]:
    if result.programme is None or result.programme_objective is None:
        return []
    fleet, rows, missed = result.problem.model, result.programme, result.programme_violations
    errors = (result.standard_error or 0, result.programme_standard_error or 0)
    loss = _more(result, result.programme_objective - result.objective, float(np.hypot(*errors)))
    years, parts = result.years[: fleet.programme], [(row, *part_of(row)) for row in rows]
    count = sum(part == 1 or row["year"] == years[0] for row, part, _ in parts)
    due = sum(row["cost"] * (of - part) for row, part, of in parts if row["year"] == years[-1])
    later = f", and {fleet.money(due)} more falls due later" * (due > 0)
    return [
        f"The programme for {_years(years)} lists {count:,} project{'s' * (count != 1)} for "
        f"{fleet.money(sum(row['cost'] for row in rows))}{later}. "
        f"Keeping to it costs {loss}." + (f" It then breaks {_some(missed)}." if missed else "")
    ]


def _some(names: Sequence[str]) -> str:
    return "; ".join(names[:4]) + f"; and {len(names) - 4:,} more" * (len(names) > 4)


def _findings(result: FleetResult) -> list[str]:
    fleet, words = result.problem.model, _cost_words(result)
    words += project_words(fleet, result.projects, result.years[0], result.budget[0], result.tie)
    words += _programme_words(result)
    if costs := result.costs_of_terms:
        own = [
            f"{'the ' * (' ' not in x)}{x} cost {_more(result, significant(costs[x], 3))}"
            for x in costs
        ]
        how = "" if result.standard_error is None else "by the LP's estimate, "
        words.append(f"Against the free plan, {how}{listing(own)}.")
    if any(prices := result.shadow_prices or []):
        in_all = figure(-sum(prices), 3)
        if result.problem.horizon or len(prices) > 1:
            effect = f"in year {result.years[0]} lowers the objective by {figure(-prices[0], 3)}, "
            effect += f"and one more in every year by {in_all}"
        else:
            effect = f"a year lowers the objective by {in_all}"
        words.append(f"The LP estimates that one more unit of budget {effect}.")
    if rival := result.details.get("worst_first"):
        loss = _more(result, rival["objective"] - result.objective, rival["standard_error"])
        words.append(
            f"Worst first would {'score' if result.problem.variance_weight else 'cost'} {loss}."
        )
    for curve in result.curves[:-1][:MOST_CURVES] + result.curves[-1:]:
        words += _curve_words(curve)
    if result.violations is not None:
        words.append(f"It breaks {_some(result.violations) or 'no limit'}.")
    return words


def _checks(result: FleetResult) -> list[str]:
    solver = solver_name(result.solver)
    how = f"Solved exactly over the joint states, with prices from an LP on {solver}"
    how = how if result.standard_error is None else bound_words(result)
    evaluated = {"evaluation": "Evaluated exactly", "simulation": "Evaluated by simulation"}
    how = evaluated.get(result.method, how)
    return status_words(result, how)


def _forecast_grids(result: FleetResult, most_rows: int) -> list[Grid]:
    fleet, forecast = result.problem.model, result.forecast
    periods, note = spread(range(len(result.years)), max(most_rows // 2, 2))
    how = ", simulated" * (forecast.errors is not None)

    def known(metric: str, values: Any, unit: float, digits: int) -> list[float]:
        errors = np.zeros(len(values)) if (own := forecast.error(metric)) is None else own
        return [known_digits(values[t] * unit, errors[t] * unit, digits) for t in periods]

    columns: dict[str, list[Any]] = {"year": [result.years[t] for t in periods]}
    money = {"budget": [result.budget[t] for t in periods]}
    for each in fleet.accounts[:MOST_CURVES]:
        name = "spending" if each.metric == "bill" else each.name
        money[name] = known(each.metric, forecast.mean(each.metric).tolist(), 1, 5)
    prices = [result.yearly_prices[t] for t in periods]
    table = columns | {key: list(map(fleet.money, each)) for key, each in money.items()}
    table["shadow price"] = [significant(price, 3) for price in prices]
    grids = [Grid(f"Spending{how}", list(table), list(zip(*table.values(), strict=True)), note)]
    for name, classes in fleet.catalogue.groups().items():
        sizes, table = np.array(result.condition_by_class[name]), dict(columns)
        for grade, label in enumerate(fleet.catalogue.grade_labels(classes[0])):
            shares = known(
                condition_metric(name, grade + 1), sizes[:, grade], 100 / fleet.sizes.sum(), 3
            )
            table[f"% {'grade ' * isinstance(label, int)}{label}"] = [round(x, 2) for x in shares]
        own = f" of the class {name}, in % of the whole fleet" * (len(fleet.classes) > 1)
        rows = list(zip(*table.values(), strict=True))
        grids += [Grid(f"Condition after repair{own}{how}", list(table), rows)] * bool(sizes.any())
    return grids


@summarise.register
def _summarise(result: FleetResult, most_rows: int) -> Summary:
    fleet = result.problem.model
    grids = work_grid("Projects, best first", fleet, result.projects, most_rows)
    for name, sums in result.programme_sums().items():
        rows = [
            [label, *map(fleet.money, rest)] for label, *rest in zip(*sums.values(), strict=True)
        ]
        grids.append(cut(f"The programme by {name}", list(sums), rows, 2 * most_rows))
    grids += work_grid("The programme", fleet, result.programme or (), most_rows)
    own = result.limits[: len(result.problem.limits) + len(result.problem.added)]
    priced = [each for each in result.limits[len(own) :] if each.shadow_price]
    rounded = [
        replace(x, value=round(x.value, 4), shadow_price=significant(x.shadow_price or 0, 3))
        for x in priced
    ]
    grids += limit_grids([*own, *rounded], most_rows // 2) + _forecast_grids(result, most_rows)
    return Summary(fleet.describe(), _findings(result), grids, _checks(result))
