"""The model file of `kind = "group"`."""

from typing import ClassVar

from mdpopt.core.model import Model
from mdpopt.files.documents import Folder
from mdpopt.files.schema import NonNegative, Share
from mdpopt.files.sections import FiniteFile, PolicyEntry, PolicyTypes, TableEntry
from mdpopt.maintenance.assets.schema import DeteriorationSection, GradesEntry, RepairSection
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.rules import Preventive, StoredGroupPolicy, Units


class GroupTableEntry(TableEntry):
    rule = StoredGroupPolicy


class PreventiveEntry(PolicyEntry):
    cap_factor: float | None = None
    tight: list[float] | None = None
    slack: list[float] | None = None
    rule = Preventive


class AggregatedEntry(PolicyEntry):
    unit: int | None = None
    rule = Units


class File(FiniteFile):
    facilities: int
    risk_limit: Share | None = None
    budget_cap: NonNegative | None = None
    deterioration: DeteriorationSection
    repairs: list[RepairSection]
    policy_types: ClassVar[PolicyTypes] = {
        "table": GroupTableEntry,
        "grades": GradesEntry,
        "preventive": PreventiveEntry,
        "aggregated": AggregatedEntry,
    }

    def built_model(self, folder: Folder) -> Model:
        return Group(
            self.facilities,
            self.deterioration.built(),
            [repair.built() for repair in self.repairs],
            risk_limit=self.risk_limit,
            budget_cap=self.budget_cap,
        )
