"""A model together with all that is asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mdpopt.core.arrays import Vector, finite_number, float_array
from mdpopt.core.criteria import Average, Criterion, FiniteHorizon
from mdpopt.core.features import Feature, LinearCost
from mdpopt.core.limits import Constraints, Limit, Row
from mdpopt.core.model import Model
from mdpopt.errors import ModelError

Start = str | int | Mapping[str, float] | Sequence[float] | Vector | None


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
        if isinstance(start, str | int | np.integer | Mapping):
            weights = np.zeros(model.n_post_states)
            for label, weight in _labelled(start).items():
                try:
                    weights[model.find_post_state(label)] += weight
                except ModelError as error:
                    raise ModelError(f"start: {error}") from None
            return weights
        weights = float_array(start, "start")
        if weights.shape != (model.n_post_states,):
            raise ModelError(
                f"start needs {model.n_post_states:,} weights, and has shape {weights.shape}."
            )
        return _checked(weights)

    @cached_property
    def start_distribution(self) -> Vector:
        weights = self.start_weights
        return weights if self.start is None else weights / weights.sum()


def _labelled(start: object) -> dict[str, float]:
    table = start if isinstance(start, Mapping) else {start: 1.0}
    weights = [finite_number(w, f"The start weight of {label!r}") for label, w in table.items()]
    return dict(zip(map(str, table), _checked(np.array(weights)).tolist(), strict=True))


def start_chances(start: object) -> dict[str, float]:
    """A start that is given by labels."""
    total = sum((weights := _labelled(start)).values())
    return {label: weight / total for label, weight in weights.items()}


def _checked(weights: Vector) -> Vector:
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.sum() > 0):
        raise ModelError("The weights in start must be finite, not negative, and not all zero.")
    return weights
