"""A model for each period of a finite horizon, on the same states.

Each state gets as many pairs in every period as it has in any, by repeating its last. So a pair
has one index throughout, and a method need only ask for the model `at` a period.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.quantities import MetricFunction, Quantity
from mdpopt.core.table_model import TableModel
from mdpopt.core.uncertainty import Sets, Uncertainty
from mdpopt.errors import ModelError
from mdpopt.mdp.model import MDP
from mdpopt.mdp.uncertainty import sets_around
from mdpopt.numerics.arrays import Indices, Sparse, Vector, compact, offsets_of, owners, spans


class Period(TableModel):
    def __init__(
        self, source: MDP, first: MDP, order: Indices, offsets: Indices, metrics: Sequence[str]
    ) -> None:
        """`order` has the index in `source` of each state of `first`."""
        data, states = source.data, owners(offsets)
        last = np.diff(data.offsets)[order][states] - 1
        positions = np.minimum(np.arange(len(states)) - offsets[states], last)
        self._originals = offsets[states] + positions
        rows = data.offsets[order][states] + positions
        entries, renumbered = spans(data.matrix.indptr, rows), np.argsort(order)

        def taken(matrix: Sparse) -> Sparse:
            starts = offsets_of(np.diff(matrix.indptr)[rows])
            parts = (matrix.data[entries], renumbered[matrix.indices[entries]], starts)
            return compact(sparse.csr_array(parts, (len(rows), len(order))))

        def figure(values: Vector | None) -> Vector:
            if values is None:
                return np.zeros(len(rows))
            return values[rows if len(values) == source.n_pairs else entries]

        super().__init__(
            replace(
                first.data, matrix=taken(data.matrix), offsets=offsets, actions=data.actions[rows],
                action_names=data.action_names, action_values=data.action_values,
                figures={name: figure(data.figures.get(name)) for name in metrics},
                unscaled=None if data.unscaled is None else taken(data.unscaled),
            )
        )  # fmt: skip

    def sets(self, uncertainty: Uncertainty) -> Sets:
        return sets_around(self, uncertainty, MDP)

    def pair_index(self, states: Indices, actions: Indices) -> Indices:
        return self._originals[actions]

    def pair_values(self, quantity: Quantity) -> Vector:
        values = super().pair_values(quantity)
        return values if isinstance(quantity, MetricFunction) else values[self._originals]

    def find_action(self, state: int, label: str) -> int:
        return int(self._originals[super().find_action(state, label)])


class Stages(TableModel):
    def __init__(self, models: Sequence[Any]) -> None:
        numbered = {
            id(model): (number, model) for number, model in reversed([*enumerate(models, 1)])
        }
        orders = {key: _order(model, models[0], n) for key, (n, model) in numbered.items()}
        counts = [np.diff(model.data.offsets)[orders[key]] for key, (_, model) in numbered.items()]
        layout = offsets_of(np.max(counts, axis=0)), list({k: 0 for m in models for k in m.metrics})
        made = {key: Period(m, models[0], orders[key], *layout) for key, (_, m) in numbered.items()}
        periods = [made[id(model)] for model in models]
        super().__init__(periods[0].data, [*{text: 0 for m in models for text in m.notices}])
        vars(self).update(vars(self.over(periods)), added_states=models[0].added_states)

    def describe(self) -> str:
        return "An MDP that changes by period"


def _order(model: Any, first: Any, number: int) -> Indices:
    for period, each in ((1, first), (number, model)):
        if not isinstance(each, MDP):
            raise ModelError(
                f"Period {period}: a list holds an MDP for each period, not {type(each).__name__}."
            )
    if model.durations is not None:
        raise ModelError(f"Period {number}: a model for one period has no durations or rates.")
    if model.metrics[0] != first.metrics[0]:
        raise ModelError(
            f"Period {number} has a {model.metrics[0]}, and period 1 a {first.metrics[0]}."
        )
    ours, theirs = (each.state_labels(np.arange(each.n_states)) for each in (first, model))
    index = {label: position for position, label in enumerate(theirs)}
    for label in sorted(index.keys() ^ set(ours))[:1]:
        has, lacks = (number, 1) if label in index else (1, number)
        raise ModelError(
            f"Period {has} has the state {label!r}, and period {lacks} does not. Every period "
            "needs the same states; with from_function, list them all as its first argument."
        )
    return np.array([index[label] for label in ours])
