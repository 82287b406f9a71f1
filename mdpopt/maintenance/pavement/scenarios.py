"""Split a period's deterioration into good and bad years, in each of which the risk limit holds.

Each section tosses a coin, whatever its grade, and on heads it takes those of its outcomes that
leave the most risk. A *scenario* is a range for the number of heads on the whole road. It does not
depend on the past, so the windows found in it follow from the windows left, by a law of its own.
"""

import numpy as np
from scipy import sparse, special

from mdpopt.maintenance.assets.period_limits import with_leeway
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.numerics.arrays import Sparse, Vector
from mdpopt.numerics.tolerances import SUM_ROUNDING


def most_risk(road: Pavement) -> float:
    """The risk limit; or less, if whole sections cannot come up to it."""
    risks, limit = np.unique(road.deterioration.matrix[:-1, -1]), with_leeway(road.risk_limit or 0)
    if len(risks) != 2:
        return limit
    step = (risks[1] - risks[0]) / road.sections
    whole = np.floor((limit * (1 + SUM_ROUNDING) - risks[0]) / step)
    return float(min(limit, (risks[0] + whole * step) * (1 + SUM_ROUNDING)))


def _on_heads(matrix: Vector) -> Vector:
    """The part of each row that goes with heads, for the coin that best foretells the risk."""
    left = np.append(matrix[:, -1], -matrix[0, -1])  # the worst grade is repaired, with neighbours
    order = np.argsort(-left, kind="stable")
    ends, weights = np.cumsum(matrix[:, order], axis=1), 1 / np.arange(1, len(matrix) + 1)

    def part(chance: float) -> Vector:
        return np.diff(np.minimum(ends, chance), prepend=0)[:, np.argsort(order)]

    def correlation(chance: float) -> float:
        return weights @ (part(chance) - chance * matrix) @ left / (chance - chance**2) ** 0.5

    return part(max([0.5, *ends[(ends > 1e-6) & (ends < 1 - 1e-6)]], key=correlation))


def laws_by_scenario(road: Pavement, width: int, count: int) -> list[Sparse]:
    """For each scenario, from the windows left to those found. A row sums to its chance."""
    matrix = road.deterioration.matrix[:-1]
    heads = np.minimum(_on_heads(matrix), matrix) * (count > 1)
    chance, sides = float(heads[0].sum()), [sparse.csr_array(x) for x in (matrix - heads, heads)]
    by_heads = [sparse.csr_array(np.ones((1, 1)))]
    for _ in range(width):
        tails, more = ([sparse.kron(x, side, format="csr") for x in by_heads] for side in sides)
        by_heads = [tails[0], *(x + y for x, y in zip(tails[1:], more, strict=False)), more[-1]]
    rest, size = road.sections - width, road.sections
    spread = (size * chance * (1 - chance)) ** 0.5
    cuts = np.unique(np.floor(size * chance + spread * special.ndtri(np.arange(1, count) / count)))
    others = cuts[:, None] - np.arange(width + 1)
    below = np.where(others < 0, 0, special.betaincc(others + 1, rest - others, chance))
    shares = np.diff(np.where(others >= rest, 1, below), axis=0, prepend=0, append=1).clip(min=0)
    return [sum(p * x for p, x in zip(row, by_heads, strict=True)) for row in shares if row.any()]
