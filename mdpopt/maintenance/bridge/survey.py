"""This period's work on surveyed bridge components."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.assets.survey import Draws, read_survey
from mdpopt.maintenance.bridge.model import Bridge
from mdpopt.monitor import notice
from mdpopt.results.result import Result
from mdpopt.tables.reader import Source


def plan_for(bridge: Bridge, source: Source, solved: Callable[[], Result], seed: int) -> Plan:
    survey = read_survey(source, bridge.grades)
    chooser = Draws(basis := solved(), seed)
    if survey.previous is None:
        notice(
            "The survey has no previous_grade column, so each grade is taken as newly reached. "
            "A component that has kept its grade cannot be repaired."
        )
    work: list[dict[str, Any]] = []
    for row, (name, grade) in enumerate(zip(survey.names, survey.grades.tolist(), strict=True)):
        kept = survey.previous is not None and survey.previous[row] >= grade < bridge.grades
        actions = np.array([0 if kept else chooser.action(grade - 1)])
        quantity = float(survey.amounts[row])
        work.append({
            "component": name, "grade": grade, "quantity": quantity,
            "action": bridge.action_labels(actions, actions)[0],
            "cost": quantity * float(bridge.bills(actions)[0]),
        })  # fmt: skip
    bill = float(sum(row["cost"] for row in work))
    return Plan(bill=bill, work=tuple(work), details={}, basis=basis)
