"""A model together with all that is asked of it."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.arrays import (
    LARGEST_METRIC,
    Mask,
    Vector,
    checked_weights,
    finite_number,
    float_array,
    start_weights,
)
from mdpopt.core.criteria import Average, Criterion, FiniteHorizon, Total
from mdpopt.core.ends import Ends
from mdpopt.core.features import Feature, LinearCost, Terminal
from mdpopt.core.limits import Constraints, Limit, Row
from mdpopt.core.model import Model
from mdpopt.errors import ModelError
from mdpopt.monitor import caution

Start = Hashable | Mapping[Any, float] | Sequence[float] | Vector


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    criterion: Criterion = field(default_factory=Average)
    limits: tuple[Limit, ...] = ()
    start: Start = None
    variance_weight: float = 0.0
    deterministic: bool = False
    prices: Mapping[str, float] | None = None
    edited: LinearCost | None = None
    """In an LP that a user has edited, its objective plus all its rows, whose totals must end."""

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ModelError(f"Expected a model such as MDP, not {type(self.model).__name__}.")
        if not isinstance(self.criterion, Criterion):
            raise ModelError(
                "The criterion must be Average(), Discounted(...), FiniteHorizon(...) or Total(), "
                f"not {self.criterion!r}."
            )
        for limit in self.limits:
            if not isinstance(limit, Limit):
                raise ModelError(f"limits must hold Limit objects, not {limit!r}.")
            self.model.find_metric(limit.metric)
            if limit.total and isinstance(self.criterion, Average):
                raise ModelError(
                    f"The limit {limit.label!r} is on a total, which has no end under the average "
                    "criterion. Bound the average per period, or use another criterion."
                )
        if not isinstance(self.prices, Mapping | None):
            raise ModelError(
                f'prices maps metrics to numbers, as in {{"risk": 300}}, not {self.prices!r:.80}.'
            )
        for name, price in (self.prices or {}).items():
            if abs(finite_number(price, f"The price of {name!r}")) > LARGEST_METRIC:
                raise ModelError(f"The price of {name!r} must be at most {LARGEST_METRIC:g}.")
            self.model.find_metric(name)
        weight = finite_number(self.variance_weight, "variance_weight")
        if isinstance(word := getattr(self.criterion, "terminal", None), str):
            raise ModelError(f"Here terminal is an array, a mapping or a function, not {word!r}.")
        finite, timed = isinstance(self.criterion, FiniteHorizon), self.model.durations is not None
        if not 0 <= weight <= 1:
            raise ModelError(f"variance_weight must be between 0 and 1, not {weight:g}.")
        if weight and (finite or isinstance(self.criterion, Total)):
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
        if finite and timed and not all(limit.total for limit in self.limits):
            raise ModelError(
                "Limits over a finite horizon cannot be used with durations: the horizon counts "
                "steps, so it has no fixed length of time to average over. Limits on a total can."
            )

    @property
    def notices(self) -> tuple[str, ...]:
        return (*self.model.notices, *self.model.readings, *self.criterion.notices)

    @property
    def inputs(self) -> dict[str, object]:
        """The question, in words for a report."""
        keys = ("criterion", "limits", "start", "variance_weight", "deterministic", "prices")
        return {
            "model": self.model.sized().rstrip(","),
            **{key: getattr(self, key) for key in keys},
        }

    @property
    def bill(self) -> Feature:
        return Feature(self.model.metrics[0])

    @cached_property
    def priced(self) -> tuple[tuple[Feature, float], ...]:
        """What the prices add to the cost that is minimised."""
        model, prices = self.model, (self.prices or {}).items()
        return tuple((Feature(model.find_metric(m)), model.sign * float(p)) for m, p in prices if p)

    @cached_property
    def metric_features(self) -> dict[str, Feature]:
        """Each metric as a limit measures it."""
        steps = isinstance(self.criterion, FiniteHorizon) and self.model.durations is not None
        total = steps or isinstance(self.criterion, Total)
        return {m: Feature(m, per_period=not total, total=total) for m in self.model.metrics}

    def linear_cost(self, centre: float = 0.0) -> LinearCost:
        """What to minimise, with any variance taken about `centre`."""
        weight = self.variance_weight
        terms = (
            (self.bill, self.model.sign * (1 - weight)),
            (Feature(self.bill.metric, centre=centre), weight),
            *self.priced,
        )
        terminal = ((self.terminal, self.model.sign),) if self.terminal else ()
        return LinearCost(tuple(term for term in terms if term[1]), terminal=terminal)

    @property
    def lists_states(self) -> bool:
        """Whether the criterion speaks of single states, so that only exact methods can serve."""
        criterion = self.criterion
        return isinstance(criterion, Total) or getattr(criterion, "terminal", None) is not None

    @property
    def is_limited(self) -> bool:
        return bool(self.limits or self.edited)

    @property
    def watched_cost(self) -> LinearCost:
        """The sizes of the objective and of all that is limited."""
        rows = tuple((row.feature, 1) for row in self.constraints.rows)
        return (self.edited or self.linear_cost().plus(rows)).magnitude()

    @cached_property
    def ending(self) -> Total:
        """The total criterion, with its `until` found among the states."""
        model, criterion = self.model, self.criterion
        assert isinstance(criterion, Total)
        if criterion.mask is not None or not criterion.is_fixed:
            return criterion
        if not (mask := _marked(model, criterion.until)).any():
            raise ModelError("until names no state.")
        return criterion.located(mask)

    @cached_property
    def ends(self) -> Ends:
        stage = self.watched_cost.stage(self.criterion)
        return Ends(self.model, self.ending, (feature for feature, _ in stage))

    @cached_property
    def terminal(self) -> Terminal | None:
        if not isinstance(self.criterion, FiniteHorizon) or self.criterion.terminal is None:
            return None
        model, given = self.model, self.criterion.terminal
        if callable(given):
            values = _of_each_state(model, given, "terminal")
        elif isinstance(given, dict):
            numbers = [_called(given.get, state, "terminal") for state in given]
            values = _by_state(model, given, numbers, "terminal")
        else:
            values = _per_state(model, given, "terminal", "values")
        for state in np.flatnonzero(~(np.abs(values) <= LARGEST_METRIC))[:1]:
            raise ModelError(
                f"The terminal value of {model.post_state_labels(state[None])[0]!r} is "
                f"{values[state]:g}; it must be finite and at most {LARGEST_METRIC:g} in size."
            )
        return Terminal(values)

    @cached_property
    def constraints(self) -> Constraints:
        find = self.model.find_metric
        return Constraints.of(
            [Row.of(limit, find(limit.metric), self.criterion) for limit in self.limits]
        )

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


def _called(function: Callable[[Any], Any], state: Any, name: str) -> float:
    try:
        value = function(state)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise ModelError(f"{name}: in state {state!r} your function raised {cause}") from error
    is_flag = isinstance(value, bool | np.bool_)
    return float(value) if is_flag else finite_number(value, f"{name}: the value of {state!r}")


def _of_each_state(model: Model, function: Callable[[Any], Any], name: str) -> Vector:
    states = model.post_state_values(np.arange(model.n_post_states))
    return np.array([_called(function, state, name) for state in states])


def _marked(model: Model, until: Any) -> Mask:
    if callable(until):
        return _of_each_state(model, until, "until") != 0
    if isinstance(until, tuple | frozenset):  # one state, if the model has it, and else several
        with suppress(ModelError):
            return _by_state(model, [until], [1], "until") > 0
    states = list(until) if isinstance(until, list | tuple | frozenset) else [until]
    flags = all(isinstance(x, int | float) and x in (0, 1) for x in states)
    no_states = len(states) > 2 or all(isinstance(x, bool) for x in states)  # none comes twice
    if flags and no_states and _has_a_number_per_state(model, len(states)):
        return _per_state(model, states, "until", "flags") > 0
    return _by_state(model, states, np.ones(len(states)), "until") > 0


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
    first = model.post_state_values(np.arange(min(len(array), 1000)))
    if all(type(x) is int and 0 <= x < len(array) for x in first) and first != sorted(first):
        caution(
            f"{name} is an array, so it is read in the order of model.states, which begins "
            f"{first[:4]}. To go by the states' own numbers, give a mapping."
        )
    return np.append(array, np.zeros(model.n_post_states - len(array)))
