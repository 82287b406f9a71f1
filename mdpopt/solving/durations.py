"""Turn a model with durations or rates into an ordinary one, and its answers back.

States, actions, gains and discounted values are unchanged.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Average, Criterion, Discounted, FiniteHorizon, Total
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import MetricFunction, Quantity
from mdpopt.core.table_model import TableModel
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Indices, Sparse, Vector, compact, owners, sum_by
from mdpopt.numerics.rounding import EPSILON
from mdpopt.numerics.tolerances import UNDERFLOW
from mdpopt.solving import route
from mdpopt.steps import step


class Steps(TableModel):
    """A model whose steps are all alike, standing for one in which time passes otherwise."""

    criterion: Criterion
    value_scale = 1.0
    """Turns its bias into the user's."""
    n_steps: Vector
    """How many steps, discounted, each of the user's pairs lasts."""

    @property
    def durations(self) -> None:  # type: ignore[override]
        return None

    def metric_values(self, quantity: MetricFunction, states: Indices, actions: Indices) -> Vector:
        return self.pair_values(quantity)[actions]

    def to_steps(self, rule: DecisionRule) -> DecisionRule:
        return rule

    def from_steps(self, rule: DecisionRule) -> DecisionRule:
        return rule


class Uniformised(Steps):
    """Continuous time, watched at the ticks of one clock that is as fast as the fastest state.

    A randomised rule mixes its actions' rates, so its chances are shares of time.
    """

    def __init__(self, source: TableModel, criterion: Criterion) -> None:
        data = self._timed = source.data
        assert data.rates is not None and source.jump_rates is not None
        pairs, self._jump_rates = owners(data.matrix.indptr), source.jump_rates
        origins = source.pairs.states
        away = data.rates * (data.matrix.indices != origins[pairs])
        leaving = sum_by(pairs, away, source.n_pairs)
        clock, force = float(leaving.max()) or 1.0, 0.0
        self.criterion, self.value_scale, self._tick = criterion, 1 / clock, 1 / clock
        if isinstance(criterion, Average):
            self._tick = 1.0
        elif isinstance(criterion, Discounted):
            force = -_log_factor(criterion) if criterion.factor else np.inf
            if not 2 * EPSILON < force / clock < np.inf:
                raise ModelError(
                    f"At rates of up to {clock:g}, a discount factor of {criterion.factor:.17g} is "
                    'beyond double precision. Use one further from 0 and 1, or "average".'
                )
            self.criterion, self._tick = Discounted(rate=force / clock), 1 / (clock + force)
        self.n_steps = (clock + force) / (self._jump_rates + force)
        entries = np.append(away, clock - leaving) / clock
        places = np.append(pairs, np.arange(len(origins))), np.append(data.matrix.indices, origins)
        matrix = compact(sparse.csr_array((entries, places), data.matrix.shape))
        matrix.eliminate_zeros()
        super().__init__(replace(data, matrix=matrix, unscaled=None, rates=None), source.notices)

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        return (4 * int(np.diff(self._timed.matrix.indptr).max()) + 32) * EPSILON

    @property
    def given(self) -> None:
        return None

    def pair_values(self, quantity: Quantity) -> Vector:
        if not isinstance(quantity, MetricFunction):
            return quantity.dense
        data = self._timed
        paid, rate = data.figures[quantity.metric], quantity.of(data.running[quantity.metric])
        if quantity.threshold is None:
            rate = rate + self._jump_rates * data.pair_mean(quantity.of(paid))
        elif paid.any():
            raise ModelError(
                f"In continuous time a threshold is on a running metric, and {quantity.metric!r} "
                "is paid at jumps. Count the jumps in a metric of their own, and limit that."
            )
        return rate if quantity.per_period else rate * self._tick


