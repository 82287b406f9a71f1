"""This period's work on a surveyed group."""

from collections.abc import Callable

import numpy as np

from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.assets.survey import Draws, read_survey
from mdpopt.maintenance.group.model import Group
from mdpopt.results.result import Result
from mdpopt.tables.reader import Source


def plan_for(group: Group, source: Source, solved: Callable[[], Result], seed: int) -> Plan:
    survey = read_survey(source, group.grades, by_grade=True)
    survey.require_size("facilities", int(survey.amounts.sum()), group.facilities)
    chooser = Draws(basis := solved(), seed)
    found = np.bincount(survey.grades - 1, survey.amounts, group.grades).astype(np.int64)
    if chooser.policy is None:
        repairs = chooser.function.repairs(found[None], 0, chooser.rng)[0].tolist()
    elif chooser.policy.model is group:
        repairs = group.vectors.counts[
            chooser.action(int(group.vectors.rank(found[None])[0]))
        ].tolist()
    else:  # a policy per grade, in which action g repairs grade g + 1
        repairs = [chooser.tally(grade, count).get(grade, 0) for grade, count in enumerate(found)]
    repairs[0] = 0
    names = {repair.from_grade - 1: repair.name for repair in group.repairs}
    work = [
        {"grade": grade + 1, "found": int(found[grade]), "repaired": count,
         "method": names.get(grade), "cost": count * float(group.unit_costs[grade])}
        for grade, count in enumerate(repairs)
    ]  # fmt: skip
    details = {"state": ",".join(map(str, found.tolist())), "action": ",".join(map(str, repairs))}
    bill = float(sum(row["cost"] for row in work))
    return Plan(bill=bill, work=tuple(work), details=details, basis=basis)
