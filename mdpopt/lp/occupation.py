"""The occupation-measure LP in Pyomo, with one function per constraint family.

`occupancy[t * n_pairs + k]` is the share of periods in which pair k is chosen: in
the long run, discounted, or in period t of a finite horizon. For a total it is an expected count.
In a model with a chance step, `arrival` is the same for the post-decision states.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.core.criteria import Average, FiniteHorizon, Total
from mdpopt.core.ends import Ends
from mdpopt.core.limits import Constraints
from mdpopt.core.network import Network
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost, Quantity
from mdpopt.lp.linearised import Linearised
from mdpopt.lp.program import linear, non_negative_variables, rows, variables
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.numerics.tolerances import NOISE


class OccupationLP:
    """Minimises the linear cost; with a negative `sign`, maximises its negative."""

    def __init__(
        self, problem: Problem, linear_cost: LinearCost, constraints: Constraints, sign: float = 1
    ) -> None:
        network = self.network = Network(problem.model)
        criterion, start = problem.criterion, problem.start_distribution
        self.criterion = criterion
        model = self.pyomo = pyo.ConcreteModel(name="mdpopt")
        periods, n_pairs = criterion.periods, network.n_pairs
        n_arrivals = network.n_columns - n_pairs
        model.occupancy = non_negative_variables(periods * n_pairs)
        self.occupancy = list(model.occupancy.values())
        self._columns = self.occupancy
        if n_arrivals:
            model.arrival = non_negative_variables(periods * n_arrivals)
            arrival = list(model.arrival.values())
            self._columns = []
            for t in range(periods):
                self._columns += self.occupancy[t * n_pairs : (t + 1) * n_pairs]
                self._columns += arrival[t * n_arrivals : (t + 1) * n_arrivals]
        self.ends = None
        if isinstance(criterion, Total):
            limited = tuple((row.quantity, 1) for row in constraints.rows)
            quantities = (quantity for quantity, _ in linear_cost.plus(limited).stage(criterion))
            self.ends = Ends(network.model, criterion, quantities)
            self.unusable = self._add_ending_flow(self.ends, start)
        else:
            self.unusable = self._repeats()
            self._add_flow_balance(start)
        for position in np.flatnonzero(self.unusable).tolist():
            self._columns[position].setub(0)
        if isinstance(criterion, Average):
            if network.has_one_gain:
                self._add_total_share()
            else:
                self._add_settling(start)
        extras = self._add_limits(constraints)
        costs = np.append(self.linear_cost_coefficients(linear_cost), constraints.extras.cost)
        sense = pyo.maximize if sign < 0 else pyo.minimize
        objective = linear(sign * costs, self.occupancy + extras)
        model.objective = pyo.Objective(expr=objective, sense=sense)

    def linearised(self) -> Linearised:
        """With whatever a user has added. Under a total the columns are counts, and no shares."""
        return Linearised(self.pyomo, () if self.ends else self.occupancy)

    def average_coefficients(self, quantity: Quantity) -> Vector:
        """Over `occupancy`, the coefficients of a quantity as a limit measures it."""
        return self.linear_cost_coefficients(LinearCost.of(quantity))

    def linear_cost_coefficients(self, linear_cost: LinearCost) -> Vector:
        criterion, periods = self.criterion, self.criterion.periods
        models = list(map(self.network.model.at, range(periods)))
        totals = {model: model.pair_costs(linear_cost.total) for model in set(models)}
        costs = criterion.weights[:, None] * np.array([totals[model] for model in models])
        for quantity, weight in linear_cost.average:
            figures = [model.pair_values(quantity.at(t)) for t, model in enumerate(models)]
            costs += weight * (np.array(figures) / periods)
        for terminal, weight in linear_cost.terminal:
            left = models[-1].pairs.successors @ terminal.values
            costs[-1] += weight * criterion.factor**periods * left
        return costs.ravel()

    def _repeats(self) -> Mask:
        """The columns that only repeat a pair of their period."""
        model, pairs = self.network.model, self.network.pairs
        if model.n_stages == 1:
            return np.zeros(len(self.occupancy), dtype=bool)
        own = [model.at(t).pair_index(pairs.states, pairs.actions) for t in range(model.n_stages)]
        return (np.array(own) != np.arange(len(pairs))).ravel()

    def spread_over_optima(self, optimum: float) -> None:
        """Hold the objective at its minimum, and give a small share to as many pairs as can be."""
        model, count = self.pyomo, len(self.occupancy)
        model.optimal = pyo.Constraint(expr=model.objective.expr <= optimum + NOISE * abs(optimum))
        model.use = variables(np.zeros(count), np.full(count, 1e-2 / count))
        use = list(model.use.values())
        within = sparse.hstack([sparse.eye_array(count), -sparse.eye_array(count)])
        model.used = rows(within, self.occupancy + use, np.zeros(count), np.full(count, np.inf))
        model.objective.set_value(linear(-np.ones(count), use))

    def _add_flow_balance(self, start: Vector) -> None:
        """For each state j: sum_a x(j, a) - discount * sum_k p(j | k) x(k) = supply(j).

        The supply is (1 - discount) * start. Over a finite horizon, the inflow
        comes from the period before, and the first period's from the start.
        """
        network, criterion = self.network, self.criterion
        supply = network.supply(start)
        if isinstance(criterion, FiniteHorizon):
            matrix = network.balance_over(range(criterion.horizon), 1.0)
            supply = np.concatenate([supply, np.zeros(matrix.shape[0] - len(supply))])
        else:
            matrix, supply = network.balance(criterion.exit_prob), criterion.exit_prob * supply
        if isinstance(criterion, Average) and network.has_one_gain and network.n_rows > 1:
            kept = np.arange(network.n_rows) != network.redundant_rows[0]
            matrix, supply = matrix[kept], supply[kept]
        self.pyomo.flow_balance = rows(matrix, self._columns, supply, supply)

    def _add_ending_flow(self, ends: Ends, start: Vector) -> Mask:
        """For each state j: sum_a x(j, a) + stop(j) - sum_k p(j | k) x(k) = start(j).

        `stop` is the chance that the sum ends in j. Returns the columns that no policy which ends
        can use, in which a flow could otherwise go round by itself.
        """
        network, supply = self.network, self.network.supply(start)
        end_ids = np.flatnonzero(ends.end_ids >= 0)
        self.pyomo.stop = non_negative_variables(len(end_ids))
        matrix = sparse.hstack(
            [network.balance(), sparse.eye_array(network.n_rows, format="csc")[:, end_ids]]
        )
        columns = self._columns + list(self.pyomo.stop.values())
        self.pyomo.flow_balance = rows(matrix, columns, supply, supply)
        return ends.over | ~(ends.usable & ends.reached(start, ends.usable))

    def _add_total_share(self) -> None:
        """The shares sum to 1."""
        ones = np.ones(len(self.occupancy))
        self.pyomo.total_share = pyo.Constraint(expr=linear(ones, self.occupancy) == 1)

    def _add_settling(self, start: Vector) -> None:
        """With several end components, `transit` carries the start to where it stays.

        For each state j: sum_a x(j, a) + sum_a y(j, a) - sum_k p(j | k) y(k) = start(j).
        """
        network, supply = self.network, self.network.supply(start)
        self.pyomo.transit = non_negative_variables(network.n_columns)
        columns = self._columns + list(self.pyomo.transit.values())
        staying = network.outflow @ sparse.diags_array(network.is_pair.astype(float))
        matrix = sparse.hstack([staying, network.balance()])
        self.pyomo.settling = rows(matrix, columns, supply, supply)

    def _add_limits(self, constraints: Constraints) -> list[Any]:
        """For each limit: lower <= the quantity's average per period <= upper."""
        extras = add_extras(self.pyomo, constraints)
        if constraints.rows:
            averages = [self.average_coefficients(row.quantity) for row in constraints.rows]
            add_limit_rows(self.pyomo, np.array(averages), self.occupancy + extras, constraints)
        return extras


def add_extras(model: Any, constraints: Constraints) -> list[Any]:
    extras = constraints.extras
    if not len(extras.cost):
        return []
    model.extra = variables(extras.lower, extras.upper, extras.integer)
    return list(model.extra.values())


def add_limit_rows(
    model: Any, averages: Vector, columns: Sequence[Any], constraints: Constraints
) -> None:
    matrix = np.hstack([averages, constraints.extras.matrix])
    model.limits = rows(matrix, columns, constraints.lower, constraints.upper)
