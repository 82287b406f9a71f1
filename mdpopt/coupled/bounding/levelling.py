"""What a weight on the variance adds to the bound, under the average criterion.

At the LP's prices each action has a *regret*. Call the bill of the actions with the least regret
S. It moves with the period's chance, and a policy can offset that only by other actions, at no less
regret than some rate per unit of money. So a period costs at least a Huber function of S less the
mean bill. Given the period before, S is a sum of independent terms, and Bentkus's inequality ("On
Hoeffding's inequalities") bounds that function's mean from below by way of a Poisson variable.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from mdpopt.coupled.bounding.pricing import Bound, Pricer
from mdpopt.coupled.bounding.relaxation import Relaxation
from mdpopt.coupled.parts.blocks import Blocks
from mdpopt.numerics.arrays import Vector, owners, segment_argmin, sum_by
from mdpopt.numerics.tolerances import CLOSE

MOST_JUMPS = 10_000
"""The mean of the Poisson variable, which is then as good as normal."""
SHIFTS, WEIGHTS, QUANTILES = 2_001, 12, (0, 0.03, 0.1, 0.25, 0.5)


def levelled_bound(bound: Bound, metric: str, weight: float) -> float:
    """`bound` is that of the objective without `weight` times the variance of `metric`."""
    relaxation = bound.relaxation
    if any(each.costs for each in relaxation.problem.hard):  # S would be no sum over the parts
        return bound.lower
    # The LP's prices leave ties, which offset chance at no regret. No prices may then prove more.
    shares = (1.0, 0.0) if bound.multipliers.any() else (1.0,)
    found = (_at_prices(relaxation, x * bound.multipliers, metric, weight) for x in shares)
    return max(bound.lower, *found)


def _at_prices(relaxation: Relaxation, multipliers: Vector, metric: str, weight: float) -> float:
    blocks, pricer = relaxation.blocks, Pricer(relaxation)
    kept = np.flatnonzero(~relaxation.barred[1][0])
    gain, regrets = _regrets(pricer, relaxation.charges_at(multipliers))
    signed = np.zeros_like(relaxation.objective)
    signed[:, blocks.metrics.index(metric)] = relaxation.problem.model.sign
    bills, least_mean = blocks.figures @ signed[0], _regrets(pricer, signed)[0]
    best = segment_argmin(regrets, blocks.offsets)[1]
    more, lost = (x - x[best][blocks.pair_states] for x in (bills, regrets))
    chance, proven = _Chance.of(blocks, bills[best], least_mean), 0.0
    rates = (_rates(lost[kept], side * more[kept]) for side in (1, -1))
    firsts = blocks.offsets[blocks.bounds[:-1]]
    for up, down in itertools.product(*rates):
        # A part whose actions offset chance at a lower rate may gain the difference each period.
        owed = np.where(more > 0, up, np.where(more < 0, down, 0)) * np.abs(more)
        gains = np.zeros(len(more))
        gains[kept] = owed[kept] * (1 + CLOSE) - lost[kept]
        credit = float(blocks.sizes @ np.maximum.reduceat(gains, firsts))
        proven = max(proven, _least_excess(chance, least_mean, weight, up, down) - credit)
    return gain + relaxation.dual_constant(multipliers) + proven * (1 - CLOSE)


def _rates(lost: Vector, more: Vector) -> Vector:
    """Some rates of regret per unit of money, at which actions move the bill to one side."""
    if not (more > 0).any():
        return np.array([np.inf])
    rates = np.unique(np.quantile(lost[more > 0] / more[more > 0], QUANTILES, method="lower"))
    return rates[rates > 0]


def _least_excess(chance: "_Chance", mean: float, weight: float, up: float, down: float) -> float:
    """A lower weight gives a bound too, and the inequality loses less on its smoother function."""
    proven = 0.0
    for each in weight * np.geomspace(1, 1e-5, WEIGHTS):
        huber = _Huber(each, up / (2 * each), down / (2 * each))
        if (hoped := huber.least_mean(chance, mean)) > proven:
            # Where S is expected further below the mean bill, Jensen's inequality proves as much.
            lowest = mean - huber.reach(hoped, huber.below)
            proven = max(proven, min(hoped, huber.least_mean(chance, lowest)))
    return proven


def _regrets(pricer: Pricer, charges: Vector) -> tuple[float, Vector]:
    """Any policy's average at these charges is at least the first, plus that of the second."""
    blocks, relaxation, values = pricer.blocks, pricer.relaxation, pricer.values(charges)
    found, ahead = values.found[0][blocks.pair_states], values.ahead[0][blocks.posts]
    sizes = np.abs(blocks.figures) @ np.abs(charges[0]) + np.abs(ahead) + np.abs(found)
    changes = blocks.figures @ charges[0] + ahead - found - relaxation.rounding * sizes
    changes[relaxation.barred[1][0]] = np.inf
    gains = np.minimum.reduceat(changes, blocks.offsets[blocks.bounds[:-1]])
    return float(blocks.sizes @ gains), changes - gains[blocks.pair_blocks]


