"""From a policy that iteration has found to bounds that meet, by as much work as that takes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mdpopt.chains.table import Costs, Table
from mdpopt.core.network import Network
from mdpopt.core.quantities import magnitude
from mdpopt.dp.bellman import Bellman, KernelBellman, ProductBellman, TableBellman, following
from mdpopt.dp.policy_iteration import Iterate, Tolerance
from mdpopt.monitor import fits_memory
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.rounding import weighted_bounds
from mdpopt.numerics.tolerances import ACCEPTED_GAP, TIGHT
from mdpopt.proof.bounds import is_tight, lower_values, thoroughly
from mdpopt.proof.multichain import cheapest_way, least_gains

LISTED_ENTRIES = 20_000_000


def state_bounds(bellman: Bellman, found: Iterate, improve: bool = True) -> tuple[Indices, Vector]:
    """A policy that is no worse, and a lower bound on the optimum from each post-decision state."""
    if isinstance(bellman, TableBellman):
        if not bellman.is_average:
            return found.actions, lower_values(bellman, found)
        best = least_gains(bellman, found.actions)
        suffices = is_tight(best.gains, found.values.worth, TIGHT) and (
            found.values.varying_gains is None and np.array_equal(found.step.actions, found.actions)
        )
        return cheapest_way(
            bellman, best
        ) if improve and not suffices else found.actions, best.lower
    lower = np.full(bellman.size, -np.inf)
    if found.values.varying_gains is None:
        lower = lower_values(bellman, found)
    if is_tight(lower, found.values.worth, ACCEPTED_GAP):
        return found.actions, lower
    if isinstance(bellman, ProductBellman):
        if bellman.fixed.formed:
            listed = following(bellman.fixed.formed, bellman.costs)
            lower = state_bounds(listed, thoroughly(listed, found.actions), False)[1]
        return found.actions, lower
    assert isinstance(bellman, KernelBellman)
    return _by_listing(bellman, found.actions) or (found.actions, lower)


def _by_listing(bellman: KernelBellman, actions: Indices) -> tuple[Indices, Vector] | None:
    """As a table in which the chance step is a row too. That makes two steps of each period."""
    model, criterion = bellman.model, bellman.criterion
    entries = model.n_post_states * model.n_states + model.n_pairs
    if entries > LISTED_ENTRIES or not fits_memory(150.0 * entries):
        return None
    network = Network(model)
    table = Table(network.offsets, network.moves, model.rounding)
    if criterion.exit_prob:
        discounts = sparse.diags_array(np.where(network.is_pair, criterion.factor, 1.0))
        moves = (discounts @ network.moves + network.outflow.T).tocsr()
        table = replace(
            table, moves=moves, exit_prob=np.where(network.is_pair, criterion.exit_prob, 0.0)
        )
    stages = (bellman.stage, magnitude(bellman.stage))
    listed = TableBellman(table, Costs(*(network.per_column(model.pair_costs(s)) for s in stages)))
    better, lower = state_bounds(listed, thoroughly(listed, network.columns(actions)))
    return network.actions(better), (1 if criterion.exit_prob else 2) * lower[
        network.post_state_rows
    ]


def upper_values(bellman: Bellman, found: Iterate) -> Vector:
    """An upper bound on what the policy costs from each post-decision state."""
    actions, at = found.actions, found.values
    costs = Costs(bellman.post_state_costs(actions), bellman.post_state_sizes(actions))
    gained = following(bellman.chain(actions), -costs)
    own = replace(found, actions=np.arange(bellman.size), values=-at)
    return -state_bounds(gained, own, improve=False)[1]


def proven(bellman: Bellman, found: Iterate, start: Vector, tolerance: Tolerance) -> Iterate:
    actions, lower = state_bounds(bellman, found)
    best = found
    if not np.array_equal(actions, found.actions):
        at = bellman.chain(actions).values(bellman.post_state_costs(actions), found.values.values)
        best = Iterate(actions, at, bellman.step(at, actions), found.lower, np.inf, False)
    lower, upper = np.fmax(lower, bellman.least_cost * bellman.horizon), upper_values(bellman, best)
    low = max(best.lower, weighted_bounds(start, lower)[0])
    high = min(best.upper, weighted_bounds(start, upper)[1])
    closed = high - low <= tolerance.accepted * min(abs(low), abs(high))
    closed = closed and is_tight(lower, upper, 10 * max(tolerance.gap, ACCEPTED_GAP))
    return replace(best, lower=low, upper=high, closed=closed)
