"""One period of the game between a policy and an opponent who picks the probabilities.

The opponent's rows are those of the chance step if the model has one, and otherwise those of its
pairs. Here an action is the index of its pair, and costs are minimised.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mdpopt.core.model import Model
from mdpopt.core.naming import LabelsOf
from mdpopt.core.network import drift
from mdpopt.core.policy import DecisionRule
from mdpopt.core.quantities import MetricFunction, Stage
from mdpopt.core.transitions import Transitions
from mdpopt.core.uncertainty import Sets
from mdpopt.numerics.arrays import (
    Indices,
    Sparse,
    Vector,
    compact,
    csr_parts,
    first_integers,
    one_hot,
    owners,
    segment_argmin,
    sum_by,
)
from mdpopt.numerics.rounding import EPSILON
from mdpopt.numerics.tolerances import CLOSE, NOISE
from mdpopt.proof.multichain import with_ties
from mdpopt.robust import kernel

NONE = np.zeros(0)


@dataclass(frozen=True)
class Backup:
    """By post-decision state, a period's cost plus the values ahead, after both have chosen."""

    rule: DecisionRule
    low: Vector
    own: Vector
    high: Vector
    """`own` is the rule's, and `high` allows for rounding. No competing action is under `low`."""
    change: int
    """The most that the opponent changed: `kernel.KEPT`, `BETTER` or `BETTER_GAIN`."""
    shifts_gain: bool = False
    """Whether the rule changed for the sake of a gain."""