@dataclass(frozen=True)
class _Chance:
    """What holds for S, whatever the post-decision states that the parts were left in."""

    intercept: float
    slope: float
    """Its variance is at least this line in its expectation."""
    falls: float
    rises: float
    """The most by which one part's term is below its own expectation, and above."""

    @classmethod
    def of(cls, blocks: Blocks, by_state: Vector, mean: float) -> "_Chance":
        """The line is the highest at `mean`."""
        posts, own, lots = owners(blocks.rows), owners(blocks.post_bounds), blocks.lots
        smallest, largest = np.full(blocks.count, lots.scales.max()), np.zeros(blocks.count)
        np.minimum.at(smallest, lots.blocks, lots.scales)
        np.maximum.at(largest, lots.blocks, lots.scales)
        means = blocks.kernel @ by_state
        moves = (by_state[blocks.targets] - means[posts]) * (blocks.chances > 0)
        variances = smallest[own] * sum_by(posts, blocks.chances * moves**2, len(means))
        moves *= largest[own[posts]]

        def intercept(slope: float) -> float:
            terms = variances - slope * means - CLOSE * (variances + slope * np.abs(means))
            return float(blocks.sizes @ np.minimum.reduceat(terms, blocks.post_bounds[:-1]))

        span = (0.0, 10 * np.ptp(moves))
        best = optimize.minimize_scalar(
            lambda x: -intercept(x) - x * mean, bounds=span, options={"xatol": 1e-6 * span[1]}
        )
        return cls(intercept(best.x), best.x, -moves.min(), moves.max())


@dataclass(frozen=True)
class _Huber:
    """`weight` times the square from -`below` to `above`, and its tangents beyond."""

    weight: float
    below: float
    above: float

    def reach(self, value: float, end: float) -> float:
        """How far from 0 it comes to that value, on the side whose square ends at `end`."""
        square = value / self.weight
        return square**0.5 if square <= end**2 else (square / end + end) / 2

    def least_mean(self, chance: _Chance, expected: float) -> float:
        """Of this function of S less any number, where S is expected to be that or more."""
        variance = chance.intercept + chance.slope * expected
        if variance <= 0 or chance.rises <= 0:
            return 0.0
        # By Jensen's inequality, no shift that alone costs more than this need be tried.
        ceiling = self._means(chance, variance, np.zeros(1))[0]
        if ceiling <= 0:
            return 0.0
        ends = -self.reach(ceiling, self.below), self.reach(ceiling, self.above)
        shifts, spacing = np.linspace(*ends, SHIFTS, retstep=True)
        least = self._means(chance, variance, shifts).min() - self.weight * spacing**2 / 4
        return float(min(ceiling, least))

    def _means(self, chance: _Chance, variance: float, shifts: Vector) -> Vector:
        squares = (variance + shifts**2) * (1 - CLOSE)
        squares -= _tail_square(variance, chance.falls, self.below + shifts)
        return self.weight * (squares - _tail_square(variance, chance.rises, self.above - shifts))


def _tail_square(variance: float, jump: float, levels: Vector) -> Vector:
    """The most that the mean square of a centred sum's excess over each level can be."""
    jump = max(jump * (1 + CLOSE), (variance / MOST_JUMPS) ** 0.5)
    rate = variance / jump**2
    counts = np.arange(rate + 40 * rate**0.5 + 40)
    chances = np.exp(special.xlogy(counts, rate) - rate - special.gammaln(counts + 1))
    points, chances = jump * (counts - rate), chances / chances.sum()
    levels = np.minimum(levels, points[-1])
    tails = [np.cumsum((chances * points**power)[::-1])[::-1] for power in range(3)]
    mass, first, second = np.array(tails)[:, np.searchsorted(points, levels)]
    return second - 2 * levels * first + levels**2 * mass
