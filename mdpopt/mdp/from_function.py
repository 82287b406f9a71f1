"""Explore a model that is given as Python functions, from its start."""

import struct
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from itertools import chain
from types import GeneratorType
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.axes import as_pandas, is_plain_range, unwrapped
from mdpopt.core.naming import LabelsOf, plain
from mdpopt.core.table_model import STAY
from mdpopt.core.transitions import Transitions
from mdpopt.errors import MdpoptError, ModelError, TooLargeError
from mdpopt.mdp.checks import checked, checked_rates
from mdpopt.monitor import caution, checkpoint, notice, progress
from mdpopt.numerics.arrays import Vector, compact
from mdpopt.numerics.checks import start_weights, whole_number
from mdpopt.numerics.rounding import EPSILON

RIGHT_CALL = "MDP.from_function([start], actions, outcomes)"
BATCH = 2_048
"""Outcomes wait as Python objects only until there are this many."""


class _NotANumber(Exception):
    def __init__(self, position: int, what: str, value: object) -> None:
        self.position, self.text = position, f"{what} must be a number, not {value!r:.80}."


def _packed(values: list[Any], code: str) -> Any:
    """Twice as fast as NumPy's conversions, which would also take text and None for numbers."""
    return np.frombuffer(struct.Struct(f"{len(values)}{code}").pack(*values), code)


def _numbers(values: list[Any], what: str, first: int) -> Vector:
    with suppress(struct.error, TypeError, OverflowError):
        return _packed(values, "d")
    if len(values) == 1:
        raise _NotANumber(first, what, values[0])
    return np.concatenate([_numbers([x], what, first + i) for i, x in enumerate(values)])


class _Payments:
    """Costs, or dicts of metrics, gathered into an array for each metric."""

    def __init__(self, objective: str) -> None:
        self.objective, self.count = objective, 0
        self.waiting: list[Any] = []
        self._parts: dict[Any, list[tuple[int, Vector]]] = {}

    def flush(self) -> None:
        for name, part in self._by_name(self.waiting).items() if self.waiting else ():
            self._parts.setdefault(name, []).append((self.count, part))
        self.count += len(self.waiting)
        self.waiting.clear()

    def _by_name(self, payments: list[Any]) -> dict[Any, Vector]:
        with suppress(struct.error, LookupError, TypeError, OverflowError):  # they are all alike
            if type(payments[0]) is not dict:
                return {self.objective: _packed(payments, "d")}
            if sum(map(len, payments)) == len(payments) * len(payments[0]):
                columns = {name: [each[name] for each in payments] for name in payments[0]}
                return {name: _packed(values, "d") for name, values in columns.items()}
        payments = [x if isinstance(x, Mapping) else {self.objective: x} for x in payments]
        names = dict.fromkeys(chain.from_iterable(payments))
        return {
            name: _numbers([each.get(name, 0) for each in payments], str(name), self.count)
            for name in names
        }

    def arrays(self) -> dict[str, Vector]:
        arrays = {}
        for name in list(self._parts):
            if not isinstance(name, str):
                raise ModelError(
                    f'Metrics are named by text, as in {{"cost": 3}}, not by {name!r}.'
                )
            array = arrays[name] = np.zeros(self.count)
            for first, part in self._parts.pop(name):
                array[first : first + len(part)] = part
        return arrays


