"""The checked data of a model that lists its transitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from mdpopt.core.quantities import MetricFunction
from mdpopt.numerics.arrays import Indices, Sparse, Vector


@dataclass(frozen=True)
class Transitions:
    matrix: Sparse
    """A row per pair, sorted by state. A row may name a next state twice, with other figures."""
    offsets: Indices
    actions: Indices
    action_names: Sequence[str]
    state_names: Sequence[str] | None
    figures: Mapping[str, Vector]
    """Each is given per pair, or per entry of `matrix`; the objective's comes first."""
    unscaled: Sparse | None = None
    """The probabilities before their rows were scaled to sum to one."""
    state_values: Sequence[Any] | None = None
    action_values: Sequence[Any] | None = None
    """The user's own values that the names stand for, where they are not text."""
    start: Vector | None = None
    """The weights of the default start, unless it is uniform."""
    rates: Vector | None = None
    """In continuous time, each entry's rate. `figures` are then paid at the jump."""
    running: Mapping[str, Vector] = field(default_factory=dict)
    """In continuous time, each pair's metrics per unit of time."""
    is_from_arrays: bool = False
    """Whether `actions` are the user's own indices."""
    aliases: tuple[Sequence[str], Sequence[str]] = ((), ())
    """Where states and actions are numbered, the labels that the user's arrays had for them."""

    @property
    def as_given(self) -> Sparse:
        return self.matrix if self.unscaled is None else self.unscaled

    @property
    def is_per_pair(self) -> bool:
        return all(len(figure) == self.matrix.shape[0] for figure in self.figures.values())

    def exact_means(self, quantity: MetricFunction) -> list[Fraction]:
        """Each pair's exact expectation of a quantity; with durations, per unit of time."""
        figure = self.figures[quantity.metric]
        if "duration" not in self.figures:
            return self._exact_means(quantity, figure)
        if quantity.threshold is not None:  # a share of periods is a share of time
            figure = quantity.of(self.per_entry(figure)) * self.per_entry(self.figures["duration"])
            quantity = MetricFunction(quantity.metric)
        return list(
            map(Fraction.__truediv__, self._exact_means(quantity, figure), self.exact_lengths())
        )

    def exact_lengths(self) -> list[Fraction]:
        return self._exact_means(MetricFunction("duration"), self.figures["duration"])

    def _exact_means(self, quantity: MetricFunction, figure: Vector) -> list[Fraction]:
        matrix = self.as_given
        if quantity.centre is None:
            values = list(map(Fraction, quantity.of(figure).tolist()))
        else:
            values = [(Fraction(x) - Fraction(quantity.centre)) ** 2 for x in figure.tolist()]
        if len(values) == matrix.shape[0]:
            return values
        chances = list(map(Fraction, matrix.data.tolist()))
        return [
            sum(map(Fraction.__mul__, chances[a:b], values[a:b])) / sum(chances[a:b], Fraction(0))
            for a, b in pairwise(matrix.indptr.tolist())
        ]

    def state_name(self, state: int) -> str:
        return str(state) if self.state_names is None else self.state_names[state]

    def pair_name(self, pair: int) -> str:
        state = int(np.searchsorted(self.offsets, pair, side="right")) - 1
        action = self.action_names[self.actions[pair]]
        return f"state {self.state_name(state)!r}, action {action!r}"

    def per_entry(self, figure: Vector) -> Vector:
        matrix = self.matrix
        return figure if len(figure) == matrix.nnz else np.repeat(figure, np.diff(matrix.indptr))

    def compressed(self) -> "Transitions":
        """With a figure for each pair, where none differs between a pair's entries."""
        first = self.matrix.indptr[:-1]

        def per_pair_if_equal(figure: Vector) -> Vector:
            if len(figure) == len(first):
                return np.require(figure, requirements="O")
            differs = figure[1:] != figure[:-1]
            differs[first[1:] - 1] = False
            return np.require(figure, requirements="O") if differs.any() else figure[first]

        return replace(self, figures={k: per_pair_if_equal(f) for k, f in self.figures.items()})

    def pair_mean(self, figure: Vector) -> Vector:
        # Every pair has an entry, so equal lengths mean one entry each, with probability 1.
        if len(figure) == self.matrix.shape[0]:
            return figure
        return np.add.reduceat(figure * self.matrix.data, self.matrix.indptr[:-1])
