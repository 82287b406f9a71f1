"""Approximate values of a Markov chain that is known only through its products.

Each function returns None when it does not converge, so that another can try.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

from mdpopt.core.values import Values
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import Sparse, Vector
from mdpopt.numerics.rounding import EPSILON
from mdpopt.numerics.tolerances import CLOSE, UNDERFLOW

Product = Callable[[Vector], Vector]
Sweep = Callable[[Vector, Vector], tuple[float, float]]
"""Fills its second argument from its first, and returns the least and the most change."""

GMRES_UP_TO = 50_000
"""Beyond this many post-decision states GMRES's basis costs more than BiCGSTAB's extra products."""


def _centred(
    values: Vector, middle: float, exit_prob: float, residual: Vector | None = None
) -> Values:
    """Account for the constant `middle` that is left in the residual."""
    if exit_prob:
        return Values(values + middle / exit_prob, exact=False, residual=residual)
    return Values(values - values[0], np.full(len(values), middle), exact=False, residual=residual)


def _floor(values: Vector, costs: Vector) -> float:
    largest = max(values.max(), -values.min()) + max(costs.max(), -costs.min())
    return float(4 * EPSILON * largest)


def sweep(
    moves: Sparse, costs: Vector, discount: float, values: Vector, following: Vector
) -> tuple[float, float]:
    np.add(costs, discount * (moves @ values), out=following)
    change = following - values
    return change.min(), change.max()


def by_sweeps(
    sweep: Sweep,
    costs: Vector,
    exit_prob: float,
    values: Vector,
    largest_residual: float,
    most: float,
) -> Values | None:
    """Successive approximation, until the residual's span is within `largest_residual`."""
    spans, buffers = list[float](), np.empty((2, len(values)))
    largest_residual = max(largest_residual, _floor(values, costs), UNDERFLOW)
    while True:
        checkpoint()
        following = buffers[len(spans) % 2]
        low, high = sweep(values, following)
        spans.append(high - low)
        if spans[-1] <= largest_residual:
            return _centred(following, (1 - exit_prob) * (low + high) / 2, exit_prob)
        if len(spans) > 4:
            rate = (spans[-1] / spans[-4]) ** (1 / 3)
            needed = math.log(largest_residual) - math.log(spans[-1])
            if not rate < 1 or len(spans) + needed / math.log(rate) > most:
                return None
        values = following


def _krylov(
    product: Product, rhs: Vector, largest_residual: float, patience: int
) -> tuple[Vector, bool]:
    """The solution, and whether the method converged."""

    def timed(vector: Vector) -> Vector:
        checkpoint()
        return product(vector)

    size = len(rhs)
    operator = LinearOperator((size, size), matvec=timed, dtype=float)
    scale = float(np.abs(rhs).max()) or 1.0
    reduction = min(0.3 * largest_residual / scale, 0.1)
    if size <= GMRES_UP_TO:
        found, failed = gmres(operator, rhs / scale, rtol=reduction, restart=patience, maxiter=1)
    else:
        found, failed = bicgstab(operator, rhs / scale, rtol=reduction, maxiter=patience)
    return (scale * found, not failed) if np.isfinite(found).all() else (np.zeros(size), False)


def _refined(
    residual: Callable[[Vector], tuple[Vector, float]],
    product: Product,
    guess: Vector,
    largest_residual: float,
    patience: int,
    reach: float = 1e-11,
) -> tuple[Vector, Vector] | None:
    """Correct `guess` until its residual is within `largest_residual`, or at the rounding floor.

    One correction shrinks the residual by the factor `reach` at best.
    """
    before, aim, converged = math.inf, 1.0, False
    while True:
        left, floor = residual(guess)
        size = float(np.abs(left).max())
        if size <= max(largest_residual, floor):
            return guess, left
        if not size <= before / 2:
            if size <= 1e3 * floor:
                return guess, left
            # The method stops by the residual's mean square, which its largest entry can lag.
            if not converged or (aim := aim / 100) < 1e-5:
                return None
        wanted = max(aim * largest_residual, floor, reach * size)
        correction, converged = _krylov(product, left, wanted, patience)
        guess, before = guess + correction, size


def by_krylov(
    ahead: Product,
    costs: Vector,
    exit_prob: float,
    values: Vector,
    largest_residual: float,
    patience: int,
    roughly_ahead: Product | None = None,
) -> Values | None:
    """Solves for the values up to a constant, which removes the slowest mode of the chain.

    Corrections may use `roughly_ahead`; residuals never do.
    """
    middles, discount = [], 1 - exit_prob

    def residual(guess: Vector) -> tuple[Vector, float]:
        change = costs + discount * ahead(guess) - guess
        middles.append((change.min() + change.max()) / 2)
        return change - middles[-1], _floor(guess, costs)

    def deflated(vector: Vector) -> Vector:
        return vector - discount * ((roughly_ahead or ahead)(vector) - vector.mean())

    reach = 1e-5 if roughly_ahead else 1e-11
    found = _refined(residual, deflated, values, largest_residual / 2, patience, reach)
    return found and _centred(found[0], middles[-1], exit_prob, found[1])


def multichain_values(ahead: Product, costs: Vector, patience: int) -> Values | None:
    """Corrections stay in the range of I - P, so each keeps the long-run part of its guess."""

    def net(vector: Vector) -> Vector:
        return vector - ahead(vector)

    def solve(rhs: Vector, guess: Vector) -> Vector | None:
        floor = _floor(guess, rhs)
        found = _refined(lambda x: (rhs - net(x), floor + _floor(x, x)), net, guess, 0.0, patience)
        return found and found[0]

    zeros = np.zeros(len(costs))
    gains = solve(zeros, costs)
    if gains is None or not costs.min() <= gains.mean() <= costs.max():
        return None
    values = solve(costs - gains, zeros)
    return None if values is None else Values(values, gains, exact=False)


def distribution(forward: Product, start: Vector, exit_prob: float, patience: int) -> Vector | None:
    """The mass, which must be one, enters the equations. Without it zero would solve them too."""

    def regular(mass: Vector) -> Vector:
        return mass - (1 - exit_prob) * (forward(mass) - mass.sum() * start)

    found = _refined(lambda x: (start - regular(x), 8 * EPSILON), regular, start, 0.0, patience)
    return found[0] if found and abs(np.abs(found[0]).sum() - 1) <= CLOSE else None
