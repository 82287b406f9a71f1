"""A portfolio as a coupled problem, whose budget and targets are resources in expectation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import FiniteHorizon
from mdpopt.coupled.parts.blocks import Blocks, Lots
from mdpopt.coupled.parts.names import Names
from mdpopt.coupled.parts.problem import CoupledProblem
from mdpopt.coupled.parts.resources import Resource
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.repairs import NO_REPAIR
from mdpopt.maintenance.portfolio.model import Portfolio, Stock
from mdpopt.simulation.paths import objects

OVERDUE = "overdue charges"


@dataclass(frozen=True, eq=False)
class PortfolioProblem(CoupledProblem):
    """Its first resource is the budget, and the others are the targets in order."""

    model: Portfolio

    @classmethod
    def of(cls, portfolio: Portfolio, **asked: Any) -> "PortfolioProblem":
        budget, years = np.inf if portfolio.budget is None else portfolio.budget, portfolio.years
        resources = [Resource("cost", at_most=budget, expected=True)]
        for number, target in enumerate(portfolio.targets, 1):
            bounds = np.where(np.arange(years) + 1 < target.from_year, np.inf, target.at_most)
            resources.append(Resource(f"target {number}", at_most=bounds, expected=True))
        problem = cls(portfolio, FiniteHorizon(years), resources=tuple(resources), **asked)
        if any(limit.threshold is not None for limit in problem.limits):
            raise ModelError(
                "A portfolio plans expected quantities, so its limits take no threshold."
            )
        return problem

    @property
    def inputs(self) -> dict[str, object]:
        return {**self.model.inputs, "limits": self.limits, "prices": self.prices}

    @property
    def has_whole_copies(self) -> bool:
        return False

    @cached_property
    def charges(self) -> dict[str, float]:
        return {**super().charges, OVERDUE: 1.0}

    def _block(self, part: Stock) -> Blocks:
        portfolio, actions = self.model, part.actions
        after, kernel = actions.post_states + 1, sparse.csr_array(actions.kernel)
        shares = [
            (after == g) / (self._quantity(None) or 1) for g in range(1, len(portfolio.metrics))
        ]
        for target in portfolio.targets:
            is_poor = (after >= target.grade) & (target.component in (None, part.name))
            shares.append(is_poor / (self._quantity(target.component) or 1))
        targets = (f"target {number + 1}" for number in range(len(portfolio.targets)))
        return Blocks(
            np.array([0, kernel.shape[1]]), np.array([0, actions.grades]), actions.offsets,
            actions.post_states, kernel.indptr, kernel.indices, kernel.data, actions.reserves,
            (*portfolio.metrics, *targets, OVERDUE),
            np.column_stack([actions.bills, *shares, actions.penalties]),
        )  # fmt: skip

    @cached_property
    def _quantities(self) -> dict[str, float]:
        return {part.name: float(part.stock.sum()) for part in self.model.parts}

    def _quantity(self, component: str | None) -> float:
        return sum(self._quantities.values()) if component is None else self._quantities[component]

    @cached_property
    def blocks(self) -> Blocks:  # type: ignore[override]
        parts, counts = self.model.parts, np.array(list(self._quantities.values()))
        starts = np.zeros((len(parts), max(part.actions.kernel.shape[1] for part in parts)))
        for row, part, count in zip(starts, parts, counts, strict=True):
            row[: part.actions.kernel.shape[1]] = part.stock / (count or 1) @ part.actions.kernel
        lots = Lots(np.arange(len(parts)), counts, np.ones(len(parts)), sparse.csr_array(starts))
        return Blocks.joined(list(map(self._block, parts)), lots)

    @cached_property
    def names(self) -> Names:  # type: ignore[override]
        parts = self.model.parts
        states = objects(label for part in parts for label in part.actions.state_labels)
        actions = objects(name or NO_REPAIR for part in parts for name in part.actions.names)
        return Names(self.blocks, states, actions, [part.name for part in parts])
