"""This period's repairs and work zones on a surveyed road."""

from collections.abc import Callable

import numpy as np

from mdpopt.core.results import Result
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.assets.survey import Draws, read_survey
from mdpopt.maintenance.pavement.digits import number_of
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.report import RoadPlan
from mdpopt.maintenance.pavement.zones import ZoneList, marks_of
from mdpopt.tables.reader import Source


def plan_for(road: Pavement, source: Source, solved: Callable[[], Result], seed: int) -> Plan:
    survey = read_survey(source, road.grades)
    survey.require_size("sections", len(survey.grades), road.sections)
    chooser = Draws(basis := solved(), seed)
    order = np.arange(road.sections)
    if survey.section_numbers is not None:
        order = np.argsort(survey.section_numbers)
    grades, names = survey.grades[order] - 1, [survey.names[row] for row in order]
    if chooser.policy is None:
        repairs, lengths = (each[0] for each in chooser.function.decide(grades[None], 0))
    else:
        repairs, lengths = road.work_of(chooser.action(int(number_of(grades, road.grades))))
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
    details = {
        "action": ",".join(map(str, marks.tolist())),
        "repair": (np.flatnonzero(repairs) + 1).tolist(),
        "zones": ZoneList.of(lengths),
        "risk": float(road.deterioration.matrix[grades * ~repairs, -1].mean()),
    }
    bill = float(road.bills_of(repairs, lengths))
    return RoadPlan(bill=bill, work=tuple(work), details=details, basis=basis)
