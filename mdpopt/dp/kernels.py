"""Compiled loops for large sparse tables.

Indices are unsigned, which spares Numba's test for negative ones. A kernel that takes
`part` and `parts` works on that share of the states.
"""

from typing import Any

import numpy as np

from mdpopt.core.arrays import Indices, Vector
from mdpopt.core.compiling import compiled

unsigned: Any = np.uint64
ONE = unsigned(1)


@compiled
def _share(part: int, parts: int, size: int) -> tuple[Any, Any]:
    return unsigned(size * part // parts), unsigned(size * (part + 1) // parts)


@compiled
def row_starts(starts: Indices, rows: Indices) -> Indices:
    found = np.empty(len(rows) + 1, starts.dtype)
    found[0] = total = 0
    for place in range(unsigned(len(rows))):
        row = unsigned(rows[place])
        total += starts[row + ONE] - starts[row]
        found[place + ONE] = total
    return found


@compiled
def copy_rows(
    part: int, parts: int, starts: Indices, targets: Indices, chances: Vector, rows: Indices,
    new_starts: Indices, new_targets: Indices, new_chances: Vector,
) -> None:  # fmt: skip
    first, last = _share(part, parts, len(rows))
    for place in range(first, last):
        source = unsigned(starts[unsigned(rows[place])])
        for entry in range(unsigned(new_starts[place]), unsigned(new_starts[place + ONE])):
            new_targets[entry], new_chances[entry] = targets[source], chances[source]
            source += ONE


@compiled
def improve(
    part: int, parts: int, offsets: Indices, starts: Indices, targets: Indices, chances: Vector,
    costs: Vector, discount: float, values: Vector, fine: Vector, gain: float, incumbent: Indices,
    tie: float, typical: float, rounding: float, first_best: Indices, choices: Indices,
    change: Vector,
) -> tuple[float, float, float]:  # fmt: skip
    """`Bellman.step` in one pass. Returns the least and most change, and the loss by ties."""
    least, most, kept_loss = np.inf, -np.inf, 0.0
    first, last = _share(part, parts, len(values))
    for state in range(first, last):
        best, held, chosen = np.inf, np.inf, unsigned(offsets[state])
        for pair in range(unsigned(offsets[state]), unsigned(offsets[state + ONE])):
            total = 0.0
            if len(fine):
                for entry in range(unsigned(starts[pair]), unsigned(starts[pair + ONE])):
                    to = unsigned(targets[entry])
                    total += chances[entry] * (
                        values[to] - values[state] + (fine[to] - fine[state])
                    )
            else:
                for entry in range(unsigned(starts[pair]), unsigned(starts[pair + ONE])):
                    total += chances[entry] * values[unsigned(targets[entry])]
            total = costs[pair] + discount * total
            better = total < best
            best, chosen = (total if better else best), (pair if better else chosen)
            held = total if len(incumbent) and pair == unsigned(incumbent[state]) else held
        first_best[state] = choices[state] = chosen
        if held - best <= tie * (abs(best) + typical):
            choices[state], kept_loss = incumbent[state], max(kept_loss, held - best)
        if len(fine):
            change[state] = best - gain
            noise = rounding * (abs(costs[chosen]) + abs(best))
        else:
            change[state] = best - values[state] - gain
            noise = rounding * abs(best) * (discount < 1)
        least, most = min(least, change[state] + noise), max(most, change[state] - noise)
    return least, most, kept_loss


@compiled
def sweep(
    part: int, parts: int, starts: Indices, targets: Indices, chances: Vector, costs: Vector,
    discount: float, values: Vector, following: Vector,
) -> tuple[float, float]:  # fmt: skip
    """One step of successive approximation. Returns the least and the most change."""
    least, most = np.inf, -np.inf
    first, last = _share(part, parts, len(values))
    for state in range(first, last):
        total = 0.0
        for entry in range(unsigned(starts[state]), unsigned(starts[state + ONE])):
            total += chances[entry] * values[unsigned(targets[entry])]
        following[state] = total = costs[state] + discount * total
        least, most = min(least, total - values[state]), max(most, total - values[state])
    return least, most


@compiled
def bandwidths(starts: Indices, targets: Indices, widest: int) -> tuple[int, int]:
    """How far moves go down and up. Gives up once either is past `widest`."""
    down, up = 0, 0
    for state in range(len(starts) - 1):
        for entry in range(unsigned(starts[state]), unsigned(starts[state + 1])):
            down, up = max(down, state - targets[entry]), max(up, targets[entry] - state)
        if max(down, up) > widest:
            break
    return down, up


@compiled
def factorise_band(
    starts: Indices, targets: Indices, chances: Vector, discount: float, leak: float, down: int,
    band: Vector, reaches: Indices,
) -> None:  # fmt: skip
    """LU of (leak + discount) I - discount P, row by row, with nothing ever subtracted.

    As in Grassmann, Taksar and Heyman's method, a pivot is the sum of what leaves its state.
    Row i of `band` holds the multipliers, the pivot's inverse, and `reaches[i]` moves upwards.
    """
    size, width = band.shape
    leaks, middle = np.empty(size), unsigned(down)
    for state in range(unsigned(size)):
        for place in range(unsigned(width)):
            band[state, place] = 0.0
        lowest, highest, leaving = middle, middle, leak
        for entry in range(unsigned(starts[state]), unsigned(starts[state + ONE])):
            column = unsigned(targets[entry]) + middle - state
            band[state, column] += discount * chances[entry]
            lowest, highest = min(lowest, column), max(highest, column)
        for place in range(lowest, middle):
            earlier = state + place - middle
            band[state, place] = factor = band[state, place] * band[earlier, middle]
            leaving += factor * leaks[earlier]
            reach = unsigned(reaches[earlier])
            for step in range(ONE, reach + ONE):
                band[state, place + step] += factor * band[earlier, middle + step]
            highest = max(highest, place + reach)
        leaks[state], reaches[state] = leaving, highest - middle
        for place in range(middle + ONE, highest + ONE):
            leaving += band[state, place]
        band[state, middle] = 1 / leaving


@compiled
def solve_band(band: Vector, reaches: Indices, down: int, rhs: Vector) -> Vector:
    size, middle, found = unsigned(len(rhs)), unsigned(down), np.empty(len(rhs))
    for state in range(size):
        total = rhs[state]
        for place in range(middle - min(state, middle), middle):
            total += band[state, place] * found[state + place - middle]
        found[state] = total
    for back in range(size):
        state = size - ONE - back
        total, reach = found[state], unsigned(reaches[state])
        for nearer in range(reach):
            total += band[state, middle + reach - nearer] * found[state + reach - nearer]
        found[state] = total * band[state, middle]
    return found


@compiled
def add_drift(
    starts: Indices, targets: Indices, chances: Vector, values: Vector, sums: Vector
) -> None:
    for state in range(unsigned(len(values))):
        total = 0.0
        for entry in range(unsigned(starts[state]), unsigned(starts[state + ONE])):
            total += chances[entry] * (values[unsigned(targets[entry])] - values[state])
        sums[state] += total
