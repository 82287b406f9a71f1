"""The result of a model that has states and actions: a policy, its values and its figures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.policy import CHUNK, Mixture, Policy, PolicyTable, policy_columns
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import MetricFunction
from mdpopt.errors import ModelError
from mdpopt.monitor import Caution
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.checks import whole_number
from mdpopt.results.base import (
    Chunks,
    LazyMapping,
    Table,
    by_columns,
    one_chunk,
    plain_json,
    scalars_of,
)
from mdpopt.results.chain_graph import chain_graph
from mdpopt.results.solution import Solution


@dataclass(frozen=True)
class CapOverrun:
    """The cap gives way to repairs that cannot wait. Both figures are averaged as limits are."""

    share: float
    """Of the periods, those in which the bill exceeds `budget_cap`."""
    mean: float
    """The mean excess per period."""

    @staticmethod
    def quantities(cap: float) -> tuple[MetricFunction, MetricFunction]:
        return MetricFunction("cost", cap), MetricFunction("cost", cap, excess=True)

    @property
    def notices(self) -> tuple[str, ...]:
        text = (
            f"The bill exceeds budget_cap in {100 * self.share:.3g}% of periods, and the mean "
            f"excess per period is {self.mean:.4g}."
        )
        why = "The cap gives way to forced repairs and to risk_limit."
        return (Caution(f"{text} {why}"),) if self.share > 0 else ()


@dataclass(frozen=True)
class MixtureEntry:
    probability: float
    policy: PolicyTable


class Parts(Protocol):
    """The tables of an exactly evaluated policy that are worked out only on request."""

    def values_by_period(self) -> Vector | None: ...
    def occupancy(self) -> Chunks: ...
    def q_values(self) -> Chunks: ...
    def worst_model(self) -> Any: ...


def _no_table() -> Any:
    raise ModelError(
        "This result has no figures by state: it was simulated from the start, or its policy "
        "depends on the sum so far."
    )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Solution):
    """A policy with its figures. It is frozen; `solve` and `evaluate` make it.

    Attributes
    ----------
    status : str
        "optimal" if the certificate's bounds meet within 1e-6, and otherwise "feasible".
    objective : float
        The average, or the expected total from the start.
    policy : mapping
        `{state: {action: probability}}`. Over a finite horizon it is the first period's, and
        `policy_by_period` has all. It is None where the answer is a `mixture` of policies.
    states, values, gains
        The labels, and arrays in their order. Under `Average`, `values` is the bias.
    values_by_period : array of shape (periods, states), or None
        Over a finite horizon, the values at the start of each period.
    mean, variance : float
        Of the cost per period.
    metrics : dict
        Every metric's average, as a limit would measure it. `to_frame("occupancy")` gives the
        occupation measure behind them, and `to_frame("q_values")` the value of every action.
    limits : tuple
        For each limit its `value`, `bound` and `shadow_price`. The shadow price is the derivative
        of the objective by the bound, and `price_range` has the bounds between which it holds.
    nominal_objective, worst_model
        With `uncertainty`, the objective, values and gains are the worst case. These are the
        policy's objective on the given model, and the opponent's choice as an `MDP`, or over a
        horizon as a list of them. All other figures are those on the given model.
    certificate
        `lower` and `upper` bounds on the optimum, and their relative `gap`.
    violations : tuple of str
        From `evaluate`, the limits that the policy breaks.
    cap_overrun
        With a `budget_cap`, the `share` of periods over it and the `mean` excess.
    standard_error : float or None
        Where the objective is simulated.
    route : tuple
        The steps that ran, in order, each with its `step`, `seconds` and `outcome`.
    method, solver, seconds, notices, details
        What ran, what there was to say, and the figures that only some methods give.

    Examples
    --------
    >>> from mdpopt import MDP, Discounted, solve
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 33]], metrics={"down": [[0, 0], [1, 1]]})
    >>> result = solve(machine, Discounted(factor=0.5))
    >>> result.policy, result.values.round(4).tolist()
    ({'0': {'0': 1.0}, '1': {'0': 1.0}}, [0.3636, 4.0])
    """

    policy: PolicyTable | None = None
    policy_by_period: tuple[PolicyTable, ...] | None = None
    mixture: tuple[MixtureEntry, ...] | None = None
    values: Vector | None = None
    gains: Vector | None = None
    cap_overrun: CapOverrun | None = None
    problem: Problem
    moments: Callable[[], tuple[float | None, float | None]]
    parts: Parts | None = None
    reduced: Problem | None = None
    """The problem whose states the policy and values name, where that is a smaller one."""
    function: Any = None
    """A `Policy` that is a function and not a table. Its `columns()` are its parameters."""
    sample: Vector | None = None
    """Simulated bills, from which to draw their distribution."""
    method_summary: str | None = None
    """How it was solved, where `method` alone would mislead."""

    def __post_init__(self) -> None:
        for array in (self.values, self.gains):
            if array is not None:
                array.flags.writeable = False

    def gist(self) -> dict[str, Any]:
        broken = ["violations"] if self.violations else []
        return self._fields("status", "objective", "method", *broken)

    @property
    def sense(self) -> float:
        return self.problem.model.sign

    @property
    def criterion(self) -> str:
        return self.problem.criterion.name

    @property
    def policy_function(self) -> dict[str, list[Any]] | None:
        return (self.function and self.function.columns()) or None

    @cached_property
    def _moments(self) -> tuple[float | None, float | None]:
        return self.moments()

    @cached_property
    def values_by_period(self) -> Vector | None:
        return self.parts.values_by_period() if self.parts else None

    @cached_property
    def worst_model(self) -> Any:
        return self.parts.worst_model() if self.parts else None

    def __getattr__(self, name: str) -> Any:
        """A further column of the policy, such as a road's `zones`, is a key of the JSON too."""
        if not name.startswith("_") and name in (columns := self._action_details()):
            return plain_json(columns[name])
        return super().__getattr__(name)

    def tables_on_request(self) -> Mapping[str, Table]:
        if self.parts is None:
            return dict.fromkeys(("occupancy", "q_values"), _no_table)
        return {"occupancy": self.parts.occupancy, "q_values": self.parts.q_values}

    @property
    def schedules(self) -> Mixture:
        """The policy in the form that methods use."""
        if self.mixture:
            return tuple((entry.probability, (entry.policy.rule,)) for entry in self.mixture)
        policies = self.policy_by_period or (() if self.policy is None else (self.policy,))
        return ((1.0, tuple(policy.rule for policy in policies)),)

    @cached_property
    def states(self) -> list[str]:
        """The labels that go with `values` and `gains`."""
        return [label for chunk in self._value_chunks() for label in chunk["state"]]

    def policy_in(self, period: int) -> Policy:
        self._period_index(period)
        return self.function or self._table_in(period)

    def _table_in(self, period: int) -> PolicyTable:
        if self.policy is None:
            what = "a mixture; see `mixture`" if self.mixture else "a function; see `action`"
            raise ModelError(f"This result has no table of actions by state. Its answer is {what}.")
        return (self.policy_by_period or (self.policy,))[self._period_index(period)]

    def _period_index(self, period: int) -> int:
        if not isinstance(criterion := self.problem.criterion, FiniteHorizon):
            return 0
        return whole_number(period, "period", 1, criterion.horizon) - 1

    def _values_in(self, period: int) -> Vector:
        if self.values is None:
            return _no_table()
        if (index := self._period_index(period)) and self.values_by_period is not None:
            return self.values_by_period[index]
        return self.values

    def value(self, state: object, period: int = 1) -> float:
        """Give the policy's value of a state, which under `Average` is its bias.

        Parameters
        ----------
        state
            A state or its label. In a maintenance model it is the state just after repair.
        period : int
            From 1, over a finite horizon.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> round(load(copy_example("bridge")[0]).solve().value(2), 2)
        202.96
        """
        values = self._values_in(period)
        return (self.reduced or self.problem).model.value_of(values, state)

    def to_networkx(self, period: int = 1) -> Any:
        """Give the policy's Markov chain over every state, as a `networkx.DiGraph`.

        Nodes have a `value`, and edges a `probability`. In a maintenance model the nodes are the
        states just after repair. In continuous time this is the chain of jumps, with their `rate`.

        Parameters
        ----------
        period : int
            From 1, over a finite horizon.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> list(load(copy_example("bridge")[0]).solve().to_networkx())
        [1, 2, 3, 4]
        """
        return chain_graph(self._table_in(period), self._values_in(period))

    def _by_state(self, column: str, period: int = 1) -> LazyMapping:
        def chunks() -> Iterator[dict[str, Any]]:
            for chunk in self._value_chunks(period):
                yield dict(zip(chunk["state"], _finite(chunk[column]), strict=True))

        return LazyMapping(chunks, 0 if self.values is None else len(self.values))

    def document(self) -> dict[str, Any]:
        optional = {
            "policy_by_period": self.policy_by_period
            and [LazyMapping.of(policy) for policy in self.policy_by_period],
            "values_by_period": [self._by_state("value", t) for t in self._periods] or None,
            "mixture": self.mixture
            and [
                {"probability": entry.probability, "policy": LazyMapping.of(entry.policy)}
                for entry in self.mixture
            ],
            "policy_function": self.policy_function,
            "gains": None if self.gains is None else self._by_state("gain"),
            "cap_overrun": self.cap_overrun and asdict(self.cap_overrun),
        }
        return {
            **super().document(),
            **self._fields("criterion", "mean", "variance"),
            "policy": None if self.policy is None else LazyMapping.of(self.policy),
            **self._action_details(),
            "values": None if self.values is None else self._by_state("value"),
            **{key: value for key, value in optional.items() if value is not None},
        }

    def _action_details(self) -> dict[str, LazyMapping]:
        """Each further column of the policy, as `{state: {action: detail}}`."""
        if self.policy is None:
            return {}
        names = list(next(policy_columns(self.policy, 1)))[3:]
        return {name: LazyMapping.of(self.policy, name) for name in names}

    def _policy_chunks(self) -> Chunks:
        parts: list[tuple[dict[str, Any], PolicyTable]] = []
        if self.mixture:
            parts = [
                ({"mixture": number, "mixture_probability": entry.probability}, entry.policy)
                for number, entry in enumerate(self.mixture, 1)
            ]
        elif self.policy_by_period:
            parts = [({"period": t}, policy) for t, policy in enumerate(self.policy_by_period, 1)]
        elif self.policy is not None:
            parts = [({}, self.policy)]
        for tags, policy in parts:
            for columns in policy_columns(policy):
                yield {**{k: [v] * len(columns["state"]) for k, v in tags.items()}, **columns}

    @property
    def _periods(self) -> range:
        return range(1, 1 + len(self.policy_by_period or ()))

    def _period_chunks(self) -> Chunks:
        for period in self._periods:
            for chunk in self._value_chunks(period):
                yield {"period": [period] * len(chunk["state"]), **chunk}

    def _value_chunks(self, period: int = 1) -> Chunks:
        if self.values is None:
            return
        model, count = (self.reduced or self.problem).model, len(self.values)
        arrays = {"value": self._values_in(period), "gain": self.gains}
        for first in range(0, count, CHUNK):
            some = np.arange(first, min(first + CHUNK, count))
            figures = {key: each[some].tolist() for key, each in arrays.items() if each is not None}
            yield {"state": model.value_labels(some), **figures}

    def _limit_chunks(self) -> Chunks:
        rows = list(map(asdict, self.limits))
        for row in rows:
            row["price_from"], row["price_to"] = row.pop("price_range") or (None, None)
        return one_chunk(rows)()

    def _total_chunks(self) -> Chunks:
        assert self.totals is not None
        for metric in dict.fromkeys(limit.metric for limit in self.problem.path_limits):
            own = self.totals(self, metric)
            columns = {"total": own.values.tolist(), "probability": own.chances.tolist()}
            yield {"metric": [metric] * len(own.values), **columns}

    def tables(self) -> dict[str, Table]:
        tables: dict[str, Table] = {}
        if self.policy is not None or self.mixture:
            tables["policy"] = self._policy_chunks
        elif hasattr(self.function, "chunks"):
            tables["policy"] = self.function.chunks
        elif columns := self.policy_function:
            tables["policy"] = by_columns(**columns)
        if self.values is not None:
            tables["values"] = self._value_chunks
        if self._periods:
            tables["values_by_period"] = self._period_chunks
        if self.limits:
            tables["limits"] = self._limit_chunks
        if self.problem.path_limits:
            tables["distribution"] = self._total_chunks
        return tables or {"figures": one_chunk([scalars_of(self)])}


def _finite(values: Sequence[float]) -> Sequence[float | None]:
    """JSON has no infinity."""
    return values if np.isfinite(values).all() else [x if np.isfinite(x) else None for x in values]


@dataclass(frozen=True)
class KnownMoments:
    mean: float | None
    variance: float | None

    def __call__(self) -> tuple[float | None, float | None]:
        return self.mean, self.variance
