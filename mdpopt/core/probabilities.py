"""The one rule for probabilities that do not quite sum to one."""

from collections.abc import Callable

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Vector

ROW_TOLERANCE = 1e-3 + 1e-12


def rescale_rows(totals: Vector, place: Callable[[int], str]) -> Vector:
    """Refuse rows that are far from summing to one, and return the factors for the rest."""
    misses = np.abs(totals - 1)
    if (misses > ROW_TOLERANCE).any():
        row = int(np.argmax(misses > ROW_TOLERANCE))
        raise ModelError(f"{place(row)}: the probabilities sum to {totals[row]:.10g}, not 1.")
    if count := int((misses > 1e-9).sum()):
        worst = int(np.argmax(misses))
        notice(
            f"Rescaled {count:,} probability {'row' if count == 1 else 'rows'} to sum to 1 "
            f"(furthest: {totals[worst]:.10g}, at {place(worst)})."
        )
    return 1 / totals
