"""A later year's projects, from a survey of the fleet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.fleet.assets import read_ids, read_states
from mdpopt.maintenance.fleet.problem import FleetProblem
from mdpopt.maintenance.fleet.report import project_grid, project_words
from mdpopt.maintenance.fleet.result import project_table
from mdpopt.monitor import notice
from mdpopt.numerics.checks import whole_number
from mdpopt.report.results import summarise
from mdpopt.report.summary import Summary
from mdpopt.tables.headers import Layout
from mdpopt.tables.reader import Source, read_table


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FleetPlan(Plan):
    @property
    def projects(self) -> Any:
        return self.work

    def document(self) -> dict[str, Any]:
        return super().document() | {"projects": self.work}

    def tables(self) -> dict[str, Any]:
        return {"plan": project_table(self.work)}


def plan_for(
    problem: FleetProblem, survey: Source, basis: Callable[[], Any], seed: int, year: int
) -> Plan:
    fleet, catalogue = problem.model, problem.model.catalogue
    whole_number(year, "year, counted from the plan's first,", 1, problem.horizon or 10**9)
    table = read_table(survey, Layout(("id", "grade"), ("class",), ("grade",)))
    places, ids = {name: asset for asset, name in enumerate(fleet.ids)}, read_ids(table)
    for row, name in enumerate(ids):
        if name not in places:
            raise table.error(row, f"the fleet has no asset {name!r}.")
    if missing := sorted(places.keys() - set(ids), key=places.__getitem__):
        raise ModelError(
            f"{table.name} lacks {len(missing):,} of the assets, such as {missing[0]!r}. The plan "
            "needs a grade for each."
        )
    if "class" not in table.columns and year > 1 and catalogue.links.sum() > len(catalogue.links):
        notice("The survey has no column class, so each asset is taken to be in its first class.")
    assets, states = np.array([places[name] for name in ids]), np.empty_like(fleet.states)
    states[assets] = read_states(table, catalogue, catalogue.classes[fleet.states[assets]])
    work = (result := basis()).policy.projects(year - 1, states, seed)
    details = {"year": year, "budget": result.budget[min(year, len(result.budget)) - 1]}
    return FleetPlan(
        bill=sum(row["cost"] for row in work) + 0.0, work=work, details=details, basis=result
    )


@summarise.register
def _summarise(plan: FleetPlan, most_rows: int) -> Summary:
    own, words = summarise(plan.basis, most_rows), project_words(plan.work, **plan.details)
    return Summary(own.title, [words], project_grid(plan.work, 10 * most_rows), own.checks)
