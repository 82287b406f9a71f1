"""Tune a group's lookahead by the cross-entropy method, from the weakly coupled LP's prices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from mdpopt.core.criteria import Average
from mdpopt.core.problem import Problem
from mdpopt.coupled.bounding.pricing import Bound, Pricer
from mdpopt.coupled.methods.tuning import optional_work
from mdpopt.maintenance.assets.simulation import warm_up
from mdpopt.maintenance.group.large.lookahead import GroupLookahead, Scores
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.simulation import LENGTH
from mdpopt.monitor import progress
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.simulation.estimates import run_tally
from mdpopt.steps import unrecorded

RIVALS, ELITE, GENERATIONS = 24, 6, 24
PERIODS, FINAL_PERIODS = 6_000, 60_000
"""For each rival in a generation, and in the final round."""
WIDEST = 25.0
"""Most parameters are logarithms, and all stay within this."""
GOOD_ENOUGH = 2e-4
"""This near the bound, the LP's own policy is not tuned."""


class _Family:
    """Lookaheads around the LP's, by parameters whose natural spread is 1.

    They are the bill's target, a weight for the bill and for each grade that can be left worn, a
    price for each such grade, and a penalty for each threshold.
    """

    def __init__(self, problem: Problem, bound: Bound, bill_weight: float) -> None:
        self.problem, self.group = problem, cast(Group, problem.model)
        relaxation, group, count = bound.relaxation, self.group, self.group.facilities
        values = Pricer(relaxation).values(relaxation.charges_at(bound.multipliers))
        # The risk limit has a price only in later periods, as this one's choice keeps it.
        self.prices = relaxation.charges(relaxation.prices(bound.multipliers, True))[:, 1:]
        self.prices[:, 0] += bill_weight
        for quantity, price in problem.priced:
            self.prices[:, group.metrics.index(quantity.metric)] += price
        self.prices[:, 2:-1] += count * values.ahead
        self.as_found = values.found / bill_weight
        masses, figures = bound.masses(), relaxation.blocks.figures[:, 1:]
        self.targets = masses @ figures
        if problem.variance_weight:
            self.targets[:, 0] = self.targets[-1, 0]
        # Standard deviations of one period, from those of independent facilities.
        typical, self.worn = masses.mean(axis=0), np.arange(3, len(group.metrics) - 1)
        variances = typical @ figures**2 - (typical @ figures) ** 2 / count
        self.spreads = np.sqrt(np.maximum(variances, np.abs(figures).max(axis=0) ** 2))
        self.spreads[self.spreads == 0] = 1.0
        per_unit = bill_weight + 0.2 * problem.variance_weight * self.spreads[0]
        self.money = per_unit * self.spreads[0]  # about what one such deviation of the bill costs
        self.steps = [x for x in problem.limits if x.threshold is not None]
        self.size = 2 + 2 * len(self.worn) + len(self.steps)

    @property
    def plain(self) -> Vector:
        """The LP's own prices, whose ties are broken toward its plan."""
        return np.r_[0, np.full(1 + len(self.worn), -3.0), np.zeros(self.size - 2 - len(self.worn))]

    def __call__(self, parameters: Vector) -> GroupLookahead:
        """With a rule for each row."""
        worn, ones = self.worn, np.ones((len(parameters), 1))
        ends = np.cumsum([1, 1, len(worn), len(worn)])
        parts = np.split((2 * parameters).clip(-WIDEST, WIDEST), ends, axis=1)
        level, bill_bend, bends, offsets, heights = parts
        prices, targets = (x[:, None] * ones for x in (self.prices, self.targets))
        weights, natural = np.zeros(prices.shape), 0.02 * self.money / self.spreads
        targets[..., :1] += 0.25 * self.spreads[0] * level
        if own := self.problem.variance_weight:
            weights[..., :1] = own * np.exp(bill_bend / 6)
        else:
            weights[..., :1] = natural[0] / self.spreads[0] * np.exp(bill_bend)
        weights[..., worn] = (natural / self.spreads)[worn] * np.exp(bends)
        prices[..., worn] += natural[worn] * np.sinh(offsets)
        signs = np.array([-1.0 if x.at_most is None else 1.0 for x in self.steps])
        steps = tuple((self.group.find_metric(x.metric), x.threshold or 0.0) for x in self.steps)
        penalties = signs * self.money * np.exp(heights)
        scores = Scores(self.group, prices, weights, targets, steps, penalties)
        return GroupLookahead(self.group, scores, self.as_found)


