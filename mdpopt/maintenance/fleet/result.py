"""The answer for a fleet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.coupled.result import CoupledResult
from mdpopt.maintenance.fleet.problem import FleetProblem
from mdpopt.monitor import caution
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.checks import whole_number
from mdpopt.results.base import by_columns
from mdpopt.results.solution import Solution

if TYPE_CHECKING:  # it loads Numba
    from mdpopt.coupled.policies.base import CoupledPolicy

PROJECT_KEYS = ("id", "repair", "cost", "priority", "class", "grade")
Rows = tuple[dict[str, Any], ...]


@dataclass(frozen=True, eq=False)
class FleetPolicy:
    """A `Policy` whose state is the assets' grades, and whose action names their repairs."""

    coupled: "CoupledPolicy"

    @property
    def problem(self) -> Any:
        return self.coupled.problem

    def document(self) -> dict[str, Any] | None:
        from mdpopt.maintenance.fleet.policies import document_of

        return document_of(self.coupled)

    def action(self, state: object, period: int = 1, classes: object = None) -> list[str | None]:
        from mdpopt.maintenance.fleet.policies import for_states

        fleet, last = self.problem.model, self.problem.horizon or 10**9
        year = whole_number(period, "year", 1, last)
        policy, own = for_states(self.coupled, states := fleet.states_of(state, classes))
        options = fleet.catalogue.offsets[states] + policy.decide(year, own)
        return [fleet.catalogue.names[option] for option in options.tolist()]

    def projects(self, year: int, states: Indices, seed: int = 0) -> Rows:
        """The repairs of a year counted from 0, best first."""
        from mdpopt.maintenance.fleet.policies import for_states

        fleet, catalogue = self.problem.model, self.problem.model.catalogue
        policy, own = for_states(self.coupled, states)
        if policy.randomises(year, own):
            caution(
                "The plan randomises here, to meet its limits. The projects are one draw of it."
            )
        actions = policy.choose(year, own[None], np.random.default_rng(seed))[0]
        options, assets = catalogue.offsets[states] + actions, np.flatnonzero(actions)
        bills = catalogue.bills(options, fleet.sizes)
        priorities = _priorities(policy, year, own, actions, bills)
        rows = (
            (fleet.ids[i], catalogue.names[options[i]], float(bills[i]), float(priorities[i]),
             catalogue.class_names[catalogue.classes[states[i]]], int(catalogue.grades[states[i]]))
            for i in assets[np.argsort(-priorities[assets], kind="stable")]
        )  # fmt: skip
        return tuple(dict(zip(PROJECT_KEYS, row, strict=True)) for row in rows)


def _priorities(policy: Any, year: int, states: Indices, actions: Indices, bills: Vector) -> Vector:
    """What each asset's repair saves later, per unit of its bill."""
    policy = getattr(policy, "priced", policy)
    blocks, scores = policy.relaxation.blocks, policy.scores(year)
    waiting, repaired = (scores[blocks.pairs_of(states, each)] for each in (0, actions))
    saved = blocks.scales * (waiting - repaired) + bills
    ratios = np.divide(saved, bills, out=np.zeros(len(bills)), where=bills > 0)
    return np.where(bills > 0, ratios, ratios.max())


def project_table(rows: Rows) -> Any:
    """With its header, even if there is no project."""
    return by_columns(**{key: [row[key] for row in rows] for key in PROJECT_KEYS})


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FleetResult(Solution):
    projects: Rows
    spending: list[float]
    condition: list[list[float]]
    """By year, the expected size in each grade after repair."""
    worst_grade_share: float
    """Of the fleet's size, after the last year's repairs."""
    policy: FleetPolicy
    moments: Callable[[], tuple[float | None, float | None]]
    shadow_prices: list[float] | None = None

    @classmethod
    def of(cls, result: CoupledResult, policy: FleetPolicy) -> "FleetResult":
        problem, forecast, bounds = policy.problem, result.forecast, result.certificate
        if bounds:  # no cost is negative, unless it has a price
            lower = bounds.lower if problem.prices else max(bounds.lower, 0.0)
            bounds = bounds.between(lower, bounds.upper + problem.final_error)
        own = ("status", "objective", "standard_error", "method", "solver", "limits", "notices")
        return cls(
            **{name: getattr(result, name) for name in own},
            certificate=bounds,
            violations=result.violations,
            averages=dict(result.metrics).copy,
            details=dict(result.details) | ({"lp_bound": result.lp_bound} if result.bound else {}),
            projects=policy.projects(0, problem.model.states),
            spending=forecast.mean("bill").tolist(),
            condition=forecast.means[:, len(problem.model.metrics) :].tolist(),
            worst_grade_share=float(forecast.mean("worst_grade_share")[-1]),
            policy=policy,
            moments=result.moments,
            shadow_prices=(result.shadow_prices or {}).get("bill"),
        )

    @property
    def problem(self) -> FleetProblem:
        return self.policy.problem

    @cached_property
    def _moments(self) -> tuple[float | None, float | None]:
        return self.moments() if self.problem.criterion.name == "average" else (None, None)

    @property
    def budget(self) -> list[float]:
        return self.problem.budgets.tolist()

    @property
    def yearly_prices(self) -> list[float | None]:
        """The shadow price of each year that is shown, where it has one of its own."""
        own = (self.shadow_prices or [])[: None if self.problem.horizon else -1]
        return [*own, *[None] * len(self.budget)][: len(self.budget)]

    def decide(
        self, year: int, grades: Sequence[int], classes: Sequence[str] | None = None
    ) -> list[str | None]:
        """Give each asset's repair, by name, or None. The bills never exceed the year's budget.

        Parameters
        ----------
        year : int
            From 1.
        grades, classes : list
            As found, in the order of the assets. By default the classes are the table's.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> study = load(copy_example("fleet")[0], {"objective.horizon": 3})
        >>> set(study.solve().decide(2, [1] * len(study.model.ids)))
        {None}
        """
        return self.policy.action(grades, year, classes)

    def policy_in(self, period: int) -> FleetPolicy:
        return self.policy

    def gist(self) -> dict[str, Any]:
        simulated = ["standard_error"] * (self.standard_error is not None)
        return self._fields("status", "objective", *simulated) | {"projects": len(self.projects)}

    def document(self) -> dict[str, Any]:
        return {
            "standard_error": None,
            **super().document(),
            **self._fields("worst_grade_share", "budget", "spending", "shadow_prices", "condition"),
            **self._fields(*("mean", "variance") * (self.mean is not None)),
            "projects": self.projects,
            "policy": self.policy.document(),
        }

    def tables(self) -> dict[str, Any]:
        years, grades = list(range(1, len(self.budget) + 1)), np.transpose(self.condition).tolist()
        prices = self.yearly_prices
        money = by_columns(year=years, **self._fields("budget", "spending"), shadow_price=prices)
        condition = by_columns(year=years, **{f"grade_{g}": x for g, x in enumerate(grades, 1)})
        return {"projects": project_table(self.projects), "years": money, "condition": condition}
