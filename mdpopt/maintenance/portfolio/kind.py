"""The kind `portfolio`."""

from typing import Any, ClassVar

from mdpopt.core.criteria import Criterion
from mdpopt.core.settings import Settings
from mdpopt.errors import UNCHECKED_LP
from mdpopt.experiments.kind import CRITERIA, OBJECTIVES, Kind
from mdpopt.maintenance.portfolio import report  # noqa: F401  (it registers the summary and plots)
from mdpopt.maintenance.portfolio.methods import PortfolioResult, solve_portfolio
from mdpopt.maintenance.portfolio.model import Portfolio
from mdpopt.maintenance.portfolio.program import PlanLP
from mdpopt.monitor import allowance


class PortfolioKind(Kind):
    name, model_type = "portfolio", Portfolio
    lacks: ClassVar = {
        **dict.fromkeys(CRITERIA, "It plans over its own years: write Study(portfolio)."),
        **dict.fromkeys((*OBJECTIVES, "limits"), "Constrain it by its own budget and targets."),
        "start": "It starts from the stock of its components.",
        "frontier by metric": "Sweep its budget.",
        **dict.fromkeys(
            ("evaluate", "compare", "simulate", "plan", "year", "result.action"),
            PortfolioResult.no_action,
        ),
        "lp.solve": UNCHECKED_LP,
    }

    def problem(self, model: Portfolio, criterion: Criterion | None, **asked: Any) -> Portfolio:
        return model

    def solve(self, problem: Portfolio, settings: Settings) -> PortfolioResult:
        return solve_portfolio(problem, settings)

    def build_lp(self, problem: Portfolio, max_memory: float | None) -> PlanLP:
        with allowance(max_memory=max_memory):
            return PlanLP(problem)
