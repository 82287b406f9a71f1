"""The model file of `kind = "portfolio"`, and its study."""

from dataclasses import dataclass, field
from typing import Annotated, Any, NoReturn

import numpy as np
from pydantic import Field, field_validator

from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.files.documents import parse_document
from mdpopt.files.finite_schemas import BridgeFile
from mdpopt.files.schema import ModelFile, NonNegative, Section, Share, validated
from mdpopt.files.study import Origin, Study
from mdpopt.maintenance.portfolio.model import Choices, Component, Portfolio, Target
from mdpopt.maintenance.portfolio.plan import PortfolioResult, solve_portfolio
from mdpopt.maintenance.portfolio.program import PlanLP
from mdpopt.monitor import allowance, notice

MAX_YEARS = 1_000

Amount = Annotated[float, Field(ge=0, le=1e100)]


class ComponentSection(Section):
    name: str
    model: str
    stock: list[Amount]


class TargetSection(Section):
    name: str | None = None
    grade: Annotated[int, Field(ge=2)]
    at_most: Share
    from_year: Annotated[int, Field(ge=1)] = 1
    component: str | None = None


class PortfolioFile(ModelFile):
    years: Annotated[int, Field(ge=1, le=MAX_YEARS)]
    budget: list[NonNegative] | None = None
    overdue_cost: Amount | None = None
    components: Annotated[list[ComponentSection], Field(min_length=1)]
    targets: list[TargetSection] = Field(default_factory=list)

    @field_validator("budget", mode="before")
    @classmethod
    def _same_each_year(cls, budget: Any, info: Any) -> Any:
        years = info.data.get("years", 1)
        if isinstance(budget, list) and len(budget) != years:
            raise ValueError(f"should be one number, or a list of {years}")
        return budget if isinstance(budget, list) else [budget] * years

    def _choices(self, origin: Origin, name: str) -> Choices:
        file = origin.folder.read(name)
        document = parse_document(file)
        if document.get("kind") != "bridge":
            raise ModelError(f'{file.name}: a component\'s model must have kind = "bridge".')
        checked = validated(BridgeFile, document, file.name)
        with Origin(file.name, document, origin.folder).naming():
            bridge = checked.built_model(origin.folder)
            if bridge.deterioration.interval != 1:
                raise ModelError("a portfolio plans by the year, so the interval must be 1.")
        for text in bridge.notices:
            notice(f"{file.name}: {text}")
        if (
            checked.limits
            or checked.objective.criterion != "average"
            or checked.objective.variance_weight
        ):
            notice(f"{file.name}: a portfolio ignores its objective and limits.")
        return Choices(bridge, self.overdue_cost)

    def study(self, origin: Origin) -> Study:
        files = dict.fromkeys(entry.model for entry in self.components)
        models = {name: self._choices(origin, name) for name in files}
        parts = dict[str, Component]()
        for number, entry in enumerate(self.components):
            choices = models[entry.model]
            if len(entry.stock) != choices.grades:
                raise ModelError(
                    f"components.{number}.stock needs {choices.grades} quantities, one for each "
                    f"grade of {entry.model}, and has {len(entry.stock)}."
                )
            if entry.name in parts:
                raise ModelError(f"components.{number}: two components are named {entry.name!r}.")
            parts[entry.name] = Component(entry.name, choices, np.array(entry.stock))
        targets = []
        for number, target in enumerate(self.targets):
            own = [part for name, part in parts.items() if target.component in (None, name)]
            if not own:
                raise ModelError(f"targets.{number}: there is no component {target.component!r}.")
            if target.from_year > self.years or all(target.grade > p.choices.grades for p in own):
                raise ModelError(f"targets.{number}: its grade or its from_year is past the last.")
            name = target.name or f"grade {target.grade} or worse"
            targets.append(Target(name, **target.model_dump(exclude={"name"})))
        budget = None if self.budget is None else np.array(self.budget)
        return PortfolioStudy(
            origin, Portfolio(tuple(parts.values()), self.years, budget, tuple(targets))
        )


@dataclass(frozen=True, eq=False)
class PortfolioStudy(Study):
    _portfolio: Portfolio = field(repr=False)

    def _solve(self, settings: Settings) -> PortfolioResult:
        return solve_portfolio(self._portfolio, settings)

    def _evaluate(self, policy: object, settings: Settings) -> NoReturn:
        raise ModelError("A portfolio has a plan, not a policy. Evaluate its components' models.")

    def build_lp(self, *, max_memory: float | None = None) -> PlanLP:
        with allowance(max_memory=max_memory):
            return PlanLP(self._portfolio)
