"""Labels such as "2,12,4,2", which list counts or grades."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mdpopt.core.arrays import (
    Indices,
    Vector,
)
from mdpopt.core.problem import Problem, start_chances
from mdpopt.errors import ModelError


def parse_counts(label: str, length: int, what: str) -> list[int]:
    """A label such as "2,12,4,2"."""
    parts = [part.strip() for part in label.strip().strip("()[]").split(",")]
    if len(parts) != length or not all(p.isascii() and p.isdigit() and len(p) < 19 for p in parts):
        raise ModelError(f"{what} is {length:,} whole numbers with commas between, not {label!r}.")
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
    if not isinstance(problem.start, str | Mapping):
        raise ModelError("start: a model this large needs its start as labels, not an array.")
    weights = start_chances(problem.start)
    return np.array(list(map(parse, weights))), np.array(list(weights.values()))


def refuse_worst_grade(label: str) -> ModelError:
    return ModelError(
        f"{label!r} has assets in the worst grade. A start is the condition just after repair, "
        "when none is left there."
    )
