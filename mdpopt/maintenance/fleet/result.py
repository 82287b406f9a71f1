"""The answer for a fleet."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.maintenance.fleet.model import FleetProblem
from mdpopt.numerics.arrays import Indices
from mdpopt.results.base import by_columns
from mdpopt.results.solution import Solution

if TYPE_CHECKING:  # it loads Numba
    from mdpopt.maintenance.fleet.policies import FleetPolicy

PROJECT_KEYS = ("id", "repair", "cost", "priority", "class", "grade")
Rows = tuple[dict[str, Any], ...]


def projects_of(policy: "FleetPolicy", year: int, states: Indices) -> Rows:
    """The repairs of a year counted from 0, best first."""
    fleet, catalogue, options = policy.fleet, policy.catalogue, policy.choose(year, states[None])[0]
    priorities = policy.priorities(year, states, options)
    bills = catalogue.bills(options, fleet.sizes)
    assets = np.flatnonzero(options != catalogue.offsets[states])
    rows = (
        (fleet.ids[i], catalogue.names[options[i]], float(bills[i]), float(priorities[i]),
         catalogue.class_names[catalogue.classes[states[i]]], int(catalogue.grades[states[i]]))
        for i in assets[np.argsort(-priorities[assets], kind="stable")]
    )  # fmt: skip
    return tuple(dict(zip(PROJECT_KEYS, row, strict=True)) for row in rows)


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
    policy: "FleetPolicy"
    shadow_prices: list[float] | None = None

    @property
    def problem(self) -> FleetProblem:
        return self.policy.problem

    @property
    def budget(self) -> list[float]:
        return np.broadcast_to(self.problem.model.budget, self.problem.years).tolist()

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

    def policy_in(self, period: int) -> "FleetPolicy":
        return self.policy

    def gist(self) -> dict[str, Any]:
        simulated = ["standard_error"] * (self.standard_error is not None)
        return self._fields("status", "objective", *simulated) | {"projects": len(self.projects)}

    def document(self) -> dict[str, Any]:
        return {
            "standard_error": None,
            **super().document(),
            **self._fields("worst_grade_share", "budget", "spending", "shadow_prices", "condition"),
            "projects": self.projects,
            "policy": self.policy.document(),
        }

    def tables(self) -> dict[str, Any]:
        years, grades = list(range(1, len(self.budget) + 1)), np.transpose(self.condition).tolist()
        prices: Sequence[float | None] = self.shadow_prices or [None] * len(years)
        money = by_columns(year=years, **self._fields("budget", "spending"), shadow_price=prices)
        condition = by_columns(year=years, **{f"grade_{g}": x for g, x in enumerate(grades, 1)})
        return {"projects": project_table(self.projects), "years": money, "condition": condition}
