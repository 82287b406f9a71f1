"""The model file of `kind = "group"`."""

from typing import ClassVar

from mdpopt.core.model import Model
from mdpopt.coupled.rules import Lookahead
from mdpopt.files.documents import Folder
from mdpopt.files.schema import NonNegative, Share
from mdpopt.files.sections import FiniteFile, PolicyTypes, entry_of
from mdpopt.maintenance.assets.schema import GRADES, DeteriorationSection, RepairSection
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.rules import Preventive, StoredGroupPolicy, Units


class File(FiniteFile):
    facilities: int
    risk_limit: Share | None = None
    budget_cap: NonNegative | None = None
    deterioration: DeteriorationSection
    repairs: list[RepairSection]
    policy_types: ClassVar[PolicyTypes] = {
        "table": entry_of(StoredGroupPolicy),
        **GRADES,
        "preventive": entry_of(Preventive, cap_factor=float, tight=list[float], slack=list[float]),
        "aggregated": entry_of(Units, unit=int),
        "lookahead": entry_of(Lookahead),
    }

    def built_model(self, folder: Folder) -> Model:
        repairs = [repair.built() for repair in self.repairs]
        caps = {"risk_limit": self.risk_limit, "budget_cap": self.budget_cap}
        return Group(self.facilities, self.deterioration.built(), repairs, **caps)
