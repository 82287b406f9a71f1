"""Turn a semi-Markov model into an ordinary one, and its answers back.

Each pair is cut into steps of one common length: in a step it is completed with
chance `pace`, and otherwise goes on. Costs are spread in the same way. States,
choices, gains and discounted values are unchanged; the chances in a randomised
rule and the relative values are rescaled.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import Sparse, Vector, sum_by
from mdpopt.core.criteria import Average, Criterion, Discounted, FiniteHorizon
from mdpopt.core.features import AnyFeature, Feature
from mdpopt.core.mdp import MDP
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError


class EvenSteps(MDP):
    def __init__(self, source: MDP, criterion: Criterion) -> None:
        data = self._timed = source._data
        durations = data.per_entry(data.figures["duration"])
        moves = data.matrix.copy()
        self.value_scale = 1.0
        if isinstance(criterion, Average):
            self._time = durations
            length = data.pair_mean(durations)
            self.value_scale = float(length.min())
            self.pace, self._rate = self.value_scale / length, 1 / length
            self.criterion: Criterion = criterion
        elif isinstance(criterion, FiniteHorizon):
            moves.data *= criterion.factor**durations
            self._time = np.ones(len(durations))
            self.pace = self._rate = np.ones(source.n_pairs)
            self.criterion = FiniteHorizon(criterion.horizon)
        else:
            if criterion.factor == 0:
                raise ModelError("With durations the discount factor must be above 0.")
            decay = -np.expm1(durations * np.log(criterion.factor))
            self._time = decay / (1 - criterion.factor)
            lost = data.pair_mean(decay)
            least = 1 - (1 - min(float(lost.min()), 0.5))  # so that the factor holds it exactly
            self.pace = self._rate = least / lost
            moves.data *= (1 - decay) / (1 - least)
            self.criterion = Discounted(factor=1 - least)
            self._per_period = (1 - criterion.factor) / least
        stay = (1 - self.pace) / self.criterion.factor
        super().__init__(replace(data, matrix=self._paced(moves, stay, source)), source.notices)

    _per_period = 1.0
    """Turns an average over this model's steps into one over the user's periods."""

    def _paced(self, moves: Sparse, stay: Vector, source: MDP) -> Sparse:
        own_state = (np.arange(source.n_pairs), source.pairs.states)
        matrix = sparse.diags_array(self.pace) @ moves
        matrix = (matrix + sparse.csr_array((stay, own_state), shape=moves.shape)).tocsr()
        matrix.eliminate_zeros()
        return matrix

    @property
    def durations(self) -> None:  # type: ignore[override]
        return None

    def pair_figure(self, feature: AnyFeature) -> Vector:
        if not isinstance(feature, Feature):
            return feature.dense
        data = self._timed
        figure = feature.of(data.per_entry(data.figures[feature.metric]))
        if feature.threshold is not None:
            figure = figure * self._time  # a share of periods is a share of time
        scale = self._per_period if feature.per_period else 1.0
        return data.pair_mean(figure) * self._rate * scale

    def to_steps(self, rule: DecisionRule) -> DecisionRule:
        return _reweighted(rule, 1 / self.pace)

    def from_steps(self, rule: DecisionRule) -> DecisionRule:
        return _reweighted(rule, self.pace)


def _reweighted(rule: DecisionRule, weights: Vector) -> DecisionRule:
    masses = rule.chances * weights[rule.choices]
    return replace(rule, chances=masses / sum_by(rule.states, masses, rule.n_states)[rule.states])


def in_even_steps(problem: Problem) -> Problem:
    """The same problem without durations."""
    if problem.model.durations is None or not isinstance(problem.model, MDP):
        return problem
    model = EvenSteps(problem.model, problem.criterion)
    return replace(problem, model=model, criterion=model.criterion)
