"""A general MDP from a table with a row per transition."""

import numpy as np
import pandas as pd
from scipy import sparse

from mdpopt.core.arrays import Vector, compact, offsets_of
from mdpopt.core.probabilities import ROW_TOLERANCE
from mdpopt.core.transitions import Transitions, checked
from mdpopt.errors import ModelError
from mdpopt.tables.reader import Layout, Source, read_table

LAYOUT = Layout(
    required=("state", "action", "next_state", "probability"),
    numeric=("probability",),
    others_numeric=True,
)


def read_transitions(source: Source) -> Transitions:
    table = read_table(source, LAYOUT)
    objective = [name for name in ("cost", "reward") if name in table.columns]
    if len(objective) != 1:
        raise ModelError(
            f"{table.name} needs exactly one of the columns cost (minimised) and reward "
            f"(maximised). Its header has: {', '.join(table.columns)}."
        )
    states, state_names = table.labels("state")
    actions, action_names = table.labels("action")
    target_codes, target_names = table.labels("next_state")

    def pair_of(row: int) -> str:
        return f"state {state_names[states[row]]!r}, action {action_names[actions[row]]!r}"

    def numbers(column: str) -> Vector:
        return table.numbers(column, lambda row: f"{pair_of(row)}: ")

    known = pd.Index(state_names, dtype=object).get_indexer(pd.Index(target_names, dtype=object))
    targets = known.astype(np.int32).take(target_codes)
    if (targets < 0).any():
        row = int(np.argmax(targets < 0))
        raise table.error(
            row,
            f"{pair_of(row)} leads to {target_names[target_codes[row]]!r}, which has no action. "
            "To make a state final, give it an action that stays there.",
        )
    others = [c for c in table.columns if c not in (*LAYOUT.required, *objective)]
    keys = states.astype(np.int64) * len(action_names) + actions
    in_order = bool((keys[1:] >= keys[:-1]).all())
    order = slice(None) if in_order else np.argsort(keys, kind="stable")
    rows = np.arange(len(table))[order]
    keys = keys[order]
    first = np.append(0, np.flatnonzero(keys[1:] != keys[:-1]) + 1)
    bounds = np.append(first, len(table))
    chances = numbers("probability")[order].copy()
    matrix = sparse.csr_array(
        (chances, targets[order].copy(), bounds.astype(np.int32)), (len(first), len(state_names))
    )

    def place(pair: int, entry: int | None) -> str:
        span = rows[bounds[pair] : bounds[pair + 1]]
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

    def per_pair_if_equal(figure: Vector) -> Vector:
        head = figure[first]
        return head if (np.repeat(head, np.diff(bounds)) == figure).all() else figure.copy()

    data = Transitions(
        compact(matrix),
        offsets_of(np.bincount(states[rows[first]], minlength=len(state_names))),
        actions[rows[first]].astype(np.int64),
        action_names,
        state_names,
        {name: per_pair_if_equal(numbers(name)[order]) for name in objective + others},
    )
    return checked(data, place)
