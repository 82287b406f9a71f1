"""Manage a group in units: each facility of a small model stands for several real ones."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.limits import Limit
from mdpopt.core.policy import Schedule
from mdpopt.core.problem import Problem
from mdpopt.decomposition.aggregation import coarse_criterion
from mdpopt.maintenance.assets.labels import join_counts
from mdpopt.maintenance.group.model import Group
from mdpopt.numerics.arrays import Indices
from mdpopt.solving.run import require_room

PAPER_UNIT = 5
LP_POST_STATES = 360
LP_STATES = 8_000


def suits_lp(group: Group) -> bool:
    return group.n_post_states <= LP_POST_STATES and group.n_states <= LP_STATES


def default_unit(group: Group) -> int:
    """The paper's five, or the smallest larger unit whose model is a quick LP."""
    units = 1
    while units * PAPER_UNIT < group.facilities and suits_lp(group.resized(units + 1)):
        units += 1
    return max(PAPER_UNIT, -(-group.facilities // units))


class GroupInUnits:
    """Where N is no multiple of the unit, a unit is N / round(N / unit) facilities."""

    def __init__(self, problem: Problem, unit: int) -> None:
        assert isinstance(problem.model, Group)
        group = self.group = problem.model
        count = max(1, (2 * group.facilities + unit) // (2 * unit))
        self.size = group.facilities / count
        cap = None if group.budget_cap is None else group.budget_cap / self.size
        self.small = group.resized(count, risk_limit=group.risk_limit, budget_cap=cap)
        vectors, chances = group.start_vectors(problem)
        start: Counter[str] = Counter()
        for label, chance in zip(join_counts(self.rounded(vectors)), chances.tolist(), strict=True):
            start[label] += chance
        if problem.lists_states:
            require_room(problem)
        limits = tuple(map(self._scaled, problem.limits))
        criterion = coarse_criterion(problem, lambda: self.places[: group.n_post_states], self.size)
        prices = {f.metric: p / (1 if f.metric == "cost" else self.size) for f, p in problem.priced}
        self.coarse = replace(
            problem, model=self.small, criterion=criterion, limits=limits, start=start,
            deterministic=False, prices=prices,
        )  # fmt: skip

    @cached_property
    def places(self) -> Indices:
        return self.small.vectors.rank(self.rounded(self.group.vectors.counts))

    def actions(self, states: Indices, coarse_actions: Indices) -> Indices:
        vectors = self.group.vectors
        return vectors.rank(self._repairs(vectors.counts[states], coarse_actions))

    def _scaled(self, limit: Limit) -> Limit:
        if limit.metric != "cost":
            return limit
        key = "at_most" if limit.at_least is None else "at_least"
        key = key if limit.threshold is None else "threshold"
        return replace(limit, name=limit.label, **{key: getattr(limit, key) / self.size})

    def rounded(self, counts: Indices) -> Indices:
        """Largest remainders; a tie goes to the worse grade."""
        scaled = counts.astype(np.int64) * self.small.facilities
        units, remainders = np.divmod(scaled, self.group.facilities)
        order = np.argsort(-remainders[:, ::-1], axis=1, kind="stable")
        places = np.argsort(order, axis=1)[:, ::-1]
        return units + (places < (self.small.facilities - units.sum(axis=1))[:, None])

    def _repairs(self, found: Indices, coarse_actions: Indices) -> Indices:
        wanted = np.round(self.size * self.small.vectors.counts[coarse_actions])
        repairs = np.minimum(wanted, found).astype(np.int64)
        repairs[:, 0], repairs[:, -1] = 0, found[:, -1]
        return repairs

    def repairs(self, schedule: Schedule, found: Indices, period: int, rng: Any) -> Indices:
        rule = schedule[min(period, len(schedule) - 1)]
        states = self.small.vectors.rank(self.rounded(found))
        entries, ends = np.searchsorted(rule.states, [states, states + 1])
        if (ends > entries + 1).any():  # a state's chances sum to one, so s spans s to s + 1
            points = states + rng.uniform(1e-9, 1 - 1e-9, len(states))
            entries = np.searchsorted(np.cumsum(rule.chances), points)
        return self._repairs(found, rule.actions[entries])
