"""An exactly evaluated policy's metrics, occupation measure and action values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpopt.core.criteria import FiniteHorizon, Total
from mdpopt.core.naming import own_columns
from mdpopt.core.policy import CHUNK
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import Values
from mdpopt.dp.backward import values_backwards
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.proof.mixtures import MixedOccupation
from mdpopt.results.base import Chunks
from mdpopt.solving.durations import Steps


@dataclass(frozen=True)
class ExactParts:
    problem: Problem
    mixed: MixedOccupation
    linear_cost: LinearCost
    values: Values
    scale: float
    """Turns the linear cost into the user's values."""

    @property
    def _steps(self) -> tuple[Any, Any]:
        """The model and the criterion without durations."""
        first = self.mixed.parts[0][1]
        return first.model, first.criterion

    def metrics(self) -> dict[str, float]:
        quantities = self.problem.metric_quantities.items()
        return {name: float(self.mixed.checked_average(each)) + 0.0 for name, each in quantities}

    def values_by_period(self) -> Vector | None:
        model, criterion = self._steps
        if not isinstance(criterion, FiniteHorizon):
            return None
        found = np.zeros((criterion.horizon, model.n_post_states))
        for chance, schedule in self.mixed.mixture:
            each = values_backwards(model, criterion, schedule, self.linear_cost)
            for row, values in zip(found[::-1], each, strict=True):
                row += chance * self.scale * values
        found.flags.writeable = False
        return found

    def _labelled(self, period: int, states: Indices, actions: Indices, **columns: Any) -> Chunks:
        model, criterion = self._steps
        for first in range(0, max(len(states), 1), CHUNK):
            some = slice(first, first + CHUNK)
            periods = {"period": [period + 1] * len(states[some])}
            yield {
                **(periods if isinstance(criterion, FiniteHorizon) else {}),
                "state": model.state_labels(states[some]),
                "action": model.at(period).action_labels(states[some], actions[some]),
                **{name: each[some] + 0.0 for name, each in columns.items()},
            }

    def occupancy(self) -> Chunks:
        """Its frequencies times a metric's column sum to that metric's figure."""
        model, criterion = self._steps
        quantities = self.problem.metric_quantities
        periods = 1 if next(iter(quantities.values())).total else criterion.periods
        names = own_columns(quantities, "period", "state", "action", "frequency")
        for period in range(criterion.periods):
            pairs, masses = list[Indices](), list[Vector]()
            for chance, occupation in self.mixed.parts:
                rule, mass = occupation.schedule[period], occupation.masses[period]
                seen = (mass > 0) & occupation.reached[period]
                pairs.append(np.array([rule.states[seen], rule.actions[seen]]))
                masses.append(chance * mass[seen] / periods)
            (states, actions), places = np.unique(np.hstack(pairs), axis=1, return_inverse=True)
            columns = {"frequency": np.bincount(places.ravel(), np.concatenate(masses))}
            for name, quantity in zip(names, quantities.values(), strict=True):
                columns[name] = model.at(period).quantity_values(quantity, states, actions)
            yield from self._labelled(period, states, actions, **columns)

    def worst_model(self) -> None:
        return None

    def q_values(self) -> Chunks:
        model, criterion = self._steps
        ahead = [self.values.values]
        if (by_period := self.values_by_period()) is not None:
            final = self.linear_cost.final_values(criterion, model.n_post_states)
            ahead = [*(by_period[1:] / self.scale), final]
        elif self.values.gains is not None:
            ahead = [ahead[0] - ahead[0][0]]
        listed = np.isin(model.pairs.states, model.listed_states())
        for period, values in enumerate(ahead):
            own = model.at(period)
            states, actions = own.pairs.states, own.pairs.actions
            rows = listed & (own.pair_index(states, actions) == np.arange(len(states)))
            columns = {"value": self.scale * self._action_values(period, values)[rows]}
            if (gains := self.values.varying_gains) is not None:
                columns["gain"] = self.scale * (own.pairs.successors @ gains)[rows]
            yield from self._labelled(period, states[rows], actions[rows], **columns)

    @np.errstate(invalid="ignore")  # totals may be infinite
    def _action_values(self, period: int, values: Vector) -> Vector:
        model, criterion = self._steps
        own, gains = model.at(period), self.values.gains
        moves, states = own.pairs.successors.copy(), own.pairs.states
        moves.eliminate_zeros()
        found = own.pair_costs(self.linear_cost.stage(criterion, period))
        found = found + self.linear_cost.discount(criterion) * (moves @ values)
        if gains is not None:
            found -= moves @ gains
        if isinstance(model, Steps) and not isinstance(criterion, FiniteHorizon):
            whole = values[states] + model.n_steps * (found - values[states])
            scale = 1.0 if gains is None else model.value_scale
            found = np.where(np.isfinite(values[states]), scale * whole, found)
        if isinstance(criterion, Total) and criterion.mask is not None and not own.has_chance_step:
            found[criterion.mask[states]] = 0
        return found