class _Explorer:
    def __init__(self, start: Iterable[Any], objective: str, most: int, continuous: bool) -> None:
        self.states = list(start)
        self.index = {state: number for number, state in enumerate(self.states)}
        self.most, self.continuous = most, continuous
        self.codes: dict[Any, int] = {}
        self.paid, self.running = _Payments(objective), _Payments(objective)
        # Each list is moved into its arrays batch by batch.
        self.waiting: dict[str, list[Any]] = {
            key: [] for key in ("chances", "targets", "actions", "ends", "offsets")
        }
        self.arrays: dict[str, list[Any]] = {key: [] for key in self.waiting}
        self.n_entries = self.n_pairs = 0
        self.ends: list[tuple[int, int]] = []
        """The states with no action, and their entries."""

    def explore(
        self,
        actions: Callable[..., Any],
        outcomes: Callable[..., Any],
        running: Callable[..., Any] | None,
    ) -> None:
        """One flat loop, because a call per outcome would cost more than most users' functions."""
        states, index, most, find = self.states, self.index, self.most, self.index.get
        chances, targets, taken, ends, offsets = self.waiting.values()
        payments, accruals = self.paid.waiting, self.running.waiting
        nothing: dict[str, float] = {}
        state = action = outcome = unset = object()
        try:
            for number, state in enumerate(states):
                if type(state) is not int:
                    states[number] = state = plain(state)
                action = outcome = unset
                before, options = len(taken), actions(state)
                if type(options) is str:
                    raise TypeError
                for action in options:
                    outcome, given = unset, outcomes(state, action)
                    if type(given) is not GeneratorType and isinstance(given, dict):
                        raise TypeError
                    for outcome in given:
                        try:
                            chance, following, paid = outcome
                        except ValueError:
                            (chance, following), paid = outcome, nothing
                        if chance or chance != 0:  # the first test is quicker
                            target = find(following)
                            if target is None:
                                target = index[following] = len(states)
                                states.append(following)
                                if target >= most:
                                    raise self._too_many()
                            chances.append(chance)
                            targets.append(target)
                            # The user may fill the same dict again for the next outcome.
                            if (kind := type(paid)) is dict:
                                paid = paid.copy()
                            elif kind is not int and kind is not float and isinstance(paid, dict):
                                paid = dict(paid)
                            payments.append(paid)
                    taken.append(action)
                    ends.append(len(targets))
                    if running:
                        paid = running(state, action)
                        accruals.append({**paid} if isinstance(paid, dict) else paid)
                if len(taken) == before:
                    self._absorb(number, bool(running))
                offsets.append(len(taken))
                if len(targets) > BATCH or not number & 1023:
                    self.flush()
                    progress("Exploring", f"{number:,} of the {len(states):,} states found so far")
        except MdpoptError:
            raise
        except Exception as error:
            place = f"State {state!r:.200}" + f", action {action!r:.200}" * (action is not unset)
            if error.__traceback__ and error.__traceback__.tb_next:
                cause = f"your function raised {type(error).__name__}: {error}"
                raise ModelError(f"{place}: {cause}") from error
            shown = None if outcome is unset else outcome
            raise ModelError(f"{place}: {_misuse(error, action is not unset, shown)}") from None
        self.flush()

    def _absorb(self, state: int, accrues: bool) -> None:
        self.ends.append((state, self.n_entries + len(self.waiting["targets"])))
        for key, value in (("chances", 1), ("targets", state), ("actions", STAY)):
            self.waiting[key].append(value)
        self.waiting["ends"].append(len(self.waiting["targets"]))
        self.paid.waiting.append({})
        self.running.waiting += [{}] * accrues

    def _too_many(self) -> TooLargeError:
        last = ", ".join(f"{plain(state)!r:.80}" for state in self.states[-5:])
        return TooLargeError(
            f"There are more than max_states = {self.most:,} states. The last ones found are "
            f"{last}. If they go on without end, cap what grows; otherwise raise max_states."
        )

    def flush(self) -> None:
        checkpoint()
        waiting, arrays = self.waiting, self.arrays
        try:
            for action in dict.fromkeys(waiting["actions"]):
                self.codes.setdefault(plain(action), len(self.codes))
        except TypeError:
            pair = next(i for i, each in enumerate(waiting["actions"]) if not _is_hashable(each))
            raise self._error_at(pair, "an action must be hashable, such as a tuple.") from None
        try:
            what = "the rate" if self.continuous else "the probability"
            arrays["chances"].append(_numbers(waiting["chances"], what, self.n_entries))
            self.paid.flush()
        except _NotANumber as error:
            pair = bisect_right(waiting["ends"], error.position - self.n_entries)
            raise self._error_at(pair, error.text) from None
        try:
            self.running.flush()
        except _NotANumber as error:
            raise self._error_at(error.position - self.n_pairs, f"running: {error.text}") from None
        for key, values, base in (
            ("targets", waiting["targets"], 0),
            ("actions", [self.codes[action] for action in waiting["actions"]], 0),
            ("ends", waiting["ends"], self.n_entries),
            ("offsets", waiting["offsets"], self.n_pairs),
        ):
            arrays[key].append(base + _packed(values, "q"))
        self.n_entries += len(waiting["targets"])
        self.n_pairs += len(waiting["actions"])
        for values in waiting.values():
            values.clear()

    def _error_at(self, pair: int, text: str) -> ModelError:
        """The error for a state-action pair that has been explored but not yet stored."""
        state = sum(map(len, self.arrays["offsets"]))
        state += bisect_right(self.waiting["offsets"], pair)
        action = self.waiting["actions"][pair]
        return ModelError(f"State {self.states[state]!r:.200}, action {action!r:.200}: {text}")

    def whole(self, key: str) -> Any:
        first = [np.zeros(1, np.int64)] if key in ("ends", "offsets") else []
        return np.concatenate(first + self.arrays.pop(key))


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _misuse(error: Exception, in_outcomes: bool, outcome: object) -> str:
    detail = f" ({error})" * bool(str(error))
    if not in_outcomes:
        return f"actions(state) must give a list of actions, or [] if there are none{detail}."
    if "unhashable" in detail:
        return f"a next state must be hashable, such as a tuple{detail}."
    return (
        "outcomes(state, action) must yield or list tuples of (probability, next state, cost)"
        + (f"{detail}." if outcome is None else f", not {outcome!r:.200}{detail}.")
    )


