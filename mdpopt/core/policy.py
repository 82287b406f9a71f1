"""Policies: as arrays for methods, and as labelled mappings for users."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from scipy import sparse

from mdpopt.core.dynamics import Dynamics
from mdpopt.core.model import Model
from mdpopt.core.quantities import Stage
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    first_integers,
    first_of_each,
    sum_by,
)
from mdpopt.numerics.rounding import EPSILON

if TYPE_CHECKING:
    import pandas as pd

CHUNK = 50_000
AND_REST = " (and rest)"
"""Ends the label of an action after which a policy rests."""


@dataclass(frozen=True, eq=False)
class DecisionRule:
    """The actions of one period: entries sorted by state, at least one for each."""

    states: Indices
    actions: Indices
    chances: Vector
    unlisted: Indices | None = None
    """The states that a user's policy left out."""
    rests: Mask | None = None
    """The entries with which the policy comes to rest: from then on it follows `at_rest`."""

    @classmethod
    def pure(cls, actions: Indices) -> "DecisionRule":
        return cls(first_integers(len(actions)), actions, np.broadcast_to(1.0, len(actions)))

    @classmethod
    def from_masses(
        cls, states: Indices, actions: Indices, masses: Vector, fallback: Indices
    ) -> "DecisionRule":
        """Choose in proportion to the masses, and as `fallback` does in states with none.

        `~action`, which is negative, stands for that action as one of the `rests`.
        """
        totals = sum_by(states, np.maximum(masses, 0), len(fallback))
        kept, may_rest = (masses > 0) | (actions < 0), (actions < 0).any()
        empty = np.flatnonzero(totals <= 0)
        states = np.concatenate([states[kept], empty])
        actions = np.concatenate([actions[kept], fallback[empty]])
        masses = np.concatenate([masses[kept], np.ones(len(empty))])
        order = np.lexsort((actions, states))
        states, actions = states[order], actions[order]
        first = np.flatnonzero(np.diff(states, prepend=-1) | np.diff(actions, prepend=-1))
        states, masses = states[first], np.add.reduceat(masses[order], first)
        actions, chances = actions[first], masses / sum_by(states, masses, len(fallback))[states]
        if not may_rest:
            return cls(states, actions, chances)
        rests = actions < 0 if len(states) > len(fallback) else None  # a pure rule never changes
        return cls(states, np.maximum(actions, ~actions), chances, rests=rests)

    @property
    def at_rest(self) -> "DecisionRule":
        """The same entries, with all the chance on the `rests` in each state that has any."""
        assert self.rests is not None
        counts = np.bincount(self.states, self.rests)[self.states]
        return replace(self, chances=np.where(counts, self.rests / counts.clip(1), self.chances))

    def action_labels(self, model: Model, entries: Indices | slice) -> list[str]:
        labels = model.action_labels(self.states[entries], self.actions[entries])
        if self.rests is None:
            return labels
        return [x + AND_REST * y for x, y in zip(labels, self.rests[entries].tolist(), strict=True)]

    @property
    def n_states(self) -> int:
        return int(self.states[-1]) + 1

    @property
    def is_pure(self) -> bool:
        return len(self.states) == self.n_states

    @property
    def rounding(self) -> float:
        """The relative error that mixing its actions adds to a state's figures."""
        return 0.0 if self.is_pure else 4 * EPSILON * int(np.bincount(self.states).max())

    def likeliest(self) -> "DecisionRule":
        return DecisionRule.pure(self.actions[first_of_each(self.states, -self.chances)])

    def costs(self, model: Dynamics, stage: Stage) -> Vector:
        """The period's expected cost in each state."""
        costs = model.stage_costs(stage, self.states, self.actions)
        return costs if self.is_pure else sum_by(self.states, self.chances * costs, self.n_states)

    def moves(self, model: Dynamics) -> Sparse:
        """From each state to the next post-decision state."""
        successors = model.successors(self.states, self.actions)
        if self.is_pure:
            return successors
        entries = np.arange(len(self.states))
        return sparse.csr_array((self.chances, (self.states, entries))) @ successors


Schedule = tuple[DecisionRule, ...]
"""One rule for ever, or one for each period of a finite horizon."""

