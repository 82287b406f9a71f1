"""Explain why limits cannot be met."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpopt.core.limits import Constraints
from mdpopt.core.quantities import LinearCost
from mdpopt.decomposition.columns import ColumnGeneration
from mdpopt.errors import EndlessError, InfeasibleError, SolverError

MOST_EXPLAINED = 6


def explain_conflict(columns: ColumnGeneration, constraints: Constraints) -> InfeasibleError:
    """Drop each limit that the conflict can do without; then ask how far each other must give."""
    try:
        return _explained(columns, constraints)
    except (EndlessError, SolverError):  # it is proven, and only its explanation has failed
        return InfeasibleError(
            f"No policy meets these limits: {'; '.join(map(str, constraints.rows))}."
        )


def _explained(columns: ColumnGeneration, constraints: Constraints) -> InfeasibleError:
    kept = list(range(len(constraints.rows)))
    for index in reversed(range(len(constraints.rows))):
        rest = [i for i in kept if i != index]
        if rest and columns.meet(LinearCost(), constraints.only(rest)) is None:
            kept = rest
    remedies = [
        _remedy(columns, constraints, index, [i for i in kept if i != index])
        for index in kept[:MOST_EXPLAINED]
    ]
    names = "; ".join(str(constraints.rows[i]) for i in kept)
    if len(kept) == 1:
        return InfeasibleError(f"No policy meets the limit {names}: {remedies[0]}.")
    return InfeasibleError(
        f"No policy meets these limits together: {names}. "
        f"With the others kept, {'; or '.join(remedies)}."
    )


def _remedy(
    columns: ColumnGeneration, constraints: Constraints, index: int, others: list[int]
) -> str:
    row = constraints.rows[index]
    rest = constraints.only(others)
    for direction, bound in ((1.0, row.upper), (-1.0, row.lower)):
        if not np.isfinite(bound):
            continue
        linear_cost = LinearCost.of(row.quantity, direction)
        extras = replace(rest.extras, cost=direction * constraints.extras.matrix[index])
        if (allowed := columns.meet(linear_cost, rest)) is None:
            break
        with suppress(SolverError):  # a variable of the user's may leave this side unbounded
            least = columns.optimise(linear_cost, replace(rest, extras=extras), allowed)[
                0
            ].objective
            if least > direction * bound:
                return (
                    f"the best that {row.name} can reach is {direction * least + row.offset:.10g}"
                )
    return f"{row.name} must be relaxed"
