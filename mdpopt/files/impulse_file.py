"""The model file of `kind = "impulse"`, and its study."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from mdpopt.core.limits import Limit
from mdpopt.core.settings import Settings
from mdpopt.editable_lp import LinearProgram
from mdpopt.errors import ModelError
from mdpopt.files.documents import Document, Folder
from mdpopt.files.finite_schemas import LimitSection, PolicyTypes
from mdpopt.files.policy_files import read_result
from mdpopt.files.policy_schemas import PolicyEntry, read_policies
from mdpopt.files.schema import ModelFile, NonNegative, Positive, Section
from mdpopt.files.study import Origin, Study
from mdpopt.maintenance.impulse import methods
from mdpopt.maintenance.impulse.grid import checked_limits
from mdpopt.maintenance.impulse.methods import Rule
from mdpopt.maintenance.impulse.model import Impulse, RepairCost, UserCost
from mdpopt.maintenance.impulse.result import ImpulseResult

RuleMaker = Callable[[Impulse], Rule]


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

    def built(self, origin: Origin) -> RuleMaker:
        given = (self.repair_at, self.restore_to)
        return lambda model: given if all(given) else methods.closed_form_rule(model, *given)


class CertaintyEntry(PolicyEntry):
    def built(self, origin: Origin) -> RuleMaker:
        return lambda model: methods.closed_form_rule(
            replace(model, demand_volatility=0.0, volatility=0.0), restore_to=model.restore_to
        )


class RuleFileEntry(PolicyEntry):
    file: str

    def built(self, origin: Origin) -> RuleMaker:
        return lambda model: _stored_rule(origin.folder, self.file)


class ImpulseFile(ModelFile):
    restore_to: Positive | None = None
    minimum_level: Positive | None = None
    demand: DemandSection
    deterioration: WearSection
    user_cost: UserCostSection
    repair_cost: RepairCostSection
    objective: ImpulseObjective
    limits: list[LimitSection] = Field(default_factory=list)
    policies: list[Document] = Field(default_factory=list)

    def study(self, origin: Origin) -> Study:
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
        limits = checked_limits([Limit(**limit.model_dump()) for limit in self.limits])
        types: PolicyTypes = {
            "levels": LevelsEntry,
            "ignore_uncertainty": CertaintyEntry,
            "table": RuleFileEntry,
        }
        entries = self.policies or [{"type": "ignore_uncertainty"}]
        rules = read_policies(entries, types, origin)
        return ImpulseStudy(origin, model, tuple(limits), self.objective.start, rules)


def _stored_rule(folder: Folder, name: str) -> Rule:
    file, keys = folder.read(name), ("repair_at", "restore_to")
    if name.lower().endswith(".json"):
        stored = read_result(file)
        if not set(keys) <= set(stored):
            raise ModelError(f"{file.name} holds no repair_at and restore_to.")
        return stored[keys[0]], stored[keys[1]]
    from mdpopt.tables.layout import Layout
    from mdpopt.tables.reader import read_table

    table = read_table(file, Layout(keys, ("repairs",), keys))
    if len(table) > 1:
        raise table.error(1, "a two-level rule has one row.")
    low, high = (float(table.numbers(key, blank_ok=True)[0]) for key in keys)
    return None if np.isnan(low) else low, None if np.isnan(high) else high


@dataclass(frozen=True, eq=False)
class ImpulseStudy(Study):
    model: Impulse
    limits: tuple[Limit, ...]
    _start: float | None
    _rules: Mapping[str, RuleMaker] = field(repr=False)

    @property
    def policies(self) -> tuple[str, ...]:
        return tuple(self._rules)

    def _solve(self, settings: Settings) -> ImpulseResult:
        return methods.best_rule(self.model, self._start, self.limits, settings)

    @cached_property
    def _common_start(self) -> float:
        """Rules are comparable only from one start: the optimum's."""
        return self._start or self._solve(Settings()).start

    def _evaluate(self, policy: object, settings: Settings) -> ImpulseResult:
        if isinstance(policy, str) and policy in self._rules:
            rule = self._rules[policy](self.model)
        elif isinstance(policy, str) and re.fullmatch(r"\d+(\.\d*)?, ?\d+(\.\d*)?", policy):
            rule = float(policy.split(",")[0]), float(policy.split(",")[1])
        elif isinstance(policy, str | os.PathLike):
            rule = _stored_rule(Folder(Path()), self._policy_file(policy))
        elif isinstance(policy, ImpulseResult):
            rule = policy.repair_at, policy.restore_to
        elif isinstance(policy, tuple | list) and len(policy) == 2:
            rule = policy[0], policy[1]
        else:
            raise ModelError("A rule is a name, a file, or the pair (repair_at, restore_to).")
        return methods.given_rule(self.model, *rule, self._common_start, self.limits, settings.seed)

    def build_lp(self, *, max_memory: float | None = None) -> LinearProgram:
        """The LP of the refined grid. States and actions number its levels, from the lowest."""
        answer = methods.grid_answer(self.model, self._start, self.limits, Settings())
        return LinearProgram(answer.problem, max_memory)
