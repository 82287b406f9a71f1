"""The model file of `kind = "impulse"`."""

from typing import Literal

from pydantic import Field

from mdpopt.core.limits import Limit
from mdpopt.experiments.study import Study
from mdpopt.files.documents import Document
from mdpopt.files.origin import FileOrigin
from mdpopt.files.schema import ModelFile, NonNegative, Positive, Section
from mdpopt.files.sections import LimitSection, PolicyEntry, PolicyTypes, TableEntry, read_policies
from mdpopt.maintenance.impulse.kind import Impulse
from mdpopt.maintenance.impulse.model import RepairCost, UserCost
from mdpopt.maintenance.impulse.rules import IgnoreUncertainty, Levels, StoredLevels


class DemandSection(Section):
    mean: NonNegative
    volatility: NonNegative = 0.0


class WearSection(Section):
    per_use: NonNegative = 0.0
    rate: NonNegative = 0.0
    volatility: NonNegative = 0.0


class UserCostSection(Section):
    scale: NonNegative
    exponent: float


class RepairCostSection(Section):
    fixed: float
    before_scale: float
    before_exponent: float
    after_scale: float
    after_exponent: float


class ImpulseObjective(Section):
    criterion: Literal["discounted"] = "discounted"
    discount_rate: float
    start: Positive | None = None


class LevelsEntry(PolicyEntry):
    repair_at: Positive | None = None
    restore_to: Positive | None = None
    rule = Levels


class CertaintyEntry(PolicyEntry):
    rule = IgnoreUncertainty


class RuleFileEntry(TableEntry):
    rule = StoredLevels


class File(ModelFile):
    restore_to: Positive | None = None
    minimum_level: Positive | None = None
    demand: DemandSection
    deterioration: WearSection
    user_cost: UserCostSection
    repair_cost: RepairCostSection
    objective: ImpulseObjective
    limits: list[LimitSection] = Field(default_factory=list)
    policies: list[Document] = Field(default_factory=list)

    def study(self, origin: FileOrigin) -> Study:
        model = Impulse(
            demand_mean=self.demand.mean,
            demand_volatility=self.demand.volatility,
            **self.deterioration.model_dump(),
            discount_rate=self.objective.discount_rate,
            user_cost=UserCost(**self.user_cost.model_dump()),
            repair_cost=RepairCost(**self.repair_cost.model_dump()),
            restore_to=self.restore_to,
            minimum_level=self.minimum_level,
        )
        types: PolicyTypes = {
            "levels": LevelsEntry,
            "ignore_uncertainty": CertaintyEntry,
            "table": RuleFileEntry,
        }
        return Study(
            model,
            limits=[Limit(**limit.model_dump()) for limit in self.limits],
            start=self.objective.start,
            policies=read_policies(self.policies, types, origin),
        )
