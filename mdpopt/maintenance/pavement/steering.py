"""Make a long road's window policy, and steer it until it meets the limits in simulation.

Each limit has a lever: a charge on its metric in this period's choice, which starts at the LP's
price. Only early repairs can level a bill or raise it, so those limits charge for risk instead.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from mdpopt.core.limits import Limit
from mdpopt.core.problem import Problem
from mdpopt.coupled.methods.tuning import LEAST_BILL_WEIGHT, optional_work
from mdpopt.maintenance.assets.bounded import most_of
from mdpopt.maintenance.pavement.functions import WindowRule
from mdpopt.maintenance.pavement.simulation import simulated_road
from mdpopt.maintenance.pavement.window_lp import WindowLP, WindowValues
from mdpopt.monitor import progress
from mdpopt.numerics.arrays import Vector
from mdpopt.steps import unrecorded

SHARE, MOST_ROUNDS = 0.25, 18


def _caps(limit: Limit) -> bool:
    return limit.metric == "cost" and limit.threshold is not None and limit.at_most is not None


class Steering:
    def __init__(self, problem: Problem, lp: WindowLP, values: WindowValues, seed: int) -> None:
        self.problem, self.lp, self.values, self.seed = problem, lp, values, seed
        self.metrics, levers, sizes, road = list[tuple[str, float]](), [], [], lp.road
        for limit, price in zip(problem.limits, values.shadow_prices, strict=True):
            metric, sign = road.find_metric(limit.metric), -1.0 if limit.at_most is None else 1.0
            if metric == "cost" and (limit.threshold is not None or sign < 0):
                metric, sign, price = "risk", 1.0, 0.0
            self.metrics.append((metric, sign))
            levers.append(abs(price))
            natural = most_of(road, "cost") / (most_of(road, metric) or 1.0)
            sizes.append(natural * (1.0 if limit.total else float(lp.present.sum())))
        self.levers, self.missed = np.array(levers), np.zeros(len(levers), dtype=bool)
        self.steps = np.where(self.levers > 0, 0.01 * self.levers, 0.03 * np.array(sizes))

    def rule(self) -> WindowRule:
        lp, road, each = self.lp, self.lp.road, np.eye(self.lp.road.grades)[:-1]
        terms = [(x.metric, np.full(len(lp.present), price)) for x, price in self.problem.priced]
        for (metric, sign), lever, weights in zip(
            self.metrics, self.levers, lp.row_weights, strict=True
        ):
            terms.append((metric, sign * lever * weights / lp.divisors))
        bill, charges = np.ones(len(lp.present)), np.zeros((len(lp.present), len(each)))
        for metric, prices in terms:
            if metric == "cost":
                bill += prices
            else:
                charges += np.outer(prices, road.share_metric(metric, each)) / road.sections
        limits = compress(self.problem.limits, self.missed)
        cap = min((x.threshold or 0.0 for x in limits if _caps(x)), default=np.inf)
        bill = bill.clip(min=LEAST_BILL_WEIGHT)[:, None]
        after, charges = self.values.after_repair / bill, (charges - charges[:, :1]) / bill
        return WindowRule(road, lp.width, after, self.values.as_found, charges, cap)

    def rules(self) -> Iterator[WindowRule]:
        """The cheapest that met the limits on the tuning's paths, and then with wider margins."""
        if not self.problem.limits:
            yield self.rule()
            return
        for margin in (1.0, 3.0):
            met = list[tuple[float, WindowRule]]()
            with optional_work(), unrecorded():
                self._search(margin, met)
            yield min(met, key=lambda each: each[0])[1] if met else self.rule()

    def _search(self, margin: float, met: list[tuple[float, WindowRule]]) -> None:
        """A lever's step doubles until its limit's error turns, and then halves at each turn."""
        rows, steps = self.problem.constraints, self.steps.copy()
        last, has_turned = np.zeros(len(steps)), np.zeros(len(steps), dtype=bool)
        for tried in range(MOST_ROUNDS):
            progress("Meeting the limits", "", tried, MOST_ROUNDS)
            result = simulated_road(self.problem, rule := self.rule(), self.seed + 1, SHARE)
            errors = np.array(result.details["limit_standard_errors"])
            values: Vector = np.array([limit.value for limit in result.limits])
            over = np.maximum(rows.lower - values, values - rows.upper) + margin * errors
            if (over <= 0).all():
                met.append((result.objective, rule))
            is_near = over >= -errors - 1e-3 * np.abs(values)
            moves = np.where(over > 0, 1.0, np.where(is_near | (self.levers == 0), 0.0, -1.0))
            if not moves.any():
                return
            # A threshold on the bill is first tried as a cap alone.
            is_new = (over > 0) & ~self.missed & [*map(_caps, self.problem.limits)]
            self.missed, moves = self.missed | (over > 0), moves * ~is_new
            has_turned |= moves * last < 0
            steps *= np.select([moves * last < 0, moves * last > 0], [0.5, 2 - has_turned], 1.0)
            self.levers = (self.levers + moves * steps).clip(min=0)
            last = np.where(moves != 0, moves, last)
