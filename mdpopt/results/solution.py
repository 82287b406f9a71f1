"""What a solve or an evaluation returns, for every kind of model."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mdpopt.core.policy import Policy
from mdpopt.errors import MdpoptError, ModelError, OutOfTimeError
from mdpopt.monitor import collect_notices, notice, warn_of_cautions
from mdpopt.numerics.tolerances import OPTIMAL_GAP
from mdpopt.results.base import BaseResult, LazyMapping
from mdpopt.results.distribution import Distribution

if TYPE_CHECKING:
    import pandas as pd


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


class _OnRequest:
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, own: object, owner: type) -> Any:
        if own is not None and callable(work := vars(own)[self.name]):
            vars(own)[self.name] = work()
        return own and vars(own)[self.name]

    def __set__(self, own: object, value: Any) -> None:
        vars(own)[self.name] = value


@dataclass(frozen=True)
class LimitResult:
    name: str
    value: float
    bound: float
    shadow_price: float | None
    """The objective's derivative by the bound; None where no optimum defines one."""
    price_range: Any = _OnRequest()
    """The least and the greatest bound at which that price holds, where those are known."""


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
    totals: Callable[[Any, str | None], Distribution] | None = None
    """Works out `distribution`, from this result and a metric."""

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

    def _asked(self, state: object, period: int, so_far: Any) -> tuple[Any, object]:
        """The policy to ask, and the state as it knows it."""
        policy: Any = self.policy_in(period)
        return policy.at(state, period, so_far) if hasattr(policy, "mixture") else (policy, state)

    def action(self, state: object, period: int = 1, so_far: Any = None) -> Any:
        """Give the action that the policy takes. It refuses where the policy randomises.

        Parameters
        ----------
        state
            One of the model's `states`, or its label. They need not be few enough to list.
        period : int
            From 1, over a finite horizon.
        so_far : float, or a mapping of metrics to floats
            Under a `PathLimit`, its metric's sum before this period. Other policies ignore it.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> load(copy_example("bridge")[0]).solve().action(3)
        'crack injection'
        """
        policy, own = self._asked(state, period, so_far)
        return policy.action(own, period)

    def action_probabilities(
        self, state: object, period: int = 1, so_far: Any = None
    ) -> dict[Any, float]:
        """Give the chance of each action that the policy may take.

        Parameters
        ----------
        state, period, so_far
            As in `action`.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> load(copy_example("bridge")[0]).solve().action_probabilities(3)
        {'crack injection': 1.0}
        """
        policy, own = self._asked(state, period, so_far)
        if hasattr(policy, "probabilities"):
            return policy.probabilities(own, period)
        action = policy.action(own, period)
        return {tuple(action) if isinstance(action, list) else action: 1.0}

    def distribution(self, metric: str | None = None) -> "pd.DataFrame":
        """Give the distribution of a metric's sum along a path, under `FiniteHorizon` or `Total`.

        The sum is plain: it has no discounting and no terminal value. It is exact where the states
        and the totals can be listed. Otherwise it is simulated, with a warning, and
        `attrs["runs"]` is the number of paths.

        Parameters
        ----------
        metric : str, optional
            By default the cost, or the reward.

        Returns
        -------
        DataFrame
            With `total`, in rising order, and `probability`.

        Examples
        --------
        >>> from mdpopt import MDP, FiniteHorizon, solve
        >>> coin = MDP.from_arrays([[[0.5, 0.5], [0.5, 0.5]]], cost=[0, 1])
        >>> solve(coin, FiniteHorizon(2)).distribution().to_numpy().tolist()
        [[0.0, 0.25], [1.0, 0.5], [2.0, 0.25]]
        """
        import pandas as pd

        if self.totals is None:
            raise ModelError("This result has no distribution. Evaluate its policy in a Study.")
        with collect_notices() as told:
            found = self.totals(self, metric)
        warn_of_cautions(told)
        frame = pd.DataFrame({"total": found.values, "probability": found.chances})
        frame.attrs.update(simulated=bool(found.runs), runs=found.runs)
        return frame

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
