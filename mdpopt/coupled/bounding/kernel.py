"""Backward induction for each block alone, at given charges."""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.compiling import compiled, inlined


@inlined
def _widest(ends: Indices) -> int:
    return np.int64(np.diff(ends).max())  # type: ignore[return-value]


@compiled
def price_blocks(
    part: int, parts: int, tables: Any, figures: Vector, cells: Any, barred: Any, factor: float,
    slack: float, closing: Vector, supply: Vector, groups: Indices, found: Vector, ahead: Vector,
    uses: Vector, closings: Vector, left: Vector, weights: Vector, masses: Vector,
) -> None:  # fmt: skip
    """Solve each block alone, with every term of its costs lowered by the share `slack`.

    `cells` lists each period's figures with their charges. `found` gets the first period's values,
    and if `ahead` has rows, both get every period's. If `uses` has rows, the best policy is then
    followed from `supply`. By thread, each group gets its expected figures and closing value.
    `left` gets the states after the last period, and `masses`, if it has rows, the pairs by the
    groups' `weights`. Indices are unsigned, which spares a test of each.
    """
    bounds, post_bounds, offsets, posts, rows, targets, chances = tables
    (cell_starts, cell_figures, charges), (of_periods, masks) = cells, barred
    periods, width, one = len(cell_starts) - 1, _widest(bounds), np.uint64(1)
    values, later, after = np.empty(width), np.empty(width), np.empty(_widest(post_bounds))
    totals, chosen = np.empty(_widest(offsets[bounds])), np.empty((periods, width), np.uint64)
    for block in range(part * len(groups) // parts, (part + 1) * len(groups) // parts):
        low, high, first_post = bounds[block], bounds[block + 1], post_bounds[block]
        first, last, group = offsets[low], offsets[high], np.uint64(groups[block])
        for period in range(periods - 1, -1, -1):
            for post in range(first_post, post_bounds[block + 1]):
                mean = 0.0
                for entry in range(rows[post], rows[post + one]):
                    mean += chances[entry] * values[targets[entry] - low]
                is_last = period == periods - 1
                mean = closing[post] - slack * abs(closing[post]) if is_last else factor * mean
                after[post - first_post] = mean
                if len(ahead):
                    ahead[period, post] = mean
            row = np.uint64(of_periods[period])
            for pair in range(first, last):
                value = after[posts[pair] - first_post]
                totals[pair - first] = np.inf if masks[row, pair] else value
            for cell in range(cell_starts[period], cell_starts[period + 1]):
                charge, column = charges[cell], cell_figures[cell]
                for pair in range(first, last):
                    term = charge * figures[pair, column]
                    totals[pair - first] += term - slack * abs(term)
            for state in range(low, high):
                best, least = offsets[state], totals[offsets[state] - first]
                for pair in range(best + one, offsets[state + one]):
                    if totals[pair - first] < least:
                        best, least = pair, totals[pair - first]
                values[state - low], chosen[period, state - low] = least, best
            for state in range(low, high if period < len(found) else low):
                found[period, state] = values[state - low]
        if not len(uses):
            continue
        for state in range(low, high):
            values[state - low], later[state - low] = supply[state], 0
        for period in range(periods):
            for own in range(high - low):
                pair, mass = chosen[period, own], values[own]
                if mass != 0:
                    for entry in range(rows[posts[pair]], rows[posts[pair] + one]):
                        later[targets[entry] - low] += mass * chances[entry]
                    if period == periods - 1:
                        closings[part, group] += mass * closing[posts[pair]]
                    if len(masses):
                        masses[period, pair] += weights[group] * mass
            for cell in range(cell_starts[period], cell_starts[period + 1]):
                total = 0.0
                for own in range(high - low):
                    total += values[own] * figures[chosen[period, own], cell_figures[cell]]
                uses[part, group, cell] += total
            for own in range(high - low):
                values[own], later[own] = later[own], 0
        for state in range(low, high):
            left[state] = values[state - low]
