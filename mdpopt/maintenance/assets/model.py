"""A model of graded assets, whose per-period limits rule some actions out."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np

from mdpopt.core.axes import Axis, aligned
from mdpopt.core.dynamics import Chooser, Pairs
from mdpopt.core.naming import label_of, plain
from mdpopt.core.quantities import MetricFunction, Stage
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.actions import AssetActions, Ceilings
from mdpopt.maintenance.assets.period_limits import PeriodLimits
from mdpopt.numerics.arrays import Indices, Mask, Sparse, Vector, offsets_of, one_hot
from mdpopt.numerics.checks import LARGEST_METRIC, finite_number, whole_number


class AssetModel(AssetActions):
    repairable_grades: tuple[int, ...]
    state_entry = "grade"
    """What each number in a state's label belongs to."""
    dearest_repair: float
    """The most that one asset can add to a bill."""

    @property
    def definition(self) -> Mapping[str, object]:
        keys = ("grades", "deterioration", "risk_limit", "budget_cap")
        return {key: getattr(self, key) for key in keys}

    def values_beside(self, states: Indices, values: Vector) -> tuple[str, list[Any]] | None:
        return None

    def _parsed(self, labels: list[str]) -> list[Any]:
        return [tuple(map(int, label.split(","))) for label in labels]

    def state_values(self, states: Indices) -> list[Any]:
        return self._parsed(self.state_labels(states))

    def post_state_values(self, post_states: Indices) -> list[Any]:
        return self._parsed(self.post_state_labels(post_states))

    def action_values(self, states: Indices, actions: Indices) -> list[Any]:
        return self._parsed(self.action_labels(states, actions))

    def state_with(self, counts: Indices, rng: Any = None) -> tuple[int, ...]:
        """A state with so many assets in each grade, in random order if there is a generator."""
        raise NotImplementedError

    def post_state_of(self, label: str) -> tuple[int, ...]:
        """The state that a label names, which must have no asset in the worst grade."""
        raise NotImplementedError

    def terminal_by_grade(self, given: Any) -> Vector | None:
        """One asset's terminal value in each grade but the worst, if that is what is given."""
        count = self.grades - 1
        if self.n_assets == 1 or count == 1:
            return None
        if getattr(given, "has_plain_range", False):
            given = list(given.values())
        if isinstance(given, Mapping) and given and all(label_of(x).isdecimal() for x in given):
            values = np.zeros(count)
            for grade in given:
                place = whole_number(
                    int(label_of(grade)), "terminal: a grade after repair", 1, count
                )
                values[place - 1] += _terminal_value(given[grade], place)
            return values
        if isinstance(given, list) and np.shape(given) == (count,):
            return np.array([_terminal_value(each, grade) for grade, each in enumerate(given, 1)])
        return None

    def terminal_by_state(self, given: Any) -> Any:
        if (by_grade := self.terminal_by_grade(given)) is None:
            return given
        return self.n_assets * self.post_state_shares[:, :-1] @ by_grade

    @abstractmethod
    def grade_actions(self, grades: Collection[int]) -> Indices:
        """Repair all that is found in these grades, and in the worst."""

    def grade_rules(self, grades: Collection[int]) -> Iterable[Indices]:
        """Every way to do that, as a grade may have several methods."""
        return [self.grade_actions(grades)]

    @cached_property
    def period_limits(self) -> PeriodLimits:
        return PeriodLimits(self)

    @cached_property
    def pairs(self) -> Pairs:
        _, states, actions, post_states = self._possible
        allowed = self.period_limits.allows(states, actions, post_states)
        offsets = offsets_of(np.bincount(states[allowed], minlength=self.n_states))
        return Pairs(offsets, actions[allowed], one_hot(post_states[allowed], self.n_post_states))

    @cached_property
    def kernel(self) -> Vector:
        return self.push(np.eye(self.n_post_states)).T

    def successors(self, states: Indices, actions: Indices) -> Sparse:
        return one_hot(self.post_states_after(states, actions), self.n_post_states)

    def metric_values(self, quantity: MetricFunction, states: Indices, actions: Indices) -> Vector:
        if quantity.metric == "cost":
            return quantity.of(self.bills(actions))
        return quantity.of(self.post_state_metric(quantity.metric))[
            self.post_states_after(states, actions)
        ]

    def default_actions(self) -> Indices:
        return self.grade_actions(())

    def default_start(self) -> Vector:
        return np.eye(1, self.n_post_states)[0]

    def require_feasible(self, start: Vector) -> None:
        self.period_limits.require_feasible(start)

    def breaches(self, states: Indices, actions: Indices) -> Mapping[str, Mask]:
        return self.period_limits.breaches(states, actions)

    def state_label(self, state: object) -> str:
        """A state that lists counts or grades may also be a list, an array, or a Series."""
        if isinstance(state, list) or (hasattr(state, "to_list") and not hasattr(state, "ndim")):
            state = np.array(list(map(plain, cast(Any, state))), dtype=object)
        if getattr(state, "ndim", 0) == 1:
            axis = Axis(self.state_entry, np.size(cast(Any, state)), first=1)
            entries = np.asarray(aligned(state, "The state", axis)).tolist()
            state = tuple(int(x) if isinstance(x, float) and x.is_integer() else x for x in entries)
        return super().state_label(state)

    def chooser(self, stage: Stage) -> Chooser:
        quantities = [(f, weight) for f, weight in stage if isinstance(f, MetricFunction)]
        splits = len(quantities) == len(stage)
        return SplitChooser(self, quantities) if splits else super().chooser(stage)


def _terminal_value(value: Any, grade: int) -> float:
    if abs(found := finite_number(value, f"terminal: the value of grade {grade}")) > LARGEST_METRIC:
        raise ModelError(
            f"terminal: the value of grade {grade} is over {LARGEST_METRIC:g} in size."
        )
    return found


class SplitChooser:
    def __init__(self, model: AssetModel, stage: list[tuple[MetricFunction, float]]) -> None:
        self.model = model
        self.action_costs = np.zeros(model.n_actions)
        self.post_state_costs = np.zeros(model.n_post_states)
        self.credit = 0.0
        for quantity, weight in stage:
            if quantity.metric == "cost":
                self.action_costs += (term := weight * quantity.of(model.action_bills))
            else:
                self.post_state_costs += (
                    term := weight * quantity.of(model.post_state_metric(quantity.metric))
                )
            self.credit -= float(term.min(initial=0))

    def best(
        self, values: Vector, discount: float, gains: Vector | None = None, slack: float = 0.0
    ) -> tuple[Vector, Indices]:
        model, limits = self.model, self.model.period_limits
        ceilings = Ceilings(limits.bill_ceilings)
        if gains is not None:
            least = model.search(0 * self.action_costs, limits.barred(gains), ceilings)[0]
            ceilings = Ceilings(limits.bill_ceilings, gains, least + slack)
        ahead = self.post_state_costs + discount * values
        best, actions = model.search(self.action_costs, limits.barred(ahead), ceilings)
        states, forced = limits.last_resorts
        if len(states):
            actions[states] = forced
            best[states] = (
                self.action_costs[forced] + ahead[model.post_states_after(states, forced)]
            )
        return best, actions

    def costs(self, actions: Indices) -> Vector:
        costs = self.action_costs[actions]
        if self.post_state_costs.any():
            costs += self.post_state_costs[
                self.model.post_states_after(np.arange(len(actions)), actions)
            ]
        return costs