@dataclass(frozen=True)
class _Standing:
    """By rival."""

    costs: Vector
    excess: Vector
    """Over the limits, with their margins, as a share of their bounds."""

    @property
    def order(self) -> Indices:
        return np.lexsort((self.costs, self.excess))


class Tuning:
    """Its draws are not those of the answer."""

    def __init__(self, problem: Problem, bound: Bound, bill_weight: float, seed: int) -> None:
        self.problem, self.family = problem, _Family(problem, bound, bill_weight)
        if isinstance(problem.criterion, Average):  # short paths must begin near where they stay
            group, shares = self.family.group, self.family.targets[-1, 2:].clip(min=0)
            ends = np.round(group.facilities * np.cumsum(shares) / shares.sum()).astype(np.int64)
            self.problem = replace(problem, start=group.state_with(np.diff(ends, prepend=0)))
        self.lower, self.rng = bound.lower, np.random.default_rng((seed, 1))
        self.centre, self.spread = np.zeros(self.family.size), np.eye(self.family.size)
        self.best = self.family.plain

    def policies(self) -> Iterator[GroupLookahead]:
        """The best that met the limits on the tuning's paths, and then those with wider margins."""
        for margin in (2.0, 4.0, 8.0) if self.problem.limits else (0.0,):
            with optional_work(), unrecorded():
                self._search(margin)
            yield self.family(self.best[None])

    def _search(self, margin: float) -> None:
        first = self._race(self.best[None], PERIODS, margin)
        is_near = first.costs[0] - self.lower <= GOOD_ENOUGH * abs(self.lower)
        if is_near and not (self.problem.variance_weight or self.problem.limits):
            return
        # The elite's mean has less selection bias than its best, so the later ones meet at the end.
        finalists = [self.best]
        for generation in range(GENERATIONS):
            progress("Tuning the lookahead", "", generation, GENERATIONS)
            moves = self._moves(RIVALS)
            standing = self._race(self.centre + moves, PERIODS, margin / 3)
            elite = moves[standing.order[:ELITE]]
            if not standing.excess[standing.order[0]]:
                self.best = self.centre + elite[0]
            self.centre = self.centre + elite.mean(axis=0)
            self.spread = 0.7 * self.spread + 0.3 * elite.T @ elite / ELITE
            finalists.insert(1, self.centre)
        rivals = np.vstack([*finalists[: RIVALS // 3], self.centre + self._moves(RIVALS // 2)])
        self.best = rivals[self._race(rivals, FINAL_PERIODS, margin).order[0]]

    def _moves(self, count: int) -> Vector:
        """In pairs that mirror each other."""
        some = self.rng.multivariate_normal(0 * self.centre, self.spread, count // 2, "ignore")
        return np.vstack([some, -some])

    def _race(self, parameters: Vector, periods: int, margin: float) -> _Standing:
        problem, policy, rivals = self.problem, self.family(parameters), len(parameters)
        spans = warm_up(problem), LENGTH
        if periods < FINAL_PERIODS:
            spans = spans[0] // 3, max(spans[0] // 2, 100)
        if not problem.limits:  # which a start that is not yet forgotten would seem to meet
            spans = min(spans[0], 3 * LENGTH // 5), min(spans[1], LENGTH)
        length = problem.horizon or spans[1]
        paths = max(int(periods / policy.effort / length), 4)
        walk, seed = partial(policy.walk, problem, rivals=rivals), int(self.rng.integers(2**62))
        tally = run_tally(problem, walk, seed, paths * rivals, spans, reports=False)
        mean = np.tile(tally.means.reshape(paths, rivals).mean(axis=0), paths)
        values, rows = tally.limit_values().reshape(-1, paths, rivals), problem.constraints
        errors, values = margin * values.std(axis=1).T / paths**0.5, values.mean(axis=1).T
        over = np.maximum(rows.excess(values + errors), rows.excess(values - errors))
        over = (over / np.where(rows.sizes > 0, rows.sizes, 1) - CLOSE).clip(min=0).sum(axis=1)
        return _Standing(tally.objectives(mean).reshape(paths, rivals).mean(axis=0), over)
