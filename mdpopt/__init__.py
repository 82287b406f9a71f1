"""Markov decision processes as checked linear programs.

The names here and in `mdpopt.maintenance` are the public interface. Each loads on
first use, so that `import mdpopt` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mdpopt.errors import (
    InfeasibleError,
    MdpoptError,
    MdpoptWarning,
    ModelError,
    SolverError,
    TooLargeError,
)

if TYPE_CHECKING:
    from mdpopt.api import build_lp, compare, evaluate, frontier, plan, simulate, solve, sweep
    from mdpopt.core.criteria import Average, Discounted, FiniteHorizon, Total
    from mdpopt.core.limits import Limit
    from mdpopt.core.results import Result
    from mdpopt.experiments.approximations import Aggregated, ApproximateLP
    from mdpopt.experiments.study import Study
    from mdpopt.files.saving import save
    from mdpopt.kinds import load
    from mdpopt.lp.solver import solvers
    from mdpopt.maintenance.fitting.api import fit
    from mdpopt.mdp.model import MDP
    from mdpopt.report.page import write_report
    from mdpopt.report.results import plots
    from mdpopt.shipped import copy_example, examples

_HOMES = {
    "Aggregated": "experiments.approximations",
    "ApproximateLP": "experiments.approximations",
    "Average": "core.criteria",
    "Discounted": "core.criteria",
    "FiniteHorizon": "core.criteria",
    "Limit": "core.limits",
    "MDP": "mdp.model",
    "Result": "core.results",
    "Study": "experiments.study",
    "Total": "core.criteria",
    "build_lp": "api",
    "compare": "api",
    "copy_example": "shipped",
    "evaluate": "api",
    "examples": "shipped",
    "fit": "maintenance.fitting.api",
    "frontier": "api",
    "load": "kinds",
    "plan": "api",
    "plots": "report.results",
    "save": "files.saving",
    "simulate": "api",
    "solve": "api",
    "solvers": "lp.solver",
    "sweep": "api",
    "write_report": "report.page",
}

__all__ = [
    "MDP",
    "Aggregated",
    "ApproximateLP",
    "Average",
    "Discounted",
    "FiniteHorizon",
    "InfeasibleError",
    "Limit",
    "MdpoptError",
    "MdpoptWarning",
    "ModelError",
    "Result",
    "SolverError",
    "Study",
    "TooLargeError",
    "Total",
    "build_lp",
    "compare",
    "copy_example",
    "evaluate",
    "examples",
    "fit",
    "frontier",
    "load",
    "plan",
    "plots",
    "save",
    "simulate",
    "solve",
    "solvers",
    "sweep",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("mdpopt")
    if name not in _HOMES:
        raise AttributeError(f"module 'mdpopt' has no attribute {name!r}")
    return getattr(import_module(f"mdpopt.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
