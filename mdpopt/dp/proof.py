"""From a policy that iteration has found to bounds that meet, by as much work as that takes."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import Indices, Vector, weighted_bounds
from mdpopt.core.features import magnitude
from mdpopt.core.network import Network
from mdpopt.dp.bellman import Bellman, KernelBellman, ProductBellman, TableBellman, following
from mdpopt.dp.bounds import is_tight, lower_values, thoroughly
from mdpopt.dp.multichain import cheapest_way, least_gains
from mdpopt.dp.policy_iteration import ACCEPTED_GAP, Enough, Iterate
from mdpopt.dp.table import Costs, Table
from mdpopt.monitor import fits_memory

LISTED_ENTRIES = 20_000_000


def state_bounds(bellman: Bellman, found: Iterate, improve: bool = True) -> tuple[Indices, Vector]:
    """A policy that is no worse, and a lower bound on the optimum from each node."""
    if isinstance(bellman, TableBellman):
        if not bellman.is_average:
            return found.choices, lower_values(bellman, found)
        best = least_gains(bellman, found.choices)
        suffices = is_tight(best.gains, found.values.worth, 1e-11) and (
            found.values.varying_gains is None and np.array_equal(found.step.choices, found.choices)
        )
        return cheapest_way(
            bellman, best
        ) if improve and not suffices else found.choices, best.lower
    lower = np.full(bellman.size, -np.inf)
    if found.values.varying_gains is None:
        lower = lower_values(bellman, found)
    if is_tight(lower, found.values.worth, ACCEPTED_GAP):
        return found.choices, lower
    if isinstance(bellman, ProductBellman):
        if bellman.fixed.formed:
            listed = following(bellman.fixed.formed, bellman.costs)
            lower = state_bounds(listed, thoroughly(listed, found.choices), False)[1]
        return found.choices, lower
    assert isinstance(bellman, KernelBellman)
    return _by_listing(bellman, found.choices) or (found.choices, lower)


def _by_listing(bellman: KernelBellman, choices: Indices) -> tuple[Indices, Vector] | None:
    """As a table in which the chance step is a row too. That makes two steps of each period."""
    model, criterion = bellman.model, bellman.criterion
    entries = model.n_nodes * model.n_states + model.n_pairs
    if entries > LISTED_ENTRIES or not fits_memory(150.0 * entries):
        return None
    network = Network(model)
    table = Table(network.offsets, network.moves, model.rounding)
    if criterion.leak:
        discounts = sparse.diags_array(np.where(network.is_pair, criterion.factor, 1.0))
        moves = (discounts @ network.moves + network.outflow.T).tocsr()
        table = replace(table, moves=moves, leak=np.where(network.is_pair, criterion.leak, 0.0))
    stages = (bellman.stage, magnitude(bellman.stage))
    listed = TableBellman(table, Costs(*(network.per_column(model.pair_costs(s)) for s in stages)))
    better, lower = state_bounds(listed, thoroughly(listed, network.columns(choices)))
    return network.choices(better), (1 if criterion.leak else 2) * lower[network.node_rows]


def upper_values(bellman: Bellman, found: Iterate) -> Vector:
    """An upper bound on what the policy costs from each node."""
    choices, at = found.choices, found.values
    costs = Costs(bellman.node_costs(choices), bellman.node_sizes(choices))
    gained = following(bellman.chain(choices), -costs)
    own = replace(found, choices=np.arange(bellman.size), values=-at)
    return -state_bounds(gained, own, improve=False)[1]


def proven(bellman: Bellman, found: Iterate, start: Vector, enough: Enough) -> Iterate:
    choices, lower = state_bounds(bellman, found)
    best = found
    if not np.array_equal(choices, found.choices):
        at = bellman.chain(choices).values(bellman.node_costs(choices), found.values.values)
        best = Iterate(choices, at, bellman.step(at, choices), found.lower, np.inf, False)
    lower, upper = np.fmax(lower, bellman.least_cost * bellman.horizon), upper_values(bellman, best)
    low = max(best.lower, weighted_bounds(start, lower)[0])
    high = min(best.upper, weighted_bounds(start, upper)[1])
    closed = high - low <= enough.accepted * min(abs(low), abs(high))
    closed = closed and is_tight(lower, upper, 10 * max(enough.gap, ACCEPTED_GAP))
    return replace(best, lower=low, upper=high, closed=closed)
