"""What a solve or an evaluation returns, for every kind of model."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mdpopt.core.policy import Policy
from mdpopt.errors import MdpoptError, ModelError, OutOfTimeError
from mdpopt.monitor import notice
from mdpopt.numerics.tolerances import OPTIMAL_GAP
from mdpopt.results.base import BaseResult, LazyMapping


@dataclass(frozen=True)
class Certificate:
    """Bounds on the optimum, computed from the model's own data."""

    lower: float
    upper: float
    gap: float
    reference: float | None = None
    """Policy iteration's objective, where it checked an LP."""

    @classmethod
    def between(
        cls, one: float, other: float, reference: float | None = None, floor: float = 0.0
    ) -> "Certificate":
        """`floor` stands in for the size of an optimum that is zero but for rounding."""
        lower, upper = sorted((float(one) + 0.0, float(other) + 0.0))
        size = max(abs(lower), abs(upper), floor)
        gap = 1.0 if np.isinf(size) else (upper - lower) / size if size else 0.0
        return cls(lower, upper, gap, reference)

    @property
    def status(self) -> str:
        return "optimal" if self.gap <= OPTIMAL_GAP else "feasible"


@dataclass(frozen=True)
class LimitResult:
    name: str
    value: float
    bound: float
    shadow_price: float | None
    """The objective's derivative by the bound; None where no optimum defines one."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution(BaseResult):
    """The figures that every kind reports. `Result` documents them."""

    status: str
    objective: float
    method: str
    solver: str | None = None
    certificate: Certificate | None = None
    limits: tuple[LimitResult, ...] = ()
    violations: tuple[str, ...] | None = None
    standard_error: float | None = None
    averages: Callable[[], Mapping[str, float]]
    """Works out `metrics`, which on a large model takes a solve for each."""
    remarks: tuple[str, ...] = ()
    """What a kind of model adds to the summary."""

    no_action: ClassVar[str] = ""
    """Why `action` does not work for this kind, and what to use."""

    @property
    def sense(self) -> float:
        """1 where the objective is minimised, and -1 where it is maximised."""
        return 1.0

    @cached_property
    def metrics(self) -> Mapping[str, float]:
        return dict(self.averages())

    @cached_property
    def _moments(self) -> tuple[float | None, float | None]:
        return None, None

    @property
    def mean(self) -> float | None:
        return self._moments[0]

    @property
    def variance(self) -> float | None:
        return self._moments[1]

    def policy_in(self, period: int) -> Policy:
        raise ModelError(self.no_action)

    def action(self, state: object, period: int = 1) -> Any:
        """Give the action that the policy takes. It refuses where the policy randomises.

        Parameters
        ----------
        state
            One of the model's `states`, or its label. They need not be few enough to list.
        period : int
            From 1, over a finite horizon.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> load(copy_example("bridge")[0]).solve().action(3)
        'crack injection'
        """
        return self.policy_in(period).action(state, period)

    def _metric_chunks(self) -> Iterator[Mapping[str, Any]]:
        try:
            yield {name: x if np.isfinite(x) else None for name, x in self.metrics.items()}
        except OutOfTimeError:
            raise
        except MdpoptError as error:  # the objective still stands
            notice(f"The metrics are left out. {error.cause}")

    def document(self) -> dict[str, Any]:
        optional = self._fields("violations", "standard_error")
        return {
            **self._fields("status", "objective", "method", "solver"),
            "certificate": self.certificate and asdict(self.certificate),
            "limits": list(map(asdict, self.limits)),
            "metrics": LazyMapping(self._metric_chunks, 1),
            **{key: value for key, value in optional.items() if value is not None},
            **self.details,
        }
