"""The kind `portfolio`."""

from typing import Any

from mdpopt.core.criteria import Criterion
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.kind import Kind, refuse_arguments
from mdpopt.maintenance.portfolio import report  # noqa: F401  (it registers the summary and plots)
from mdpopt.maintenance.portfolio.methods import PortfolioResult, solve_portfolio
from mdpopt.maintenance.portfolio.model import Portfolio
from mdpopt.maintenance.portfolio.program import PlanLP
from mdpopt.monitor import allowance


class PortfolioKind(Kind):
    name, model_type = "portfolio", Portfolio

    def problem(self, model: Portfolio, criterion: Criterion | None, **asked: Any) -> Portfolio:
        why = "The portfolio has the years, budget and targets, so write Study(portfolio)."
        asked["start"] = asked["start"] is not None
        refuse_arguments("a Portfolio", why, criterion=criterion, **asked)
        return model

    def solve(self, problem: Portfolio, settings: Settings) -> PortfolioResult:
        return solve_portfolio(problem, settings)

    def require_policies(self) -> None:
        raise ModelError(
            "A portfolio has a plan, and no policies to evaluate or compare. Sweep its budget, or "
            "evaluate its components' models."
        )

    def build_lp(self, problem: Portfolio, max_memory: float | None) -> PlanLP:
        with allowance(max_memory=max_memory):
            return PlanLP(problem)
