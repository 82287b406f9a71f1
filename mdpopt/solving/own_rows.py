"""Solve an occupation LP to which a user has added rows, variables or an objective."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from mdpopt.core.limits import Constraints
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.decomposition.certified import CertifiedPolicy, disagree, near_zero
from mdpopt.decomposition.stationary import measures_of
from mdpopt.errors import InfeasibleError, PrecisionError, SolverError
from mdpopt.lp.additions import CORE, Additions
from mdpopt.lp.linearised import Linearised
from mdpopt.lp.occupation import OccupationLP
from mdpopt.lp.solver import Solver
from mdpopt.monitor import caution, if_time_allows, notice
from mdpopt.solving.engine import Engine

FLOW_DUALS_UP_TO = 100_000
"""With a chance step of more entries, the whole LP takes far longer than the answer did."""


def solve_with_constraints(
    problem: Problem, linear_cost: LinearCost, constraints: Constraints, solver: Solver
) -> CertifiedPolicy:
    extras, rows = constraints.extras, tuple((row.quantity, 1) for row in constraints.rows)
    if constraints or linear_cost != problem.linear_cost():
        problem = replace(problem, edited=linear_cost.plus(rows))
    relaxed = replace(extras, integer=np.zeros(len(extras.cost), dtype=bool))
    found = Engine(problem, replace(constraints, extras=relaxed), "lp", solver).solve(linear_cost)
    if not extras.integer.any():
        return found
    mixed = OccupationLP(problem, linear_cost, constraints).pyomo
    solved = solver.solve_model(mixed)
    if solved.status == "infeasible":
        raise InfeasibleError(f"{solver.name} finds no whole values for the integer variables.")
    if np.isnan(solved.objective):
        raise solver.failure(solved.status)
    whole = np.round(solved.values(mixed.extra))
    lower, upper = (np.where(extras.integer, whole, each) for each in (extras.lower, extras.upper))
    fixed = replace(constraints, extras=replace(relaxed, lower=lower, upper=upper))
    slipped = (
        f"{solver.name} took a value that is only near a whole number for one, which a large "
        "coefficient magnifies. Make any big M as small as it can be; a share is at most 1."
    )
    try:
        chosen = Engine(problem, fixed, "lp", solver).solve(linear_cost)
    except InfeasibleError:
        raise SolverError(slipped) from None
    if chosen.objective > solved.objective and disagree(
        chosen.objective, solved.objective, near_zero(chosen.mixed, linear_cost)
    ):
        caution(f"This answer may be far from the best. {slipped}")
    notice(
        f"The integer variables are {solver.name}'s choice. The rest is checked for that choice; "
        "the certificate's bound is that of the LP without integrality."
    )
    return replace(chosen, lower=min(found.lower, chosen.upper))


def load_occupancy(lp: OccupationLP, found: CertifiedPolicy) -> None:
    """Put the checked policy's exact measure into the Pyomo variables."""
    model, n_pairs = lp.network.model, lp.network.n_pairs
    shares = np.zeros((lp.criterion.periods, n_pairs))
    for period, measure in enumerate(measures_of(found.mixed)):
        pairs = model.at(period).pair_index(measure.states, measure.actions)
        np.add.at(shares[period], pairs, measure.masses)
    for column, value in zip(lp.occupancy, shares.ravel().tolist(), strict=True):
        if not column.fixed:
            column.set_value(value, skip_validation=True)


def load_suffixes(
    lp: OccupationLP, problem: Problem, added: Additions, found: CertifiedPolicy, solver: Solver
) -> None:
    """The user's rows get the checked multipliers, and the flow rows the duals that suit them.

    The reduced costs follow from those, where the model asks for them with a suffix `rc`.
    """
    model, constraints = lp.pyomo, added.constraints
    if model.component("dual") is None:  # solvers refuse to import duals into a MILP
        local = constraints.extras.integer.any()
        model.dual = pyo.Suffix(direction=pyo.Suffix.LOCAL if local else pyo.Suffix.IMPORT)
    multipliers = np.zeros(0) if found.multipliers is None else found.multipliers
    duals = list(zip(added.rows, (added.sign * multipliers + 0.0).tolist(), strict=False))
    cost = found.linear_cost.plus(constraints.priced(multipliers))
    flow = _flow_duals(lp, problem, cost, constraints, solver)
    duals += [(row, added.sign * dual + 0.0) for row, dual in flow]
    for suffix in model.component_objects(pyo.Suffix, active=True):
        if suffix.name == "dual":
            suffix.clear_all_values()
            suffix.update((added.form.original(r), y) for r, y in duals if _is_shown(added, r))
        elif suffix.name == "rc" and flow:
            suffix.clear_all_values()
            suffix.update(_reduced_costs(added.form, duals))
        elif suffix.local_name != "BigM" and suffix.direction != pyo.Suffix.LOCAL:
            what = "filled" if suffix.import_enabled() else "passed to the solver"
            notice(f"The suffix {suffix.name} is not {what}.")


def _is_shown(added: Additions, row: Any) -> bool:
    """A row that stands for logic exists only in a copy of the user's model."""
    return added.form.is_users(row) or row.model() is not added.form.model


def _reduced_costs(form: Linearised, duals: list[tuple[Any, float]]) -> ComponentMap:
    """Each variable's cost, less what its rows charge for it."""
    (objective,) = form.model.component_data_objects(pyo.Objective, active=True)
    found = ComponentMap()
    for expression, weight in [(objective.expr, 1.0), *((row.body, -y) for row, y in duals)]:
        terms = generate_standard_repn(expression, quadratic=False)
        columns = map(form.original, terms.linear_vars)
        for column, coefficient in zip(columns, terms.linear_coefs, strict=True):
            found[column] = found.get(column, 0.0) + weight * coefficient
    return found


def _flow_duals(
    lp: OccupationLP, problem: Problem, cost: LinearCost, limits: Constraints, solver: Solver
) -> list[tuple[Any, float]]:
    """From the LP without its limits, which are priced into `cost`. Empty if that fails."""
    if problem.model.has_chance_step and problem.model.n_entries > FLOW_DUALS_UP_TO:
        return []
    with if_time_allows("the duals of the flow rows"), suppress(PrecisionError):
        priced = OccupationLP(problem, cost, Constraints.of(limits.rows)).pyomo
        priced.del_component("limits")
        if (solved := solver.solve_model(priced)).status != "optimal":
            raise solver.failure(solved.status)
        names = [name for name in CORE if lp.pyomo.component(name) is not None]
        rows = [row for name in names for row in lp.pyomo.component(name).values()]
        duals = np.concatenate([solved.duals(priced.component(name)) for name in names])
        return list(zip(rows, duals.tolist(), strict=True))
    return []
