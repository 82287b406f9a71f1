"""The model file of `kind = "pavement"`."""

from typing import ClassVar, Literal

from mdpopt.core.model import Model
from mdpopt.files.documents import Folder
from mdpopt.files.schema import NonNegative, Section, Share
from mdpopt.files.sections import FiniteFile, PolicyTypes, entry_of
from mdpopt.maintenance.assets.schema import GRADES, DeteriorationSection
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.rules import StoredRoadPolicy, Zones


class CostsSection(Section):
    repair: NonNegative
    closure: NonNegative
    zone: NonNegative


class File(FiniteFile):
    sections: int
    layout: Literal["ring", "line"] = "ring"
    max_zone_length: int
    risk_limit: Share | None = None
    budget_cap: NonNegative | None = None
    deterioration: DeteriorationSection
    costs: CostsSection
    policy_types: ClassVar[PolicyTypes] = {
        "table": entry_of(StoredRoadPolicy),
        **GRADES,
        "zones": entry_of(Zones, reach=int, trigger=int),
    }

    def built_model(self, folder: Folder) -> Model:
        return Pavement(
            self.sections,
            self.deterioration.built(),
            max_zone_length=self.max_zone_length,
            repair_cost=self.costs.repair,
            closure_cost=self.costs.closure,
            zone_cost=self.costs.zone,
            layout=self.layout,
            risk_limit=self.risk_limit,
            budget_cap=self.budget_cap,
        )
