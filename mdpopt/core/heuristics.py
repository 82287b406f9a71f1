"""A policy given as a function of the user's states, or as an array of actions."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mdpopt.core.axes import unwrapped
from mdpopt.core.model import Model
from mdpopt.errors import ModelError
from mdpopt.monitor import checkpoint, progress
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.checks import finite_number

Entries = tuple[Indices, Indices, Vector]
"""States, their actions, and the chances of those."""


def takes_a_period(function: Callable[..., Any]) -> bool:
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, TypeError, ValueError):
        return False
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return positional and (second.default is second.empty or second.name == "period")


def of_states(
    model: Model, states: Indices, function: Callable[[Any], Any], name: str
) -> list[Any]:
    """Call a user's function on each of these states."""
    found: list[Any] = []
    for state in model.state_values(states):
        if not len(found) % 4096:
            checkpoint()
            progress(f"Calling {name}", "", len(found), len(states), minor=True)
        try:
            answer = function(state)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ModelError(f"In state {state!r}, {name} raised {cause}") from error
        answer = unwrapped(answer, f"What {name} gives")
        found.append(dict(answer) if isinstance(answer, Mapping) else answer)
    return found


def _entries(model: Model, states: Indices, answers: list[Any]) -> Entries:
    """The states that are no user's to decide in keep their one action."""
    choices = [each if isinstance(each, dict) else {0: 1} for each in answers]
    own = np.repeat(states, list(map(len, choices)))
    given = [x for each in answers for x in (each if isinstance(each, dict) else [each])]
    chances = np.array([finite_number(p, "A probability") for c in choices for p in c.values()])
    used = np.flatnonzero(chances)
    actions = model.find_actions(own[used], [given[entry] for entry in used.tolist()])
    fallback = model.default_actions()
    idle = np.setdiff1d(model.listed_states(), states)
    if len(empty := np.setdiff1d(states, own[used])):
        raise ModelError(f"In state {model.state_values(empty[:1])[0]!r} no action has a chance.")
    parts = ((own[used], idle), (actions, fallback[idle]), (chances[used], np.ones(len(idle))))
    return tuple(map(np.concatenate, parts))  # type: ignore[return-value]


def function_entries(model: Model, function: Callable[[Any], Any]) -> Entries:
    states = model.deciding_states()
    return _entries(model, states, of_states(model, states, function, "the policy"))


def is_array(policy: object) -> bool:
    listed = isinstance(policy, list | tuple) and policy
    return isinstance(policy, np.ndarray) or bool(
        listed and all(isinstance(each, int | float | np.number | np.bool_) for each in listed)
    )


def array_entries(model: Model, policy: object) -> Entries:
    array, count = np.asarray(policy), model.n_states - model.added_states
    if np.ma.is_masked(policy):
        raise ModelError("The policy has masked entries. Give an action for each state.")
    if array.dtype.kind not in "biuf" or (array != np.round(array)).any() or array.ndim != 1:
        raise ModelError(
            "An array as a policy holds one whole number for each state: its action's index. "
            f"This one has shape {array.shape} and type {array.dtype}."
        )
    actions = model.indexed_actions(array.astype(np.int64))
    if len(array) not in (count, model.n_states):
        raise ModelError(f"The policy has {len(array):,} actions, for {count:,} states.")
    states = model.deciding_states()
    return _entries(model, states, [actions[state] for state in states.tolist()])
