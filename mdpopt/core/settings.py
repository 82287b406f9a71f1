"""How a problem is to be solved, as opposed to what it is."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypedDict

from mdpopt.errors import ModelError
from mdpopt.numerics.checks import whole_number

METHODS = ("auto", "lp", "pi", "vi", "decomposition")


class SolverKeywords(TypedDict, total=False):
    method: str
    solver: str | None
    solver_options: Mapping[str, Any] | None
    time_limit: float | None
    max_memory: float | None


class Keywords(SolverKeywords, total=False):
    """The fields of `Settings`, as a public call takes them in `**given`."""

    seed: int


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    solver: str | None = None
    solver_options: Mapping[str, Any] | None = None
    time_limit: float | None = None
    max_memory: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ModelError(f"There is no method {self.method!r}. Choose: {', '.join(METHODS)}.")
        whole_number(self.seed, "The seed", 0, 2**63 - 1)
        if not isinstance(self.solver_options, Mapping | None):
            raise ModelError('solver_options is a mapping, as in solver_options={"threads": 2}.')
        for name in ("time_limit", "max_memory"):
            if not isinstance(value := getattr(self, name), Real | None):
                raise ModelError(f"{name} is a number, as in {name}=10, not {value!r}.")

    @property
    def names_a_solver(self) -> bool:
        return bool(self.solver or self.solver_options)

    @property
    def given(self) -> dict[str, Any]:
        """The settings that differ from their defaults."""
        return {key: value for key, value in vars(self).items() if value != getattr(Settings, key)}