class EvenSteps(Steps):
    """Each pair is cut into steps of one common length.

    In a step it is completed with chance `pace`, and otherwise goes on. Costs are spread in the
    same way. The chances in a randomised rule are rescaled.
    """

    def __init__(self, source: TableModel, criterion: Average | Discounted | FiniteHorizon) -> None:
        data = self._timed = source.data
        durations = data.per_entry(data.figures["duration"])
        moves = data.matrix.copy()
        if isinstance(criterion, Average):
            self._time = durations
            length = data.pair_mean(durations)
            self.value_scale = float(length.min())
            self.pace, self._rate = self.value_scale / length, 1 / length
            self.criterion = criterion
        elif isinstance(criterion, FiniteHorizon):
            if criterion.factor:
                logs = durations * _log_factor(criterion)
                moves.data *= np.maximum(np.exp(logs), UNDERFLOW)
                self._exponent = min(float(-logs.min()), 700)
            else:
                moves.data *= np.where(durations > 0, UNDERFLOW, 1)
            self._time = np.ones(len(durations))
            self.pace = self._rate = np.ones(source.n_pairs)
            self.criterion = FiniteHorizon(criterion.horizon)
        else:
            if criterion.factor == 0:
                raise ModelError("With durations the discount factor must be above 0.")
            logs = durations * _log_factor(criterion)
            self._time = -np.expm1(logs) / criterion.exit_prob
            lost = data.pair_mean(-np.expm1(logs))
            least = min(float(lost.min()), 0.5)
            if least < 2 * EPSILON:
                raise ModelError(
                    "A duration is too short to be discounted in double precision. "
                    'Use the criterion "average", or a smaller discount factor.'
                )
            self.criterion = Discounted(rate=least / (1 - least))
            self.pace = self._rate = np.minimum(self.criterion.exit_prob / lost, 1)
            moves.data *= np.exp(logs) / self.criterion.factor
            self._per_period = criterion.exit_prob / self.criterion.exit_prob
            self._exponent = min(float(-logs.min()), 700)
        stay, self.n_steps = (1 - self.pace) / self.criterion.factor, 1 / self.pace
        super().__init__(
            replace(data, matrix=self._paced(moves, stay, source), unscaled=None), source.notices
        )

    _per_period = 1.0
    """Turns an average over this model's steps into one over the user's periods."""
    _exponent = 0.0
    """An exponential magnifies the rounding of its argument by as much."""

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        return (
            3 * int(np.diff(self._timed.matrix.indptr).max()) + 32 + 2 * self._exponent
        ) * EPSILON

    @property
    def given(self) -> Transitions | None:
        """Discounting over a duration takes an exponential, which no fraction holds."""
        return self._timed if isinstance(self.criterion, Average) else None

    def _paced(self, moves: Sparse, stay: Vector, source: TableModel) -> Sparse:
        own_state = (np.arange(source.n_pairs), source.pairs.states)
        matrix = sparse.diags_array(self.pace) @ moves
        matrix = (matrix + sparse.csr_array((stay, own_state), shape=moves.shape)).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def pair_values(self, quantity: Quantity) -> Vector:
        if not isinstance(quantity, MetricFunction):
            return quantity.dense
        data = self._timed
        figure = quantity.of(data.per_entry(data.figures[quantity.metric]))
        if quantity.threshold is not None:
            figure = figure * self._time  # a share of periods is a share of time
        scale = self._per_period if quantity.per_period else 1.0
        return data.pair_mean(figure) * self._rate * scale

    def to_steps(self, rule: DecisionRule) -> DecisionRule:
        return _reweighted(rule, 1 / self.pace)

    def from_steps(self, rule: DecisionRule) -> DecisionRule:
        return _reweighted(rule, self.pace)


def _log_factor(criterion: Discounted | FiniteHorizon) -> float:
    near_one = criterion.factor > 0.5
    return float(
        np.log1p(float(criterion.exact_factor - 1)) if near_one else np.log(criterion.factor)
    )


def _reweighted(rule: DecisionRule, weights: Vector) -> DecisionRule:
    masses = rule.chances * weights[rule.actions]
    return replace(rule, chances=masses / sum_by(rule.states, masses, rule.n_states)[rule.states])


def in_even_steps(problem: Problem) -> Problem:
    """The same problem as methods take it: without durations, and with any `until` located."""
    model, criterion = problem.model, problem.criterion
    if isinstance(criterion, Total):
        criterion = problem.ending
    for name in route.equal_steps(problem):
        rewrite: Any = Uniformised if name == "uniformisation" else EvenSteps
        with step(name, "Gave a model whose steps all have one length."):
            criterion = (model := rewrite(model, criterion)).criterion
    if isinstance(model, TableModel) and model.durations is not None:
        # A total does not depend on how long its steps take.
        figures = {name: model.data.figures[name] for name in model.metrics}
        model = TableModel(replace(model.data, figures=figures))
    if model is problem.model and criterion is problem.criterion:
        return problem
    return replace(problem, model=model, criterion=criterion)
