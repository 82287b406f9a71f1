"""A model of graded assets, whose per-period limits rule some actions out."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    offsets_of,
)
from mdpopt.core.dynamics import Chooser, Pairs
from mdpopt.core.features import Feature, Stage
from mdpopt.maintenance.assets.actions import AssetActions, Ceilings
from mdpopt.maintenance.assets.period_limits import PeriodLimits


class AssetModel(AssetActions):
    repairable_grades: tuple[int, ...]

    @property
    def definition(self) -> Mapping[str, object]:
        keys = ("grades", "deterioration", "risk_limit", "budget_cap")
        return {key: getattr(self, key) for key in keys}

    def values_beside(self, states: Indices, values: Vector) -> tuple[str, list[Any]] | None:
        return None

    @abstractmethod
    def grade_choices(self, grades: Collection[int]) -> Indices:
        """Repair all that is found in these grades, and in the worst."""

    def grade_rules(self, grades: Collection[int]) -> Iterable[Indices]:
        """Every way to do that, as a grade may have several methods."""
        return [self.grade_choices(grades)]

    @cached_property
    def period_limits(self) -> PeriodLimits:
        return PeriodLimits(self)

    @cached_property
    def pairs(self) -> Pairs:
        _, states, choices, nodes = self._possible
        allowed = self.period_limits.allows(states, choices, nodes)
        offsets = offsets_of(np.bincount(states[allowed], minlength=self.n_states))
        return Pairs(offsets, choices[allowed], self._one_hot(nodes[allowed]))

    @cached_property
    def kernel(self) -> Vector:
        return self.push(np.eye(self.n_nodes)).T

    def _one_hot(self, nodes: Indices) -> Sparse:
        entries = (np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1))
        return sparse.csr_array(entries, shape=(len(nodes), self.n_nodes))

    def successors(self, states: Indices, choices: Indices) -> Sparse:
        return self._one_hot(self.nodes_after(states, choices))

    def metric_figure(self, feature: Feature, states: Indices, choices: Indices) -> Vector:
        if feature.metric == "cost":
            return feature.of(self.bills(choices))
        return feature.of(self.node_metric(feature.metric))[self.nodes_after(states, choices)]

    def default_choices(self) -> Indices:
        return self.grade_choices(())

    def default_start(self) -> Vector:
        return np.eye(1, self.n_nodes)[0]

    def require_feasible(self, start: Vector) -> None:
        self.period_limits.require_feasible(start)

    def breaches(self, states: Indices, choices: Indices) -> Mapping[str, Mask]:
        return self.period_limits.breaches(states, choices)

    def chooser(self, stage: Stage) -> Chooser:
        features = [(f, weight) for f, weight in stage if isinstance(f, Feature)]
        return (
            SplitChooser(self, features) if len(features) == len(stage) else super().chooser(stage)
        )


class SplitChooser:
    def __init__(self, model: AssetModel, stage: list[tuple[Feature, float]]) -> None:
        self.model = model
        self.choice_costs, self.node_costs = np.zeros(model.n_choices), np.zeros(model.n_nodes)
        self.credit = 0.0
        for feature, weight in stage:
            if feature.metric == "cost":
                self.choice_costs += (term := weight * feature.of(model.choice_bills))
            else:
                self.node_costs += (term := weight * feature.of(model.node_metric(feature.metric)))
            self.credit -= float(term.min(initial=0))

    def best(
        self, values: Vector, discount: float, gains: Vector | None = None, slack: float = 0.0
    ) -> tuple[Vector, Indices]:
        model, limits = self.model, self.model.period_limits
        ceilings = Ceilings(limits.bill_ceilings)
        if gains is not None:
            least = model.search(0 * self.choice_costs, limits.barred(gains), ceilings)[0]
            ceilings = Ceilings(limits.bill_ceilings, gains, least + slack)
        ahead = self.node_costs + discount * values
        best, choices = model.search(self.choice_costs, limits.barred(ahead), ceilings)
        states, forced = limits.last_resorts
        if len(states):
            choices[states] = forced
            best[states] = self.choice_costs[forced] + ahead[model.nodes_after(states, forced)]
        return best, choices

    def costs(self, choices: Indices) -> Vector:
        costs = self.choice_costs[choices]
        if self.node_costs.any():
            costs += self.node_costs[self.model.nodes_after(np.arange(len(choices)), choices)]
        return costs
