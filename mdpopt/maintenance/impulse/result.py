"""The answer for a continuous-time model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpopt.maintenance.impulse.model import ImpulseModel
from mdpopt.numerics.arrays import Vector
from mdpopt.results.base import by_columns, one_chunk
from mdpopt.results.solution import Solution


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ImpulseResult(Solution):
    repair_at: float | None
    restore_to: float | None
    """Both are None where the rule never repairs."""
    start: float
    levels: Vector
    values: Vector
    model: ImpulseModel

    no_action = "Its time has no periods. Repair at the level `repair_at`, up to `restore_to`."

    @property
    def time_between_repairs(self) -> float | None:
        if self.repair_at is None or self.restore_to is None:
            return None
        return float(np.log(self.restore_to / self.repair_at) / self.model.dynamics().fall)

    def gist(self) -> dict[str, Any]:
        return self._fields("status", "objective", "repair_at", "restore_to", "start")

    def document(self) -> dict[str, Any]:
        return {
            **super().document(),
            **self._fields("repair_at", "restore_to", "time_between_repairs", "start"),
            "values": dict(zip(map(repr, self.levels.tolist()), self.values.tolist(), strict=True)),
        }

    def tables(self) -> dict[str, Any]:
        values = by_columns(level=self.levels.tolist(), value=self.values.tolist())
        rule = self._fields("repair_at", "restore_to")
        rule["repairs"] = int(self.repair_at is not None)  # so that the row is never empty
        return {"policy": one_chunk([rule]), "values": values}
