"""Turn simulated periods into a result with standard errors."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from mdpopt.core.criteria import Average, FiniteHorizon, Total
from mdpopt.core.problem import Problem
from mdpopt.errors import TooLargeError
from mdpopt.monitor import checkpoint, notice, progress, seconds_left, working_clock
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.results.result import CapOverrun, KnownMoments, Result
from mdpopt.results.solution import LimitResult
from mdpopt.simulation.paths import Period, Walk
from mdpopt.steps import step

LEAST_RUNS, PACED_PERIODS = 16, 3
ERRORS_OF_MARGIN = 3
"""A simulated cost plus this many standard errors serves as an upper bound."""
SAMPLED_BILLS = 200_000


def require_no_risks(problem: Problem, too_large: str) -> None:
    for limit in (each for each in problem.limits if each.is_of_risk):
        raise TooLargeError(
            f"{too_large} the limit {limit.label!r} needs that. Make the model smaller, or use a "
            "Limit with a threshold."
        )


def require_simulable(problem: Problem) -> None:
    require_no_risks(problem, f"{problem.model.describe()} is not solved exactly here, and")
    if isinstance(problem.criterion, Total):
        raise TooLargeError(
            f"{problem.model.sized()} is too large to solve exactly, and a total needs that. Raise "
            "--max-memory, make the model smaller, or use another criterion."
        )


class Tally:
    """Running sums for many runs side by side.

    Each run has `warm_up` periods, and then `length` that stand for the long run. A
    discounted sum that outlasts them ends with that run's long-run mean. Unless it `reports`, it
    only ranks its runs.
    """

    def __init__(
        self, problem: Problem, runs: int, warm_up: int, length: int, reports: bool
    ) -> None:
        require_simulable(problem)
        self.problem, self.model, criterion = problem, problem.model, problem.criterion
        self.first = 0 if isinstance(criterion, FiniteHorizon) else warm_up
        if isinstance(criterion, FiniteHorizon):
            length = criterion.horizon
        self.periods, self.length = self.first + length, length
        self.quantities: list[Any] = [row.quantity for row in problem.constraints.rows]
        self.quantities += [replace(quantity, total=True) for quantity, _ in problem.priced]
        self._first_metric = len(self.quantities)
        self.quantities += problem.metric_quantities.values() if reports else ()
        if self.model.budget_cap is not None:
            self.quantities += CapOverrun.quantities(self.model.budget_cap)
        # Rows: the bill, its square, the control variate, and each quantity.
        self.long_run, self.discounted = np.zeros((2, 3 + len(self.quantities), runs))
        self.breaches: dict[str, Mask] = {}
        self.sample: list[Vector] = []
        self._origin, self._terminal = 0.0, np.zeros(runs)

    def add(self, period: int, found: Period) -> None:
        bills = found.metric(self.model.metrics[0])
        checkpoint()
        if period == self.first:  # squares about a typical bill keep the variance's digits
            self._move_origin(float(bills.mean()))
        limited = [quantity.of(found.metric(quantity.metric)) for quantity in self.quantities]
        centred = bills - self._origin
        figures = np.array([centred, centred**2, found.control + 0 * bills, *limited])
        if not isinstance(self.problem.criterion, Average):
            self.discounted += self.problem.criterion.factor**period * figures
        self._terminal = found.terminal + 0 * bills
        if period >= self.first:
            self.long_run += figures / self.length
            if len(self.sample) * len(bills) < SAMPLED_BILLS:
                self.sample.append(bills)
        for name, broken in found.breaches.items():
            self.breaches[name] = self.breaches.get(name, False) | broken

    def keep(self, runs: int) -> None:
        """Go on with only the first of the runs."""
        self.long_run, self.discounted = self.long_run[:, :runs], self.discounted[:, :runs]
        self.breaches = {name: each[:runs] | each.any() for name, each in self.breaches.items()}

    def _move_origin(self, origin: float) -> None:
        weight = sum(self.problem.criterion.factor**period for period in range(self.first))
        self.discounted[1] += origin * (origin * weight - 2 * self.discounted[0])
        self.discounted[0] -= origin * weight
        self._origin = origin

    @property
    def means(self) -> Vector:
        return self.long_run[0] + self._origin

    @property
    def variances(self) -> Vector:
        """The variance of the bill within each run."""
        return np.maximum(self.long_run[1] - self.long_run[0] ** 2, 0)

    def _totals(self) -> tuple[Vector, float]:
        """The sums as the criterion takes them, and the weight that they add up."""
        criterion = self.problem.criterion
        weight = float(criterion.weights.sum())
        if isinstance(criterion, Average):
            return self.long_run, weight
        tail = 0.0 if isinstance(criterion, FiniteHorizon) else criterion.factor**self.periods
        return self.discounted + tail * weight * self.long_run, weight

    def objectives(self, mean: Vector | None = None) -> Vector:
        """A variance is taken about `mean`, which by default is that of all the runs."""
        (bills, squares, control, *_), weight = self._totals()
        centre = self.long_run[0].mean() if mean is None else mean - self._origin
        spread, share = (
            squares - 2 * centre * bills + weight * centre**2,
            self.problem.variance_weight,
        )
        # Values that are far from the policy's own would only add noise.
        total = min(bills + control, bills, key=np.std) + weight * self._origin
        closing = self.problem.criterion.factor**self.periods * self._terminal
        return (1 - share) * total + share * spread + self.priced() + closing

    def priced(self) -> Vector:
        """What the prices add to each run's objective."""
        prices = np.array([price for _, price in self.problem.priced])
        return prices @ self._averages()[len(self.problem.limits) : self._first_metric]

    def limit_values(self) -> Vector:
        """A row per limit, and a column per run."""
        return self._averages()[: len(self.problem.limits)]

    def _averages(self) -> Vector:
        totals, weight = self._totals()
        finite = isinstance(self.problem.criterion, FiniteHorizon)
        summed = np.array([quantity.total for quantity in self.quantities], dtype=bool)[:, None]
        return np.where(summed, totals[3:], self.long_run[3:] if finite else totals[3:] / weight)

    def result(self) -> Result:
        """Taking the runs as independent repeats of one policy."""
        objectives, centre = self.objectives(), self.long_run[0].mean()
        spreads = self.long_run[1] - 2 * centre * self.long_run[0] + centre**2
        constraints, averages = self.problem.constraints, self.limit_values()
        values = averages.mean(axis=1)
        excess = constraints.excess(values) - CLOSE * np.abs(values)
        broken = [row.name for row, by in zip(constraints.rows, excess, strict=True) if by > 0]
        limits = zip(self.problem.limits, values.tolist(), strict=True)
        moments = float(self.means.mean()), max(float(spreads.mean()), 0.0)
        metrics = self._averages()[self._first_metric :].mean(axis=1).tolist()
        overrun = None
        if self.model.budget_cap is not None:
            overrun = CapOverrun(*self._averages()[-2:].mean(axis=1).clip(min=0).tolist())
        details: dict[str, Any] = {"mean_standard_error": standard_error(self.means)}
        details["variance_standard_error"] = standard_error(spreads)
        if constraints:
            details["limit_standard_errors"] = list(map(standard_error, averages))
        return Result(
            cap_overrun=overrun,
            notices=overrun.notices if overrun else (),
            status="feasible",
            objective=float(objectives.mean()),
            standard_error=standard_error(objectives),
            method="simulation",
            limits=tuple(LimitResult(x.label, value, x.bound, None) for x, value in limits),
            violations=(*broken, *(name for name, each in self.breaches.items() if each.any())),
            details=details,
            problem=self.problem,
            moments=KnownMoments(*moments),
            averages=dict(zip(self.model.metrics, metrics, strict=False)).copy,
            sample=np.concatenate(self.sample),
        )


def run_tally(
    problem: Problem, walk: Walk, seed: int, runs: int, spans: tuple[int, int], reports: bool = True
) -> Tally:
    """`spans` are the warm-up and the length. If time is short, a report takes fewer runs."""
    tally, kept = Tally(problem, runs, *spans, reports), runs
    periods = walk(runs, tally.periods, np.random.default_rng(seed))
    paces: deque[float] = deque(maxlen=PACED_PERIODS)
    with step("simulation", "Gave the policy's figures, with standard errors."):
        for period in range(tally.periods):
            if reports and len(paces) == PACED_PERIODS and kept > LEAST_RUNS:
                needed = float(np.median(paces)) * (tally.periods - period)
                if needed > (left := seconds_left()):
                    tally.keep(kept := max(LEAST_RUNS, int(0.7 * kept * left / needed)))
                    paces.clear()
            began = working_clock()
            progress("Simulation", "", period, tally.periods, minor=True)
            tally.add(period, periods.send(kept if period else None))
            paces.append(working_clock() - began)
    if kept < runs:
        notice("The time limit cut the simulation's runs, so its standard errors are larger.")
    return tally


def standard_error(repeats: Vector) -> float:
    return float(repeats.std(ddof=1) / np.sqrt(len(repeats)))
