"""The text labels of states and actions that are Python values."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """With Python's own numbers and text in place of NumPy's."""
    if isinstance(value, tuple):
        for item in value:
            if type(item) is not int and plain(item) is not item:
                return getattr(type(value), "_make", tuple)(map(plain, value))
        return value
    return value.item() if isinstance(value, np.generic) else value


def label_of(value: Any) -> str:
    """A tuple's is "3,1". It is the same in every process, even for a set."""
    if isinstance(value, tuple) and value:
        return ",".join(
            f"({label_of(x)})" if type(x) is tuple and x else label_of(x) for x in value
        )
    if isinstance(value, frozenset):
        return "{" + ",".join(sorted(map(label_of, value))) + "}"
    return value.name if isinstance(value, Enum) and not isinstance(value, str) else str(value)


def distinct_labels(values: Sequence[Any]) -> list[str]:
    """Text is its own label. A value that would share one gets its type too, as in "int(1)"."""
    labels = [
        v.value if isinstance(v, Enum) and isinstance(v, str) else label_of(v) for v in values
    ]
    counts = Counter(labels)
    for index, value in enumerate(values) if len(counts) < len(labels) else ():
        if counts[labels[index]] > 1 and not isinstance(value, str):
            label = f"{type(value).__name__}({labels[index]})"
            while label in counts:
                label += "'"
            labels[index], counts[label] = label, 1
    return labels


class LabelsOf(Sequence[str]):
    """Made on first use, as a solve needs none."""

    def __init__(self, values: Sequence[Any]) -> None:
        self._values = values

    @cached_property
    def _labels(self) -> list[str]:
        return distinct_labels(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, index: Any) -> Any:
        return self._labels[index]


def own_columns(metrics: Any, *taken: str) -> list[str]:
    """A metric that has the name of another column gets a prefix."""
    columns = []
    for name in metrics:
        column = name
        while column in taken or (column != name and column in metrics):
            column = f"metric_{column}"
        columns.append(column)
    return columns
