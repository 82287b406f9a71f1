"""The multi-year plan as a Pyomo LP, and its check by dynamic programming.

Each component is a block, and only the budgets and targets link them.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.lp.program import linear, non_negative_variables, rows
from mdpopt.lp.solver import Solver
from mdpopt.lp.weakly_coupled import BYTES_PER_COLUMN, Flow, WeaklyCoupledLP, flow_of
from mdpopt.maintenance.portfolio.model import Part, Portfolio, Target
from mdpopt.monitor import require_memory
from mdpopt.numerics.arrays import Sparse, Vector, offsets_of, typical_size
from mdpopt.numerics.rounding import EPSILON

MARGIN = 1e-10
"""The solver aims this far inside each limit, so that its plan meets them beyond rounding."""


@dataclass(frozen=True)
class Solved:
    shares: Vector
    """Exact: the LP's split of each state, followed year by year from the stock."""
    prices: Vector
    stretch: float
    lower: float
    """From dynamic programming at the prices, less what rounding could have added."""


class PlanLP(WeaklyCoupledLP):
    """With `stretch`, minimises how far the linking rows must give, each by its own entry."""

    def __init__(
        self, portfolio: Portfolio, stretch: str | None = None, margin: float = 0.0
    ) -> None:
        self.portfolio, years = portfolio, portfolio.years
        parts = portfolio.parts
        self.offsets = offsets_of(np.array([years * len(part.actions.states) for part in parts]))
        require_memory(
            BYTES_PER_COLUMN * float(self.offsets[-1]),
            f"A plan for {len(parts):,} components over {years:,} years",
            "Plan fewer years, or merge components that share a model.",
        )
        self.spending = self._by_year([part.stock.sum() * part.actions.bills for part in parts])
        self.costs = np.concatenate([self._costs(part).ravel() for part in parts])
        self._link(stretch)
        super().__init__("portfolio", [_flow(part, years) for part in parts])
        model, columns = self.model, self.columns
        links, costs = self.links, self.costs
        if stretch:
            model.stretch = non_negative_variables(1)
            columns, self.costs = [*columns, model.stretch[0]], 0 * costs
            # In the unit of the rows that give, or a solver would drop one side as tiny.
            unit = typical_size(links[self.gives > 0].data)
            links = sparse.hstack([links, -unit * self.gives[:, None]])
            costs = np.append(self.costs, unit)
        if len(self.bounds):
            aims = self.bounds * (1 - margin)
            model.limits = rows(links, columns, np.full(len(aims), -np.inf), aims)
        model.objective = pyo.Objective(expr=linear(costs, columns))

    def _by_year(self, figures: list[Vector]) -> Sparse:
        """A row per year, from each component's figure per pair."""
        each = sparse.eye_array(self.portfolio.years)
        return sparse.hstack([sparse.kron(each, figure[None]) for figure in figures], format="csr")

    def _costs(self, part: Part) -> Vector:
        """Spending and overdue charges in every year, and the closing reserve in the last."""
        actions = part.actions
        costs = np.tile(actions.bills + actions.penalties, (self.portfolio.years, 1))
        costs[-1] += actions.reserves[actions.post_states]
        return part.stock.sum() * costs

    def _target_rows(self, target: Target) -> Sparse:
        parts = self.portfolio.parts
        sizes = np.array([p.stock.sum() * (target.component in (None, p.name)) for p in parts])
        poor = [part.actions.post_states >= target.grade - 1 for part in parts]
        shares = [size / (sizes.sum() or 1) * each for size, each in zip(sizes, poor, strict=True)]
        return self._by_year(shares)[target.from_year - 1 :]

    def _link(self, stretch: str | None) -> None:
        portfolio, years = self.portfolio, self.portfolio.years
        blocks, bounds, self.names = [self.spending[:0]], list[float](), list[str]()
        if portfolio.budget is not None and stretch != "targets":
            blocks.append(self.spending)
            bounds += [0.0] * years if stretch else portfolio.budget.tolist()
            self.names += [f"budget, year {year}" for year in range(1, years + 1)]
        budgets = len(bounds)
        for target in portfolio.targets:
            blocks.append(self._target_rows(target))
            bounds += [target.at_most] * (years + 1 - target.from_year)
            self.names += [f"{target.label}, year {y}" for y in range(target.from_year, years + 1)]
        self.links, self.bounds = sparse.vstack(blocks, format="csr"), np.array(bounds)
        self.gives = ((np.arange(len(bounds)) < budgets) == (stretch == "budget")).astype(float)

    def by_component(self, values: Vector) -> list[Vector]:
        return [
            each.reshape(self.portfolio.years, -1) for each in np.split(values, self.offsets[1:-1])
        ]

    @property
    def rounding(self) -> float:
        """The share of its terms' sizes by which a sum over the plan may be off."""
        parts = self.portfolio.parts
        widest = max(len(part.actions.states) for part in parts)
        return 4 * EPSILON * ((self.portfolio.years + 10) * (widest + 4) + len(parts))

    def checked_plan(self, solver: Solver, refine: bool) -> Solved | str:
        """The status, if the solver finds no optimum."""
        found = solver.solve_model(self.model, refine)
        parts = self.portfolio.parts
        if found.status != "optimal":
            return found.status
        prices = np.minimum(found.duals(self.model.limits), 0) if len(self.bounds) else np.zeros(0)
        stretches = hasattr(self.model, "stretch")
        if stretches:  # scaled so that the stretch itself drops out of the bound
            prices /= max(1.0, -float(prices @ self.gives))
        charges = -prices @ self.links
        lowered = self.costs + charges - self.rounding * (np.abs(self.costs) + charges)
        priced = zip(parts, self.by_component(lowered), strict=True)
        lower = sum(_shares(p) @ p.actions.least_costs(c) for p, c in priced)
        lower += (1 + self.rounding) * (prices @ self.bounds)
        proposed = zip(parts, self.by_component(found.values(self.model.work)), strict=True)
        shares = np.concatenate([p.actions.followed(_shares(p), x).ravel() for p, x in proposed])
        needed = (
            ((self.links @ shares - self.bounds) * self.gives).max(initial=0) if stretches else 0
        )
        return Solved(shares, prices, float(needed), float(lower))


def _flow(part: Part, years: int) -> Flow:
    kernel, actions = part.actions.kernel, part.actions
    return flow_of(actions.states, kernel[actions.post_states], _shares(part) @ kernel, years)


def _shares(part: Part) -> Vector:
    return part.stock / (part.stock.sum() or 1.0)
