"""The rule that every kind of graded asset has: repair whole grades."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.kind import Kind
from mdpopt.experiments.rules import Rule, best_of, evaluate_actions, with_parameters
from mdpopt.maintenance.assets.kind import AssetKind
from mdpopt.maintenance.assets.model import AssetModel
from mdpopt.numerics.checks import whole_number
from mdpopt.results.result import Result
from mdpopt.solving.run import fits

MOST_CANDIDATES = 5_000


@dataclass(frozen=True)
class Grades(Rule):
    """The rule that repairs all that is found in some grades, and in the worst.

    It suits a bridge, a group or a pavement.

    Parameters
    ----------
    repair : list of int, optional
        The grades. If left out, the best set is found.

    Examples
    --------
    >>> from mdpopt import Study
    >>> from mdpopt.maintenance import Grades, Group, Repair
    >>> wear = [[0.7, 0.25, 0.05], [0, 0.8, 0.2], [0, 0, 1]]
    >>> group = Group(10, wear, [Repair("patch", 2, 1, 300), Repair("renew", 3, 1, 1000)])
    >>> Study(group).evaluate(Grades()).details["parameters"]
    {'repair': [2]}
    """

    repair: Sequence[int] | None = None
    suits = AssetModel

    def __post_init__(self) -> None:
        if self.repair is not None and not isinstance(self.repair, Iterable):
            raise ModelError(f"repair is a list, as in Grades(repair=[2, 3]), not {self.repair!r}.")
        if self.repair is not None:
            grades = tuple(
                whole_number(grade, "A grade in repair", 0, 10**9) for grade in self.repair
            )
            object.__setattr__(self, "repair", grades)

    def grade_sets(self, model: AssetModel) -> Sequence[tuple[int, ...]]:
        optional = [grade for grade in model.repairable_grades if grade < model.grades]
        if self.repair is not None:
            if wrong := sorted(set(self.repair) - set(model.repairable_grades)):
                raise ModelError(f"repair lists grade {wrong[0]}, which has no repair.")
            return [tuple(sorted(set(self.repair)))]
        if 2 ** len(optional) > MOST_CANDIDATES:
            raise ModelError("There are too many sets of grades to try. Give repair = [...].")
        sizes = range(len(optional) + 1)
        return [grades for size in sizes for grades in itertools.combinations(optional, size)]

    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        model = problem.model
        assert isinstance(model, AssetModel)
        return best_of(
            with_parameters(self._one(problem, model, grades, settings), {"repair": list(grades)})
            for grades in self.grade_sets(model)
        )

    def _one(
        self, problem: Problem, model: AssetModel, grades: tuple[int, ...], settings: Settings
    ) -> Result:
        kind = Kind.of(model)
        assert isinstance(kind, AssetKind)
        if not fits(problem) and (
            simulated := kind.simulate_grades(problem, grades, settings.seed)
        ):
            return simulated
        ways = list(itertools.islice(model.grade_rules(grades), MOST_CANDIDATES + 1))
        if len(ways) > MOST_CANDIDATES:
            raise ModelError("These grades have too many methods to try. Use a table policy.")
        return best_of(evaluate_actions(problem, actions) for actions in ways)
