"""One chain's equations in exact arithmetic, for small models that doubles cannot settle."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse

from mdpopt.core.values import Values
from mdpopt.errors import PrecisionError
from mdpopt.graphs.components import recurrent_classes
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import Sparse, Vector, first_of_each, offsets_of

Exact = list[Fraction]

ALWAYS_STATES = 100
MOST_STATES, MOST_ENTRIES = 1_000, 30_000
ZERO = Fraction(0)


class Budget:
    """Counts work and not time, so that the answer is the same on every machine."""

    def __init__(self, states: int, entries: int) -> None:
        """A unit of work takes about a nanosecond."""
        self.left = 1e11 if states <= ALWAYS_STATES else 2e9
        if states > MOST_STATES or entries > MOST_ENTRIES:
            self.left = -1

    def spend(self, products: int, bits: int) -> None:
        self.left -= products * (400 + (bits / 16) ** 2)
        if self.left < 0:
            raise PrecisionError("This model is too large to finish in exact arithmetic.")
        checkpoint()


@dataclass(frozen=True)
class Row:
    """A row of `Table`, times `scale` to make it whole."""

    moves: dict[int, int]
    exit_prob: int
    scale: int
    periods: int = 1
    """The time that it takes; a chance step takes none."""

    @classmethod
    def of(
        cls, matrix: Sparse, row: int, factor: Fraction, rescale: bool, periods: int = 1
    ) -> "Row":
        span = slice(*matrix.indptr[row : row + 2])
        whole, unit = over_one_denominator(map(Fraction, matrix.data[span].tolist()))
        moves: dict[int, int] = {}
        for target, weight in zip(matrix.indices[span].tolist(), whole, strict=True):
            moves[target] = moves.get(target, 0) + weight * factor.numerator
        total = sum(whole) if rescale else unit
        exit_prob = total * (factor.denominator - factor.numerator)
        return cls(
            {j: w for j, w in moves.items() if w}, exit_prob, total * factor.denominator, periods
        )

    def slowed(self, times: Fraction) -> "Row":
        """With each move that many times less likely. It must have no exit probability."""
        moves = {target: weight * times.denominator for target, weight in self.moves.items()}
        return Row(moves, 0, self.scale * times.numerator, self.periods)


def over_one_denominator(numbers: Iterable[Fraction]) -> tuple[list[int], int]:
    numbers = list(numbers)
    unit = math.lcm(*{number.denominator for number in numbers})
    return [number.numerator * (unit // number.denominator) for number in numbers], unit


def nearest(number: Fraction) -> float:
    try:
        return float(number)
    except OverflowError:
        raise PrecisionError("A value overflows double precision. Rescale the costs.") from None


def rounded(values: Exact, gains: Exact | None) -> Values:
    coarse = list(map(nearest, values))
    fine = [float(value - Fraction(part)) for value, part in zip(values, coarse, strict=True)]
    return Values(np.array(coarse), gains and np.array(list(map(nearest, gains))), np.array(fine))  # type: ignore[arg-type]


class RationalChain:
    """Eliminates states in whole numbers. Without exits, the first state of each class stays."""

    def __init__(self, rows: Sequence[Row], budget: Budget) -> None:
        self.rows, self.budget, self.anchors = rows, budget, list[int]()
        if not any(row.exit_prob for row in rows):
            targets = [j for row in rows for j in row.moves]
            starts = offsets_of(np.array([len(row.moves) for row in rows]))
            graph = sparse.csr_array((np.ones(len(targets)), targets, starts), (len(rows),) * 2)
            timed = np.array([row.periods for row in rows])
            self.anchors = first_of_each(recurrent_classes(graph), timed).tolist()
        self.pivots: list[tuple[int, int, dict[int, int]]] = []
        self.updates: list[tuple[int, int, int, int, int]] = []
        self._eliminate()
        self.cycles = self._forward([Fraction(row.periods) for row in rows]) if self.anchors else []

    def _eliminate(self) -> None:
        moves = [{j: w for j, w in row.moves.items() if j != i} for i, row in enumerate(self.rows)]
        exit_probs, sources = [row.exit_prob for row in self.rows], [set[int]() for _ in moves]
        for state, own in enumerate(moves):
            for target in own:
                sources[target].add(state)
        left = set(range(len(moves))) - set(self.anchors)
        while left:
            gone = min(left, key=lambda state: len(moves[state]) * len(sources[state]))
            left.remove(gone)
            onward, pivot = moves[gone], exit_probs[gone] + sum(moves[gone].values())
            self.pivots.append((gone, pivot, onward))
            for target in onward:
                sources[target].remove(gone)
            for state in sources[gone]:
                weight = moves[state].pop(gone)
                own = {target: pivot * w for target, w in moves[state].items()}
                for target in onward.keys() - {state}:
                    own[target] = own.get(target, 0) + weight * onward[target]
                    sources[target].add(state)
                exit_prob = pivot * exit_probs[state] + weight * exit_probs[gone]
                common = math.gcd(exit_prob, *own.values()) or 1
                moves[state] = {target: w // common for target, w in own.items()}
                exit_probs[state] = exit_prob // common
                self.updates.append((state, gone, pivot, weight, common))
                self.budget.spend(4 * len(own) + 4, max(pivot, weight).bit_length())

    def _forward(self, costs: Exact) -> Exact:
        sums = [cost * row.scale for cost, row in zip(costs, self.rows, strict=True)]
        for state, gone, pivot, weight, common in self.updates:
            sums[state] = (pivot * sums[state] + weight * sums[gone]) / common
            self.budget.spend(10, pivot.bit_length())
        return sums

    def _back(self, sums: Exact, found: Exact) -> Exact:
        for state, pivot, onward in reversed(self.pivots):
            whole, unit = over_one_denominator(found[target] for target in onward)
            ahead = Fraction(sum(map(int.__mul__, onward.values(), whole)), unit)
            found[state] = (sums[state] + ahead) / pivot
            self.budget.spend(2 * len(onward) + 10, unit.bit_length())
        return found

    def gains(self, costs: Exact) -> Exact:
        sums, gains = self._forward(costs), [ZERO] * len(costs)
        for anchor in self.anchors:
            gains[anchor] = sums[anchor] / self.cycles[anchor]
        return self._back([ZERO] * len(costs), gains)

    def values(self, costs: Exact) -> tuple[Exact, Exact | None]:
        """The values or the bias, and the gains."""
        gains = self.gains(costs) if self.anchors else None
        if gains:
            costs = [c - g * row.periods for c, g, row in zip(costs, gains, self.rows, strict=True)]
        return self._back(self._forward(costs), [ZERO] * len(costs)), gains

    def weights(self, start: Exact) -> Exact:
        """What each state's cost counts in the objective: the transpose of the steps above."""
        mass, weights = list(start), [ZERO] * len(start)
        for state, pivot, onward in self.pivots:
            visits = mass[state] / pivot
            weights[state] = ZERO if self.anchors else visits
            for target, weight in onward.items() if visits else ():
                mass[target] += weight * visits
            self.budget.spend(6 * len(onward), visits.denominator.bit_length())
        for anchor in self.anchors:
            weights[anchor] = mass[anchor] / self.cycles[anchor]
        for state, gone, pivot, weight, common in reversed(self.updates):
            if share := weights[state] / common:
                weights[state], weights[gone] = pivot * share, weights[gone] + weight * share
                self.budget.spend(10, share.denominator.bit_length())
        return [weight * row.scale for weight, row in zip(weights, self.rows, strict=True)]


def exactly(numbers: Vector) -> Exact:
    return list(map(Fraction, numbers.tolist()))


def undiscounted_chain(moves: Sparse) -> RationalChain:
    budget = Budget(moves.shape[0], moves.nnz)
    budget.spend(moves.nnz, 0)
    rows = [Row.of(moves, state, Fraction(1), True) for state in range(moves.shape[0])]
    return RationalChain(rows, budget)
