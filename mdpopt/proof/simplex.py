"""The simplex method in exact arithmetic, for the small LP that proves limits to be met."""

from dataclasses import dataclass
from fractions import Fraction

from mdpopt.chains.rational import ZERO, Budget, Exact
from mdpopt.errors import PrecisionError


@dataclass(frozen=True)
class Vertex:
    feasible: bool
    x: Exact
    multipliers: Exact
    """Not negative, one for each row. Where there is no solution, they prove that."""


def minimise(costs: Exact, rows: list[Exact], bounds: Exact, scales: Exact, work: Budget) -> Vertex:
    """Over x >= 0 with rows x <= bounds. First the largest excess, in `scales`, is minimised."""
    count = len(costs)
    # Each line gives one basic variable: a constant, then its terms in the others.
    lines = [[b, *(-a for a in row), s] for row, b, s in zip(rows, bounds, scales, strict=True)]
    objective, excess = [ZERO, *costs, ZERO], [ZERO] * (count + 1) + [Fraction(1)]
    others, basic = [*range(count), -1], list(range(count, count + len(rows)))

    def pivot(row: int, column: int) -> None:
        line, entry = lines[row], lines[row][column]
        work.spend(10 * len(lines) * len(line), entry.denominator.bit_length())
        line[:] = [-term / entry for term in line]
        line[column] = 1 / entry
        for other in (*lines, objective, excess):
            if other is not line and (factor := other[column]):
                other[column] = ZERO
                other[:] = [a + factor * b if b else a for a, b in zip(other, line, strict=True)]
        basic[row], others[column - 1] = others[column - 1], basic[row]

    def descend(target: Exact) -> None:
        """By Bland's rule, which cannot cycle. The excess, variable -1, never returns."""
        while falling := [(v, j) for j, v in enumerate(others, 1) if v >= 0 and target[j] < 0]:
            column = min(falling)[1]
            limits = [
                (-line[0] / line[column], basic[i], i)
                for i, line in enumerate(lines)
                if line[column] < 0
            ]
            if not limits:
                raise PrecisionError("The objective has no least value.")
            pivot(min(limits)[2], column)

    short = [(bound / scales[i], i) for i, bound in enumerate(bounds) if bound < 0]
    if short:
        pivot(min(short)[1], count + 1)
        descend(excess)
    if feasible := -1 not in basic:
        descend(objective)
    values = {variable: line[0] for variable, line in zip(basic, lines, strict=True)}
    slopes = dict(zip(others, (objective if feasible else excess)[1:], strict=True))
    x = [values.get(variable, ZERO) for variable in range(count)]
    return Vertex(feasible, x, [slopes.get(count + row, ZERO) for row in range(len(rows))])
