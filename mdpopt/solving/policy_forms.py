"""Check a policy that a user gives, in any of its forms."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.axes import Labelled, as_pandas, unwrapped
from mdpopt.core.by_state import keyed_by_state
from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.heuristics import array_entries, function_entries, is_array, takes_a_period
from mdpopt.core.model import Model
from mdpopt.core.policy import DecisionRule, Mixture, PolicyTable, find_entry, policy_columns
from mdpopt.core.probabilities import rescale_rows
from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Indices, Vector, sum_by
from mdpopt.numerics.checks import finite_number, non_negative
from mdpopt.results.result import MixtureEntry, Result
from mdpopt.risk.policy import MOST_SUMS, SumPolicy, column
from mdpopt.tables.writer import unguard_formula

if TYPE_CHECKING:
    from mdpopt.tables.table import Table

NUMERIC = ("probability", "period", "mixture", "mixture_probability")


def rule_from_entries(
    model: Model, states: Indices, actions: Indices, chances: Vector, name: str
) -> DecisionRule:
    """Check a user's entries, and fill in the states that they leave out."""

    def place(state: int) -> str:
        return f"{name}, state {model.state_labels(np.array([state]))[0]!r}"

    if (chances < 0).any():
        raise ModelError(f"{place(states[np.argmax(chances < 0)])}: a probability is negative.")
    present = np.unique(states)
    rescale_rows(sum_by(states, chances, model.n_states)[present], lambda i: place(present[i]))
    fallback = model.default_actions()
    missing = np.setdiff1d(model.listed_states(), present)
    if (fallback[missing] < 0).any():
        raise ModelError(f"{place(missing[np.argmax(fallback[missing] < 0)])}: no action is given.")
    if len(missing):
        notice(f"{name} leaves out {len(missing):,} states; only what is forced is done in them.")
    return replace(DecisionRule.from_masses(states, actions, chances, fallback), unlisted=missing)


def as_rule(model: Model, policy: object, details: Any = None) -> DecisionRule:
    """From `{state: action}`, `{state: {action: probability}}`, a function or an array.

    `details` has the same shape, and holds what `Model.action_details` said of each action.
    """
    if isinstance(policy, PolicyTable) and policy.model is model:
        return policy.rule
    if isinstance(policy := unwrapped(policy, "The policy"), Labelled):
        policy = _from_series(model, policy)
    if callable(policy) and not isinstance(policy, Mapping):
        return rule_from_entries(model, *function_entries(model, policy), "The policy")
    if is_array(policy):
        return rule_from_entries(model, *array_entries(model, policy), "The policy")
    told: dict[tuple[str, str], object] = {}
    if isinstance(policy, PolicyTable):
        for columns in policy_columns(policy):
            told |= {
                (row[0], row[1]): row[3] for row in zip(*columns.values(), strict=True) if row[3:]
            }
    elif isinstance(details, dict):
        nested = [(state, each) for state, each in details.items() if isinstance(each, dict)]
        told = {(state, action): x for state, each in nested for action, x in each.items()}
    if not isinstance(policy, Mapping):
        raise ModelError(
            "A policy is a function or a mapping from each state to an action or to {action: "
            f"probability}}, or a list of those by period, not {type(policy).__name__}. For a list "
            "of actions, write dict(zip(model.states, actions))."
        )
    states, actions, chances = [], [], []
    for label, given in policy.items():
        state, given = model.locate(label), unwrapped(given, f"The policy in {label!r}")
        for action, chance in given.items() if isinstance(given, Mapping) else [(given, 1)]:
            states.append(state)
            detail = str(told.get((str(label), str(action))) or "")
            actions.append(find_entry(model, state, model.action_label(action), detail))
            chances.append(finite_number(chance, f"The probability of {action!r} in {label!r}"))
    entries = np.array([states, actions], dtype=np.int64)
    return rule_from_entries(model, entries[0], entries[1], np.array(chances), "The policy")


def _from_series(model: Model, series: Labelled) -> object:
    """As the mapping, or the array of the actions' indices, that it stands for."""
    actions, states = list(series.values()), model.states
    if len(series) not in (len(states), len(states) - model.added_states):
        return series
    keyed = keyed_by_state(model, series, model.locate, "the policy", range_is_labels=True)
    if keyed and not (series.has_plain_range and list(series) == states[: len(series)]):
        return keyed
    if is_array(actions) and getattr(model.given, "is_from_arrays", False):
        return actions
    return dict(zip(states, actions, strict=False))


def _in_period(model: Model, period: int, policy: object, details: Any) -> DecisionRule:
    try:
        return as_rule(model.at(period), policy, details)
    except ModelError as error:
        if model.n_stages == 1 and not period:
            raise
        raise ModelError(f"Period {period + 1}: {error}") from None


def _at(function: Callable[[Any, int], Any], period: int) -> Callable[[Any], Any]:
    return lambda state: function(state, period)


def mixture_in(problem: Problem, policy: object) -> Mixture:
    if callable(policy) and takes_a_period(policy):
        if not isinstance(problem.criterion, FiniteHorizon):
            raise ModelError(
                "The policy takes two arguments, and only a finite horizon has periods. Write "
                "lambda state: ..., where a state such as (i, j) is one argument."
            )
        policy = [_at(policy, period + 1) for period in range(problem.criterion.horizon)]
    return as_mixture(problem.model, policy)


