"""Turn simulated periods into a result with standard errors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdpopt.core.arrays import Mask, Vector
from mdpopt.core.criteria import Average, FiniteHorizon
from mdpopt.core.features import Feature
from mdpopt.core.parts import SimulatedParts
from mdpopt.core.problem import Problem
from mdpopt.core.results import CapOverrun, KnownMoments, LimitResult, Result
from mdpopt.errors import TooLargeError
from mdpopt.maintenance.assets.model import AssetModel
from mdpopt.maintenance.assets.period_limits import with_leeway
from mdpopt.monitor import checkpoint, notice
from mdpopt.solving.paths import Paths

MOST_WARM_UP = 5_000
SAMPLED_BILLS = 200_000


def warm_up(model: AssetModel) -> int:
    """Periods in which to forget the start: some lifetimes of an asset."""
    leaving = 1 - model.deterioration.matrix.diagonal()[:-1]
    wanted = math.ceil(15 * (1 / leaving[leaving > 0]).sum())
    if wanted > MOST_WARM_UP:
        notice(
            f"The assets worsen so slowly that {MOST_WARM_UP:,} simulated periods may not forget "
            "the start. Long-run figures may be off by more than their standard errors."
        )
    return min(wanted, MOST_WARM_UP)


def require_simulable(problem: Problem) -> None:
    if problem.lists_states:
        raise TooLargeError(
            f"{problem.model.sized()} is too large to solve exactly, and terminal values and "
            "totals need that. Raise --max-memory, or make the model smaller."
        )


class Tally:
    """Running sums for many runs side by side.

    Each run has `warm_up` periods, and then `length` that stand for the long run. A
    discounted sum that outlasts them ends with that run's long-run mean. Unless it `reports`, it
    only ranks its runs.
    """

    def __init__(self, problem: Problem, runs: int, length: int, reports: bool = True) -> None:
        assert isinstance(problem.model, AssetModel)
        require_simulable(problem)
        self.problem, self.model, criterion = problem, problem.model, problem.criterion
        self.first = 0 if isinstance(criterion, FiniteHorizon) else warm_up(self.model)
        if isinstance(criterion, FiniteHorizon):
            length = criterion.horizon
        self.periods, self.length = self.first + length, length
        self.features = [row.feature for row in problem.constraints.rows]
        self.features += [replace(feature, total=True) for feature, _ in problem.priced]
        self._first_metric = len(self.features)
        self.features += problem.metric_features.values() if reports else ()
        if self.model.budget_cap is not None:
            self.features += CapOverrun.features(self.model.budget_cap)
        # Rows: the bill, its square, the luck, and each feature.
        self.long_run, self.discounted = np.zeros((2, 3 + len(self.features), runs))
        self.breaches: dict[str, Mask] = {}
        self.sample: list[Vector] = []
        self._origin = 0.0

    def add(
        self,
        period: int,
        bills: Vector,
        shares: Vector,
        breaks: Mapping[str, Mask],
        luck: Vector | float = 0.0,
    ) -> None:
        """`shares` has a row per run: the share in each grade after repair.

        `luck` has mean zero, and is added to the objective to cancel noise.
        """
        checkpoint()
        if period == self.first:  # squares about a typical bill keep the variance's digits
            self._move_origin(float(bills.mean()))
        limited = [self._figure(feature, bills, shares) for feature in self.features]
        figures = np.array(
            [bills - self._origin, (bills - self._origin) ** 2, luck + 0 * bills, *limited]
        )
        if not isinstance(self.problem.criterion, Average):
            self.discounted += self.problem.criterion.factor**period * figures
        if period >= self.first:
            self.long_run += figures / self.length
            if len(self.sample) * len(bills) < SAMPLED_BILLS:
                self.sample.append(bills)
        if (limit := self.model.risk_limit) is not None:
            risky = self._figure(Feature("risk"), bills, shares) > with_leeway(limit)
            breaks = {"risk_limit": risky, **breaks}
        for name, broken in breaks.items():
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

    def _figure(self, feature: object, bills: Vector, shares: Vector) -> Vector:
        assert isinstance(feature, Feature)
        if feature.metric == "cost":
            return feature.of(bills)
        return feature.of(self.model.share_metric(feature.metric, shares))

    @property
    def means(self) -> Vector:
        return self.long_run[0] + self._origin

    @property
    def variances(self) -> Vector:
        """Each run's own."""
        return np.maximum(self.long_run[1] - self.long_run[0] ** 2, 0)

    def _totals(self) -> tuple[Vector, float]:
        """The sums as the criterion takes them, and the weight that they add up."""
        criterion = self.problem.criterion
        weight = float(criterion.weights.sum())
        if isinstance(criterion, Average):
            return self.long_run, weight
        tail = 0.0 if isinstance(criterion, FiniteHorizon) else criterion.factor**self.periods
        return self.discounted + tail * weight * self.long_run, weight

    def objectives(self) -> Vector:
        (bills, squares, luck, *_), weight = self._totals()
        centre, share = self.long_run[0].mean(), self.problem.variance_weight
        spread = squares - 2 * centre * bills + weight * centre**2
        return (1 - share) * (bills + luck + weight * self._origin) + share * spread + self.priced()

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
        summed = np.array([feature.total for feature in self.features], dtype=bool)[:, None]
        return np.where(summed, totals[3:], self.long_run[3:] if finite else totals[3:] / weight)

    def result(self) -> Result:
        """Taking the runs as independent repeats of one policy."""
        objectives, centre = self.objectives(), self.long_run[0].mean()
        spreads = self.long_run[1] - 2 * centre * self.long_run[0] + centre**2
        constraints, averages = self.problem.constraints, self.limit_values()
        values = averages.mean(axis=1)
        excess = constraints.excess(values) - 1e-9 * np.abs(values)
        broken = [row.name for row, by in zip(constraints.rows, excess, strict=True) if by > 0]
        limits = zip(self.problem.limits, values.tolist(), strict=True)
        moments = float(self.means.mean()), max(float(spreads.mean()), 0.0)
        metrics = self._averages()[self._first_metric :].mean(axis=1).tolist()
        overrun = None
        if self.model.budget_cap is not None:
            overrun = CapOverrun(*self._averages()[-2:].mean(axis=1).clip(min=0).tolist())
        return Result(
            cap_overrun=overrun,
            notices=overrun.notices if overrun else (),
            status="feasible",
            objective=float(objectives.mean()),
            standard_error=standard_error(objectives),
            method="simulation",
            limits=tuple(LimitResult(x.label, value, x.bound, None) for x, value in limits),
            violations=(*broken, *(name for name, each in self.breaches.items() if each.any())),
            details={
                "mean_standard_error": standard_error(self.means),
                "variance_standard_error": standard_error(spreads),
                **(
                    {"limit_standard_errors": list(map(standard_error, averages))}
                    if constraints
                    else {}
                ),
            },
            problem=self.problem,
            moments=KnownMoments(*moments),
            parts=SimulatedParts(dict(zip(self.model.metrics, metrics, strict=False))),
            sample=np.concatenate(self.sample),
        )


def asset_paths(model: AssetModel, steps: Sequence[tuple[Any, ...]]) -> Paths:
    """Each period has a row per run of the state, the action, the bill and the shares after it."""
    states, actions, bills, shares = (np.stack(each, axis=1) for each in zip(*steps, strict=True))
    columns = {
        name: np.fromiter(map(tuple, rows.reshape(bills.size, -1).tolist()), object).reshape(
            bills.shape
        )
        for name, rows in (("state", states), ("action", actions))
    }
    flat = shares.reshape(bills.size, -1)
    others = {
        name: model.share_metric(name, flat).reshape(bills.shape) for name in model.metrics[1:]
    }
    return Paths(columns, {"cost": bills, **others})


def standard_error(repeats: Vector) -> float:
    return float(repeats.std(ddof=1) / np.sqrt(len(repeats)))
