"""This period's work, as a policy orders it for the assets that a survey found."""

from dataclasses import dataclass
from typing import Any

from mdpopt.report.canvas import label, new_figure
from mdpopt.report.results import check_words, draw, summarise
from mdpopt.report.summary import Grid, Summary, cut, figure
from mdpopt.results.base import BaseResult, one_chunk

PLAN_ROWS = 200
"""A plan is a work order, so far more of it is shown than of a policy."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Plan(BaseResult):
    bill: float
    work: tuple[dict[str, Any], ...]
    """A row for each section, grade or component."""
    basis: Any
    """The policy that the plan follows."""

    @property
    def status(self) -> str:
        return self.basis.status

    def gist(self) -> dict[str, Any]:
        return {"bill": self.bill, "rows_of_work": len(self.work), "status": self.status}

    def document(self) -> dict[str, Any]:
        return {"status": self.status, "bill": self.bill, **self.details, "work": self.work}

    def tables(self) -> dict[str, Any]:
        return {"plan": one_chunk(self.work)}

    def findings(self) -> list[str]:
        return []

    def grid(self, most_rows: int) -> Grid:
        return cut("Work", list(self.work[0]), [list(row.values()) for row in self.work], most_rows)


@summarise.register
def _summarise(plan: Plan, most_rows: int) -> Summary:
    model, grid = plan.basis.problem.model, plan.grid(max(most_rows, PLAN_ROWS))
    findings = [f"This {model.period_name}'s bill: {figure(plan.bill)}", *plan.findings()]
    return Summary(model.describe(), findings, [grid] * bool(grid.rows), check_words(plan.basis))


@draw.register
def _draw(plan: Plan) -> dict[str, Any]:
    costs: dict[str, float] = {}
    for row in plan.work:
        if row["cost"]:
            method = row.get("method") or row.get("repair") or row["action"]
            costs[method] = costs.get(method, 0.0) + row["cost"]
    chart, axes = new_figure(size=(7.5, 1.4 + 0.4 * min(len(costs), 30)))
    axes.barh(range(len(costs)), list(costs.values()), tick_label=list(map(label, costs)) or None)
    axes.set_xlabel(f"Spending this {plan.basis.problem.model.period_name}")
    return {"plan": chart}
