"""A model together with all that is asked of it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

from mdpopt.core.by_state import read_start, read_terminal, read_until
from mdpopt.core.criteria import Average, Criterion, FiniteHorizon, Total
from mdpopt.core.ends import Ends
from mdpopt.core.limits import Constraints, Limit, PathLimit, Row
from mdpopt.core.model import Model
from mdpopt.core.quantities import LinearCost, MetricFunction, Terminal
from mdpopt.core.uncertainty import Sets, Uncertainty
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.checks import LARGEST_METRIC, finite_number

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
    uncertainty: Uncertainty | None = None

    model_type: ClassVar[type] = Model
    terminal_words: ClassVar[tuple[str, ...]] = ()
    """What `terminal` may be in place of values."""

    def __post_init__(self) -> None:
        if not isinstance(self.model, self.model_type):
            raise ModelError(f"Expected a model such as MDP, not {type(self.model).__name__}.")
        for limit in self.limits:
            if not isinstance(limit, Limit):
                raise ModelError(f"limits must hold Limit objects, not {limit!r}.")
            self.model.find_metric(limit.metric)
            if limit.is_of_risk:
                self._check_risk(limit)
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
        if self.deterministic not in (True, False, None):
            raise ModelError(f"deterministic is True or False, not {self.deterministic!r}.")
        weight = finite_number(self.variance_weight, "variance_weight")
        word = getattr(self.criterion, "terminal", None)
        if isinstance(word, str) and word not in self.terminal_words:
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
        if self.uncertainty is not None:
            self._check_uncertainty()

    def _check_risk(self, limit: Limit) -> None:
        model, criterion, name = self.model, self.criterion, f"The limit {limit.label!r}"
        is_path, is_total = isinstance(limit, PathLimit), isinstance(criterion, Total)
        if is_path and not (is_total or isinstance(criterion, FiniteHorizon)):
            raise ModelError(
                f'{name} is on the sum along a path, and needs the criterion "finite" '
                '(FiniteHorizon) or "total" (Total). For single periods, use a Limit.'
            )
        if not is_path and limit.is_total_under(criterion):
            raise ModelError(
                f"{name} is on the worst periods, and a total has no periods to share out. For "
                "the worst totals, use PathLimit(..., tail=...), or path = true in a file."
            )
        if model.jump_rates is not None or (model.durations is not None and not is_total):
            raise ModelError(
                f"{name} needs periods of one length, and this model has durations or rates. "
                "Only a PathLimit under Total takes durations."
            )
        is_reward = model.sign < 0 and model.find_metric(limit.metric) == model.metrics[0]
        if limit.tail is not None and is_reward != (limit.side < 0):
            worst, key = ("smallest", "at_least") if is_reward else ("largest", "at_most")
            raise ModelError(f"{name}: the worst values are the {worst}, so its bound is {key}.")

    def _check_uncertainty(self) -> None:
        if not isinstance(self.uncertainty, Uncertainty):
            raise ModelError(
                "uncertainty is Intervals(...), L1Ball(...) or Confidence(...), not "
                f"{self.uncertainty!r:.80}."
            )
        refusals = {
            "limits: each would have a worst case of its own, and no Bellman equation holds them "
            "all. Put a price on the metric, or evaluate the policy on result.worst_model": (
                self.limits
            ),
            "a variance_weight, which has no Bellman equation": self.variance_weight,
            "the criterion Total, as an opponent could keep the sum from ending. Use Discounted "
            "or FiniteHorizon": isinstance(self.criterion, Total),
            "durations or rates": self.model.durations is not None,
        }
        for what in filter(refusals.get, refusals):
            raise ModelError(f"uncertainty cannot be used with {what}.")

    @cached_property
    def sets(self) -> tuple[Sets, ...]:
        """Where the probabilities may lie, in each period that has a model of its own."""
        model, uncertainty = self.model, self.uncertainty
        assert uncertainty is not None
        stages = list(map(model.at, range(model.n_stages)))
        made = {stage: stage.sets(uncertainty) for stage in dict.fromkeys(stages)}
        return tuple(map(made.__getitem__, stages))

    @property
    def path_limits(self) -> tuple[PathLimit, ...]:
        return tuple(limit for limit in self.limits if isinstance(limit, PathLimit))

    def without_risks(self) -> Self:
        """Without the limits on tails and paths, and the uncertainty, for an approximation."""
        limits = tuple(limit for limit in self.limits if not limit.is_of_risk)
        return replace(self, limits=limits, uncertainty=None)

    def plain(self) -> Self:
        """Without the limits on paths and the uncertainty, which are measured apart."""
        if not self.path_limits and self.uncertainty is None:
            return self
        limits = tuple(limit for limit in self.limits if not isinstance(limit, PathLimit))
        return replace(self, limits=limits, uncertainty=None)

    @cached_property
    def notices(self) -> tuple[str, ...]:
        model, counting = self.model, (x.counting_notice(self.criterion) for x in self.limits)
        own = (*model.notices, *model.readings, *model.notices_about(self))
        return (*own, *self.criterion.notices, *filter(None, counting))

    @property
    def inputs(self) -> dict[str, object]:
        """The question, in words for a report."""
        keys = ("criterion", "limits", "start", "variance_weight", "deterministic", "prices")
        return {
            "model": self.model.sized().rstrip(","),
            **{key: getattr(self, key) for key in keys},
            **({"uncertainty": self.uncertainty} if self.uncertainty else {}),
        }

    @property
    def horizon(self) -> int | None:
        return self.criterion.horizon if isinstance(self.criterion, FiniteHorizon) else None

    @property
    def bill(self) -> MetricFunction:
        return MetricFunction(self.model.metrics[0])

    @cached_property
    def priced(self) -> tuple[tuple[MetricFunction, float], ...]:
        """What the prices add to the cost that is minimised."""
        model, prices = self.model, (self.prices or {}).items()
        return tuple(
            (MetricFunction(model.find_metric(m)), model.sign * float(p)) for m, p in prices if p
        )

    @cached_property
    def metric_quantities(self) -> dict[str, MetricFunction]:
        """Each metric as a limit measures it."""
        steps = isinstance(self.criterion, FiniteHorizon) and self.model.durations is not None
        total = steps or isinstance(self.criterion, Total)
        return {m: MetricFunction(m, per_period=not total, total=total) for m in self.model.metrics}

    def linear_cost(self, centre: float = 0.0) -> LinearCost:
        """What to minimise, with any variance taken about `centre`."""
        weight = self.variance_weight
        terms = (
            (self.bill, self.model.sign * (1 - weight)),
            (MetricFunction(self.bill.metric, centre=centre), weight),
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
        rows = tuple((row.quantity, 1) for row in self.constraints.rows)
        return (self.edited or self.linear_cost().plus(rows)).magnitude()

    @cached_property
    def ending(self) -> Total:
        """The total criterion, with its `until` found among the states."""
        model, criterion = self.model, self.criterion
        assert isinstance(criterion, Total)
        if criterion.mask is not None or not criterion.is_fixed:
            return criterion
        if not (mask := read_until(model, criterion.until)).any():
            raise ModelError("until names no state.")
        return criterion.located(mask)

    @cached_property
    def ends(self) -> Ends:
        stage = self.watched_cost.stage(self.criterion)
        return Ends(self.model, self.ending, (quantity for quantity, _ in stage))

    @cached_property
    def terminal(self) -> Terminal | None:
        if not isinstance(self.criterion, FiniteHorizon) or self.criterion.terminal is None:
            return None
        return Terminal(read_terminal(self.model, self.criterion.terminal))

    @cached_property
    def constraints(self) -> Constraints:
        find = self.model.find_metric
        return Constraints.of(
            [Row.of(limit, find(limit.metric), self.criterion) for limit in self.limits]
        )

    @cached_property
    def start_weights(self) -> Vector:
        """The start's weights as the user gave them, before any rounding in rescaling."""
        return read_start(self.model, self.start)

    @cached_property
    def start_distribution(self) -> Vector:
        return self.start_weights / self.start_weights.sum()