def as_mixture(model: Model, policy: object, details: Any = None) -> Mixture:
    if isinstance(policy, Result):
        policy = policy.mixture or policy.policy_by_period or policy.policy
    if getattr(frame := as_pandas(policy), "ndim", 1) == 2:
        return from_table(model, policy_table(frame))
    is_list = isinstance(policy, Sequence) and not isinstance(policy, str)
    if not is_list or not policy or is_array(policy):
        policy = [policy]
    assert isinstance(policy, Sequence)
    entries = [vars(each) if isinstance(each, MixtureEntry) else each for each in policy]
    if not all(isinstance(e, dict) and set(e) == {"probability", "policy"} for e in entries):
        if len(policy) == 1:
            policy = [policy[0]] * model.n_stages
        return ((1.0, tuple(_in_period(model, t, each, details) for t, each in enumerate(policy))),)
    chances = [non_negative(entry["probability"], "A mixture's probability") for entry in entries]
    return normalised(chances, [as_mixture(model, [entry["policy"]])[0][1] for entry in entries])


def normalised(chances: Sequence[float], schedules: Sequence[tuple[DecisionRule, ...]]) -> Mixture:
    factor = float(rescale_rows(np.array([sum(chances)]), lambda _: "The mixture")[0])
    return tuple((factor * p, rules) for p, rules in zip(chances, schedules, strict=True) if p)


def policy_table(source: Any) -> "Table":
    """Read a file or a DataFrame that has the columns of `policy.csv`."""
    from mdpopt.tables.headers import Layout
    from mdpopt.tables.reader import read_table

    metrics, *sums = (
        [column(x, n) for n in range(MOST_SUMS)] for x in ("sum_of", "so_far", "step")
    )
    numeric = (*NUMERIC, *sums[0], *sums[1])
    return read_table(source, Layout(("state", "action"), (*numeric, "zones", *metrics), numeric))


def has_sums(policy: object) -> bool:
    """Whether it depends on the sum so far: as a result, or as a frame of its table."""
    if isinstance(policy, Result):
        return isinstance(policy.function, SumPolicy)
    return "so_far" in getattr(as_pandas(policy), "columns", ())


def table_of(policy: Any) -> "Table":
    frame = policy.to_frame() if isinstance(policy, Result) else as_pandas(policy)
    return replace(policy_table(frame), name="The policy's table")


def _state_in(model: Model, label: str) -> int:
    """A column of whole numbers may have been saved as floats."""
    try:
        return model.find_state(label)
    except ModelError:
        if not re.fullmatch(r"-?\d+\.0+", label):
            raise
        return model.find_state(label.partition(".")[0])


def from_table(model: Model, table: "Table") -> Mixture:
    if "so_far" in table.columns:
        raise ModelError(f"{table.name} depends on the sum so far, which this model cannot keep.")
    size = len(table)

    def numbers(column: str) -> Vector:
        read = table.numbers if column in ("period", "mixture") else table.chances
        return read(column) if column in table.columns else np.ones(size)

    states, actions = np.zeros(size, dtype=np.int64), np.zeros(size, dtype=np.int64)
    zones = table.texts("zones") if "zones" in table.columns else [""] * size
    cells = list(zip(table.texts("state"), table.texts("action"), zones, strict=True))
    chances, periods, members, weights = map(numbers, NUMERIC)

    def rule(rows: Indices, period: int) -> DecisionRule:
        own = model.at(period)
        for row in rows.tolist():
            state, action, detail = map(unguard_formula, cells[row])
            try:
                states[row] = found = _state_in(own, state)
                actions[row] = find_entry(own, found, action, detail)
            except ModelError as error:
                raise table.error(row, str(error)) from None
        if "probability" not in table.columns:
            _, first, counts = np.unique(states[rows], return_index=True, return_counts=True)
            for one in rows[first[counts > 1]][:1]:
                other = int(rows[states[rows] == states[one]][1])
                raise table.error(other, f"this state is on {table.line(one)} too.")
        return rule_from_entries(own, states[rows], actions[rows], chances[rows], table.name)

    schedules, shares = [], []
    for member in np.unique(members):
        rows = np.flatnonzero(members == member)
        listed = np.unique(periods[rows])
        if not np.array_equal(listed, np.arange(1, len(listed) + 1)):
            raise ModelError(f"{table.name}: the periods must run 1, 2, 3 and on, without a gap.")
        if np.ptp(weights[rows]) or weights[rows[0]] < 0:
            raise table.error(rows[0], "a policy of a mixture needs one mixture_probability, >= 0.")
        numbered = enumerate(listed.repeat(model.n_stages if len(listed) == 1 else 1))
        schedules.append(tuple(rule(rows[periods[rows] == own], t) for t, own in numbered))
        shares.append(float(weights[rows[0]]))
    if len(schedules) > 1 and periods.max() > 1:
        raise ModelError(f"{table.name}: a mixture holds stationary policies, with no periods.")
    return normalised(shares, schedules)
