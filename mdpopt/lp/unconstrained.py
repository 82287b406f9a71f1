"""The optimal policy and the value of every state, from LPs alone.

An LP says nothing about states that it never visits, so these put weight on all.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Average, Criterion, FiniteHorizon
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.network import Network, drift, outflow_minus_inflow
from mdpopt.core.policy import DecisionRule
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import PolicyValue, Values
from mdpopt.lp.program import Program, to_pyomo
from mdpopt.lp.solver import Solver
from mdpopt.monitor import progress
from mdpopt.numerics.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    owners,
    segment_argmin,
    sum_by,
    typical_size,
)

ENTRIES_AT_ONCE = 100_000
"""A longer finite horizon is solved in blocks of periods, from the last block back."""


@dataclass(frozen=True)
class FlowSolver:
    solver: Solver
    refine: bool = True
    through_pyomo: bool = True
    """The many small LPs of column generation skip Pyomo where the solver can."""

    def attempt(self, program: Program) -> tuple[Vector, Vector] | str:
        """Flows and duals, or the status of a failure."""
        if self.through_pyomo and self.solver.name == "highs":
            model = to_pyomo(program)
            solved = self.solver.solve_model(model, self.refine)
            if solved.status != "optimal":
                return solved.status
            return solved.values(model.x), solved.duals(model.rows)
        found = self.solver.solve(program, self.refine)
        return found.status if found.x is None or found.duals is None else (found.x, found.duals)

    def solve(self, program: Program) -> tuple[Vector, Vector]:
        if isinstance(found := self.attempt(program), str):
            raise self.solver.failure(found)
        return found


def optimum_by_lp(
    model: Dynamics, criterion: Criterion, linear_cost: LinearCost, start: Vector, flows: FlowSolver
) -> PolicyValue:
    if isinstance(criterion, FiniteHorizon):
        actions, values = _finite(model, criterion, linear_cost, flows)
    else:
        network = Network(model)
        costs = network.per_column(model.pair_costs(linear_cost.stage(criterion)))
        if isinstance(criterion, Average):
            columns, values = _average(network, costs, flows)
        else:
            program = Program.flows(
                costs, network.balance(criterion.exit_prob), np.ones(network.n_rows)
            )
            x, duals = flows.solve(program)
            columns, values = network.busiest(x), Values(duals[network.post_state_rows])
        actions = [network.actions(columns)]
    objective = float(start @ values.worth)
    schedule = tuple(map(DecisionRule.pure, actions))
    return PolicyValue(schedule, values, objective, objective, objective)


def _average(network: Network, costs: Vector, flows: FlowSolver) -> tuple[Indices, Values]:
    """The best gain of each end component; where to stay; and the cheapest way to get there.

    One LP can say all of this, but it has rays of zero cost, on which noise sends a solver astray.
    """
    shares, own_gains = _component_gains(network, costs, flows)
    gains, stays = _where_to_stay(network, own_gains, flows)
    mass = sum_by(network.origins, shares * network.is_pair, network.n_rows)
    anchors = network.heaviest_rows(mass)[stays]
    columns, values = _cheapest_way(network, costs, gains, anchors, flows)
    columns[anchors] = network.busiest(shares)[anchors]
    return columns, Values(values[network.post_state_rows], gains[network.post_state_rows])


def _component_gains(network: Network, costs: Vector, flows: FlowSolver) -> tuple[Vector, Vector]:
    """The occupation LP within every end component, with shares that sum to one in each."""
    usable = np.flatnonzero(network.stays_inside)
    kept = network.components >= 0
    kept[network.redundant_rows] = False
    count = len(network.redundant_rows)
    owner = (network.components[network.origins[usable]], np.arange(len(usable)))
    totals = sparse.csr_array((network.is_pair[usable].astype(float), owner))
    matrix = sparse.vstack([network.balance()[kept][:, usable], totals])
    supply = np.append(np.zeros(kept.sum()), np.ones(count))
    shares = np.zeros(network.n_columns)
    shares[usable], duals = flows.solve(Program.flows(costs[usable], matrix, supply))
    return shares, duals[-count:]


def _where_to_stay(network: Network, own_gains: Vector, flows: FlowSolver) -> tuple[Vector, Mask]:
    """Each row's least gain, and the components to stay in. A component counts as one state."""
    count = len(own_gains)
    if count == 1:
        return np.full(network.n_rows, own_gains[0]), np.ones(1, dtype=bool)
    places = network.components.copy()
    places[places < 0] = count + np.arange(np.count_nonzero(places < 0))
    usable = np.flatnonzero(~network.stays_inside)
    merge = sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), places)))
    origins = places[network.origins[usable]]
    net = outflow_minus_inflow(origins, network.moves[usable] @ merge, 0.0)
    size = merge.shape[1]
    net = sparse.diags_array(1 / net.multiply(net > 0).sum(axis=1)) @ net if len(usable) else net
    matrix = sparse.hstack([sparse.eye_array(size, count), net.T])
    x, duals = flows.solve(
        Program.flows(np.append(own_gains, np.zeros(len(usable))), matrix, np.ones(size))
    )
    stays = x[:count] > 1e-3
    duals[:count][stays] = own_gains[stays]
    return duals[places], stays


