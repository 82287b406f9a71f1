"""Compiled loops over the rows of a sparse table.

Indices are unsigned, which spares Numba's test for negative ones. A kernel that takes
`part` and `parts` works on that share of the states.
"""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.compiling import compiled, in_place, inlined

unsigned: Any = np.uint64
ONE = unsigned(1)


@inlined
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
def scan(
    part: int, parts: int, offsets: Indices, starts: Indices, targets: Indices, chances: Vector,
    costs: Vector, sizes: Vector, exit_probs: Vector | None, values: Vector, fine: Vector | None,
    gains: Vector, exit_prob: float, discount: float, rounding: float, resolution: float,
    underflow: float, policy: Indices, actions: Indices, first_best: Indices, found: Vector,
    allowances: Vector | None,
) -> tuple[float, float]:  # fmt: skip
    """`Table.residuals` given room for `allowances`, and otherwise `Table.step`.

    Numba compiles away the branches on an argument that is None.
    """
    least, most = np.inf, -np.inf
    first, last = _share(part, parts, len(values))
    for state in range(first, last):
        own, gain = values[state], gains[state] if len(gains) else 0.0
        origin, common = gain + exit_prob * own, abs(gain) + exit_prob * abs(own)
        if fine is None:
            common += abs(own)
        begin, end = unsigned(offsets[state]), unsigned(offsets[state + ONE])
        held = unsigned(policy[state]) if len(policy) else end
        best, chosen, tied, lowest, low_held, high_held = np.inf, begin, end, np.inf, 0.0, 0.0
        for row in range(begin, end):
            drift = spread = 0.0
            for entry in range(unsigned(starts[row]), unsigned(starts[row + ONE] * (discount > 0))):
                to = unsigned(targets[entry])
                rise = values[to] - own
                if fine is not None:
                    rise += fine[to] - fine[state]
                    spread += chances[entry] * (resolution * abs(own) if to != state else 0.0)
                rise *= chances[entry]
                drift += rise
                spread += abs(rise)
            residual = costs[row] - origin + discount * drift
            terms = abs(sizes[row]) + common + spread
            if exit_probs is not None:
                residual = residual - exit_probs[row] * own
                terms = terms + exit_probs[row] * abs(own)
            if allowances is not None:
                found[row], allowances[row] = residual, rounding * terms
                continue
            low, high = residual - rounding * terms, residual + rounding * terms
            chosen, best = (row if high < best else chosen), (high if high < best else best)
            tied, lowest = min(tied, row if low <= 0 else end), (low if low < lowest else lowest)
            low_held = low if row == held else low_held
            high_held = high if row == held else high_held
        if allowances is not None:
            continue
        if held == end:
            actions[state], found[state], high_held = chosen, (lowest + best) / 2, best
        else:
            bar = low_held if high_held < 0 or low_held > 0 else 0.0
            actions[state] = chosen if best < bar - underflow else held
            first_best[state] = min(tied, chosen)
        least = lowest if lowest < least else least
        most = high_held if high_held > most else most
    return least, most


@compiled
def walk(
    starts: Indices, targets: Indices, chances: Vector, state: int, uniforms: Vector
) -> Indices:
    path = np.empty(len(uniforms), np.int64)
    for step, left in enumerate(uniforms):
        entry = starts[state]
        while entry + 1 < starts[state + 1] and left >= chances[entry]:
            left, entry = left - chances[entry], entry + 1
        path[step] = state = targets[entry]
    return path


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


@in_place
def descend(
    order: Indices, bounds: Indices, offsets: Indices, starts: Indices, targets: Indices,
    chances: Vector, costs: Vector, gains: Vector, exit_probs: Vector, exit_prob: float,
    discount: float, values: Vector, noise_share: float, policy: Indices, most: int,
) -> bool:  # fmt: skip
    """Gauss-Seidel to and fro, one component after another. Returns whether all of them settled.

    A row's moves to its own state are summed in closed form, so one state needs one sweep.
    """
    settled = True
    for component in range(len(bounds) - 1):
        first, last = bounds[component], bounds[component + 1]
        moved = False
        for number in range(most if last - first > 1 else 1):
            moved = False
            for place in range(first, last):
                state = unsigned(order[first + last - 1 - place if number % 2 else place])
                gain = gains[state] if len(gains) else 0.0
                held, best, chosen, noise = -np.inf, np.inf, unsigned(0), 0.0
                for row in range(unsigned(offsets[state]), unsigned(offsets[state + ONE])):
                    total = size = leaving = 0.0
                    for entry in range(unsigned(starts[row]), unsigned(starts[row + ONE])):
                        to = unsigned(targets[entry])
                        if to != state:
                            term = chances[entry] * values[to]
                            total, size = total + term, size + abs(term)
                            leaving += chances[entry]
                    leaving = discount * leaving + (
                        exit_probs[row] if len(exit_probs) else exit_prob
                    )
                    if leaving > 0:
                        total = (costs[row] - gain + discount * total) / leaving
                        if row == unsigned(policy[state]):
                            held = total
                        if total < best:
                            best, chosen = total, row
                            noise = noise_share * (size + abs(costs[row]) + abs(gain)) / leaving
                if best < min(held, values[state]) - noise:
                    policy[state], held = chosen, best
                if -np.inf < held < values[state] - noise:
                    values[state], moved = held, True
            if not moved:
                break
        settled &= not moved or last - first == 1
    return settled
