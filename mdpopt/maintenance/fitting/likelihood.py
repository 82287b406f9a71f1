"""Maximum-likelihood hazard rates from pairs of inspections."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import factorial

from mdpopt.errors import SolverError
from mdpopt.monitor import progress
from mdpopt.numerics.arrays import Indices, Mask, Vector

MOST_DISTINCT_INTERVALS = 300
PANEL_WIDTH, PANEL_POINTS = 0.4, 8
FASTEST = 1e4
"""No rate is sought above this many steps in a typical interval."""


def chances_after(rates: np.ndarray, times: Vector) -> np.ndarray:
    """The transition matrix for each time.

    A series of non-negative terms, then squaring. Unlike a general matrix exponential it
    keeps the digits of tiny entries, whose logs matter here, and takes complex rates.
    """
    size, fastest = len(rates) + 1, max(float(rates.real.max(initial=0)), 1e-300)
    jump = np.diag(np.append(1 - rates / fastest, 1)) + np.diag(rates / fastest, 1)
    squarings = np.maximum(np.ceil(np.log2(np.maximum(fastest * times, 1e-300))), 0).astype(int)
    scaled, terms = (fastest * times / 2.0**squarings)[:, None], np.arange(size + 18)
    powers = [np.eye(size, dtype=jump.dtype)]
    for _ in terms[1:]:
        powers.append(powers[-1] @ jump)
    chances = np.tensordot(np.exp(-scaled) * scaled**terms / factorial(terms), np.array(powers), 1)
    for done in range(squarings.max(initial=0)):
        chances[squarings > done] = np.linalg.matrix_power(chances[squarings > done], 2)
    return chances


def chances_with_limits(rates: np.ndarray, times: Vector) -> np.ndarray:
    """As `chances_after`, where an infinite rate means that its grade is passed at once."""
    lasting = np.flatnonzero(np.append(np.isfinite(rates), True))
    inner = chances_after(rates[lasting[:-1]], times)
    chances = np.zeros((len(times), len(rates) + 1, len(rates) + 1), dtype=inner.dtype)
    chances[:, :, lasting] = inner[:, np.searchsorted(lasting, np.arange(len(rates) + 1))]
    return chances


@dataclass(frozen=True)
class Evidence:
    """Weights by interval, first grade and second grade: all that the likelihood needs."""

    times: Vector
    weights: Vector

    @classmethod
    def of(cls, before: Indices, after: Indices, intervals: Vector, grades: int) -> "Evidence":
        cells, size = before * grades + after, grades * grades
        times, which = np.unique(intervals, return_inverse=True)
        if len(times) <= MOST_DISTINCT_INTERVALS:
            weights = np.bincount(which * size + cells, minlength=len(times) * size)
            return cls(times, weights.reshape(-1, grades, grades).astype(float))
        # A log-chance is smooth in the log of the interval. So each pair is shared among a few
        # fixed intervals by polynomial interpolation, and the fit no longer grows with the data.
        place = np.log(intervals) / PANEL_WIDTH
        panels, which = np.unique(np.floor(place), return_inverse=True)
        place -= panels[which]
        points = (np.polynomial.chebyshev.chebpts1(PANEL_POINTS) + 1) / 2
        shared = []
        for point in points:
            share = np.ones(len(place))
            for other in points[points != point]:
                share *= (place - other) / (point - other)
            shared.append(np.bincount(which * size + cells, share, len(panels) * size))
        times = np.exp(PANEL_WIDTH * (points[:, None] + panels)).ravel()
        return cls(times, np.concatenate(shared, dtype=float).reshape(-1, grades, grades))

    def log_likelihood(self, rates: np.ndarray) -> complex:
        seen = self.weights != 0
        chances = chances_with_limits(rates, self.times)[seen]
        return self.weights[seen] @ np.log(chances + 1e-280)

    def score(self, rates: Vector, free: Mask) -> Vector:
        """The gradient by the logs of the free rates, exact by the complex step."""
        steps = np.eye(len(rates))[free] * np.where(free, rates, 0)
        return np.array([self.log_likelihood(rates + 1e-20j * step).imag for step in steps]) * 1e20

    def information(self, rates: Vector, free: Mask) -> Vector:
        nudges = np.exp(1e-5 * np.eye(len(rates))[free])
        rows = np.array([self.score(rates / n, free) - self.score(rates * n, free) for n in nudges])
        return (rows + rows.T) / 4e-5

    def expected_counts(self, rates: Vector) -> Vector:
        return np.einsum(
            "ti,tij->ij", self.weights.sum(axis=2), chances_with_limits(rates, self.times)
        )


@dataclass(frozen=True)
class Estimate:
    rates: Vector
    """With the limit, zero or infinity, for a rate that the data cannot determine."""
    errors: Vector
    log_likelihood: float
    undetermined: dict[int, str]
    """The reason, by grade from 0."""


def _maximised(
    evidence: Evidence, rates: Vector, free: Mask, highest: float
) -> tuple[Vector, float]:
    rates, total = rates.copy(), evidence.weights.sum()

    def loss(logs: Vector) -> tuple[float, Vector]:
        rates[free] = np.exp(logs)
        progress("Fitting")
        return -evidence.log_likelihood(rates).real / total, -evidence.score(rates, free) / total

    if free.any():
        bounds = [(np.log(highest) - 45, np.log(highest))] * int(free.sum())
        options = {"ftol": 1e-15, "gtol": 1e-11, "maxiter": 1_000}
        start = np.log(np.minimum(rates[free], highest))
        rates[free] = np.exp(minimize(loss, start, jac=True, bounds=bounds, options=options).x)
    return rates, float(evidence.log_likelihood(rates).real)


def estimate(evidence: Evidence, counts: Indices) -> Estimate:
    """`counts` are the pairs by first and second grade."""
    grades = np.arange(len(counts) - 1)
    left = np.array([counts[: g + 1, g + 1 :].sum() for g in grades])
    ended = counts.sum(axis=0)[:-1]
    reasons = {
        int(g): "no asset is seen to leave it" if ended[g] else "no asset is seen in it"
        for g in grades[left == 0]
    }
    if not left.any():
        return Estimate(np.zeros(len(grades)), np.zeros(len(grades)), 0.0, reasons)
    weights = evidence.weights.sum(axis=(1, 2))
    typical = float(np.exp(weights @ np.log(evidence.times) / weights.sum()))
    free, highest = left > 0, FASTEST / typical
    rates, best = _maximised(evidence, left / (ended + 0.5 * left + 1) / typical, free, highest)
    for grade in sorted(grades[free & (ended == 0)].tolist(), key=lambda g: -rates[g]):
        others = free & (grades != grade)
        trial, value = _maximised(
            evidence, np.where(grades == grade, np.inf, rates), others, highest
        )
        if value >= best - 1e-7 * (1 + abs(best)):
            rates, best, free = trial, value, others
            reasons[grade] = "every asset passes it between two inspections"
    errors = np.full(len(rates), np.nan)
    if free.any():
        curvatures, directions = np.linalg.eigh(evidence.information(rates, free))
        flat = curvatures < 1e-9 * curvatures.max() + 1e-7
        variances = (directions[:, ~flat] ** 2 / curvatures[~flat]).sum(axis=1)
        errors[free] = rates[free] * np.sqrt(variances)
        slopes = evidence.score(rates, free) @ directions[:, ~flat]
        # Two neighbouring grades that are only ever passed could swap their rates unseen.
        hidden = free & (ended == 0)
        swaps = hidden[:-1] & hidden[1:] & (counts.sum(axis=1)[1:-1] == 0)
        unclear = (
            np.append(swaps, False) | np.append(False, swaps) | (free & (rates > 0.99 * highest))
        )
        unclear[free] |= (np.abs(directions[:, flat]) > 1e-3).any(axis=1)
        if not unclear.any() and (slopes**2 / curvatures[~flat]).sum() > 1e-4:
            raise SolverError("The search for the likelihood's maximum did not converge.")
        reasons |= {int(g): "other values fit the data as well" for g in grades[unclear]}
    return Estimate(rates, errors, best, dict(sorted(reasons.items())))
