"""The tables that several kinds of model file share: the objective, limits and policies."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal

from pydantic import Field, create_model

from mdpopt.core.criteria import Average, Criterion, Discounted, FiniteHorizon, Total
from mdpopt.core.limits import Limit, PathLimit
from mdpopt.core.model import Model
from mdpopt.core.uncertainty import Intervals, L1Ball, Uncertainty
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import Rule
from mdpopt.experiments.study import Study
from mdpopt.files.documents import Document, Folder
from mdpopt.files.origin import FileOrigin
from mdpopt.files.policy_files import Stored, StoredPolicy
from mdpopt.files.schema import ModelFile, NonNegative, Section, Share, validated
from mdpopt.monitor import notice


class ObjectiveSection(Section):
    criterion: Literal["average", "discounted", "finite", "total"] = "average"
    discount_rate: NonNegative | None = None
    discount_factor: Share | None = None
    horizon: int | None = None
    variance_weight: Share = 0.0
    start: Any = None
    deterministic: bool = False
    prices: dict[str, float] | None = None
    until: list[str | int] | str | int | None = None
    terminal: dict[str, float] | list[float] | None = None

    def built_criterion(self) -> Criterion:
        if self.discount_rate is not None and self.discount_factor is not None:
            raise ModelError("give discount_rate or discount_factor, not both.")
        if self.terminal is not None and self.criterion != "finite":
            notice('terminal is not used: it needs the criterion "finite".')
        if self.horizon is not None and self.criterion != "finite":
            notice('horizon is not used: it needs the criterion "finite".')
        if self.until is not None and self.criterion != "total":
            notice('until is not used: it needs the criterion "total".')
        if self.criterion == "total":
            return Total(self.until)
        if self.criterion == "average":
            return Average()
        if self.criterion == "discounted":
            if self.discount_rate is None and self.discount_factor is None:
                raise ModelError('"discounted" needs discount_rate or discount_factor.')
            return Discounted(factor=self.discount_factor, rate=self.discount_rate)
        if self.horizon is None:
            raise ModelError('"finite" needs a horizon.')
        factor, rate = self.discount_factor, self.discount_rate
        return FiniteHorizon(self.horizon, factor=factor, rate=rate, terminal=self.terminal)


class LimitSection(Section):
    name: str | None = None
    metric: str
    threshold: float | None = None
    at_most: float | None = None
    at_least: float | None = None
    total: bool = False
    path: bool = False
    tail: float | None = None
    step: float | None = None

    def built(self) -> Limit:
        keys = self.model_dump(exclude={"path", "step", "total"})
        if self.path and self.total:
            raise ModelError("give path or total, not both: total bounds the expected sum.")
        if self.step is not None and not self.path:
            raise ModelError("step goes with path = true.")
        return PathLimit(**keys, step=self.step) if self.path else Limit(**keys, total=self.total)


class UncertaintySection(Section):
    type: Literal["intervals", "l1"]
    radius: float | None = None
    lower: list[Any] | None = None
    upper: list[Any] | None = None
    best: bool = False

    def built(self) -> Uncertainty:
        if self.type == "intervals":
            return Intervals(self.radius, lower=self.lower, upper=self.upper, best=self.best)
        if self.radius is None or self.lower or self.upper:
            raise ModelError('the type "l1" takes a radius, and no lower or upper.')
        return L1Ball(self.radius, best=self.best)


class PolicyEntry(Section):
    name: str | None = None
    type: str
    rule: ClassVar[Callable[..., Rule]]

    def built(self, folder: Folder) -> Rule:
        keys, rule = self.model_dump(exclude={"name", "type"}), type(self).rule
        return rule(keys["file"], folder) if "file" in keys else rule(**keys)


def entry_of(rule: type[Rule], **keys: Any) -> type[PolicyEntry]:
    """The schema of a `[[policies]]` entry, from the types of the rule's optional keywords."""
    own: dict[str, Any] = {key: (each | None, None) for key, each in keys.items()}
    own |= {"file": (str, ...)} if issubclass(rule, Stored) else {}
    schema = create_model(rule.__name__, __base__=PolicyEntry, **own)
    schema.rule = rule
    return schema


PolicyTypes = Mapping[str, type[PolicyEntry]]


def read_policies(
    entries: Sequence[Document], types: PolicyTypes, origin: FileOrigin
) -> dict[str, Rule] | None:
    """None where there are no entries, which leaves the kind's own."""
    policies: dict[str, Rule] = {}
    for number, entry in enumerate(entries):
        place, kind = f"policies.{number}", entry.get("type")
        if not isinstance(kind, str) or kind not in types:
            raise ModelError(
                f"{origin.name}: {place}.type must be one of {', '.join(types)} for this kind of "
                f"model, not {kind!r}."
            )
        checked = validated(types[kind], entry, origin.name, f"{place}.")
        if (name := checked.name or kind) in policies:
            raise ModelError(f"{origin.name}: {place}: two policies are named {name!r}.")
        with origin.naming(place):
            policies[name] = checked.built(origin.folder)
    return policies or None


def read_limits(entries: Sequence[LimitSection], model: Any, origin: FileOrigin) -> list[Limit]:
    limits = []
    for number, limit in enumerate(entries):
        with origin.naming(f"limits.{number}"):
            model.find_metric(limit.metric)
            limits.append(limit.built())
    return limits


class FiniteFile(ModelFile):
    objective: ObjectiveSection = Field(default_factory=ObjectiveSection)
    limits: list[LimitSection] = Field(default_factory=list)
    policies: list[Document] = Field(default_factory=list)
    uncertainty: UncertaintySection | None = None
    policy_types: ClassVar[PolicyTypes] = {"table": entry_of(StoredPolicy)}

    def built_model(self, folder: Folder) -> Model:
        raise NotImplementedError

    def study(self, origin: FileOrigin) -> Study:
        objective = self.objective
        with origin.naming("objective"):
            criterion = objective.built_criterion()
            if isinstance(objective.start, bool) or not isinstance(
                objective.start, str | int | dict | None
            ):
                raise ModelError('start is a state in quotes, or a table such as { "a" = 0.5 }.')
        model = self.built_model(origin.folder)
        with origin.naming("objective.prices"):
            for metric in objective.prices or ():
                model.find_metric(metric)
        limits = read_limits(self.limits, model, origin)
        with origin.naming("uncertainty"):
            uncertainty = self.uncertainty.built() if self.uncertainty else None
        return Study(
            model, criterion, limits=limits, start=objective.start, prices=objective.prices,
            variance_weight=objective.variance_weight, deterministic=objective.deterministic,
            policies=read_policies(self.policies, self.policy_types, origin),
            uncertainty=uncertainty,
        )  # fmt: skip
