"""This period's repairs and work zones on a surveyed road."""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from itertools import pairwise

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.experiments.planning import Plan
from mdpopt.maintenance.assets.survey import Draws, Survey, read_survey
from mdpopt.maintenance.pavement.digits import number_of
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.report import RoadPlan
from mdpopt.maintenance.pavement.zones import ZoneList, marks_of
from mdpopt.monitor import notice
from mdpopt.results.result import Result
from mdpopt.tables.reader import Source
from mdpopt.tables.table import some


def _along_the_road(survey: Survey) -> list[int]:
    """By the numbers in the sections' names, if those are all there is to tell them apart."""
    rows, texts = (
        list(range(len(survey.names))),
        [unicodedata.normalize("NFKC", x) for x in survey.names],
    )
    plain = all(re.fullmatch(r"-?\d{1,18}([.,]\d{1,18})?", text) for text in texts)
    number = r"-?[\d.,]+" if plain else r"\d{1,18}"
    numbers = [
        tuple(Decimal(x.replace(",", ".")) for x in re.findall(number, text)) for text in texts
    ]
    words = {re.sub(number, "", text).casefold().strip() for text in texts} - {""}
    if len(words) > 1 or not all(numbers):
        notice(
            f"{survey.source}: the sections' names give no order, so the rows' order is the road's."
        )
        return rows
    rows.sort(key=numbers.__getitem__)
    for one, other in pairwise(rows):
        if numbers[one] == numbers[other]:
            both = f"{survey.names[one]!r} and {survey.names[other]!r}"
            raise ModelError(f"{survey.source}: the sections {both} have the same number.")
    steps = {numbers[other][-1] - numbers[one][-1] for one, other in pairwise(rows)}
    if rows != sorted(rows) and not (plain and len(steps) == 1):
        order = some([survey.names[row] for row in rows], 8)
        notice(f"{survey.source}: the sections were put in the order of their numbers: {order}.")
    elif plain and len(steps) > 1:
        notice(
            f"{survey.source}: the sections' numbers have gaps, but the road is taken as unbroken."
        )
    return rows


def plan_for(road: Pavement, source: Source, solved: Callable[[], Result], seed: int) -> Plan:
    survey = read_survey(source, road.grades)
    survey.require_size("sections", len(survey.grades), road.sections)
    order, chooser = _along_the_road(survey), Draws(basis := solved(), seed)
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
        {"section": name, "grade": grade + 1, "work": words[marks[i]], "zone": zone_of.get(i)}
        for i, (name, grade) in enumerate(zip(names, map(int, grades), strict=True))
    ]
    details = {
        "action": ",".join(map(str, marks.tolist())),
        "repair": (np.flatnonzero(repairs) + 1).tolist(),
        "zones": ZoneList.of(lengths),
        "risk": float(road.deterioration.matrix[grades * ~repairs, -1].mean()),
    }
    bill = float(road.bills_of(repairs, lengths))
    return RoadPlan(bill=bill, work=tuple(work), details=details, basis=basis)
