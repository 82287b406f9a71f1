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
    from mdpopt.api import evaluate, solve
    from mdpopt.core.criteria import Average, Discounted, FiniteHorizon
    from mdpopt.core.limits import Limit
    from mdpopt.core.mdp import MDP
    from mdpopt.core.results import Result
    from mdpopt.editable_lp import build_lp
    from mdpopt.experiments.comparison import compare
    from mdpopt.experiments.fronts import frontier
    from mdpopt.experiments.planning import plan
    from mdpopt.experiments.sweeping import sweep
    from mdpopt.files.examples import copy_example, examples
    from mdpopt.files.fitting import fit
    from mdpopt.files.loading import load
    from mdpopt.lp.solver import solvers
    from mdpopt.report.page import write_report
    from mdpopt.report.publishing import plots, save

_HOMES = {
    "Average": "core.criteria",
    "Discounted": "core.criteria",
    "FiniteHorizon": "core.criteria",
    "Limit": "core.limits",
    "MDP": "core.mdp",
    "Result": "core.results",
    "build_lp": "editable_lp",
    "compare": "experiments.comparison",
    "copy_example": "files.examples",
    "evaluate": "api",
    "examples": "files.examples",
    "fit": "files.fitting",
    "frontier": "experiments.fronts",
    "load": "files.loading",
    "plan": "experiments.planning",
    "plots": "report.publishing",
    "save": "report.publishing",
    "solve": "api",
    "solvers": "lp.solver",
    "sweep": "experiments.sweeping",
    "write_report": "report.page",
}

__all__ = [
    "MDP",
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
    "TooLargeError",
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
