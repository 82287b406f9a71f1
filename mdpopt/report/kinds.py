"""Find the summary and the plots for each kind of answer, loading only what that kind needs."""

from importlib import import_module
from typing import TYPE_CHECKING

from mdpopt.core.answers import Answer
from mdpopt.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODULES = {
    "Result": "results",
    "Comparison": "comparisons",
    "Frontier": "fronts",
    "Plan": "plans",
    "Sweep": "sweeps",
    "Fit": "fits",
    "PortfolioResult": "portfolios",
    "ImpulseResult": "impulse",
}
"""Each has `summarise(answer, most_rows)` and `draw(answer)`."""


def summary_of(answer: Answer, most_rows: int) -> Summary:
    module = import_module(f"mdpopt.report.{_MODULES[type(answer).__name__]}")
    return module.summarise(answer, most_rows)


def figures_of(answer: Answer) -> dict[str, "Figure"]:
    return import_module(f"mdpopt.report.{_MODULES[type(answer).__name__]}").draw(answer)
