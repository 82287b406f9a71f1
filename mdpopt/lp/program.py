"""A linear program as matrices, and the way between that and Pyomo."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.errors import ModelError
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import Mask, Sparse, Vector

SECONDS_PER_VARIABLE, SECONDS_TO_COMPILE_A_VARIABLE = 2e-6, 8e-6
"""About what the two steps of Pyomo's take that cannot be interrupted."""


@dataclass(frozen=True)
class Program:
    """Minimise cost @ x, with row_lower <= matrix @ x <= row_upper and lower <= x <= upper."""

    cost: Vector
    matrix: Sparse
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    integer: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))

    @classmethod
    def flows(cls, cost: Vector, matrix: Sparse, supply: Vector) -> "Program":
        """Equalities over non-negative variables."""
        return cls(cost, matrix, supply, supply, np.zeros(len(cost)), np.full(len(cost), np.inf))


STALLED = "it went round in circles"
"""On badly scaled LPs the simplex method can cycle for ever, so every solve has a budget."""


@dataclass(frozen=True)
class Solution:
    status: str
    """`optimal`, `infeasible`, `unbounded`, or why the solver stopped."""
    x: Vector | None = None
    duals: Vector | None = None
    """The derivative of the minimum by each row's bound."""
    bound: float = -np.inf
    """The solver's lower bound, for a program with integers."""
    basis: Any = None


def linear(coefficients: Vector, variables: Sequence[Any]) -> Any:
    from pyomo.core.expr import LinearExpression

    used = np.flatnonzero(coefficients).tolist() or [0]
    return LinearExpression(
        linear_coefs=coefficients[used].tolist(), linear_vars=[variables[i] for i in used]
    )


def _side(bound: float) -> float | None:
    return bound if np.isfinite(bound) else None


def variables(lower: Vector, upper: Vector, integer: Mask | None = None) -> Any:
    import pyomo.core as pyo

    checkpoint(2 * SECONDS_PER_VARIABLE * len(lower))
    bounds = list(zip(map(_side, lower.tolist()), map(_side, upper.tolist()), strict=True))
    whole = set() if integer is None else set(np.flatnonzero(integer).tolist())
    domain = (lambda _, j: pyo.Integers if j in whole else pyo.Reals) if whole else pyo.Reals
    return pyo.Var(range(len(bounds)), bounds=lambda _, j: bounds[j], domain=domain)


def non_negative_variables(count: int) -> Any:
    import pyomo.core as pyo

    checkpoint(SECONDS_PER_VARIABLE * count)
    return pyo.Var(range(count), domain=pyo.NonNegativeReals)


def rows(matrix: Sparse, columns: Sequence[Any], lower: Vector, upper: Vector) -> Any:
    """An indexed constraint: lower <= matrix @ columns <= upper."""
    import pyomo.core as pyo
    from pyomo.core.expr import LinearExpression, MonomialTermExpression

    matrix = sparse.csr_array(matrix)
    data, indices, starts = matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()

    def row(i: int) -> Any:
        checkpoint()
        span = slice(starts[i], starts[i + 1])
        terms = zip(
            data[span] or [0.0], map(columns.__getitem__, indices[span] or [0]), strict=True
        )
        body = LinearExpression(list(map(MonomialTermExpression, terms)))
        low, high = float(lower[i]), float(upper[i])
        return body == high if low == high else (_side(low), body, _side(high))

    made = list(map(row, range(matrix.shape[0])))  # Pyomo would log an error raised in its rule
    return pyo.Constraint(range(len(made)), rule=lambda _, i: made[i])


def to_pyomo(program: Program) -> Any:
    import pyomo.core as pyo

    model = pyo.ConcreteModel()
    model.x = variables(program.lower, program.upper, program.integer)
    columns = list(model.x.values())
    model.rows = rows(program.matrix, columns, program.row_lower, program.row_upper)
    model.objective = pyo.Objective(expr=linear(program.cost, columns))
    return model


@dataclass(frozen=True)
class Compiled:
    program: Program
    columns: list[Any]
    constraints: list[Any]


def from_pyomo(model: Any) -> Compiled | None:
    """Maximising models come back negated. None if a row without variables does not hold."""
    from pyomo.common.errors import InfeasibleConstraintException
    from pyomo.core import Var
    from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

    checkpoint(SECONDS_TO_COMPILE_A_VARIABLE * sum(map(len, model.component_objects(Var))))
    try:
        form = LinearStandardFormCompiler().write(
            model, format=StandardFormFormat.EXTENDED_MIXED_STANDARD_FORM
        )
    except InfeasibleConstraintException:
        return None
    except ValueError as error:
        raise ModelError(f"The Pyomo model is not a linear program: {error}") from error
    kinds = np.array([int(row.bound_type) for row in form.rows])
    rhs = np.asarray(form.rhs, dtype=float)
    width = np.asarray(form.rhs_range, dtype=float)
    bounds = np.array([column.bounds for column in form.columns], dtype=float).reshape(-1, 2)
    program = Program(
        form.c.toarray()[0].astype(float),
        form.A.astype(float),
        np.where(kinds == -1, rhs, rhs - width),
        np.where(kinds == -1, np.inf, rhs),
        np.nan_to_num(bounds[:, 0], nan=-np.inf),
        np.nan_to_num(bounds[:, 1], nan=np.inf),
        np.array([not column.is_continuous() for column in form.columns], dtype=bool),
    )
    return Compiled(program, form.columns, [row.constraint for row in form.rows])
