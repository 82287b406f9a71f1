"""Backward induction for each block of assets at given prices, and one simulated year."""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.compiling import compiled, inlined
from mdpopt.numerics.tolerances import CLOSE


@inlined
def _cut_use(share: float, cut: int) -> float:
    return max(np.ceil((cut + 1) * share - CLOSE) - 1, 0.0) / cut


@compiled
def price_blocks(
    part: int, parts: int, catalogue: Any, blocks: Any, budgets: Vector, factor: float,
    prices: Vector, lumpiness: float, groups: Indices, totals: Vector, uses: Vector,
    found: Vector, repaired: Vector,
) -> None:  # fmt: skip
    """Add each block's least priced cost and its use of the budgets to its group's.

    `prices` has a row per year: the price of money, and then those of the cuts. If `repaired` has
    rows, it and `found` get the values per unit of size, by year, after and before repair.
    """
    offsets, targets, costs, fixed, condition, starts, following, chances = catalogue
    lows, highs, bases, sizes, weights, supply, final = blocks
    years, width = prices.shape[0], len(condition)
    values, ahead, later = np.empty(width), np.empty(width), np.empty(width)
    chosen = np.empty((years, width), dtype=np.int64)
    for block in range(len(lows)):
        if groups[block] % parts != part:
            continue
        low, base, size, group = lows[block], bases[block], sizes[block], groups[block]
        count = highs[block] - low
        for own in range(count):
            values[own] = final[base + low + own]
        for year in range(years - 1, -1, -1):
            budget, price = budgets[year], prices[year, 0]
            for own in range(count):
                mean = 0.0
                for entry in range(starts[low + own], starts[low + own + 1]):
                    mean += chances[entry] * values[following[entry] - low]
                ahead[own] = weights[block] * condition[low + own] + factor * mean
            for own in range(count):
                best, least = offsets[low + own], ahead[own]
                for option in range(best + 1, offsets[low + own + 1]):
                    bill = size * costs[option] + fixed[option]
                    if bill > budget:
                        continue
                    if bill > 0:
                        share = bill / budget
                        bill += bill * price * (1 + lumpiness * share)
                        for cut in range(1, prices.shape[1]):
                            bill += prices[year, cut] * _cut_use(share, cut)
                    if bill / size + ahead[targets[option] - low] < least:
                        best, least = option, bill / size + ahead[targets[option] - low]
                values[own], chosen[year, own] = least, best
                if len(repaired):
                    found[year, base + low + own] = least
                    repaired[year, base + low + own] = ahead[own]
        for own in range(count):
            totals[group] += supply[base + low + own] * values[own]
            values[own] = supply[base + low + own]
        for year in range(years):
            for own in range(count):
                later[own] = 0
            for own in range(count):
                option, mass = chosen[year, own], values[own]
                if mass == 0:
                    continue
                bill = size * costs[option] + fixed[option]
                if bill > 0:
                    uses[group, year, 0] += mass / size * bill
                    for cut in range(1, prices.shape[1]):
                        uses[group, year, cut] += mass / size * _cut_use(bill / budgets[year], cut)
                for entry in range(starts[targets[option]], starts[targets[option] + 1]):
                    later[following[entry] - low] += mass * chances[entry]
            values, later = later, values


@compiled
def pass_a_year(
    catalogue: Any, bases: Indices, sizes: Vector, weights: Vector, found: Vector, repaired: Vector,
    states: Indices, options: Indices, uniforms: Vector, figures: Vector, stock: Vector,
) -> None:  # fmt: skip
    """Move `states` on, a row per run, and add the sizes after repair to `stock`.

    `figures` gets each run's bill, its condition cost, and what the values rose by in repair.
    """
    _, targets, costs, fixed, condition, starts, following, chances = catalogue
    for run in range(states.shape[0]):
        bills = worn = rise = 0.0
        for asset in range(states.shape[1]):
            option, size, base = options[run, asset], sizes[asset], bases[asset]
            target = targets[option]
            bills += size * costs[option] + fixed[option]
            worn += size * weights[asset] * condition[target]
            rise += size * (repaired[base + target] - found[base + states[run, asset]])
            stock[target] += size
            entry, left = starts[target], uniforms[run, asset]
            while entry + 1 < starts[target + 1] and left >= chances[entry]:
                left -= chances[entry]
                entry += 1
            states[run, asset] = following[entry]
        figures[0, run], figures[1, run], figures[2, run] = bills, worn, rise


@compiled
def worst_first(
    catalogue: Any, sizes: Vector, by_weight: Indices, grades: Indices, preferred: Indices,
    budget: float, states: Indices, options: Indices,
) -> None:  # fmt: skip
    """`preferred` has each state's repairs in its span of options, to the best grade first."""
    offsets, _, costs, fixed, _, _, _, _ = catalogue
    for run in range(states.shape[0]):
        left = budget
        for grade in range(grades.max(), 0, -1):
            for asset in by_weight:
                state = states[run, asset]
                if grades[state] != grade:
                    continue
                for option in preferred[offsets[state] : offsets[state + 1]]:
                    bill = sizes[asset] * costs[option] + fixed[option]
                    if bill <= left:
                        options[run, asset] = option
                        left -= bill
                        break
