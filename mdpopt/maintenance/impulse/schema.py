"""The model file of `kind = "impulse"`."""

from typing import Literal

from pydantic import Field

from mdpopt.experiments.study import Study
from mdpopt.files.documents import Document
from mdpopt.files.origin import FileOrigin
from mdpopt.files.schema import ModelFile, NonNegative, Positive, Section
from mdpopt.files.sections import LimitSection, entry_of, read_policies
from mdpopt.maintenance.impulse.kind import Impulse
from mdpopt.maintenance.impulse.model import RepairCost, UserCost
from mdpopt.maintenance.impulse.rules import IgnoreUncertainty, Levels, StoredLevels

POLICY_TYPES = {
    "levels": entry_of(Levels, repair_at=Positive, restore_to=Positive),
    "ignore_uncertainty": entry_of(IgnoreUncertainty),
    "table": entry_of(StoredLevels),
}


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
        limits = [limit.built() for limit in self.limits]
        policies = read_policies(self.policies, POLICY_TYPES, origin)
        return Study(model, limits=limits, start=self.objective.start, policies=policies)