def _cheapest_way(
    network: Network, costs: Vector, gains: Vector, anchors: Indices, flows: FlowSolver
) -> tuple[Indices, Vector]:
    """With the gain fixed, the least excess cost of reaching an anchor: the relative values."""
    free = np.ones(network.n_rows, dtype=bool)
    free[anchors] = False
    x, values = np.zeros(network.n_columns), np.zeros(network.n_rows)
    if not free.any():
        return network.busiest(x), values
    balance = network.balance()
    leaving = balance[network.origins, np.arange(network.n_columns)]
    rise = drift(network.origins, network.moves, gains)
    excess = costs - gains[network.origins] * network.is_pair
    size = float(np.abs(gains).max()) or typical_size(costs)
    # A gain that is a hair too high makes a cycle profitable; a margin takes that away.
    for margin in (1e-14, 1e-11, 1e-8, 1e-6):
        keeps_gain = rise <= max(margin, 1e-11) * size * leaving
        usable = np.flatnonzero(free[network.origins] & keeps_gain & (leaving > 0))
        # Counting departures rather than periods keeps rarely left states in scale.
        per_departure = 1 / leaving[usable]
        matrix = balance[free][:, usable] @ sparse.diags_array(per_departure)
        step_costs = (excess[usable] + margin * size) * per_departure
        found = flows.attempt(Program.flows(step_costs, matrix, np.ones(free.sum())))
        if not isinstance(found, str):
            x[usable], values[free] = found
            return network.busiest(x), values
    raise flows.solver.failure(str(found))


def least_totals(
    offsets: Indices, moves: Sparse, exit_prob: float | Vector, costs: Vector, flows: FlowSolver
) -> tuple[Indices, Vector]:
    """A shortest path problem: each state's row, and its value."""
    net = outflow_minus_inflow(owners(offsets), moves, exit_prob)
    leaving = net.multiply(net > 0).sum(axis=1)
    # Counting departures rather than periods keeps rarely left states in scale.
    usable = np.flatnonzero(leaving)
    matrix = (sparse.diags_array(1 / leaving[usable]) @ net[usable]).T.tocsr()
    x = np.zeros(len(costs))
    program = Program.flows(costs[usable] / leaving[usable], matrix, np.ones(len(offsets) - 1))
    x[usable], duals = flows.solve(program)
    return segment_argmin(-x, offsets)[1], duals


def periods_at_once(model: Dynamics) -> int:
    return max(1, ENTRIES_AT_ONCE // (model.n_entries + model.n_pairs))


def _finite(
    model: Dynamics, criterion: FiniteHorizon, linear_cost: LinearCost, flows: FlowSolver
) -> tuple[list[Indices], Values]:
    pairs, discount = model.pairs, linear_cost.discount(criterion)
    block = periods_at_once(model)
    network = Network(model) if block > 1 else None
    values, actions = linear_cost.final_values(criterion, model.n_post_states), list[Indices]()
    for end in range(criterion.horizon, 0, -block):
        progress("Solving the LP by periods", "", len(actions), criterion.horizon)
        periods = range(max(0, end - block), end)
        costs = [model.at(t).pair_costs(linear_cost.stage(criterion, t)) for t in periods]
        costs[-1] = costs[-1] + discount * (model.at(end - 1).pairs.successors @ values)
        if network is None:
            entries = (np.ones(len(pairs)), np.arange(len(pairs)), pairs.offsets)
            program = Program.flows(costs[0], sparse.csr_array(entries), np.ones(model.n_states))
            values = model.expect(flows.solve(program)[1])
            best = segment_argmin(costs[0], pairs.offsets)[1]
            actions.insert(0, model.at(end - 1).pairs.actions[best])
        else:
            matrix = network.balance_over(periods, discount)
            cost = np.concatenate([network.per_column(each) for each in costs])
            duals = flows.solve(Program.flows(cost, matrix, np.ones(matrix.shape[0])))[1]
            # Reduced costs, unlike flows, are equal for equal actions, so the first one wins.
            reduced = (cost - duals @ matrix).reshape(len(periods), -1)
            actions[:0] = list(map(network.actions, map(network.busiest, -reduced), periods))
            values = duals[: network.n_rows][network.post_state_rows]
    return actions, Values(values)
