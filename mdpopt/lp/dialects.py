"""What each family of solvers calls its options, and the values that suit these LPs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

Options = Mapping[str, Any]
TOLERANCE, GAP = 1e-9, 1e-8


@dataclass(frozen=True)
class Dialect:
    time_limit: str | None = None
    defaults: Options = field(default_factory=dict)
    for_integers: Options = field(default_factory=dict)
    """Left alone, most stop at a gap of 1e-4 and call that optimal."""
    attempts: tuple[Options, ...] = ({},)
    """Tried in turn until an LP is solved."""
    gives_duals: bool = True
    has_flags: bool = False
    """Whether an option that is true is passed with no value."""
    complaints: tuple[str, ...] = ()
    """How its log says that an option was ignored."""
    numerical_errors: tuple[str, ...] = ()
    """How an exception of its says that the numbers were too hard."""


DIALECTS = {
    "glpk": Dialect(
        "tmlim",
        {"nopresol": ""},  # after its presolver, GLPK reports an infeasible LP as undefined
        attempts=({"noscale": ""}, {"noscale": "", "dual": ""}, {}, {"xcheck": ""}),
        has_flags=True,
    ),
    "cbc": Dialect(
        "seconds",
        {"primalT": TOLERANCE, "dualT": TOLERANCE},
        {"increment": GAP, "integerT": TOLERANCE},
        ({}, {"presolve": "off", "scaling": "off"}, {"primalT": 1e-7, "dualT": 1e-7}),
        complaints=("No match for", "is illegal for", "valid range is", "Multiple matches for"),
    ),
    "gurobi": Dialect(
        "TimeLimit",
        {"FeasibilityTol": TOLERANCE, "OptimalityTol": TOLERANCE},
        {"MIPGap": GAP, "MIPGapAbs": 0.0, "IntFeasTol": TOLERANCE},
        ({}, {"Presolve": 0, "ScaleFlag": 0, "NumericFocus": 3}),
    ),
    "cplex": Dialect(
        "timelimit",
        {"simplex_tolerances_feasibility": TOLERANCE, "simplex_tolerances_optimality": TOLERANCE},
        {
            "mip_tolerances_mipgap": GAP,
            "mip_tolerances_absmipgap": 0.0,
            "mip_tolerances_integrality": TOLERANCE,
        },
        ({}, {"preprocessing_presolve": 0, "read_scale": -1, "emphasis_numerical": 1}),
    ),
    "xpress": Dialect(
        "timelimit",
        {"feastol": TOLERANCE, "optimalitytol": TOLERANCE},
        {"miprelstop": GAP, "miprelcutoff": GAP, "mipaddcutoff": -GAP},
        ({}, {"presolve": 0, "scaling": 0}),
    ),
    "scip": Dialect(
        "limits/time",
        # Tighter tolerances make it fail, and its presolver takes ten times as long as the solve.
        attempts=({"presolving/maxrounds": 0}, {}, {"lp/scaling": 0}),
        gives_duals=False,
        numerical_errors=("error in LP solver",),
    ),
}


def family_of(name: str) -> str:
    return name.removeprefix("appsi_").split("_")[0]
