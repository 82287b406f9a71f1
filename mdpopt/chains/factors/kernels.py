"""Compiled elimination without subtraction: of a band, and of many small components."""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.compiling import compiled
from mdpopt.numerics.tolerances import UNDERFLOW

unsigned: Any = np.uint64
ONE = unsigned(1)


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
    starts: Indices, targets: Indices, chances: Vector, discount: float, exit_probs: Vector,
    ends: bool, lost: float, down: int, band: Vector, reaches: Indices,
) -> None:  # fmt: skip
    """Overwrites `exit_probs`, and fills a `band` of zeros.

    Row i of `band` holds the multipliers, the pivot's inverse, and `reaches[i]` moves upwards.
    """
    middle = unsigned(down)
    for state in range(unsigned(len(band))):
        lowest, highest, leaving = middle, middle, exit_probs[state]
        last = starts[state] if ends and exit_probs[state] == 1 else starts[state + ONE]
        for entry in range(unsigned(starts[state]), unsigned(last)):
            column = unsigned(targets[entry]) + middle - state
            band[state, column] += discount * chances[entry]
            lowest, highest = min(lowest, column), max(highest, column)
        leaving += lost
        for place in range(lowest, middle):
            earlier = state + place - middle
            band[state, place] = factor = band[state, place] * band[earlier, middle]
            leaving += factor * exit_probs[earlier]
            reach = unsigned(reaches[earlier])
            for step in range(ONE, reach + ONE):
                band[state, place + step] += factor * band[earlier, middle + step]
            highest = max(highest, place + reach)
        exit_probs[state], reaches[state] = leaving, highest - middle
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
def solve_band_transposed(band: Vector, reaches: Indices, down: int, found: Vector) -> None:
    """`found` holds the right side at first."""
    size, middle = unsigned(len(found)), unsigned(down)
    for state in range(size):
        if abs(found[state]) < UNDERFLOW:
            found[state] = 0.0
            continue
        found[state] = own = found[state] * band[state, middle]
        for step in range(ONE, unsigned(reaches[state]) + ONE):
            found[state + step] += own * band[state, middle + step]
    for back in range(size):
        state = size - ONE - back
        own = found[state]
        if abs(own) >= UNDERFLOW:
            for place in range(middle - min(state, middle), middle):
                found[state + place - middle] += own * band[state, place]


@compiled
def factorise_components(
    starts: Indices, targets: Indices, chances: Vector, exit_probs: Vector, bounds: Indices,
    places: Indices, store: Vector,
) -> None:  # fmt: skip
    """Component c has the states from `bounds[c]`, and a square of `store` from `places[c]`.

    The moves are those within components. One with no room in `store` is left out.
    """
    for component in range(len(bounds) - 1):
        first, at = bounds[component], places[component]
        size = bounds[component + 1] - first if places[component + 1] > at else 0
        for i in range(size):
            row, leaving = at + i * size, exit_probs[first + i]
            for entry in range(starts[first + i], starts[first + i + 1]):
                store[row + targets[entry] - first] += chances[entry]
            for k in range(i):
                if store[row + k] != 0:
                    earlier = at + k * size
                    store[row + k] = factor = store[row + k] / store[earlier + k]
                    leaving += factor * exit_probs[first + k]
                    for j in range(k + 1, size):
                        store[row + j] += factor * store[earlier + j]
            exit_probs[first + i] = leaving
            for j in range(i + 1, size):
                leaving += store[row + j]
            store[row + i] = leaving


@compiled
def solve_components(
    starts: Indices, targets: Indices, chances: Vector, bounds: Indices, places: Indices,
    store: Vector, begin: int, end: int, found: Vector,
) -> None:  # fmt: skip
    """Sinks first, from component `begin`. The moves are those between components.

    `found` holds the right side at first. A component that was left out gets its right side.
    """
    for component in range(begin, end):
        first, last, at = bounds[component], bounds[component + 1], places[component]
        for state in range(first, last):
            for entry in range(starts[state], starts[state + 1]):
                found[state] += chances[entry] * found[targets[entry]]
        size = last - first if places[component + 1] > at else 0
        for i in range(size):
            for k in range(i):
                found[first + i] += store[at + i * size + k] * found[first + k]
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                found[first + i] += store[at + i * size + j] * found[first + j]
            found[first + i] /= store[at + i * size + i]


@compiled
def solve_components_transposed(
    starts: Indices, targets: Indices, chances: Vector, bounds: Indices, places: Indices,
    store: Vector, begin: int, end: int, found: Vector,
) -> None:  # fmt: skip
    """The same components in the other order. One that was left out must be solved already."""
    for component in range(end - 1, begin - 1, -1):
        first, last, at = bounds[component], bounds[component + 1], places[component]
        size = last - first if places[component + 1] > at else 0
        for i in range(size):
            found[first + i] /= store[at + i * size + i]
            for j in range(i + 1, size):
                found[first + j] += store[at + i * size + j] * found[first + i]
        for i in range(size - 1, -1, -1):
            for k in range(i):
                found[first + k] += store[at + i * size + k] * found[first + i]
        for state in range(first, last):
            for entry in range(starts[state], starts[state + 1]):
                found[targets[entry]] += chances[entry] * found[state]
