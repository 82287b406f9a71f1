"""Parts that share resources, together with all that is asked of them."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mdpopt.core.criteria import Total
from mdpopt.core.limits import Row
from mdpopt.core.naming import plain
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.coupled.parts.blocks import Blocks
from mdpopt.coupled.parts.names import Names
from mdpopt.coupled.parts.resources import HardResource, Resource, Totals, hard_resources
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.checks import number_from
from mdpopt.numerics.tolerances import SUM_ROUNDING
from mdpopt.simulation.paths import objects
from mdpopt.solving import route

SHOWN_PERIODS = 30
"""Without a horizon, a forecast covers this many periods."""


class Relaxable:
    """A model whose parts a weakly coupled LP can price, and which so has a `Lookahead`."""


class Sharing(Relaxable):
    """What `Coupled`, a fleet and a portfolio have in common with a `Model`."""

    metrics: tuple[str, ...]
    notices: tuple[str, ...] = ()
    readings: tuple[str, ...] = ()
    period_name = "period"
    durations = jump_rates = None

    def describe(self) -> str:
        raise NotImplementedError

    def sized(self) -> str:
        return self.describe()

    @property
    def sign(self) -> float:
        return -1.0 if self.metrics[0] == "reward" else 1.0

    def notices_about(self, problem: Any) -> Iterable[str]:
        return ()

    def find_metric(self, name: str) -> str:
        if name not in self.metrics:
            raise ModelError(f"There is no metric {name!r}. There are: {', '.join(self.metrics)}.")
        return name


@dataclass(frozen=True, eq=False)
class AddedRow:
    """A row that a user added to the weakly coupled LP."""

    row: Row
    weights: Vector
    """By stage and pair: what one copy that takes the pair adds to the row."""


@dataclass(frozen=True, eq=False)
class CoupledProblem(Problem):
    """A subclass gives the `blocks`, and the `names` of their states and actions."""

    model: Any
    resources: tuple[Resource, ...] = ()
    added: tuple[AddedRow, ...] = field(default=(), repr=False)
    is_trial: bool = field(default=False, repr=False)
    """Whether it is one of many in a search, and so is tuned less and given up sooner."""

    model_type: ClassVar[type] = Sharing
    counts_copies: ClassVar[bool] = True
    asks_only_what_occurs: ClassVar[bool] = False
    """Whether a user's policy need not know the states that it never reaches."""
    prices_any_policy: ClassVar[bool] = True
    """Whether the LP is worth solving just to take the noise out of a rule's simulation."""
    rows_name: ClassVar[str] = "limits"
    """What the Pyomo model calls the rows that link the blocks."""
    lets_bounds_last: ClassVar[bool] = False
    """Whether bounds may be lists where there is no horizon. Their last entries go on for ever."""
    has_one_budget: ClassVar[bool] = False
    """Whether its resources are parts of the first, and idling fits as long as `guards` hold."""
    steadies_forecasts: ClassVar[bool] = False
    """Whether a forecast is worth a control variate, even with no expected resource to meet."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for resource in self.resources:
            for key, count in resource.lists.items():
                if count != (horizon := self.horizon) and (horizon or not self.lets_bounds_last):
                    asked = f"the horizon is {horizon}" if horizon else ""
                    raise ModelError(
                        f"The resource {resource.metric!r}: {key} lists {count:,} periods, and "
                        f"{asked or 'only a finite horizon has any'}."
                    )
            lower, upper = resource.bounds(self.listed_periods)
            for period in np.flatnonzero(lower > upper)[:1]:
                raise ModelError(
                    f"The resource {resource.metric!r}: at_least is {lower[period]:g}, which is "
                    f"above at_most, {upper[period]:g}."
                )
            if resource.expected and isinstance(self.criterion, Total):
                raise ModelError(
                    f"The resource {resource.metric!r} is bounded in expectation, which a total "
                    f"does not take. Bound its expected sum with Limit({resource.metric!r}, ...)."
                )

    @property
    def blocks(self) -> Blocks:
        raise NotImplementedError

    @property
    def names(self) -> Names:
        raise NotImplementedError

    @property
    def inputs(self) -> dict[str, object]:
        return {**super().inputs, "resources": list(map(repr, self.resources))}

    @property
    def shown_periods(self) -> int:
        return self.horizon or SHOWN_PERIODS

    @cached_property
    def listed_periods(self) -> int:
        """The periods that have bounds of their own. The last stands for any after it."""
        lists = (count for each in self.resources for count in each.lists.values())
        return self.horizon or max(lists, default=1)

    @cached_property
    def hard(self) -> tuple[HardResource, ...]:
        return hard_resources(self.resources, self.blocks, self.listed_periods)

    @property
    def shared(self) -> tuple[HardResource, ...]:
        return tuple(each for each in self.hard if not each.is_ban)

    @property
    def guards(self) -> tuple[HardResource, ...]:
        """What a large model's policy keeps too, so that it leaves room for later periods."""
        return ()

    @property
    def twins(self) -> tuple[int, Indices] | None:
        """A period from which some blocks are the same, and for each block one of those."""
        return None

    def bans(self, period: int) -> tuple[str, ...]:
        """The metrics of the actions that are banned."""
        return tuple(x.metric for x in self.hard if x.is_ban and x.within(period)[1] < np.inf)

    def breaches(
        self, period: int | None, totals: Totals, leeway: float = 100 * SUM_ROUNDING
    ) -> dict[str, Mask]:
        """For each hard resource by name, which of some joint actions break it."""
        found: dict[str, Mask] = {}
        for each in self.hard:
            name = self.resource_name(each.metric)
            found[name] = found.get(name, False) | each.broken(period, totals, leeway)
        return found

    @property
    def expected(self) -> tuple[Resource, ...]:
        return tuple(resource for resource in self.resources if resource.expected)

    def bounds_on(self, metric: str) -> tuple[Vector, Vector]:
        """The tightest that any resource on this metric has, by period."""
        own = [x.bounds(self.listed_periods) for x in self.resources if x.metric == metric]
        return np.max([x[0] for x in own], axis=0), np.min([x[1] for x in own], axis=0)

    @property
    def is_relaxed(self) -> bool:
        """Whether it bounds nothing but expectations, so that the weakly coupled LP is exact."""
        needs_more = self.hard or self.variance_weight or self.lists_states
        is_integer = self.deterministic and (self.limits or self.expected)
        return not (needs_more or is_integer) and all(x.is_of_a_mean for x in self.limits)

    @cached_property
    def charges(self) -> dict[str, float]:
        """What is minimised in each period, but for the variance: a weight for each metric."""
        found = {self.model.metrics[0]: self.model.sign * (1 - self.variance_weight)}
        for quantity, price in self.priced:
            found[quantity.metric] = found.get(quantity.metric, 0.0) + price
        return found

    def is_small(self, states: int) -> bool:
        """Whether so many joint states are few enough to solve exactly."""
        return route.product_is_small(states, self.criterion.periods)

    def resource_name(self, metric: str) -> str:
        """What messages and `violations` call a resource."""
        return metric

    def period_label(self, period: int) -> str:
        return f"{self.model.period_name} {period + 1}"

    def with_resource(self, old: Resource, new: Resource) -> "CoupledProblem":
        return replace(self, resources=tuple(new if x is old else x for x in self.resources))

    def settings_if_small(self, joint: Problem, settings: Settings) -> Settings:
        return settings

    @property
    def has_whole_copies(self) -> bool:
        return not (self.blocks.lots.counts % 1).any()

    @property
    def lists_states(self) -> bool:
        return isinstance(self.criterion, Total) or self.given_by_state is not None

    @property
    def given_by_state(self) -> Any:
        """The criterion's `until` or `terminal`, which speak of all the parts' states at once."""
        given = getattr(self.criterion, "until", getattr(self.criterion, "terminal", None))
        return None if isinstance(given, str) and given in self.terminal_words else given

    def by_state(self, states: Indices) -> Vector:
        """That value, or that flag, for each row of the copies' states."""
        given, names = self.given_by_state, self.names
        key = "until" if isinstance(self.criterion, Total) else "terminal"
        if callable(given):
            return np.array([number_from(given, (x,), key) for x in names.state_tuples(states)])
        if isinstance(given, tuple | str):  # one joint state, or else several
            with suppress(ModelError):
                given = [names.state_tuples(names.find_states(given)[None])[0]]
        if not isinstance(given, Mapping):
            if key == "terminal":
                raise ModelError(
                    "For a coupled model, terminal is a function of the parts' states, or a "
                    "mapping from tuples of those."
                )
            given = dict.fromkeys(map(_hashable, (np.iterable(given) and given) or [given]), True)
        try:
            known = {tuple(names.find_states(x).tolist()): value for x, value in given.items()}
        except ModelError as error:
            raise ModelError(f"{key}: {error}") from None
        return np.array([number_from(known.get, (tuple(x), 0), key) for x in states.tolist()])

    def path_columns(self, period: int, states: Indices, actions: Indices) -> dict[str, Any]:
        """What `simulate` shows of one period, from arrays with a row for each run."""
        state, action = self.names.state_tuples(states), self.names.action_tuples(states, actions)
        return {"state": objects(state), "action": objects(action)}

    def asking(self, function: Callable[..., Any]) -> Callable[[int, Indices], Any]:
        """A user's policy, as a function from a period and the copies' states to their actions."""
        raise NotImplementedError

    def asks_by_period(self, function: Callable[..., Any]) -> bool:
        return True


def _hashable(state: Any) -> Any:
    return tuple(map(plain, state)) if isinstance(state, list | np.ndarray) else state
