"""The model files of the kinds with finitely many states."""

from typing import Any, ClassVar, Literal

from pydantic import Field

from mdpopt.core.criteria import Average, Criterion, Discounted, FiniteHorizon
from mdpopt.core.limits import Limit
from mdpopt.core.mdp import MDP
from mdpopt.core.model import Model
from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.files.documents import Document, Folder
from mdpopt.files.policy_schemas import (
    AggregatedEntry,
    GradesEntry,
    PolicyEntry,
    PreventiveEntry,
    TableEntry,
    ZonesEntry,
    read_policies,
)
from mdpopt.files.schema import ModelFile, NonNegative, Positive, Section, Share
from mdpopt.files.study import FiniteStudy, Origin, Study
from mdpopt.maintenance import Bridge, Deterioration, Group, Pavement, Repair

PolicyTypes = dict[str, type[PolicyEntry]]
ASSET_POLICIES: PolicyTypes = {"table": TableEntry, "grades": GradesEntry}


class ObjectiveSection(Section):
    criterion: Literal["average", "discounted", "finite"] = "average"
    discount_rate: NonNegative | None = None
    discount_factor: Share | None = None
    horizon: int | None = None
    variance_weight: Share = 0.0
    start: Any = None
    deterministic: bool = False

    def built_criterion(self) -> Criterion:
        if self.discount_rate is not None and self.discount_factor is not None:
            raise ModelError("give discount_rate or discount_factor, not both.")
        if self.criterion == "average":
            return Average()
        if self.criterion == "discounted":
            if self.discount_rate is None and self.discount_factor is None:
                raise ModelError('"discounted" needs discount_rate or discount_factor.')
            return Discounted(factor=self.discount_factor, rate=self.discount_rate)
        if self.horizon is None:
            raise ModelError('"finite" needs a horizon.')
        return FiniteHorizon(self.horizon, factor=self.discount_factor, rate=self.discount_rate)


class LimitSection(Section):
    name: str | None = None
    metric: str
    threshold: float | None = None
    at_most: float | None = None
    at_least: float | None = None


class FiniteFile(ModelFile):
    objective: ObjectiveSection = Field(default_factory=ObjectiveSection)
    limits: list[LimitSection] = Field(default_factory=list)
    policies: list[Document] = Field(default_factory=list)
    policy_types: ClassVar[PolicyTypes] = {"table": TableEntry}
    default_policies: ClassVar[tuple[Document, ...]] = ()

    def built_model(self, folder: Folder) -> Model:
        raise NotImplementedError

    def study(self, origin: Origin) -> Study:
        objective, limits = self.objective, []
        with origin.naming("objective"):
            criterion = objective.built_criterion()
            if isinstance(objective.start, bool) or not isinstance(
                objective.start, str | int | dict | None
            ):
                raise ModelError('start is a state in quotes, or a table such as { "a" = 0.5 }.')
        model = self.built_model(origin.folder)
        for number, limit in enumerate(self.limits):
            with origin.naming(f"limits.{number}"):
                model.find_metric(limit.metric)
                limits.append(Limit(**limit.model_dump()))
        problem = Problem(
            model, criterion, tuple(limits), objective.start, objective.variance_weight,
            objective.deterministic,
        )  # fmt: skip
        entries = self.policies or self.default_policies
        return FiniteStudy(origin, problem, read_policies(entries, self.policy_types, origin))


class MDPFile(FiniteFile):
    transitions: str

    def built_model(self, folder: Folder) -> Model:
        return MDP.from_table(folder.read(self.transitions))


class DeteriorationSection(Section):
    matrix: list[list[float]] | None = None
    rates: list[NonNegative] | None = None
    interval: Positive | None = None

    def built(self) -> Deterioration:
        return Deterioration(self.matrix, rates=self.rates, interval=self.interval)


class RepairSection(Section):
    name: str | None = None
    from_grade: int = Field(alias="from")
    to: int
    cost: NonNegative

    def built(self) -> Repair:
        name = f"{self.from_grade} to {self.to}" if self.name is None else self.name
        return Repair(name, self.from_grade, self.to, self.cost)


class BridgeFile(FiniteFile):
    deterioration: DeteriorationSection
    repairs: list[RepairSection]
    policy_types: ClassVar[PolicyTypes] = ASSET_POLICIES

    def built_model(self, folder: Folder) -> Bridge:
        return Bridge(self.deterioration.built(), [repair.built() for repair in self.repairs])


class GroupFile(FiniteFile):
    facilities: int
    risk_limit: Share | None = None
    budget_cap: NonNegative | None = None
    deterioration: DeteriorationSection
    repairs: list[RepairSection]
    policy_types: ClassVar[PolicyTypes] = ASSET_POLICIES | {
        "preventive": PreventiveEntry,
        "aggregated": AggregatedEntry,
    }
    default_policies: ClassVar[tuple[Document, ...]] = (
        {"name": "preventive rule", "type": "preventive"},
        {"name": "aggregation", "type": "aggregated"},
    )

    def built_model(self, folder: Folder) -> Model:
        return Group(
            self.facilities,
            self.deterioration.built(),
            [repair.built() for repair in self.repairs],
            risk_limit=self.risk_limit,
            budget_cap=self.budget_cap,
        )


class CostsSection(Section):
    repair: NonNegative
    closure: NonNegative
    zone: NonNegative


class PavementFile(FiniteFile):
    sections: int
    layout: Literal["ring", "line"] = "ring"
    max_zone_length: int
    risk_limit: Share | None = None
    budget_cap: NonNegative | None = None
    deterioration: DeteriorationSection
    costs: CostsSection
    policy_types: ClassVar[PolicyTypes] = ASSET_POLICIES | {"zones": ZonesEntry}
    default_policies: ClassVar[tuple[Document, ...]] = (
        {"name": "worst grade only", "type": "grades", "repair": []},
        {"name": "uniform rule", "type": "zones"},
    )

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
