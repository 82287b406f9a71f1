"""The answer for a continuous-time model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mdpopt.core.arrays import Vector
from mdpopt.core.base_result import BaseResult, one_chunk
from mdpopt.core.results import Certificate, LimitResult
from mdpopt.maintenance.impulse.model import ImpulseModel


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ImpulseResult(BaseResult):
    status: str
    objective: float
    method: str
    repair_at: float | None
    restore_to: float | None
    """Both are None where the rule never repairs."""
    start: float
    levels: Vector
    values: Vector
    model: ImpulseModel
    solver: str | None = None
    certificate: Certificate | None = None
    limits: tuple[LimitResult, ...] = ()
    violations: tuple[str, ...] | None = None
    details: Mapping[str, Any] = field(default_factory=dict)

    sense, remarks = 1.0, ()
    mean = variance = standard_error = None

    @property
    def time_between_repairs(self) -> float | None:
        if self.repair_at is None or self.restore_to is None:
            return None
        return float(np.log(self.restore_to / self.repair_at) / self.model.dynamics().fall)

    def gist(self) -> dict[str, Any]:
        return self._fields("status", "objective", "repair_at", "restore_to", "start")

    def document(self) -> dict[str, Any]:
        keys = ("status", "objective", "repair_at", "restore_to", "time_between_repairs", "start")
        return {
            **{key: getattr(self, key) for key in (*keys, "method", "solver")},
            "certificate": self.certificate and asdict(self.certificate),
            "limits": [asdict(limit) for limit in self.limits],
            **({} if self.violations is None else {"violations": list(self.violations)}),
            **self.details,
            "values": dict(zip(map(repr, self.levels.tolist()), self.values.tolist(), strict=True)),
        }

    def tables(self) -> dict[str, Any]:
        values = {"level": self.levels.tolist(), "value": self.values.tolist()}
        rule = {"repair_at": self.repair_at, "restore_to": self.restore_to}
        rule["repairs"] = int(self.repair_at is not None)  # so that the row is never empty
        return {"policy": one_chunk([rule]), "values": lambda: iter([values])}
