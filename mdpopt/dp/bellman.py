"""One step of the Bellman operator, and the bounds on the optimum that it proves.

With r = T v - v, every policy costs at least v + min(r) / (1 - discount), and the
greedy one at most v + max(r) / (1 - discount). Under the average criterion the
gain lies between min(r) and max(r). Where gains differ between nodes, only the
choices that keep the least gain compete, and r is measured against that gain.
"""

import copy
from dataclasses import dataclass

import numpy as np

from mdpopt.core.arrays import Indices, Vector, typical_size
from mdpopt.core.features import Stage
from mdpopt.core.model import ListedChooser, Model
from mdpopt.core.optimum import Values
from mdpopt.core.structure import drift
from mdpopt.dp.chain import is_large_table
from mdpopt.dp.iterative import ROUNDING

TIE = 1e-13


@dataclass(frozen=True)
class Step:
    choices: Indices
    """Greedy, but an incumbent stays where it ties."""
    first_best: Indices
    """Greedy, with ties going to the first choice."""
    change: Vector
    """T v - v at each node, less the gain under the average criterion."""
    least: float
    most: float
    """The extremes of `change`, net of rounding; `most` holds for `choices`."""
    lowers_gain: bool = False


def _net_of_rounding(least: float, most: float, kept_loss: float) -> tuple[float, float]:
    """Allowing for rounding may have made the extremes cross; then they meet nearest zero."""
    return float(min(least, max(most, 0.0))), float(max(most, min(least, 0.0)) + kept_loss)


class Bellman:
    def __init__(self, model: Model, stage: Stage, discount: float) -> None:
        self.model, self.discount = model, discount
        self.chooser = model.chooser(stage)

    def step(self, at: Values, incumbent: Indices | None = None) -> Step:
        model, chooser, gains = self.model, self.chooser, at.varying_gains
        if is_large_table(model) and gains is None and isinstance(chooser, ListedChooser):
            from mdpopt.dp import large

            ties = (TIE, typical_size(chooser.pair_costs if at.fine is not None else at.values))
            choices, first, change, raw = large.improve(chooser, self.discount, at, incumbent, ties)
            return Step(choices, first, change, *_net_of_rounding(*raw))
        careful = at.fine is not None and not model.has_chance_step
        if careful and isinstance(chooser, ListedChooser) and at.fine is not None:
            pairs = model.pairs
            ahead = drift(pairs.states, pairs.successors, at.values)
            ahead += drift(pairs.states, pairs.successors, at.fine)
            best, first_best = chooser.best_of(ahead, gains, at.gain_slack)
            change, size = best, np.abs(chooser.costs(first_best)) + np.abs(best)
        else:
            best, first_best = chooser.best(at.values, self.discount, gains, at.gain_slack)
            following = model.expect(best)
            change = following - at.values
            size = np.abs(following) if self.discount < 1 else np.zeros(1)
        if at.gains is not None:
            change = change - at.gains
        choices, lowers_gain, kept_loss = first_best, False, 0.0
        if incumbent is not None and len(rivals := np.flatnonzero(incumbent != first_best)):
            held_moves = model.successors(rivals, incumbent[rivals])
            if careful:
                held = ahead[model.pair_index(rivals, incumbent[rivals])]
            else:
                held = chooser.costs(incumbent)[rivals] + held_moves @ (self.discount * at.values)
            loss = held - best[rivals]
            stays = loss <= TIE * (np.abs(best[rivals]) + typical_size(best))
            if gains is not None:
                best_moves = model.successors(rivals, first_best[rivals])
                worse_gain = (held_moves - best_moves) @ gains > at.gain_slack
                lowers_gain, stays = bool(worse_gain.any()), stays & ~worse_gain
            choices = first_best.copy()
            choices[rivals[stays]] = incumbent[rivals[stays]]
            kept_loss = float(loss[stays].max(initial=0))
        # A residual within the rounding of its own terms says nothing against the values.
        noise = ROUNDING * size
        extremes = _net_of_rounding((change + noise).min(), (change - noise).max(), kept_loss)
        return Step(choices, first_best, change, *extremes, lowers_gain)

    def bounds(self, at: Values, step: Step, start: Vector) -> tuple[float, float]:
        """Bounds on the optimum from `start`; the upper one holds for the step's choices."""
        worth = float(start @ at.worth)
        scale = 1 / (1 - self.discount) if at.gains is None else 1.0
        lower = -np.inf if step.lowers_gain else worth + scale * step.least
        return lower, worth + scale * step.most

    def discounted(self, discount: float) -> "Bellman":
        other = copy.copy(self)
        other.discount = discount
        return other

    def node_costs(self, choices: Indices) -> Vector:
        return self.model.expect(self.chooser.costs(choices))
