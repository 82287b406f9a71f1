"""Stocks of bridge components that share a yearly budget."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpopt.api import solve_problem
from mdpopt.core.arrays import Vector, offsets_of, segment_argmin
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.maintenance.bridge import Bridge

WAIT = "overdue"


class Choices:
    """A bridge model with one more node: the worst grade, found again at the next inspection."""

    def __init__(self, bridge: Bridge, overdue_cost: float | None) -> None:
        worst, pairs = bridge.grades - 1, bridge.pairs
        self.grades = bridge.grades
        self.kernel = np.vstack([bridge.kernel, np.eye(1, bridge.n_states, worst)])
        self.states, self.nodes = pairs.states, bridge.nodes_after(pairs.states, pairs.choices)
        self.bills, self.penalties = bridge.bills(pairs.choices), np.zeros(len(pairs))
        self.names = [
            n if c else ""
            for n, c in zip(
                bridge.action_labels(pairs.states, pairs.choices), pairs.choices, strict=True
            )
        ]
        steady = solve_problem(Problem(bridge), Settings("pi"))
        assert steady.values is not None
        gains = np.full(worst, steady.objective) if steady.gains is None else steady.gains
        # The worst grade costs its replacement, which takes the place of one steady year.
        forced = np.flatnonzero(self.states == worst)
        totals = self.bills[forced] + steady.values[self.nodes[forced]]
        best = np.lexsort((totals, gains[self.nodes[forced]].round(12)))[0]
        self.yearly = np.append(gains, gains[self.nodes[forced[best]]])
        self.reserves = np.append(steady.values, totals[best] - self.yearly[-1])
        if overdue_cost is not None:
            at = int(forced[-1]) + 1
            self.states = np.insert(self.states, at, worst)
            self.nodes = np.insert(self.nodes, at, worst)
            self.bills = np.insert(self.bills, at, 0)
            self.penalties = np.insert(self.penalties, at, overdue_cost)
            self.names.insert(at, WAIT)
        self.offsets = offsets_of(np.bincount(self.states))

    def least_costs(self, pair_costs: Vector) -> Vector:
        """Backward induction: from each grade, the least sum of costs given by year and pair."""
        values = np.zeros(self.grades)
        for costs in pair_costs[::-1]:
            values = self.kernel @ segment_argmin(costs + values[self.nodes], self.offsets)[0]
        return values

    def followed(self, stock: Vector, proposal: Vector) -> Vector:
        """The exact quantities by year and pair, when each state is split as `proposal` does."""
        quantities, first = np.zeros_like(proposal), self.offsets[:-1]
        for year, wanted in enumerate(np.maximum(proposal, 0)):
            wanted[first] += np.add.reduceat(wanted, first) == 0
            split = wanted / np.add.reduceat(wanted, first)[self.states]
            quantities[year] = (stock @ self.kernel)[self.states] * split
            stock = np.bincount(self.nodes, quantities[year], self.grades).astype(float)
        return quantities


@dataclass(frozen=True)
class Component:
    name: str
    choices: Choices
    stock: Vector


@dataclass(frozen=True)
class Target:
    """After repair, at most this share of the stock is in `grade` or worse, from `from_year` on."""

    name: str
    grade: int
    at_most: float
    from_year: int
    component: str | None


@dataclass(frozen=True)
class Portfolio:
    components: tuple[Component, ...]
    years: int
    budget: Vector | None
    targets: tuple[Target, ...]

    @cached_property
    def annual_budget(self) -> float:
        return float(sum(each.stock @ each.choices.yearly for each in self.components))

    @cached_property
    def reserve(self) -> float:
        return float(sum(each.stock @ each.choices.reserves for each in self.components))
