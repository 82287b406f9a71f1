"""Follow a policy's chain in compiled code."""

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.compiling import compiled, inlined


@inlined
def _drawn(starts: Indices, shares: Vector, row: int, uniforms: float) -> int:
    """`shares` is cumulative within each row."""
    low, high = starts[row], starts[row + 1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if shares[middle] <= uniforms else (low, middle)
    return low


@compiled
def cumulative(starts: Indices, chances: Vector) -> Vector:
    shares = np.empty(len(chances))
    for row in range(len(starts) - 1):
        span = slice(starts[row], starts[row + 1])
        shares[span] = np.cumsum(chances[span]) / chances[span].sum()
    return shares


@compiled
def walk(
    starts: Indices, shares: Vector, targets: Indices, at: Indices, uniforms: Vector
) -> Indices:
    """The entry that each run takes at each step, from its row in `at`, which is moved on."""
    taken = np.empty(uniforms.shape, dtype=np.int64)
    for run in range(len(at)):
        for step in range(uniforms.shape[1]):
            taken[run, step] = entry = _drawn(starts, shares, at[run], uniforms[run, step])
            at[run] = targets[entry]
    return taken
