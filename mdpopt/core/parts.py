"""The parts of an answer that are worked out only on request."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mdpopt.core.arrays import Vector
from mdpopt.errors import ModelError

Chunks = Iterator[Mapping[str, Sequence[Any]]]


class Parts(Protocol):
    def metrics(self) -> Mapping[str, float]: ...

    def values_by_period(self) -> Vector | None: ...

    def occupancy(self) -> Chunks: ...

    def q_values(self) -> Chunks: ...


def no_table(what: str) -> ModelError:
    return ModelError(f"This result was simulated from the start, and has no {what} by state.")


@dataclass(frozen=True)
class SimulatedParts:
    averages: Mapping[str, float]

    def metrics(self) -> Mapping[str, float]:
        return self.averages

    def values_by_period(self) -> None:
        return None

    def occupancy(self) -> Chunks:
        raise no_table("frequencies")

    def q_values(self) -> Chunks:
        raise no_table("values")
