"""The model file of `kind = "fleet"`."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from mdpopt.coupled.rules import Lookahead, Myopic
from mdpopt.experiments.study import Study
from mdpopt.files.documents import Document
from mdpopt.files.origin import FileOrigin
from mdpopt.files.schema import ModelFile, NonNegative, Section, Share
from mdpopt.files.sections import (
    LimitSection,
    ObjectiveSection,
    entry_of,
    read_limits,
    read_policies,
)
from mdpopt.maintenance.assets.repairs import Repair
from mdpopt.maintenance.assets.schema import Budget, DeteriorationSection, RepairSection
from mdpopt.maintenance.fleet.classes import AssetClass
from mdpopt.maintenance.fleet.model import Fleet
from mdpopt.maintenance.fleet.rules import DoNothing, StoredFleetPolicy, WorstFirst

POLICY_TYPES = {
    "worst_first": entry_of(WorstFirst),
    "none": entry_of(DoNothing),
    "lookahead": entry_of(Lookahead),
    "myopic": entry_of(Myopic),
    "table": entry_of(StoredFleetPolicy),
}


class FleetRepairSection(RepairSection):
    fixed: NonNegative = 0.0
    becomes: str | None = None

    def built(self) -> Repair:
        return replace(super().built(), fixed=self.fixed, becomes=self.becomes)


class ClassSection(Section):
    name: str
    deterioration: DeteriorationSection
    condition_cost: list[NonNegative]
    repairs: list[FleetRepairSection] = Field(default_factory=list)


class FleetObjective(Section):
    criterion: Literal["finite", "average", "discounted"] = "finite"
    horizon: int | None = None
    discount_rate: NonNegative | None = None
    discount_factor: Share | None = None
    terminal: Literal["ongoing"] | None = None
    prices: dict[str, float] | None = None
    deterministic: bool = False
    variance_weight: Share = 0.0


class File(ModelFile):
    assets: str
    budget: Budget
    classes: list[ClassSection]
    objective: FleetObjective
    limits: list[LimitSection] = Field(default_factory=list)
    policies: list[Document] = Field(default_factory=list)

    def study(self, origin: FileOrigin) -> Study:
        classes, own = [], self.objective
        for number, each in enumerate(self.classes):
            with origin.naming(f"classes.{number}"):
                repairs = [repair.built() for repair in each.repairs]
                classes.append(
                    AssetClass(each.name, each.deterioration.built(), each.condition_cost, repairs)
                )
        with origin.naming("objective"):
            criterion = ObjectiveSection.model_construct(**own.model_dump()).built_criterion()
        fleet = Fleet(origin.folder.read(self.assets), classes, self.budget)
        return Study(
            fleet, criterion, limits=read_limits(self.limits, fleet, origin), prices=own.prices,
            deterministic=own.deterministic, variance_weight=own.variance_weight,
            policies=read_policies(self.policies, POLICY_TYPES, origin),
        )  # fmt: skip

    @staticmethod
    def named_files(document: Document) -> list[object]:
        return [document.get("assets")]
