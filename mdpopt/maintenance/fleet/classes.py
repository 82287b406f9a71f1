"""Classes of asset, and all their grades and repairs as flat arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mdpopt.core.axes import by_grade
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.deterioration import as_deterioration
from mdpopt.maintenance.assets.repairs import Repair, checked_cost, checked_name
from mdpopt.numerics.arrays import Indices, Vector, offsets_of, owners
from mdpopt.numerics.checks import float_array, whole_number


@dataclass(frozen=True, eq=False)
class AssetClass:
    """How the assets of one class in a `Fleet` worsen, and what they cost.

    Parameters
    ----------
    name : str
        As in the table of assets.
    deterioration : Deterioration or matrix
        For one year. Grade 1 is best.
    condition_cost : list of float
        For each grade: the cost of a year in it, per unit of size and of weight.
    repairs : list of Repair
        Their `cost` is per unit of size. None is forced, and a grade may have several.

    Examples
    --------
    >>> from mdpopt.maintenance import AssetClass, Repair
    >>> renew = Repair("renew", 2, 1, cost=700, fixed=100)
    >>> AssetClass("slab", [[0.9, 0.1], [0, 1]], condition_cost=[0, 400], repairs=[renew]).name
    'slab'
    """

    name: str
    deterioration: Any
    condition_cost: Any
    repairs: Sequence[Repair] = ()


def _checked(given: AssetClass) -> AssetClass:
    wear = as_deterioration(given.deterioration)
    costs = float_array(by_grade(given.condition_cost, "condition_cost"), "condition_cost")
    if costs.shape != (wear.grades,):
        raise ModelError(f"condition_cost needs {wear.grades} numbers, one for each grade.")
    for grade, cost in enumerate(costs.tolist(), 1):
        checked_cost(cost, f"condition_cost of grade {grade}")
    return AssetClass(str(given.name).strip(), wear, costs, tuple(given.repairs))


def _checked_repairs(own: AssetClass, grades: dict[str, int]) -> tuple[Repair, ...]:
    checked: list[Repair] = []
    for number, repair in enumerate(own.repairs):
        place, name = checked_name(repair, number, checked)
        becomes = own.name if repair.becomes is None else str(repair.becomes).strip()
        if becomes not in grades:
            raise ModelError(f"{place}: becomes {becomes!r}, and the classes are {list(grades)}.")
        stays = becomes == own.name
        whole_number(repair.from_grade, f"{place}: from", 1 + stays, grades[own.name])
        what, worst = (
            ("to, a better grade,", repair.from_grade - 1) if stays else ("to", grades[becomes])
        )
        whole_number(repair.to_grade, f"{place}: {what}", 1, worst)
        cost, fixed = (checked_cost(getattr(repair, x), f"{place}: {x}") for x in ("cost", "fixed"))
        checked.append(replace(repair, name=name, becomes=becomes, cost=cost, fixed=fixed))
    return tuple(checked)


def checked_classes(classes: Any) -> tuple[AssetClass, ...]:
    listed = list(classes) if isinstance(classes, list | tuple) else [classes]
    if not listed or not all(isinstance(each, AssetClass) for each in listed):
        raise ModelError('classes is a list, such as [AssetClass("deck", wear, costs, repairs)].')
    grades: dict[str, int] = {}
    for second in (False, True):
        for number, each in enumerate(listed):
            try:
                if second:
                    listed[number] = replace(each, repairs=_checked_repairs(each, grades))
                    continue
                each = listed[number] = _checked(each)
                if each.name in grades:
                    raise ModelError("two classes have this name.")
                grades[each.name] = each.deterioration.grades
            except ModelError as error:
                raise ModelError(f"classes.{number} ({each.name!r}): {error}") from None
    return tuple(listed)


class Catalogue:
    """An asset's state is a class with a grade. Each state has options, the first no repair.

    The classes that repairs link are a family, whose states are consecutive.
    """

    def __init__(self, classes: Sequence[AssetClass]) -> None:
        self.class_names = [each.name for each in classes]
        numbers = {name: number for number, name in enumerate(self.class_names)}
        self.links = np.eye(len(classes), dtype=bool)
        for number, each in enumerate(classes):
            self.links[number, [numbers[str(repair.becomes)] for repair in each.repairs]] = True
        families = csgraph.connected_components(self.links, directed=False)[1]
        order = np.argsort(families, kind="stable")
        self.n_grades = np.array([each.deterioration.grades for each in classes])
        bounds = offsets_of(self.n_grades[order])
        self.firsts, self.classes = bounds[np.argsort(order)], order[owners(bounds)]
        self.grades = np.arange(bounds[-1]) - self.firsts[self.classes] + 1
        self.is_worst = self.grades == self.n_grades[self.classes]
        self.condition_costs = np.concatenate([classes[c].condition_cost for c in order])
        self.moves = sparse.block_diag(
            [sparse.csr_array(classes[c].deterioration.matrix) for c in order], "csr"
        )
        options: list[tuple[int, int, float, float]] = []
        self.names: list[str | None] = []
        for state, (own, grade) in enumerate(zip(self.classes, self.grades, strict=True)):
            repairs = [each for each in classes[own].repairs if each.from_grade == grade]
            options += [(state, state, 0.0, 0.0)] + [
                (state, self.firsts[numbers[str(x.becomes)]] + x.to_grade - 1, x.cost, x.fixed)
                for x in repairs
            ]
            self.names += [None, *(each.name for each in repairs)]
        self.states, self.targets, self.costs, self.fixed = map(
            np.array, zip(*options, strict=True)
        )
        self.offsets = offsets_of(np.bincount(self.states))

    def bills(self, options: Any, sizes: Any) -> Any:
        return sizes * self.costs[options] + self.fixed[options]

    def reachable(self, state: int) -> Indices:
        """Every grade of each class that an asset can come to."""
        own = csgraph.breadth_first_order(
            self.links, self.classes[state], return_predecessors=False
        )
        return np.flatnonzero(np.isin(self.classes, own))


Error = Callable[[int, str], ModelError]


def class_numbers(catalogue: Catalogue, names: Sequence[Any], error: Error) -> Indices:
    known = {name: number for number, name in enumerate(catalogue.class_names)}
    numbers = np.array([known.get(str(name), -1) for name in names])
    for row in np.flatnonzero(numbers < 0)[:1].tolist():
        raise error(row, f"there is no class {names[row]!r}. There are: {', '.join(known)[:300]}.")
    return numbers


def graded_states(catalogue: Catalogue, classes: Indices, grades: Vector, error: Error) -> Indices:
    worst = catalogue.n_grades[classes]
    for row in np.flatnonzero((grades != np.round(grades)) | (grades < 1) | (grades > worst))[:1]:
        raise error(row, f"grade is {grades[row]:g}; it must be a whole number, 1 to {worst[row]}.")
    return catalogue.firsts[classes] + grades.astype(np.int64) - 1
