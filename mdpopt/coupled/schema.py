"""The model file of `kind = "coupled"`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from pydantic import Field

from mdpopt.coupled.model import Coupled, Part
from mdpopt.coupled.parts.resources import Resource
from mdpopt.coupled.rules import Lookahead, Myopic, StoredCoupledPolicy, Whittle
from mdpopt.errors import ModelError
from mdpopt.files.documents import Document, Folder
from mdpopt.files.schema import Positive, Section
from mdpopt.files.sections import FiniteFile, PolicyTypes, entry_of
from mdpopt.mdp.model import MDP


@dataclass(frozen=True)
class CostsBySum:
    """The last entry holds for larger sums."""

    costs: tuple[float, ...]

    def __call__(self, total: float) -> float:
        if total < 0 or (total % 1 and total < len(self.costs) - 1):
            raise ValueError("a list of costs is by the sum, which must be a whole number from 0")
        return self.costs[min(int(total), len(self.costs) - 1)]

    def __repr__(self) -> str:
        return repr(list(self.costs))


class PartSection(Section):
    name: str | None = None
    transitions: str
    count: Positive = 1
    start: Any = None


class ResourceSection(Section):
    metric: str
    at_most: Any = None
    at_least: Any = None
    cost: list[float] | None = Field(None, min_length=1)
    expected: bool = False


class File(FiniteFile):
    parts: list[PartSection]
    resources: list[ResourceSection] = Field(default_factory=list)
    policy_types: ClassVar[PolicyTypes] = {
        "lookahead": entry_of(Lookahead),
        "myopic": entry_of(Myopic),
        "whittle": entry_of(Whittle, metric=str),
        "table": entry_of(StoredCoupledPolicy),
    }

    def built_model(self, folder: Folder) -> Any:
        files = dict.fromkeys(part.transitions for part in self.parts)
        models = {name: MDP.from_table(folder.read(name)) for name in files}
        parts, resources = [], []
        try:
            for number, part in enumerate(self.parts):
                place = f"parts.{number}"
                parts.append(
                    Part(models[part.transitions], part.count, part.start, part.name or place)
                )
            for number, each in enumerate(self.resources):
                place = f"resources.{number}"
                cost = CostsBySum(tuple(each.cost)) if each.cost else None
                resources.append(Resource(**each.model_dump(exclude={"cost"}), cost=cost))
        except ModelError as error:
            raise ModelError(f"{place}: {error}") from None
        return Coupled(parts, resources)

    @staticmethod
    def named_files(document: Document) -> list[object]:
        parts = document.get("parts")
        entries = parts if isinstance(parts, list) else []
        return [entry.get("transitions") for entry in entries if isinstance(entry, dict)]
