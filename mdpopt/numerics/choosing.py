"""Each state's best action in compiled code."""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Sparse, Vector, csr_parts
from mdpopt.numerics.compiling import in_place, in_threads

unsigned: Any = np.uint64


def best_rows(
    offsets: Indices, moves: Sparse, costs: Vector, values: Vector
) -> tuple[Vector, Indices]:
    """The least of `costs + moves @ values` among each state's rows, and where it first stands."""
    found = np.empty(len(offsets) - 1), np.empty(len(offsets) - 1, np.int64)
    in_threads(_best, offsets, *csr_parts(moves), costs, values, *found)
    return found


@in_place
def _best(
    part: int, parts: int, offsets: Indices, starts: Indices, targets: Indices, chances: Vector,
    costs: Vector, values: Vector, least: Vector, rows: Indices,
) -> None:  # fmt: skip
    size, one = len(least), unsigned(1)
    for state in range(unsigned(size * part // parts), unsigned(size * (part + 1) // parts)):
        best, chosen = np.inf, unsigned(offsets[state])
        for row in range(chosen, unsigned(offsets[state + one])):
            total = 0.0
            for entry in range(unsigned(starts[row]), unsigned(starts[row + one])):
                total += chances[entry] * values[unsigned(targets[entry])]
            total += costs[row]
            if total < best:
                best, chosen = total, row
        least[state], rows[state] = best, chosen
