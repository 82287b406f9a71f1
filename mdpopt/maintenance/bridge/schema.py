"""The model file of `kind = "bridge"`."""

from typing import ClassVar

from mdpopt.files.documents import Folder
from mdpopt.files.sections import FiniteFile, PolicyTypes
from mdpopt.maintenance.assets.schema import GRADES, DeteriorationSection, RepairSection
from mdpopt.maintenance.bridge.model import Bridge


class File(FiniteFile):
    deterioration: DeteriorationSection
    repairs: list[RepairSection]
    policy_types: ClassVar[PolicyTypes] = {**FiniteFile.policy_types, **GRADES}

    def built_model(self, folder: Folder) -> Bridge:
        return Bridge(self.deterioration.built(), [repair.built() for repair in self.repairs])
