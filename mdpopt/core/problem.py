"""A model together with all that is asked of it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.arrays import Vector, checked_weights, finite_number, float_array, start_weights
from mdpopt.core.criteria import Average, Criterion, FiniteHorizon
from mdpopt.core.features import Feature, LinearCost
from mdpopt.core.limits import Constraints, Limit, Row
from mdpopt.core.model import Model
from mdpopt.errors import ModelError

Start = Hashable | Mapping[Any, float] | Sequence[float] | Vector


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    criterion: Criterion = field(default_factory=Average)
    limits: tuple[Limit, ...] = ()
    start: Start = None
    variance_weight: float = 0.0
    deterministic: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ModelError(f"Expected a model such as MDP, not {type(self.model).__name__}.")
        if not isinstance(self.criterion, Criterion):
            raise ModelError(
                "The criterion must be Average(), Discounted(...) or FiniteHorizon(...), "
                f"not {self.criterion!r}."
            )
        for limit in self.limits:
            if not isinstance(limit, Limit):
                raise ModelError(f"limits must hold Limit objects, not {limit!r}.")
            self.model.find_metric(limit.metric)
        weight = finite_number(self.variance_weight, "variance_weight")
        finite, timed = isinstance(self.criterion, FiniteHorizon), self.model.durations is not None
        if not 0 <= weight <= 1:
            raise ModelError(f"variance_weight must be between 0 and 1, not {weight:g}.")
        if weight and finite:
            raise ModelError('variance_weight needs the criterion "average" or "discounted".')
        if weight and timed:
            raise ModelError(
                "variance_weight cannot be used with durations: periods must be equal."
            )
        if finite and self.model.jump_rates is not None:
            raise ModelError(
                "A finite horizon counts periods, and continuous time has none. Use Average(), "
                "Discounted(...) or Total()."
            )
        if self.limits and finite and timed:
            raise ModelError(
                "Limits over a finite horizon cannot be used with durations: the horizon counts "
                "steps, so it has no fixed length of time to average over."
            )

    @property
    def notices(self) -> tuple[str, ...]:
        return (*self.model.notices, *self.criterion.notices)

    @property
    def inputs(self) -> dict[str, object]:
        """The question, in words for a report."""
        keys = ("criterion", "limits", "start", "variance_weight", "deterministic")
        return {
            "model": self.model.sized().rstrip(","),
            **{key: getattr(self, key) for key in keys},
        }

    @property
    def bill(self) -> Feature:
        return Feature(self.model.metrics[0])

    def linear_cost(self, centre: float = 0.0) -> LinearCost:
        """What to minimise, with any variance taken about `centre`."""
        weight = self.variance_weight
        terms = (
            (self.bill, self.model.sign * (1 - weight)),
            (Feature(self.bill.metric, centre=centre), weight),
        )
        return LinearCost(tuple(term for term in terms if term[1]))

    @cached_property
    def constraints(self) -> Constraints:
        find = self.model.find_metric
        return Constraints.of([Row.of(limit, find(limit.metric)) for limit in self.limits])

    @cached_property
    def start_weights(self) -> Vector:
        """As given, and so free of rounding."""
        model, start = self.model, self.start
        if start is None:
            return model.default_start()
        if isinstance(start, Mapping):
            return _by_state(model, start, start_weights(start), "start")
        if isinstance(start, Hashable) and not isinstance(start, range):
            try:
                return _by_state(model, [start], [1.0], "start")
            except ModelError:
                if not (isinstance(start, tuple) and _has_a_number_per_state(model, len(start))):
                    raise
        return checked_weights(_per_state(model, start, "start", "weights"))

    @cached_property
    def start_distribution(self) -> Vector:
        return self.start_weights / self.start_weights.sum()


def _by_state(model: Model, states: Iterable[Any], numbers: Iterable[float], name: str) -> Vector:
    array = np.zeros(model.n_post_states)
    try:
        for state, number in zip(states, numbers, strict=True):
            array[model.locate_post_state(state)] += number
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None
    return array


def _has_a_number_per_state(model: Model, count: int) -> bool:
    return count in (model.n_post_states, model.n_post_states - model.added_states)


def _per_state(model: Model, given: object, name: str, what: str) -> Vector:
    array = float_array(given, name)
    if array.ndim != 1 or not _has_a_number_per_state(model, len(array)):
        raise ModelError(
            f"{name} needs {model.n_post_states:,} {what}, and has shape {array.shape}."
        )
    return np.append(array, np.zeros(model.n_post_states - len(array)))
