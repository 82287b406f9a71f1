"""Linear algebra on a Markov chain that is known only through its products.

Each function returns None when it does not converge, so that another can try.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

from mdpopt.core.arrays import Vector
from mdpopt.core.optimum import Values

Product = Callable[[Vector], Vector]
Sweep = Callable[[Vector, Vector], tuple[float, float]]
"""Fills its second argument from its first, and returns the least and the most change."""

ROUNDING = 4 * np.finfo(float).eps
GMRES_UP_TO = 50_000
"""Beyond this many nodes GMRES's basis costs more than BiCGSTAB's extra products."""


def _settled(values: Vector, middle: float, discount: float, exact: bool) -> Values:
    """Account for the constant `middle` that is left in the residual."""
    if discount < 1:
        return Values(values + middle / (1 - discount), exact=exact)
    return Values(values - values[0], np.full(len(values), middle), exact=exact)


def _floor(values: Vector, costs: Vector) -> float:
    return float(ROUNDING * (max(values.max(), -values.min()) + max(costs.max(), -costs.min())))


def sweeper(ahead: Product, costs: Vector, discount: float) -> Sweep:
    def sweep(values: Vector, following: Vector) -> tuple[float, float]:
        change = np.add(costs, discount * ahead(values), out=following) - values
        return change.min(), change.max()

    return sweep


def by_sweeps(
    sweep: Sweep, costs: Vector, discount: float, values: Vector, tolerance: float, most: float
) -> Values | None:
    """Successive approximation, until the residual's span is within `tolerance`."""
    spans, floor, buffers = list[float](), _floor(values, costs), np.empty((2, len(values)))
    while True:
        following = buffers[len(spans) % 2]
        low, high = sweep(values, following)
        spans.append(high - low)
        if spans[-1] <= max(tolerance, floor):
            return _settled(following, discount * (low + high) / 2, discount, spans[-1] <= floor)
        if len(spans) > 4:
            rate = (spans[-1] / spans[-4]) ** (1 / 3)
            needed = math.log(max(tolerance, floor, 1e-300) / spans[-1])
            if not rate < 1 or len(spans) + needed / math.log(rate) > most:
                return None
        values = following


def _krylov(product: Product, rhs: Vector, tolerance: float, patience: int) -> Vector:
    size = len(rhs)
    operator = LinearOperator((size, size), matvec=product, dtype=float)
    scale = float(np.abs(rhs).max()) or 1.0
    reduction = min(0.3 * tolerance / scale, 0.1)
    with np.errstate(all="ignore"):
        if size <= GMRES_UP_TO:
            found = gmres(operator, rhs / scale, rtol=reduction, restart=patience, maxiter=1)[0]
        else:
            found = bicgstab(operator, rhs / scale, rtol=reduction, maxiter=patience)[0]
    return scale * found if np.isfinite(found).all() else np.zeros(size)


def _refined(
    residual: Callable[[Vector], tuple[Vector, float]],
    product: Product,
    guess: Vector,
    tolerance: float,
    patience: int,
    reach: float = 1e-11,
) -> tuple[Vector, bool] | None:
    """Correct `guess` until its residual is within `tolerance`, or at the rounding floor.

    One correction shrinks the residual by the factor `reach` at best.
    """
    before = math.inf
    while True:
        left, floor = residual(guess)
        size = float(np.abs(left).max())
        if size <= max(tolerance, floor):
            return guess, size <= floor
        if size > before / 2:
            return (guess, True) if size <= 1e3 * floor else None
        guess = guess + _krylov(product, left, max(tolerance, floor, reach * size), patience)
        before = size


def by_krylov(
    ahead: Product,
    costs: Vector,
    discount: float,
    values: Vector,
    tolerance: float,
    patience: int,
    roughly_ahead: Product | None = None,
) -> Values | None:
    """Solves for the values up to a constant, which removes the slowest mode of the chain.

    Corrections may use `roughly_ahead`; residuals never do.
    """
    middles = []

    def residual(guess: Vector) -> tuple[Vector, float]:
        change = costs + discount * ahead(guess) - guess
        middles.append((change.min() + change.max()) / 2)
        return change - middles[-1], _floor(guess, costs)

    def deflated(vector: Vector) -> Vector:
        return vector - discount * ((roughly_ahead or ahead)(vector) - vector.mean())

    reach = 1e-5 if roughly_ahead else 1e-11
    found = _refined(residual, deflated, values, tolerance / 2, patience, reach)
    return found and _settled(found[0], middles[-1], discount, found[1])


def _solve_net(
    step: Product, rhs: Vector, discount: float, guess: Vector, patience: int
) -> Vector | None:
    """Solves x - discount * step(x) = rhs.

    Undiscounted, this is singular. Krylov corrections then stay in the range of
    I - P, so the solution keeps the long-run part of `guess`, whatever the classes.
    """

    def net(vector: Vector) -> Vector:
        return vector - discount * step(vector)

    found = _refined(lambda x: (rhs - net(x), _floor(x, rhs)), net, guess, 0.0, patience)
    return found and found[0]


def multichain_values(ahead: Product, costs: Vector, patience: int) -> Values | None:
    zeros = np.zeros(len(costs))
    gains = _solve_net(ahead, zeros, 1.0, costs, patience)
    values = None if gains is None else _solve_net(ahead, costs - gains, 1.0, zeros, patience)
    return None if values is None else Values(values, gains)


def shares(forward: Product, start: Vector, discount: float, patience: int) -> Vector | None:
    source = (1 - discount) * start
    found = _solve_net(forward, source, discount, start, patience)
    if found is None:
        return None
    # Plain steps wash the solver's noise out of nodes that are all but never visited.
    for _ in range(4):
        found = source + discount * forward(np.maximum(found, 0))
    return found
