"""Two-level rules as named policies."""

import re
from dataclasses import dataclass, replace

import numpy as np

from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import Rule
from mdpopt.files.policy_files import Stored
from mdpopt.maintenance.impulse.methods import ImpulseProblem, LevelPair, closed_form_rule
from mdpopt.maintenance.impulse.model import ImpulseModel, checked_level
from mdpopt.maintenance.impulse.result import ImpulseResult


@dataclass(frozen=True)
class Levels(Rule):
    """A two-level rule for an `Impulse`. A level that is left out is tuned.

    Parameters
    ----------
    repair_at, restore_to : float, optional
        Repair when the level falls to the first, and restore it to the second.

    Examples
    --------
    >>> from mdpopt.maintenance import Levels
    >>> from mdpopt import copy_example, load
    >>> study = load(copy_example("impulse")[0])
    >>> study.evaluate(Levels(repair_at=4)).repair_at
    4
    """

    repair_at: float | None = None
    restore_to: float | None = None
    suits = ImpulseModel

    def __post_init__(self) -> None:
        for name, level in vars(self).items():
            if level is not None:
                checked_level(level, name)

    def evaluate(self, problem: ImpulseProblem, settings: Settings) -> ImpulseResult:
        given = (self.repair_at, self.restore_to)
        return problem.evaluate(given if all(given) else _tuned(problem.model, *given), settings)


@dataclass(frozen=True)
class IgnoreUncertainty(Rule):
    """For an `Impulse`, the rule that would be best if nothing were random.

    Examples
    --------
    >>> from mdpopt.maintenance import IgnoreUncertainty
    >>> from mdpopt import copy_example, load
    >>> study = load(copy_example("impulse")[0])
    >>> study.evaluate(IgnoreUncertainty()).objective > study.solve().objective
    True
    """

    suits = ImpulseModel

    def evaluate(self, problem: ImpulseProblem, settings: Settings) -> ImpulseResult:
        certain = replace(problem.model, demand_volatility=0.0, volatility=0.0)
        return problem.evaluate(_tuned(certain, None, certain.restore_to), settings)


def _tuned(model: ImpulseModel, repair_at: float | None, restore_to: float | None) -> LevelPair:
    if not model.has_power_costs:
        raise ModelError(
            "Only with UserCost and RepairCost can a rule's levels be tuned. "
            "Give both, as in Levels(repair_at=4, restore_to=14)."
        )
    return closed_form_rule(model, repair_at, restore_to)


class StoredLevels(Stored):
    @classmethod
    def at(cls, name: str) -> Rule | None:
        """Two levels, such as 5,20, may stand in for a file."""
        if re.fullmatch(r"\d+(\.\d*)?, ?\d+(\.\d*)?", name):
            return Levels(*map(float, name.split(",")))
        return super().at(name)

    def evaluate(self, problem: ImpulseProblem, settings: Settings) -> ImpulseResult:
        return problem.evaluate(self._levels(), settings)

    def _levels(self) -> LevelPair:
        keys = ("repair_at", "restore_to")
        if self.result is not None:
            if not set(keys) <= set(self.result):
                raise ModelError(f"{self.file.name} holds no repair_at and restore_to.")
            return self.result[keys[0]], self.result[keys[1]]
        from mdpopt.tables.headers import Layout
        from mdpopt.tables.reader import read_table

        table = read_table(self.file, Layout(keys, ("repairs",), keys))
        if len(table) > 1:
            raise table.error(1, "a two-level rule has one row.")
        low, high = (float(table.numbers(key, blank_ok=True)[0]) for key in keys)
        return None if np.isnan(low) else low, None if np.isnan(high) else high
