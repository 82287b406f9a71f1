"""Read back what a user has added to an occupation LP, so that the check can cover it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from mdpopt.core.limits import Constraints, Extras, Row
from mdpopt.core.quantities import LinearCost, PairFunction
from mdpopt.errors import ModelError
from mdpopt.lp.linearised import Linearised, require_plain_domain
from mdpopt.lp.occupation import OccupationLP
from mdpopt.numerics.arrays import Mask, Vector

CORE = ("flow_balance", "total_share", "settling")


@dataclass(frozen=True)
class Additions:
    constraints: Constraints
    rows: list[Any]
    """Pyomo's own, for the first of those constraints. The others are bounds."""
    variables: list[Any]
    linear_cost: LinearCost | None
    """The user's own objective, to be minimised, if the built one is no longer in force."""
    sign: float
    constant: float
    form: Linearised


class Snapshot:
    """The LP as it was built."""

    def __init__(
        self, model: Any, shares: list[Any], unusable: Mask, periods: int, constraints: Constraints,
        core: Iterable[str], inner: Iterable[str], linearised: Callable[[], Linearised],
    ) -> None:  # fmt: skip
        """A user's rows are over the `shares`. The rows `core` and variables `inner` must stay."""
        self.shares, self.unusable, self.periods, self.linearised = (
            shares,
            unusable,
            periods,
            linearised,
        )
        self.core = [
            (row, row.expr) for name in core for row in (model.component(name) or {}).values()
        ]
        built = (
            zip(model.limits.values(), constraints.rows, strict=True) if constraints.rows else ()
        )
        self.limits = {id(row): (row, row.expr, side) for row, side in built}
        self.objective = (model.objective, model.objective.expr, model.objective.sense)
        self.position = {id(column): i for i, column in enumerate(shares)}
        further = (model.component(name) or {} for name in inner)
        self.inner = {id(c): (c, c.bounds) for each in further for c in each.values()}

    @classmethod
    def of(cls, lp: OccupationLP, constraints: Constraints) -> "Snapshot":
        own = lp.pyomo, lp.occupancy, lp.unusable, lp.criterion.periods
        return cls(*own, constraints, CORE, ("arrival", "transit", "stop"), lp.linearised)

    def additions(self) -> Additions:
        form = self._form = self.linearised()
        stated = form.model.component_data_objects(pyo.Constraint, active=True)
        active = {id(form.original(row)): row for row in stated}
        untouched = all(id(row) in active and row.expr is expr for row, expr in self.core)
        if not untouched or any(c.fixed or c.bounds != built for c, built in self.inner.values()):
            raise ModelError("The flow rows were changed, so the LP no longer describes the model.")
        for row, _ in self.core:
            del active[id(row)]
        own: dict[int, Any] = {}
        rows, entries = [], list[dict[int, float]]()
        for key, row in active.items():
            built, expr, side = self.limits.get(key, (row, None, None))
            if side is not None and built.expr is expr:
                rows.append(side)
                entries.append({})
                continue
            quantity, entry, constant = self._split(row.body, name := form.name_of(row), own)
            lower = -np.inf if row.lb is None else row.lb - constant
            upper = np.inf if row.ub is None else row.ub - constant
            rows.append(Row(name, quantity, lower, upper))
            entries.append(entry)
        for row in self._bounds_as_rows():
            rows.append(row)
            entries.append({})
        linear_cost, cost, sign, constant = self._objective(own)
        columns = list(own.values())
        bounds = np.array([column.bounds for column in columns], dtype=float).reshape(-1, 2)
        integer = np.array([not column.is_continuous() for column in columns], dtype=bool)
        bounds[integer] = np.floor(bounds[integer] * (-1, 1)) * (-1, 1)  # GLPK needs whole ones
        matrix = np.array([[entry.get(key, 0.0) for key in own] for entry in entries])
        extras = Extras(
            matrix.reshape(len(rows), len(own)),
            np.array([cost.get(key, 0.0) for key in own]),
            np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0]),
            np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1]),
            integer,
        )
        constraints = Constraints(tuple(rows), extras)
        return Additions(
            constraints, list(active.values()), columns, linear_cost, sign, constant, form
        )

    def _quantity(self, positions: list[int], coefficients: list[float] | Vector) -> PairFunction:
        periods, n_pairs = self.periods, len(self.shares) // self.periods
        where = np.divmod(np.array(positions, dtype=np.int64), n_pairs)
        # A quantity is averaged over the periods, where a row sums over them.
        entries = (periods * np.array(coefficients, dtype=float), where)
        return PairFunction(sparse.csr_array(entries, shape=(periods, n_pairs)))

    def _split(
        self, expression: Any, name: str, own: dict[int, Any], sign: float = 1.0
    ) -> tuple[PairFunction, dict[int, float], float]:
        """The part over pairs, the part over the user's own variables, and the constant."""
        try:
            form = generate_standard_repn(expression, quadratic=False)
        except (TypeError, ValueError) as error:  # such as a fixed variable with no value
            raise ModelError(f"{name} cannot be evaluated: {error}") from error
        if not form.is_linear():
            raise ModelError(f"{name} is not linear.")
        if not np.isfinite([*form.linear_coefs, form.constant]).all():
            raise ModelError(f"{name} holds a coefficient that is NaN or infinite.")
        positions, coefficients, entry = [], [], {}
        columns = map(self._form.original, form.linear_vars)
        for column, coefficient in zip(columns, form.linear_coefs, strict=True):
            if id(column) in self.inner:
                raise ModelError(f"{name} uses {column.name}; write it in terms of occupancy.")
            if id(column) in self.position:
                positions.append(self.position[id(column)])
                coefficients.append(sign * coefficient)
            else:
                theirs = getattr(column.model(), "occupancy", None)
                if column.parent_component() is theirs:
                    raise ModelError(
                        f"{name} uses {column.name} of another LP. Write it with this LP's own "
                        "metric() or occupancy()."
                    )
                require_plain_domain(column)
                own[id(column)], entry[id(column)] = column, sign * coefficient
        return self._quantity(positions, coefficients), entry, float(form.constant)

    def _bounds_as_rows(self) -> list[Row]:
        rows = []
        for position, column in enumerate(self.shares):
            if not column.is_continuous() or column.lb is None or column.lb < 0:
                raise ModelError(f"{column.name} is a share: continuous, and not negative.")
            if column.fixed and column.value is None:
                raise ModelError(f"{column.name} is fixed, and has no value.")
            lower, upper = (column.value,) * 2 if column.fixed else column.bounds
            if lower or (upper is not None and not self.unusable[position]):
                quantity = self._quantity([position], [1.0])
                rows.append(
                    Row(column.name, quantity, lower or -np.inf, np.inf if upper is None else upper)
                )
        return rows

    def _objective(
        self, own: dict[int, Any]
    ) -> tuple[LinearCost | None, dict[int, float], float, float]:
        active = list(self._form.model.component_data_objects(pyo.Objective, active=True))
        if len(active) != 1:
            raise ModelError(f"The LP needs exactly one active objective, and has {len(active)}.")
        objective = active[0]
        sign = -1.0 if objective.sense == pyo.maximize else 1.0
        built, expr, sense = self.objective
        if self._form.original(objective) is built and built.expr is expr and built.sense == sense:
            return None, {}, sign, 0.0
        quantity, cost, constant = self._split(objective.expr, objective.name, own, sign)
        return LinearCost(average=((quantity, 1.0),)), cost, sign, constant
