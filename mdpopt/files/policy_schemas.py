"""The `[[policies]]` entries of a model file."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import Field

from mdpopt.errors import ModelError
from mdpopt.files.documents import Document
from mdpopt.files.policy_files import StoredPolicy
from mdpopt.files.schema import NonNegative, Section, Share, validated
from mdpopt.files.study import Origin
from mdpopt.maintenance.pavement.uniform import Uniform
from mdpopt.maintenance.strategies import Grades, Strategy


class PolicyEntry(Section):
    name: str | None = None
    type: str

    def built(self, origin: Origin) -> Any:
        raise NotImplementedError


class TableEntry(PolicyEntry):
    file: str

    def built(self, origin: Origin) -> Strategy:
        return StoredPolicy(self.file, origin.folder)


class GradesEntry(PolicyEntry):
    repair: list[int] | None = None

    def built(self, origin: Origin) -> Strategy:
        return Grades(None if self.repair is None else tuple(self.repair))


class PreventiveEntry(PolicyEntry):
    cap_factor: NonNegative | None = None
    tight: list[Share] | None = None
    slack: list[Share] | None = None

    def built(self, origin: Origin) -> Strategy:
        from mdpopt.maintenance.group.preventive import Preventive

        return Preventive(self.cap_factor, self.tight, self.slack)


class AggregatedEntry(PolicyEntry):
    unit: Annotated[int, Field(ge=1)] | None = None

    def built(self, origin: Origin) -> Strategy:
        from mdpopt.maintenance.group.units import Aggregated

        return Aggregated(self.unit)


class ZonesEntry(PolicyEntry):
    reach: Annotated[int, Field(ge=0)] | None = None
    trigger: int | None = None

    def built(self, origin: Origin) -> Strategy:
        return Uniform(self.reach, self.trigger)


def read_policies(
    entries: Sequence[Document], types: Mapping[str, type[PolicyEntry]], origin: Origin
) -> dict[str, Any]:
    policies: dict[str, Any] = {}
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
            policies[name] = checked.built(origin)
    return policies
