"""This period's work, from a survey of today's grades."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mdpopt.api import monitored
from mdpopt.core.answers import Answer, one_chunk
from mdpopt.core.policy import model_of, rule_of
from mdpopt.core.results import Result, function_of
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.files.loading import as_study
from mdpopt.files.study import FiniteStudy, Study, origin_of
from mdpopt.files.surveys import Survey, read_survey
from mdpopt.maintenance import Bridge, Group, Pavement
from mdpopt.maintenance.pavement.digits import number_of
from mdpopt.maintenance.pavement.zones import Zones, marks_of
from mdpopt.monitor import notice
from mdpopt.tables.reader import Source, source_name


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(Answer):
    bill: float
    work: tuple[dict[str, Any], ...]
    """A row for each section, grade or component."""
    details: dict[str, Any]
    basis: Result
    """The policy that the plan follows."""

    def _document(self) -> dict[str, Any]:
        return {"status": self.basis.status, "bill": self.bill, **self.details, "work": self.work}

    def _tables(self) -> dict[str, Any]:
        return {"plan": one_chunk(self.work)}


def plan(
    model: Study | str | os.PathLike[str], survey: Source, policy: object = None, **options: Any
) -> Plan:
    """The work that the optimal policy, or `policy`, does on the surveyed assets."""
    study, settings = as_study(model), Settings(**options)
    asset = study.model if isinstance(study, FiniteStudy) else None
    if not isinstance(asset, Bridge | Group | Pavement):
        raise ModelError(f"plan needs a bridge, group or pavement model, not {study.kind!r}.")

    def run() -> Plan:
        found = read_survey(_inline(survey, asset), asset.grades)
        _require_size(asset, found)
        basis = study.solve(**options) if policy is None else study.evaluate(policy, **options)
        chooser = _Chooser(basis, settings.seed)
        if isinstance(asset, Pavement):
            work, details = _road_work(asset, found, chooser)
        elif isinstance(asset, Group):
            work, details = _group_work(asset, found, chooser)
        else:
            work, details = _bridge_work(asset, found, chooser)
        bill = details.pop("bill") if "bill" in details else sum(row["cost"] for row in work)
        return Plan(
            bill=float(bill), work=tuple(work), details=details, basis=basis, notices=basis.notices
        )

    return monitored(settings, (), run, survey=source_name(survey), **origin_of(study).inputs)


def _inline(survey: Source, asset: Bridge | Group | Pavement) -> Source:
    """A state such as 2,12,4,2 may stand in for a file."""
    if (
        not isinstance(survey, str)
        or os.path.exists(survey)
        or not re.fullmatch(r"[0-9]+(,[0-9]+)*", survey)
    ):
        return survey
    numbers = [float(part) for part in survey.split(",")]
    if isinstance(asset, Group):
        return pd.DataFrame({"grade": range(1, len(numbers) + 1), "count": numbers})
    return pd.DataFrame({"grade": numbers})


def _require_size(asset: Bridge | Group | Pavement, survey: Survey) -> None:
    if isinstance(asset, Bridge):
        return
    key, size = (
        ("sections", asset.sections)
        if isinstance(asset, Pavement)
        else ("facilities", asset.facilities)
    )
    if (survey.amounts % 1).any():
        raise ModelError(f"{survey.source}: a count of {key} must be a whole number.")
    count = len(survey.grades) if key == "sections" else int(survey.amounts.sum())
    if count != size:
        raise ModelError(
            f"{survey.source} has {count:,} {key}, and the model {size:,}. "
            f"If the survey is right, add --set {key}={count}."
        )


class _Chooser:
    """Makes the random draws that a policy calls for."""

    def __init__(self, result: Result, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.function = function_of(result)
        self.policy = result.policy
        if result.mixture:
            chances = [entry.probability for entry in result.mixture]
            self.policy = result.mixture[self._draw(np.array(chances), 1).argmax()].policy
        if self.policy is None and self.function is None:
            raise ModelError("This policy was only simulated, so it has no table to plan from.")

    def _draw(self, chances: np.ndarray, count: int) -> np.ndarray:
        if len(chances) > 1:
            notice("The policy randomises here. The plan is one draw; --seed gives another.")
        return self.rng.multinomial(count, chances / chances.sum())

    def tally(self, state: int, count: int) -> dict[int, int]:
        """How many of `count` assets in this state take each choice."""
        assert self.policy is not None
        rule = rule_of(self.policy)
        span = slice(*np.searchsorted(rule.states, [state, state + 1]))
        drawn = self._draw(rule.chances[span], count).tolist()
        return {c: n for c, n in zip(rule.choices[span].tolist(), drawn, strict=True) if n}

    def choice(self, state: int) -> int:
        return next(iter(self.tally(state, 1)))


Work = tuple[list[dict[str, Any]], dict[str, Any]]


def _road_work(road: Pavement, survey: Survey, chooser: _Chooser) -> Work:
    order = np.arange(road.sections)
    if survey.section_numbers is not None:
        order = np.argsort(survey.section_numbers)
    grades, names = survey.grades[order] - 1, [survey.names[row] for row in order]
    if chooser.policy is None:
        repairs, lengths = (each[0] for each in chooser.function.decide(grades[None], 0))
    else:
        repairs, lengths = road.work_of(chooser.choice(int(number_of(grades, road.grades))))
    marks, zone_of = marks_of(repairs, lengths), dict[int, int]()
    for number, start in enumerate(np.flatnonzero(lengths).tolist(), 1):
        zone_of |= {(start + step) % road.sections: number for step in range(lengths[start])}
    words = ("open", "closed", "repair")
    work = [
        {
            "section": name,
            "grade": int(grades[i]) + 1,
            "work": words[marks[i]],
            "zone": zone_of.get(i),
        }
        for i, name in enumerate(names)
    ]
    return work, {
        "bill": road.bills_of(repairs, lengths),
        "action": ",".join(map(str, marks.tolist())),
        "repair": (np.flatnonzero(repairs) + 1).tolist(),
        "zones": Zones.of(lengths),
        "risk": float(road.deterioration.matrix[grades * ~repairs, -1].mean()),
    }


def _group_work(group: Group, survey: Survey, chooser: _Chooser) -> Work:
    found = np.bincount(survey.grades - 1, survey.amounts, group.grades).astype(np.int64)
    assert chooser.policy is not None
    if model_of(chooser.policy) is group:
        repairs = group.vectors.counts[
            chooser.choice(int(group.vectors.rank(found[None])[0]))
        ].tolist()
    else:  # a policy per grade, in which choice g repairs grade g + 1
        repairs = [chooser.tally(grade, count).get(grade, 0) for grade, count in enumerate(found)]
    repairs[0] = 0
    names = {repair.from_grade - 1: repair.name for repair in group.repairs}
    work = [
        {"grade": grade + 1, "found": int(found[grade]), "repaired": count,
         "method": names.get(grade), "cost": count * float(group.unit_costs[grade])}
        for grade, count in enumerate(repairs)
    ]  # fmt: skip
    return work, {
        "state": ",".join(map(str, found.tolist())),
        "action": ",".join(map(str, repairs)),
    }


def _bridge_work(bridge: Bridge, survey: Survey, chooser: _Chooser) -> Work:
    if survey.previous is None:
        notice(
            "The survey has no previous_grade column, so each grade is taken as newly reached. "
            "A component that has kept its grade cannot be repaired."
        )
    work = []
    for row, (name, grade) in enumerate(zip(survey.names, survey.grades.tolist(), strict=True)):
        kept = survey.previous is not None and survey.previous[row] >= grade < bridge.grades
        choices = np.array([0 if kept else chooser.choice(grade - 1)])
        quantity = float(survey.amounts[row])
        work.append({
            "component": name, "grade": grade, "quantity": quantity,
            "action": bridge.action_labels(choices, choices)[0],
            "cost": quantity * float(bridge.bills(choices)[0]),
        })  # fmt: skip
    return work, {}