class Game:
    def __init__(self, model: Model, sets: Sets, stage: Stage, side: float) -> None:
        """`side` is 1 if the opponent maximises the cost, and -1 if it helps."""
        self.model, self.sets, self.side = sets.table or model, sets, side
        model, self.pairs = self.model, self.model.pairs
        self._starts, self._targets, centre = csr_parts(sets.centre)
        self.chances, self._widest = centre.copy(), int(np.diff(self._starts).max())
        self._order = (np.arange(len(centre)) - self._starts[owners(self._starts)]).astype(np.int32)
        self.rounding = model.rounding + (4 * self._widest + 16) * EPSILON
        figures = sets.table.data.figures if sets.table else {}
        self.costs, self.entry_costs = np.zeros(model.n_pairs), NONE
        for quantity, weight in stage:
            assert isinstance(quantity, MetricFunction)
            if len(own := figures.get(quantity.metric, ())) > model.n_pairs:
                self.entry_costs = weight * own + (self.entry_costs if len(self.entry_costs) else 0)
            else:
                self.costs += weight * model.pair_values(quantity)

    def _responded(
        self, rows: Indices, values: Vector, gains: Vector, bars: Vector = NONE
    ) -> tuple[Vector, Vector, int]:
        sets, (means, sizes) = self.sets, np.zeros((2, len(rows)))
        changes = np.empty(len(rows), np.int8)
        kernel.respond(
            len(self.chances), rows, self._starts, self._targets, sets.centre.data, sets.lower,
            sets.upper, sets.movable, self.entry_costs, values, gains, bars, self.side,
            self._widest, self._order, self.chances, means, sizes, changes,
        )  # fmt: skip
        return means, sizes, int(changes.max())

    def rows(self, chances: Vector | None = None) -> Sparse:
        """The opponent's choice as it stands, with its zeros."""
        own = self.chances if chances is None else chances
        return sparse.csr_array((own, self._targets, self._starts), self.sets.centre.shape)

    def backup(
        self, ahead: Vector, gains: Vector | None, rule: DecisionRule | None,
        to_beat: Backup | None = None,
    ) -> Backup:  # fmt: skip
        """`ahead` is discounted already. Given its own backup `to_beat`, the rule may change."""
        is_free = rule is None or to_beat is not None
        model, pairs = self.model, self.pairs
        used = first_integers(len(pairs)) if rule is None or is_free else rule.actions
        costs, change, own_gains = self.costs[used], kernel.KEPT, NONE if gains is None else gains
        if model.has_chance_step:
            sizes = np.abs(means := ahead[pairs.successors.indices[used]])
        else:
            bars = NONE  # an action that loses as its row stands would lose by more at the worst
            if to_beat and gains is None and self.side > 0:
                bars = to_beat.own[pairs.states] - costs
            means, sizes, change = self._responded(np.array(used), ahead, own_gains, bars)
        worths, slips, shifts = costs + means, self.rounding * (np.abs(costs) + sizes), False
        if rule is None or is_free:
            rule, low, shifts = self._improved(worths, slips, gains, rule)
            worths, slips = worths[rule.actions], slips[rule.actions]
        else:
            low = _mixed(rule, worths - slips)
        found = [low, _mixed(rule, worths), _mixed(rule, worths + slips)]
        if model.has_chance_step:
            if gains is not None:
                own_gains = with_ties(_mixed(rule, gains[pairs.successors.indices[rule.actions]]))
            every = np.arange(model.n_post_states)
            means, sizes, change = self._responded(every, found[1], own_gains)
            ends = (self.rows() @ (each - found[1]) for each in found[::2])
            slips = self.rounding * sizes
            found = [means + next(ends) - slips, means, means + next(ends) + slips]
        return Backup(rule, *found, change, shifts)  # type: ignore[call-arg, arg-type]

    def _improved(
        self, worths: Vector, slips: Vector, gains: Vector | None, rule: DecisionRule | None
    ) -> tuple[DecisionRule, Vector, bool]:
        """Gains come first, and an action stays unless another is better beyond rounding."""
        pairs, shifts = self.pairs, False
        if gains is not None:
            rises, first = self._rises(gains), pairs.offsets[:-1]
            least = np.minimum.reduceat(rises, first)[pairs.states]
            worths = np.where(rises > least + CLOSE * np.abs(least), np.inf, worths)
            shifts = rule is not None and bool(np.isinf(worths[rule.actions]).any())
        best, actions = segment_argmin(worths, pairs.offsets)
        if rule is not None:
            stays = worths[rule.actions] <= best + slips[actions] + NOISE * np.abs(best)
            actions = np.where(stays, rule.actions, actions)
        low = np.minimum.reduceat(worths - slips, pairs.offsets[:-1])
        return DecisionRule.pure(actions), low, shifts

    def _rises(self, gains: Vector) -> Vector:
        """By pair, the next gain less that of its state, where that is more than rounding."""
        if self.model.has_chance_step:
            return gains[self.pairs.successors.indices] - gains.min()
        rows, states = self.rows(), self.pairs.states
        apart = np.abs(gains[rows.indices] - gains[states[owners(rows.indptr)]])
        rises = drift(states, rows, gains)
        return rises * (
            np.abs(rises) > CLOSE * np.add.reduceat(rows.data * apart, rows.indptr[:-1])
        )

    def chain(self, rule: DecisionRule, chances: Vector | None = None) -> tuple[Sparse, Vector]:
        """The moves between post-decision states, and the cost from each."""
        rows, costs = self.rows(chances), self.costs[rule.actions]
        moves = (self.pairs.successors if self.model.has_chance_step else rows)[rule.actions]
        if len(self.entry_costs):
            costs = costs + self.rows(rows.data * self.entry_costs)[rule.actions].sum(axis=1)
        if not rule.is_pure:
            moves = sparse.csr_array((rule.chances, (rule.states, np.arange(len(costs))))) @ moves
        costs = _mixed(rule, costs)
        if self.model.has_chance_step:
            moves, costs = rows @ moves, rows @ costs
        moves.eliminate_zeros()
        return compact(moves), costs

    @cached_property
    def everywhere(self) -> DecisionRule:
        """Takes every action."""
        pairs = self.pairs
        shares = 1 / np.diff(pairs.offsets)[pairs.states]
        return DecisionRule(pairs.states, np.arange(len(pairs)), shares)

    def table(self, following: Sparse | None, start: Vector) -> Transitions:
        """The model with the opponent's choice, as an ordinary MDP on the states found.

        There a chance step ends the period before its own, so it is that of the `following` one.
        """
        model, pairs = self.model, self.pairs
        if model.has_chance_step:
            figures = {x: model.pair_values(MetricFunction(x)) for x in model.metrics}
            moves = pairs.successors @ (self._staying() if following is None else following)
            start = start @ self.rows()
        else:
            figures = {name: self.sets.table.data.figures[name] for name in model.metrics}
            moves = self.rows().copy()
            figures = {
                k: x if len(x) == len(pairs) else x[moves.data > 0] for k, x in figures.items()
            }
        moves.eliminate_zeros()
        if (given := model.given) is not None:
            return replace(given, matrix=moves, unscaled=None, figures=figures)
        names, codes = np.unique(
            model.action_labels(pairs.states, pairs.actions), return_inverse=True
        )
        labels = LabelsOf(model.state_labels(np.arange(model.n_states)))
        return Transitions(
            compact(moves), pairs.offsets, codes, names.tolist(), labels, figures, start=start
        )

    def _staying(self) -> Sparse:
        """From each post-decision state to the state with its label, for the terminal values."""
        model = self.model
        labels = {x: state for state, x in enumerate(model.state_labels(np.arange(model.n_states)))}
        own = model.post_state_labels(np.arange(model.n_post_states))
        return one_hot(np.array([labels.get(label, 0) for label in own]), model.n_states)


def _mixed(rule: DecisionRule, figures: Vector) -> Vector:
    return figures if rule.is_pure else sum_by(rule.states, rule.chances * figures, rule.n_states)
