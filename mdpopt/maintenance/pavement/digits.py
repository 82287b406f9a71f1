"""A road as a number with a digit per section, and products over those digits."""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector


def digits_of(numbers: Indices, base: int, width: int) -> Indices:
    """A row per number, its most significant digit first."""
    return numbers[:, None] // base ** np.arange(width - 1, -1, -1) % base


def number_of(digits: np.ndarray, base: int) -> Any:
    return digits @ base ** np.arange(digits.shape[-1] - 1, -1, -1)


def each_section(matrix: Vector, values: Vector, sections: int) -> Vector:
    """Multiply by the Kronecker power of `matrix`, a few sections at a time."""
    tail, done = values.shape[1:], 1
    while sections:
        block: Any = matrix
        taken = 1
        while taken < sections and block.size * matrix.size <= 256:
            block, taken = np.kron(block, matrix), taken + 1
        values = values.reshape(done, block.shape[1], -1)
        values = values[..., 0] @ block.T if values.shape[2] == 1 else block @ values
        done, sections = done * len(block), sections - taken
    return values.reshape(-1, *tail)
