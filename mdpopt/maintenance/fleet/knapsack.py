"""One year's repairs as a multiple-choice knapsack: at most one for each asset, within a budget.

Funding the steps of each asset's convex hull by benefit per unit of money solves the relaxation,
and gives a price. Only choices that lose little at that price can be in a better answer, so dynamic
programming over those few finishes the work.
"""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.compiling import compiled
from mdpopt.numerics.tolerances import SUM_ROUNDING

CORE, WIDTH = 40, 256
"""The most assets that the dynamic programme reconsiders, and the most states that it keeps."""
WORTH_IT = 1e-4
"""It runs if it could gain this share of the benefit."""


@compiled
def _greedy(bounds: Indices, bills: Vector, gains: Vector, budget: float) -> tuple[Any, ...]:
    """Each asset's choices are from `bounds[i]`, which is no repair.

    Returns the choices up to the first step that does not fit, that step's benefit per unit of
    money, and the choices after going on with those that fit.
    """
    count, steps = len(bounds) - 1, 0
    ratios, links = np.empty(len(bills)), np.empty((len(bills), 3), dtype=np.int64)
    for asset in range(count):
        at, before = bounds[asset], np.inf
        while True:
            best, steepest = -1, 0.0
            for choice in range(bounds[asset] + 1, bounds[asset + 1]):
                if gains[choice] > gains[at]:
                    extra = bills[choice] - bills[at]
                    ratio = (gains[choice] - gains[at]) / extra if extra > 0 else np.inf
                    if ratio > steepest or best < 0:
                        best, steepest = choice, ratio
            if best < 0:
                break
            before = min(before, steepest)
            ratios[steps] = -before
            links[steps, 0] = asset
            links[steps, 1] = at
            links[steps, 2] = best
            at, steps = best, steps + 1
    chosen, left, price = bounds[:-1].copy(), budget, 0.0
    base = chosen
    for step in np.argsort(ratios[:steps], kind="mergesort"):
        asset, at, best = links[step, 0], links[step, 1], links[step, 2]
        if chosen[asset] != at:
            continue
        if bills[best] - bills[at] <= left:
            chosen[asset], left = best, left - (bills[best] - bills[at])
        elif price == 0:
            base, price = chosen.copy(), -ratios[step]
    return base, price, chosen


@compiled
def _improve(
    bounds: Indices, bills: Vector, gains: Vector, budget: float, base: Indices, price: float,
    chosen: Indices, parents: Indices, picks: Indices, lists: Vector,
) -> None:  # fmt: skip
    """Replace `chosen` if some changes to `base` do better. The last three are room to work in."""
    slack, best, total = budget, 0.0, 0.0
    losses = np.full(len(base), np.inf)
    for asset in range(len(base)):
        own = base[asset]
        slack = slack - bills[own]
        best = best + gains[chosen[asset]] - gains[own]
        total = total + gains[own]
        for choice in range(bounds[asset], bounds[asset + 1]):
            if choice != own:
                loss = price * (bills[choice] - bills[own]) - gains[choice] + gains[own]
                losses[asset] = min(losses[asset], loss)
    if not price * slack - best > WORTH_IT * total:
        return
    core = np.argsort(losses, kind="mergesort")[:CORE]
    # A state is a change of the bills with a change of the benefit; both rise along a list.
    lists[0, 0, 0] = lists[0, 1, 0] = 0
    size, depth_found, state_found = 1, -1, 0
    for depth in range(len(core)):
        asset, old, new = core[depth], lists[depth % 2], lists[1 - depth % 2]
        first, own, kept = bounds[asset], base[asset], 0
        if losses[asset] >= price * slack - best:
            break
        heads = np.zeros(bounds[asset + 1] - first, dtype=np.int64)
        while kept < WIDTH:
            pick, spent, gained = -1, np.inf, 0.0
            for choice in range(first, bounds[asset + 1]):
                head = heads[choice - first]
                if head < size:
                    bill = old[0, head] + (bills[choice] - bills[own])
                    gain = old[1, head] + (gains[choice] - gains[own])
                    if bill < spent or (bill == spent and gain > gained):
                        pick, spent, gained = choice, bill, gain
            if pick < 0:
                break
            heads[pick - first] += 1
            if (kept and gained <= new[1, kept - 1]) or price * (spent - slack) + best >= gained:
                continue
            new[0, kept], new[1, kept] = spent, gained
            parents[depth, kept], picks[depth, kept] = heads[pick - first] - 1, pick
            if spent <= slack and gained > best + SUM_ROUNDING * total:
                best, depth_found, state_found = gained, depth, kept
            kept += 1
        size = kept
    if depth_found >= 0:
        for asset in range(len(base)):
            chosen[asset] = base[asset]
        for depth in range(depth_found, -1, -1):
            chosen[core[depth]] = picks[depth, state_found]
            state_found = parents[depth, state_found]


@compiled
def fund(
    part: int, parts: int, catalogue: Any, bases: Indices, sizes: Vector, repaired: Vector,
    budget: float, exactly: bool, states: Indices, options: Indices,
) -> None:  # fmt: skip
    """For each row of `states`, the options whose bills plus values after repair are least."""
    offsets, targets, costs, fixed, _, _, _, _ = catalogue
    count = states.shape[1]
    room = 0
    for state in range(len(offsets) - 1):
        room = max(room, count * (offsets[state + 1] - offsets[state]))
    bills, gains, sources = np.empty(room), np.empty(room), np.empty(room, dtype=np.int64)
    bounds, assets = np.zeros(count + 1, dtype=np.int64), np.empty(count, dtype=np.int64)
    parents, lists = np.empty((2, CORE, WIDTH), dtype=np.int64), np.empty((2, 2, WIDTH))
    for run in range(part, states.shape[0], parts):
        wanting = used = 0
        for asset in range(count):
            state, size, base = states[run, asset], sizes[asset], bases[asset]
            options[run, asset] = sources[used] = offsets[state]
            bills[used], gains[used], end = 0.0, 0.0, used + 1
            for option in range(offsets[state] + 1, offsets[state + 1]):
                bill = size * costs[option] + fixed[option]
                gain = size * (repaired[base + state] - repaired[base + targets[option]]) - bill
                if gain > 0 and bill <= budget:
                    bills[end], gains[end], sources[end] = bill, gain, option
                    end += 1
            if end > used + 1:
                assets[wanting], bounds[wanting + 1] = asset, end
                wanting, used = wanting + 1, end
        own = (bounds[: wanting + 1], bills[:used], gains[:used], budget)
        relaxed, price, chosen = _greedy(*own)
        if exactly and price > 0:
            _improve(*own, relaxed, price, chosen, parents[0], parents[1], lists)
        for number in range(wanting):
            options[run, assets[number]] = sources[chosen[number]]
