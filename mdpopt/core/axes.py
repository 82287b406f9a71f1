"""Read arrays that carry labels, such as those of pandas and xarray, by those labels."""

from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Any

from mdpopt.core.naming import plain
from mdpopt.errors import ModelError
from mdpopt.monitor import caution, notice


def as_pandas(values: Any) -> Any:
    """The Series or DataFrame that `values` is or stands for, or None.

    Where its axes are named, the one named "state" comes first.
    """
    if hasattr(values, "dims") and hasattr(values, "to_pandas") and len(values.dims) in (1, 2):
        names = [dim if dim in values.coords else None for dim in values.dims]
        if values.dims[-1] == "state":
            values, names = values.T, names[::-1]
        values = values.to_pandas()
        for axis, name in enumerate(names):
            values = values.rename_axis(name, axis=axis)
    elif type(values).__module__.startswith("polars.") and hasattr(values, "columns"):
        values = import_module("pandas").DataFrame(values.to_dict(as_series=False))
    if not (hasattr(values, "iloc") and hasattr(values, "axes")):
        return None
    names = [index.name for index in values.axes]
    return values.T if names in (["action", "state"], ["next_state", "state"]) else values


def is_plain_range(index: Any) -> bool:
    """Whether this is the index that pandas makes up when it is given none."""
    ends = getattr(index, "start", None), getattr(index, "step", None)
    return ends == (0, 1) and getattr(index, "name", None) is None


def label_keys(labels: Iterable[Any]) -> list[str]:
    """As text, because a CSV file gives the same label as 1 in a row and "1" in a header."""
    return [str(plain(label)) for label in labels]


class Labelled(dict[Any, Any]):
    """A Series as a mapping, which remembers whether its index was a plain range."""

    has_plain_range = False


def unwrapped(given: Any, name: str) -> Any:
    """A Series as a `Labelled` copy, and anything else as it is."""
    series = as_pandas(given)
    if series is None or series.ndim != 1:
        return given
    if not series.index.is_unique:
        twice = plain(series.index[series.index.duplicated()][0])
        raise ModelError(f"{name} has the label {twice!r} more than once.")
    labelled = Labelled(zip(map(plain, series.index), map(plain, series.tolist()), strict=True))
    labelled.has_plain_range = is_plain_range(series.index)
    return labelled


class Axis:
    """The order of a model's states, actions or grades, to which labelled arrays are aligned.

    Without `labels` the entries are numbered from `first`. The first array that has other labels
    then sets the order for the rest, and its labels are kept as `adopted`.
    """

    def __init__(
        self, what: str, count: int, labels: Iterable[Any] | None = None, first: int = 0
    ) -> None:
        self.what, self.count, self.first, self._labels = what, count, first, labels
        self.adopted: list[str] | None = None

    @property
    def keys(self) -> list[str]:
        numbers = range(self.first, self.first + self.count)
        return self.adopted or label_keys(numbers if self._labels is None else self._labels)

    def has(self, index: Any) -> bool:
        return not is_plain_range(index) and set(label_keys(index)) == set(self.keys)

    def positions(self, index: Any, name: str) -> Sequence[int] | slice:
        """Where each of this axis's entries stands in `index`."""
        if is_plain_range(index) and self._labels is None:
            return slice(None)
        given, keys = label_keys(index), self.keys
        if is_plain_range(index):
            if given != keys and set(given) == set(keys):
                caution(
                    f"{name} has pandas' default index, so it is read in the order of the "
                    f"{self.what}s: {_some(keys)}. To go by those numbers, give the index a name."
                )
            return slice(None)
        if len(given) != self.count and not (self._labels is not None and set(given) < set(keys)):
            return slice(None)  # the caller checks the shape
        if given == keys:
            return slice(None)
        places = {key: place for place, key in enumerate(given)}
        if len(places) == self.count and places.keys() == set(keys):
            return [places[key] for key in keys]
        if given == label_keys(range(self.count)):
            return slice(None)
        if self._labels is None and self.adopted is None:
            self.adopted = given
            notice(
                f"The {self.what}s are numbered from {self.first} in the order of {name}: "
                f"{_some(given)}."
            )
        elif places.keys().isdisjoint(keys):
            read_by_position(name, given, f"{self.what}s", keys)
        else:
            missing = next((key for key in keys if key not in places), keys[0])
            raise ModelError(
                f"{name} needs one entry for the {self.what} {missing!r}. Its labels are "
                f"{_some(given)}. To go by position, pass its .to_numpy()."
            )
        return slice(None)


def read_by_position(name: str, given: Sequence[Any], what: str, own: Sequence[Any]) -> None:
    caution(
        f"The labels of {name} ({_some(given)}) are not the {what} ({_some(own)}), so it is read "
        "by position."
    )


def _some(labels: Sequence[Any]) -> str:
    return ", ".join(map(repr, labels[:4])) + ", ..." * (len(labels) > 4)


def aligned(values: Any, name: str, *axes: Axis | None) -> Any:
    """A labelled array in the order of these axes, and anything else as it is."""
    labelled = as_pandas(values)
    if labelled is None or labelled.ndim > len(axes):
        return values
    orders = [
        slice(None) if axis is None else axis.positions(index, name)
        for axis, index in zip(axes, labelled.axes, strict=False)
    ]
    return labelled.iloc[tuple(orders)]


def by_grade(values: Any, name: str, first: int = 1) -> Any:
    """A labelled list or square matrix, from the grade `first` on."""
    if (labelled := as_pandas(values)) is None:
        return values
    for axis, index in enumerate(labelled.axes):
        if getattr(index, "ordered", False):  # a categorical, whose order is that of the grades
            labelled = labelled.sort_index(axis=axis).set_axis(range(len(index)), axis=axis)
    grades = Axis("grade", len(labelled), first=first)
    return aligned(labelled, name, grades, grades)


def by_year(values: Any, name: str) -> Any:
    """A labelled list in the order of its years."""
    if (labelled := as_pandas(values)) is None:
        return values
    years = sorted(label_keys(labelled.index), key=lambda year: (len(year), year))
    return aligned(labelled, name, Axis("year", len(years), years))
