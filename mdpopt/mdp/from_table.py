"""A general MDP from a table with a row per transition."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from mdpopt.core.probabilities import ROW_TOLERANCE
from mdpopt.core.table_model import ENDS
from mdpopt.core.transitions import Transitions
from mdpopt.core.uncertainty import require_possible
from mdpopt.errors import ModelError
from mdpopt.mdp.checks import checked
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Indices, Vector, compact, offsets_of
from mdpopt.tables.coding import Integers, run_starts
from mdpopt.tables.headers import Layout, nearest, without_unit
from mdpopt.tables.reader import Source, read_table
from mdpopt.tables.table import Table

LAYOUT = Layout(
    required=("state", "action", "next_state", "probability"),
    numeric=("probability",),
    others="numbers",
    never_notes=("cost", "reward"),
)
TYPED_LABELS = 20_000
"""More come from a program, which spells each in one way."""


def _by_pair(
    states: Integers, actions: Integers, n_actions: int
) -> tuple[Indices | slice, Indices]:
    """The order that sorts the rows by state and action, and the bounds of each pair in it."""

    def bounds_in(order: Indices | slice) -> Indices:
        return np.append(run_starts(states[order], actions[order]), len(states))

    def keys(rows: Indices | slice) -> Indices:
        return states[rows].astype(np.int64) * n_actions + actions[rows]

    bounds = bounds_in(slice(None))
    if (np.diff(keys(bounds[:-1])) > 0).all():
        return slice(None), bounds
    order = np.argsort(keys(slice(None)), kind="stable")
    return order, bounds_in(order)


def _with_objective(table: Table) -> Table:
    """`Cost ($)` is the cost unless there is a plainer one. Any other unit names a metric."""
    bare = {key: without_unit(key) for key in table.columns}
    alike = (key for key, name in bare.items() if nearest("duration", [name]) and name[0] == "d")
    for key in () if "duration" in bare else alike:
        notice(f"{table.name}: {key} is a metric. For the length of a step, head it duration.")
    found = [key for key, name in bare.items() if name in ("cost", "reward")]
    if len(found) != 1:
        return table
    frame = table.frame.set_axis([bare[k] if k in found else k for k in table.columns], axis=1)
    return replace(table, frame=frame, numeric=table.numeric | {bare[found[0]]})


def read_transitions(source: Source) -> Transitions:
    table = _with_objective(read_table(source, LAYOUT))
    objective = [name for name in ("cost", "reward") if name in table.columns]
    if len(objective) != 1:
        raise ModelError(
            f"{table.name} needs exactly one of the columns cost (minimised) and reward "
            f"(maximised). Its header has: {', '.join([*table.columns, *table.ignored])}."
        )
    states, state_names = table.labels("state")
    actions, action_names = table.labels("action")
    for column, names in (("state", state_names), ("action", action_names)):
        table.note_lookalikes(column, names if len(names) <= TYPED_LABELS else [])
    targets = table.references("next_state", "state", state_names)

    def pair_of(row: int) -> str:
        return f"state {state_names[states[row]]!r}, action {action_names[actions[row]]!r}"

    def numbers(column: str) -> Vector:
        read = table.chances if column in ENDS else table.numbers
        return read(column, lambda row: f"{pair_of(row)}: ")

    if (targets < 0).any():
        row = int(np.argmax(targets < 0))
        codes, names = table.coded("next_state")
        raise table.error(
            row,
            f"{pair_of(row)} leads to {names[codes[row]]!r}, which has no action. "
            "To make a state final, give it an action that stays there.",
        )
    others = [c for c in table.columns if c not in (*LAYOUT.required, *objective)]
    order, bounds = _by_pair(states, actions, len(action_names))
    rows = range(len(table)) if isinstance(order, slice) else order
    first = bounds[:-1]
    chances = table.chances("probability", lambda row: f"{pair_of(row)}: ")[order].copy()
    matrix = sparse.csr_array(
        (chances, targets[order], bounds.astype(np.int32)), (len(first), len(state_names))
    )

    def place(pair: int, entry: int | None) -> str:
        span = np.asarray(rows[bounds[pair] : bounds[pair + 1]])
        row = int(span[0] if entry is None else rows[entry])
        repeats = ""
        if entry is None and chances[bounds[pair] : bounds[pair + 1]].sum() > 1 + ROW_TOLERANCE:
            again = pd.Series(targets[span]).duplicated().to_numpy()
            if again.any():
                second = int(span[np.argmax(again)])
                original = int(span[np.argmax(targets[span] == targets[second])])
                repeats = (
                    f" ({table.line(original)} and {table.line(second)} both lead to "
                    f"{state_names[targets[second]]!r})"
                )
        return f"{table.name}, {table.line(row)}: {pair_of(row)}{repeats}"

    never = np.asarray(rows)[chances == 0] if set(ENDS) & set(others) else np.zeros(0, int)
    for end in set(ENDS) & set(others):
        require_possible(
            end, numbers(end)[never], lambda k: f"{table.name}, {table.line(never[k])}"
        )
    data = Transitions(
        compact(matrix),
        offsets_of(np.bincount(states[order][first], minlength=len(state_names))),
        actions[order][first].astype(np.int64),
        action_names,
        state_names,
        {name: numbers(name)[order] for name in objective + others},
    ).compressed()
    return checked(data, place)