def _states_or_weights(series: Any) -> Any:
    """A Series is a column that lists the states, or it holds their weights."""
    if is_plain_range(series.index) or series.dtype.kind not in "biuf":
        return series
    if series.dtype.kind in "iu" and series.index.dtype.kind in "iu":
        caution("The start is a Series of integers, read as a list of states. Weights need a dict.")
        return series
    return unwrapped(series.astype(float), "The start")


def _start(start: Any) -> dict[Any, float]:
    if (series := as_pandas(start)) is not None:
        start = _states_or_weights(series) if series.ndim == 1 else None
    if isinstance(start, str) or not isinstance(start, Iterable):
        raise ModelError(f"The first argument is a list of states, as in {RIGHT_CALL}.")
    states = list(start)
    if not states or not all(map(_is_hashable, states)):
        raise ModelError(
            f"List at least one start state, as in {RIGHT_CALL}. A state must be hashable, "
            "such as a tuple."
        )
    weights = start_weights(start) if isinstance(start, Mapping) else np.ones(len(states))
    return dict(zip(states, weights.tolist(), strict=True))


def from_function(
    start: Any,
    actions: Callable[..., Any],
    outcomes: Callable[..., Any],
    objective: str,
    max_states: int,
    continuous: bool,
    running: Callable[..., Any] | None,
) -> Transitions:
    if objective not in ("cost", "reward"):
        raise ModelError(f'objective is "cost" or "reward", not {objective!r}.')
    if not (callable(actions) and callable(outcomes) and (running is None or callable(running))):
        raise ModelError(f"actions, outcomes and running are functions, as in {RIGHT_CALL}.")
    if running and not continuous:
        raise ModelError("running gives metrics per unit of time, so it needs continuous=True.")
    weights, most = _start(start), whole_number(max_states, "max_states", 1, 2**31 - 2)
    found = _Explorer(weights, objective, most, continuous)
    try:
        if len(weights) > most:
            raise found._too_many()
        found.explore(actions, outcomes, running)
    except ModelError as error:
        if isinstance(start, tuple) and len(found.states) == len(weights):
            hint = f"If {start!r:.80} is one state, put it in a list."
            raise type(error)(f"{error} {hint}") from error.__cause__
        raise
    return _assembled(found, np.array(list(weights.values())), objective)


def _assembled(found: _Explorer, weights: Vector, objective: str) -> Transitions:
    states, actions = found.states, list(found.codes)
    found.index.clear()
    parts = (found.whole("chances"), found.whole("targets"), found.whole("ends"))
    if not found.continuous:  # as from 1 - 0.8 - 0.2
        parts[0][(parts[0] < 0) & (parts[0] > -4 * EPSILON)] = 0
    paid, running = found.paid.arrays(), found.running.arrays()
    if objective not in paid and objective not in running:
        other = "reward" if objective == "cost" else "cost"
        if other in paid or other in running:
            raise ModelError(
                f'The outcomes have a {other} and no {objective}. Pass objective="{other}".'
            )
        notice(f"No outcome has a {objective}, so it is 0 everywhere.")
    for name in get_close_matches(objective, [*paid.keys() - {objective}], cutoff=0.85):
        notice(f"{name!r} is a metric of its own, and no part of the {objective}.")
    if found.ends and running:
        notice(
            f"Nothing accrues in a state with no action, such as {states[found.ends[0][0]]!r:.80}. "
            "For running to count there, give it an action with no outcomes."
        )
    if "duration" in paid:
        paid["duration"][[entry for _, entry in found.ends]] = 1
    data = Transitions(
        compact(sparse.csr_array(parts, (found.n_pairs, len(states)))),
        found.whole("offsets"),
        found.whole("actions"),
        LabelsOf(actions),
        LabelsOf(states),
        {objective: paid.get(objective, np.zeros(found.n_entries))} | paid,
        state_values=states,
        action_values=actions,
        start=np.append(weights, np.zeros(len(states) - len(weights))),
        running=running,
    )

    def place(pair: int, entry: int | None = None) -> str:
        state = states[int(np.searchsorted(data.offsets, pair, side="right")) - 1]
        return f"State {state!r:.200}, action {actions[data.actions[pair]]!r:.200}"

    keys = np.repeat(np.arange(len(states)), np.diff(data.offsets)) * len(actions) + data.actions
    order = np.argsort(keys, kind="stable")
    for pair in order[1:][np.diff(keys[order]) == 0][:1]:
        raise ModelError(f"{place(pair)}: actions(state) lists this action twice.")
    if found.continuous:
        return checked_rates(data, place).compressed()
    if not (counts := np.diff(data.matrix.indptr)).all():
        raise ModelError(f"{place(int(counts.argmin()))}: there is no outcome with a probability.")
    return checked(data.compressed(), place)
