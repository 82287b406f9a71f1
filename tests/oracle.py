"""Truth in `fractions.Fraction`, by textbook algebra that shares no code with the package."""

import itertools
from fractions import Fraction

import numpy as np


def exact(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, dtype=float))


def stochastic(array):
    array = exact(array)
    return array / array.sum(axis=-1, keepdims=True)


def solve_linear(matrix, rhs):
    """Gauss-Jordan. Where the system is singular, the free unknowns are zero."""
    rows, pivots = np.column_stack([matrix, rhs]), []
    for column in range(matrix.shape[1]):
        rank = len(pivots)
        if found := [i for i in range(rank, len(rows)) if rows[i, column]]:
            rows[[rank, found[0]]] = rows[[found[0], rank]]
            rows[rank] = rows[rank] / rows[rank, column]
            for i in range(len(rows)):
                if i != rank and rows[i, column]:
                    rows[i] = rows[i] - rows[i, column] * rows[rank]
            pivots.append(column)
    answer = np.full((matrix.shape[1], rows.shape[1] - matrix.shape[1]), Fraction(0))
    answer[pivots] = rows[: len(pivots), matrix.shape[1] :]
    return answer


def weights(chain, factor):
    """What each state's cost counts from each state: in the discounted sum, or in the gain."""
    size = len(chain)
    one = exact(np.eye(size))
    if factor < 1:
        return solve_linear(one - factor * chain, one)
    net, zero = one - chain, 0 * one
    return solve_linear(np.block([[net, zero], [one, net]]), np.vstack([zero, one]))[:size]


def bias(chain, costs):
    """Zero in the first state of each recurrent class, and then counted from the first state."""
    limit, net = weights(chain, 1), exact(np.eye(len(chain))) - chain
    excess = costs - limit @ costs
    for state, row in enumerate(limit):
        if row[state] and not any(row[:state]):
            net[state], excess[state] = exact(np.eye(len(chain))[state]), 0
    found = solve_linear(net, excess)[:, 0]
    return found - found[0]


def chain_of(P, policy):
    return (policy.T[:, :, None] * P).sum(axis=0)


def pure_policies(P):
    actions, states, _ = P.shape
    return exact(np.eye(actions))[list(itertools.product(range(actions), repeat=states))]


def measures(P, rules, factor, horizon=None):
    """From each state, each pair's weight in the objective and in a limit's average."""
    if horizon is None:
        total = weights(chain_of(P, rules[0]), factor)[:, :, None] * rules[0]
        return total, total * (1 - factor or 1)
    at, total, average = exact(np.eye(P.shape[1])), 0, 0
    for period, rule in enumerate(rules):
        total = total + factor**period * at[:, :, None] * rule
        average = average + at[:, :, None] * rule / horizon
        at = at @ chain_of(P, rule)
    return total, average


def best_mixture(points, bounds):
    """The least first entry of a mixture of points whose other entries are within the bounds."""
    points, found = np.array(sorted(set(map(tuple, points)))), []
    kept = []
    for point in points:
        if not any((other[1:] <= point[1:]).all() for other in kept):
            kept.append(point)
    for count in range(1, len(bounds) + 2):
        for tight in itertools.combinations(range(len(bounds)), count - 1):
            for some in map(np.array, itertools.combinations(kept, count)):
                matrix = np.vstack([exact(np.ones(count)), some[:, [1 + i for i in tight]].T])
                mix = solve_linear(matrix, np.array([Fraction(1), *(bounds[i] for i in tight)]))[
                    :, 0
                ]
                if min(mix) >= 0 and sum(mix) == 1 and ((mix @ some)[1:] <= bounds).all():
                    found.append((mix @ some)[0])
    return min(found, default=None)


def totals(P, rule, figures, until=None):
    """For each figure of shape (S, A), its sum from each state: a fraction, inf, -inf or NaN."""
    chain, found = chain_of(P, rule), []
    ended = np.isin(np.arange(len(chain)), until or [])
    one = exact(np.eye(len(chain)))
    chain[ended] = one[ended]
    limit = weights(chain, 1)
    recurrent = limit.diagonal() > 0
    counts = solve_linear(one - chain * ~recurrent[:, None], one)
    for figure in figures:
        costs, sizes = ((rule * each).sum(axis=1) * ~ended for each in (figure, abs(figure)))
        goes_on = recurrent & (limit @ sizes > 0 if until is None else ~ended)
        swings = np.nan if until is None else np.inf
        beyond = [np.inf if x > 0 else -np.inf if x < 0 else swings for x in limit @ costs]
        sums = counts @ (costs * ~recurrent)
        for state, row in enumerate(limit):
            sums[state] += sum(beyond[j] for j in np.flatnonzero(goes_on & (row > 0)))
        found.append(sums)
    return np.array(found)
