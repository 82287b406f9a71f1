"""Read what a user gives state by state: a start, terminal values, or the states of `until`.

Each is a mapping, a labelled or a plain array, or a function, and becomes an array over the
post-decision states.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mdpopt.core.axes import Labelled, label_keys, read_by_position
from mdpopt.core.model import Model
from mdpopt.errors import ModelError
from mdpopt.monitor import caution, notice
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.numerics.checks import (
    LARGEST_METRIC,
    checked_weights,
    finite_number,
    float_array,
    start_weights,
)


def read_start(model: Model, start: Any) -> Vector:
    """The weights as given, and so free of rounding."""
    if start is None:
        return model.default_start()
    start = _by_label_or_position(model, start, "start")
    if isinstance(start, Mapping):
        return _scattered(model, start, start_weights(start), "start")
    if isinstance(start, Hashable) and not isinstance(start, range):
        try:
            return _scattered(model, [start], [1.0], "start")
        except ModelError:
            if not (isinstance(start, tuple) and _is_one_per_state(model, len(start))):
                raise
    return checked_weights(_in_order(model, start, "start", "weights"))


def read_terminal(model: Model, given: Any) -> Vector:
    given = model.terminal_by_state(given)
    given = _by_label_or_position(model, given, "terminal", range_is_labels=True)
    if callable(given):
        values = _of_each_state(model, given, "terminal")
    elif isinstance(given, Mapping):
        numbers = [_called(given.get, state, "terminal") for state in given]
        values = _scattered(model, given, numbers, "terminal")
    else:
        values = _in_order(model, given, "terminal", "values")
    for state in np.flatnonzero(~(np.abs(values) <= LARGEST_METRIC))[:1]:
        raise ModelError(
            f"The terminal value of {model.post_state_labels(state[None])[0]!r} is "
            f"{values[state]:g}; it must be finite and at most {LARGEST_METRIC:g} in size."
        )
    return values


def read_until(model: Model, until: Any) -> Mask:
    if callable(until):
        return _of_each_state(model, until, "until") != 0
    if isinstance(until, Labelled):  # flags by state, or else a column that lists states
        cells = list(until.values())
        is_flags = _are_truths(cells) or _is_mask(model, cells)
        until = _by_label_or_position(model, until, "until") if is_flags else cells
    if isinstance(until, Mapping):
        if _are_flags(flags := list(until.values())):
            return _scattered(model, until, flags, "until") > 0
        notice("until is a mapping, so its keys are the states, and its values are not used.")
        until = list(until)
    if isinstance(until, tuple | frozenset):  # one state, if the model has it, and else several
        with suppress(ModelError):
            return _scattered(model, [until], [1], "until") > 0
    states = list(until) if isinstance(until, list | tuple | frozenset) else [until]
    if None in states and any(isinstance(state, bool) for state in states):
        raise ModelError(f"until has no value at position {states.index(None)}.")
    if _is_mask(model, states):
        return _in_order(model, states, "until", "flags") > 0
    return _scattered(model, states, np.ones(len(states)), "until") > 0


def _are_truths(cells: Sequence[Any]) -> bool:
    return all(isinstance(cell, bool) for cell in cells)


def _are_flags(cells: Sequence[Any]) -> bool:
    return all(isinstance(cell, int | float) and cell in (0, 1) for cell in cells)


def _is_mask(model: Model, cells: Sequence[Any]) -> bool:
    """Up to two numbers could be the states 0 and 1. More could not, as none comes twice."""
    no_states = len(cells) > 2 or _are_truths(cells)
    return no_states and _are_flags(cells) and _is_one_per_state(model, len(cells))


def keyed_by_state(
    model: Model,
    given: Labelled,
    locate: Callable[[Any], int],
    name: str,
    range_is_labels: bool = False,
) -> Mapping[Any, Any] | None:
    """A Series with an entry for each state, keyed by the states; None if it goes by position.

    A plain range index goes by position, unless `range_is_labels` and those numbers are states.
    """
    aliases = {label: state for state, label in enumerate(model.state_aliases)}
    if aliases and not given.has_plain_range and aliases.keys() >= set(keys := label_keys(given)):
        return dict(zip(map(aliases.get, keys), given.values(), strict=True))
    if given.has_plain_range and not range_is_labels:
        return None
    known = 0
    for label in given:
        with suppress(ModelError):
            known += locate(label) >= 0
    if known < len(given) and list(given) == list(range(len(given))):
        return None
    if known:
        return given
    own = model.post_state_values(np.arange(min(model.n_post_states, 5)))
    read_by_position(name, list(given), "states", own)
    return None


def _by_label_or_position(
    model: Model, given: Any, name: str, range_is_labels: bool = False
) -> Any:
    """A Series as the mapping or the list that it stands for, and anything else as it is."""
    if not isinstance(given, Labelled):
        return given
    is_whole = _is_one_per_state(model, len(given))
    if not (is_whole or model.state_aliases):
        return given
    keyed = keyed_by_state(model, given, model.locate_post_state, name, range_is_labels)
    return keyed or (list(given.values()) if is_whole else given)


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


def _scattered(model: Model, states: Iterable[Any], numbers: Iterable[float], name: str) -> Vector:
    """Each number at its state, and 0 elsewhere."""
    array = np.zeros(model.n_post_states)
    try:
        for state, number in zip(states, numbers, strict=True):
            array[model.locate_post_state(state)] += number
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None
    return array


def _is_one_per_state(model: Model, count: int) -> bool:
    return count in (model.n_post_states, model.n_post_states - model.added_states)


def _in_order(model: Model, given: object, name: str, what: str) -> Vector:
    """An array in the order of the states. It may leave out those that a converter added."""
    array = float_array(given, name)
    if np.ma.is_masked(given):
        raise ModelError(f"{name} has masked entries. Fill them in, as with .filled(0).")
    if array.ndim != 1 or not _is_one_per_state(model, len(array)):
        raise ModelError(
            f"{name} needs {model.n_post_states:,} {what}, and has shape {array.shape}."
        )
    first = model.post_state_values(np.arange(min(len(array), 1000)))
    first = [int(x) if isinstance(x, str) and x.isdecimal() else x for x in first]
    if all(type(x) is int and 0 <= x < len(array) for x in first) and first != sorted(first):
        caution(
            f"{name} has no labels, so it is read in the order of model.states, which begins "
            f"{first[:4]}. To go by the states' own numbers, give a dict."
        )
    return np.append(array, np.zeros(model.n_post_states - len(array)))