Mixture = tuple[tuple[float, Schedule], ...]
"""Schedules, with the chance of drawing each, once, at the start."""


def same_schedule(one: Schedule, other: Schedule) -> bool:
    return all(
        np.array_equal(a.actions, b.actions) and np.array_equal(a.chances, b.chances)
        for a, b in zip(one, other, strict=True)
    )


def find_entry(model: Model, state: int, label: str, detail: str) -> int:
    """The action that a policy names, as `DecisionRule.from_masses` takes it."""
    try:
        return model.find_detailed_action(state, label, detail)
    except ModelError:
        if not label.endswith(AND_REST):
            raise
    return ~model.find_detailed_action(state, label.removesuffix(AND_REST), detail)


class Policy(Protocol):
    """A state and a period give an action. It may be a table, or a function of a large state."""

    def action(self, state: object, period: int = 1) -> Any: ...


class PolicyTable(Mapping[str, dict[str, float]]):
    """`{state: {action: probability}}`. Labels are made only when they are asked for."""

    def __init__(self, model: Model, rule: DecisionRule) -> None:
        self.model, self.rule = model, rule

    @cached_property
    def listed(self) -> Indices:
        return self.model.listed_states()

    def __len__(self) -> int:
        return len(self.listed)

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), CHUNK):
            yield from self.model.state_labels(self.listed[start : start + CHUNK])

    def __getitem__(self, state: object) -> dict[str, float]:
        try:
            index = self.model.locate(state)
        except ModelError:
            raise KeyError(state) from None
        rule = self.rule
        span = slice(*np.searchsorted(rule.states, [index, index + 1]))
        actions = rule.action_labels(self.model, span)
        return dict(zip(actions, rule.chances[span].tolist(), strict=True))

    def _choices(self, state: object) -> tuple[list[Any], list[float]]:
        rule, index = self.rule, self.model.locate(state)
        span = slice(*np.searchsorted(rule.states, [index, index + 1]))
        actions = self.model.action_values(rule.states[span], rule.actions[span])
        return actions, rule.chances[span].tolist()

    def probabilities(self, state: object, period: int = 1) -> dict[Any, float]:
        found: dict[Any, float] = {}
        for action, chance in zip(*self._choices(state), strict=True):
            found[action] = found.get(action, 0.0) + chance
        return found

    def action(self, state: object, period: int = 1) -> Any:
        action, *others = self._choices(state)[0]
        if others:
            raise ModelError(
                f"In state {state!r} the policy randomises: {self[state]}. Use "
                "action_probabilities, or solve with deterministic=True."
            )
        return action

    def __repr__(self) -> str:
        return repr(dict(self)) if len(self) <= 50 else f"<Policy for {len(self):,} states>"

    def to_frame(self) -> "pd.DataFrame":
        """A row for each state and action."""
        import pandas as pd

        return pd.concat(map(pd.DataFrame, policy_columns(self)), ignore_index=True)

    def _repr_html_(self) -> str:
        import pandas as pd

        head = pd.DataFrame(next(policy_columns(self, 50))).to_html(index=False)
        return head + (f"<p>The first 50 of {len(self):,} states.</p>" if len(self) > 50 else "")


def policy_columns(policy: PolicyTable, chunk: int = CHUNK) -> Iterator[dict[str, Sequence[Any]]]:
    """The policy as labelled columns, `chunk` states at a time."""
    model, rule, listed = policy.model, policy.rule, policy.listed
    for start in range(0, len(listed), chunk):
        some = listed[start : start + chunk]
        entries = np.arange(*np.searchsorted(rule.states, [some[0], some[-1] + 1]))
        entries = entries[np.isin(rule.states[entries], some)]
        yield entry_columns(model, rule, entries)


def entry_columns(model: Model, rule: DecisionRule, entries: Indices) -> dict[str, Sequence[Any]]:
    states, actions = rule.states[entries], rule.actions[entries]
    return {
        "state": model.state_labels(states),
        "action": rule.action_labels(model, entries),
        "probability": rule.chances[entries].tolist(),
        **model.action_details(states, actions),
    }
