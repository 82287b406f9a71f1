"""Repair methods."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from mdpopt.core.arrays import LARGEST_FIGURE, non_negative, whole_number
from mdpopt.errors import ModelError

NO_REPAIR = "none"


@dataclass(frozen=True)
class Repair:
    """Takes one asset from `from_grade` to the better `to_grade`."""

    name: str
    from_grade: int
    to_grade: int
    cost: float


def checked_cost(value: float, name: str) -> float:
    if non_negative(value, name) > LARGEST_FIGURE:
        raise ModelError(f"{name} must be at most {LARGEST_FIGURE:g}.")
    return float(value)


def checked_repairs(repairs: Iterable[Repair], grades: int) -> tuple[Repair, ...]:
    checked: list[Repair] = []
    for number, repair in enumerate(repairs):
        if not isinstance(repair, Repair):
            raise ModelError(f"repairs must hold Repair objects, not {repair!r}.")
        place, name = f"repairs.{number} ({repair.name!r})", str(repair.name).strip()
        whole_number(repair.from_grade, f"{place}: from", 2, grades)
        whole_number(repair.to_grade, f"{place}: to, a better grade,", 1, repair.from_grade - 1)
        if name in ("", NO_REPAIR):
            raise ModelError(f"{place}: a repair needs a name, and {NO_REPAIR!r} is taken.")
        if any((name, repair.from_grade) == (other.name, other.from_grade) for other in checked):
            raise ModelError(f"{place}: grade {repair.from_grade} has two repairs of this name.")
        checked.append(replace(repair, name=name, cost=checked_cost(repair.cost, f"{place}: cost")))
    if not any(repair.from_grade == grades for repair in checked):
        raise ModelError(
            f"repairs: whatever is found in the worst grade must be repaired, "
            f"but no repair has from = {grades}."
        )
    return tuple(checked)
