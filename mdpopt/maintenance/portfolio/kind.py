"""The kind `portfolio`."""

from dataclasses import replace
from typing import Any, ClassVar

from mdpopt.core.criteria import Criterion
from mdpopt.core.settings import Settings
from mdpopt.coupled.kind import CoupledKind
from mdpopt.coupled.result import CoupledResult
from mdpopt.errors import InfeasibleError
from mdpopt.experiments.curves import TradeOffCurve
from mdpopt.experiments.kind import CRITERIA, RISKS
from mdpopt.maintenance.portfolio import report  # noqa: F401  (it registers the summary and plots)
from mdpopt.maintenance.portfolio.model import Portfolio
from mdpopt.maintenance.portfolio.problem import PortfolioProblem
from mdpopt.maintenance.portfolio.result import PortfolioResult
from mdpopt.monitor import notice


class PortfolioKind(CoupledKind):
    name, model_type = "portfolio", Portfolio
    default_policies: ClassVar = {}
    lacks: ClassVar = {
        **dict.fromkeys(CRITERIA, "It plans over its own years: write Study(portfolio)."),
        **dict.fromkeys(
            ("variance_weight", "deterministic", "frontier by weight", "distribution", *RISKS),
            "It plans expected shares of a stock. For single assets, use a fleet.",
        ),
        "start": "It starts from the stock of its components.",
        **dict.fromkeys(
            ("evaluate", "compare", "simulate", "plan", "year", "result.action"),
            PortfolioResult.no_action,
        ),
    }

    def problem(
        self, model: Portfolio, criterion: Criterion | None, **asked: Any
    ) -> PortfolioProblem:
        return PortfolioProblem.of(model, **asked)

    def answer(self, problem: PortfolioProblem, settings: Settings) -> CoupledResult:
        from mdpopt.maintenance.portfolio.shortfall import what_would_work

        if settings.method not in ("auto", "lp"):
            notice("A portfolio is always solved by its LP, and checked by dynamic programming.")
        settings = replace(settings, method="lp")
        try:
            return super().answer(problem, settings)
        except InfeasibleError as error:
            raise what_would_work(problem, settings) or error from None

    def labelled(self, result: CoupledResult) -> PortfolioResult:
        return PortfolioResult.of(result)

    def build_lp(self, problem: Any, max_memory: float | None) -> Any:
        return self.weakly_coupled_lp(problem, max_memory)

    def curve(
        self, problem: Any, metric: str, settings: Settings, tolerance: float | None
    ) -> TradeOffCurve:
        found = super().curve(
            problem, "cost" if metric == "budget" else metric, settings, tolerance
        )
        return replace(found, metric=metric)
