"""Labels such as "2,12,4,2", which list counts or grades."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mdpopt.core.naming import label_of
from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.checks import start_weights


def parse_counts(label: str, length: int, what: str) -> list[int]:
    """Read the whole numbers in a label such as "2,12,4,2"."""
    parts = [part.strip() for part in label.strip().strip("()[]").split(",")]
    wrong = [not (part.isascii() and part.isdigit() and len(part) < 19) for part in parts]
    if len(parts) != length or any(wrong):
        fault = f" It has {len(parts):,}." if len(parts) != length else ""
        fault = fault or f" Entry {wrong.index(True) + 1:,} is {parts[wrong.index(True)]!r:.30}."
        raise ModelError(
            f"{what} is {length:,} whole numbers with commas between, not {label!r:.80}."
            + fault * (len(label) > 20)
        )
    return [int(part) for part in parts]


def join_counts(rows: np.ndarray) -> list[str]:
    if not rows.size or rows.min() < 0 or rows.max() > rows.size:
        return [",".join(map(str, row)) for row in rows.tolist()]
    # Many rows are far faster to lay out as padded bytes.
    cells = np.array([f"{count}," for count in range(int(rows.max()) + 1)], dtype=bytes)
    text = np.column_stack([cells[rows], np.full(len(rows), b"\n")]).tobytes()
    return text.replace(b"\0", b"").replace(b",\n", b"\n").decode().splitlines()


def labelled_start(
    problem: Problem, all_new: Indices, parse: Callable[[str], Any]
) -> tuple[Indices, Vector]:
    """The start as parsed labels and their chances, for a model too large to list."""
    if problem.start is None:
        return all_new[None], np.ones(1)
    start = problem.start if isinstance(problem.start, Mapping) else None
    if start is None and not isinstance(problem.start, str | tuple):
        raise ModelError(
            "start: a model this large takes one state as a tuple or a label, or a mapping from "
            "such states to weights. A list or an array would be a weight for every state."
        )
    weights = start_weights(start := {problem.start: 1} if start is None else start)
    return np.array([parse(label_of(state)) for state in start]), weights / weights.sum()


def refuse_worst_grade(label: str) -> ModelError:
    return ModelError(
        f"{label!r} has assets in the worst grade. A start is the condition just after repair, "
        "when none is left there."
    )
