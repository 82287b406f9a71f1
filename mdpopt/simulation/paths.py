"""The one driver of sample paths. A kind supplies a `Walk`, which yields its periods in turn."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdpopt.monitor import checkpoint, progress
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.steps import step


@dataclass(frozen=True)
class Period:
    """What happened in one period. Each array has a row per run, or a column too for several."""

    metric: Callable[[str], Vector]
    columns: Callable[[], Mapping[str, Any]]
    """The states and actions as Python values, and anything else that is no metric."""
    control: Vector | float = 0.0
    """A control variate: it has mean zero, and cancels much of the noise in the cost."""
    breaches: Mapping[str, Mask] = field(default_factory=dict)
    """For each limit that holds in every period, the runs that broke it."""
    terminal: Vector | float = 0.0
    """The terminal value, in the last period of a finite horizon."""


Periods = Generator[Period, int | None, None]
"""A caller that is short of time sends how many of the runs to go on with."""
Walk = Callable[[int, int, np.random.Generator], Periods]
"""From the numbers of runs and periods. A period must be read before the next is asked for."""


@dataclass(frozen=True)
class Walks:
    """A policy's walk, or one for each policy of a mixture, with its chance."""

    parts: Sequence[tuple[float, Walk]]
    metrics: Sequence[str]
    runs_at_once: int = 10**18


@dataclass(frozen=True)
class Paths:
    """Arrays of shape (runs, periods)."""

    columns: Mapping[str, Any]
    metrics: Mapping[str, Vector]
    going: Any = None
    """Whether the run has not ended yet, if it can. A walk gives it as a column."""


def objects(values: Any, shape: tuple[int, ...] = (-1,)) -> Any:
    """An array whose cells are these values, even if they are tuples."""
    return np.fromiter(values, object).reshape(shape)


@step("simulation", "Gave the paths.")
def sample_paths(walks: Walks, periods: int, runs: int, seed: int) -> Paths:
    rng, batches = np.random.default_rng(seed), []
    drawn = rng.choice(len(walks.parts), runs, p=[chance for chance, _ in walks.parts])
    for (_, walk), left in zip(walks.parts, np.bincount(drawn).tolist(), strict=False):
        while count := min(left, walks.runs_at_once):
            pieces = list[Any]()
            for period in walk(count, periods, rng):
                checkpoint()
                progress("Simulating", "", len(pieces), periods)
                pieces.append([period.columns(), {k: period.metric(k) for k in walks.metrics}])
            batches.append([_joined(each, np.column_stack) for each in zip(*pieces, strict=True)])
            left -= count
    order = np.argsort(np.argsort(drawn, kind="stable"))
    columns, metrics = (
        _joined(each, lambda arrays: np.vstack(arrays)[order])
        for each in zip(*batches, strict=True)
    )
    return Paths(columns, metrics, columns.pop("going", None))


def _joined(parts: Sequence[Mapping[str, Any]], join: Callable[[list[Any]], Any]) -> dict[str, Any]:
    return {key: join([part[key] for part in parts]) for key in parts[0]}
