"""Solve the game, or find the worst case of one policy, with bounds on its value.

The bounds have two halves. Against the opponent's last choice no policy does better than `lower`,
and whatever the opponent chooses, the policy does no worse than `upper`. In the best case the two
change places: the first holds for every choice, and the second for the last.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mdpopt.chains.chain import Experience, TableChain
from mdpopt.chains.equations import Equations
from mdpopt.chains.factors.elimination import DENSE
from mdpopt.core.criteria import Average, Discounted
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.values import Values, describe_bounds
from mdpopt.errors import OutOfTimeError, PrecisionError
from mdpopt.graphs.reachability import reachable
from mdpopt.monitor import checkpoint, dispensable, out_of_time, progress, within
from mdpopt.numerics.arrays import Mask, Vector
from mdpopt.numerics.rounding import EPSILON, weighted_bounds
from mdpopt.numerics.tolerances import ACCEPTED_GAP, CLOSE, OPTIMAL_GAP
from mdpopt.proof.multichain import with_ties
from mdpopt.robust import kernel
from mdpopt.robust.game import Backup, Game

MOST_ROUNDS = 500
FADING_DISCOUNTS = (1e-3, 1e-6, 1e-9)
"""Where turns go round in circles on average, a game that is hardly discounted shows the way."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    games: Sequence[Game]
    """One for each period, or one for all."""
    schedule: Schedule
    """Its actions are the indices of pairs."""
    values: Values
    objective: float
    lower: float
    upper: float
    floor: float = 0.0
    """Stands in for the size of an objective that is zero but for rounding."""
    ahead: Vector | None = None
    """Over a horizon, the values at the start of each period, and then the terminal ones."""
    outcome = property(describe_bounds)

    @property
    def gap(self) -> float:
        size = max(abs(self.objective), self.floor)
        return (self.upper - self.lower) / size if size else self.upper - self.lower


def games_of(problem: Problem) -> list[Game]:
    assert problem.uncertainty is not None
    side, stage = -1.0 if problem.uncertainty.best else 1.0, problem.linear_cost().total
    models = list(map(problem.model.at, range(problem.model.n_stages)))
    made = {
        x: Game(x, own, stage, side)
        for x, own in dict(zip(models, problem.sets, strict=True)).items()
    }
    return [made[models[min(t, len(models) - 1)]] for t in range(problem.criterion.periods)]


def backwards(problem: Problem, games: Sequence[Game], given: Schedule | None) -> Equilibrium:
    criterion, start, rules = problem.criterion, problem.start_distribution, list[DecisionRule]()
    ahead = np.empty((len(games) + 1, len(start)))
    ahead[-1] = problem.linear_cost().final_values(criterion, len(start))
    for period, game in reversed(list(enumerate(games))):
        checkpoint()
        progress("Backward induction", "", len(rules), len(games), minor=True)
        later, rule = criterion.factor * ahead[period + 1], rules[-1] if rules else None
        found = game.backup(later, None, given[period] if given else rule)
        if rule and not given:
            found = game.backup(later, None, rule, found)
        ahead[period] = found.own
        rules.append(found.rule)
    # Rounding is a small share of the absolute costs, and those exceed the total by what cancels.
    extremes = {x: _extremes(x.costs) + _extremes(x.entry_costs) for x in set(games)}
    cancelling = criterion.weights @ [extremes[game] for game in games] + _extremes(ahead[-1])
    objective, (low, high) = float(start @ ahead[0]), weighted_bounds(start, ahead[0])
    share = sum(game.rounding + rule.rounding for game, rule in zip(games, rules, strict=True))
    error = 2 * share * (abs(objective) + 2 * float(cancelling.min()))
    ends, floor = (low - error, high + error), _floor(objective, error)
    return Equilibrium(games, tuple(rules[::-1]), Values(ahead[0]), objective, *ends, floor, ahead)


def _extremes(costs: Vector) -> Vector:
    return np.array([costs.max(initial=0), -costs.min(initial=0)])


def _floor(objective: float, error: float) -> float:
    return 4 * error / OPTIMAL_GAP if abs(objective) <= error else 0.0


class Turns:
    """Policy iteration for both players (Hoffman and Karp).

    The policy changes once the opponent's reply to it is nearly the best, and "nearly" is halved
    each time (Ho, Petrik and Wiesemann, "Partial policy iteration for L1-robust Markov decision
    processes"). Changing both at once could go round in circles.
    """

    def __init__(self, problem: Problem, game: Game, is_free: bool) -> None:
        self.problem, self.game, self.is_free = problem, game, is_free
        self.start, self._experience = problem.start_distribution, Experience()

    def run(self, rule: DecisionRule, guess: Values | None) -> Equilibrium:
        criterion = self.problem.criterion
        assert isinstance(criterion, Average | Discounted)
        best = self._settled(criterion, rule, guess)
        for exit_prob in FADING_DISCOUNTS if isinstance(criterion, Average) else ():
            if best.gap <= OPTIMAL_GAP or out_of_time():
                break
            chances = self.game.chances.copy()
            with suppress(OutOfTimeError, PrecisionError), dispensable():
                rule = self._settled(Discounted(factor=1 - exit_prob), rule, None).schedule[0]
                if (found := self._settled(criterion, rule, None)).gap < best.gap:
                    best, chances = found, self.game.chances.copy()
            self.game.chances[:] = chances
        return best

    def _values(
        self, criterion: Average | Discounted, rule: DecisionRule, at: Values | None, left: float
    ) -> Values:
        moves, costs = self.game.chain(rule)
        rounding = self.game.rounding + rule.rounding
        equations = Equations(moves, rounding, criterion.factor, criterion.exit_prob)
        found = TableChain(equations, self._experience).values(
            costs, at.values if at else None, left
        )
        return found if found.gains is None else replace(found, gains=with_ties(found.gains))

    def _settled(
        self, criterion: Average | Discounted, rule: DecisionRule, at: Values | None
    ) -> Equilibrium:
        horizon, is_large = float(criterion.weights[0]), len(self.start) > DENSE
        nearly, left = math.inf if is_large else 0.0, 0.0
        for number in range(MOST_ROUNDS):
            checkpoint()
            if number or at is None:
                at = self._values(criterion, rule, at, left)
            base = at.values if at.gains is None else at.values + at.gains
            enough = (
                CLOSE * max(abs(self.start @ at.worth), 1e-3 * np.abs(at.worth).max()) / horizon
            )
            step = self.game.backup(ahead := criterion.factor * at.values, at.varying_gains, rule)
            residual = float(np.abs(step.own - base).max())
            is_answered = step.change == kernel.KEPT and (at.exact or residual <= enough)
            is_last = out_of_time() or number == MOST_ROUNDS - 1
            is_near = step.change < kernel.BETTER_GAIN and residual <= max(
                nearly, enough * is_large
            )
            stands, replied = not self.is_free, step
            if self.is_free and (is_answered or is_near or is_last):
                step = self.game.backup(ahead, at.varying_gains, rule, replied)
                stands = np.array_equal(step.rule.actions, rule.actions)
                residual = max(residual, float(np.abs(step.own - base).max()))
                nearly = min(nearly, residual) / 2 if number else nearly
            progress("Policy iteration against the opponent", f"round {number + 1}", minor=True)
            is_close = is_large and is_near and residual <= enough and not step.shifts_gain
            if is_last or is_close or (stands and is_answered and number):
                break
            rule, left = step.rule, float(max(0.02 * residual, 0.2 * enough)) * is_large
        assert at is not None
        return self._bounded(criterion, rule, at, replied, step)

    def _bounded(
        self,
        criterion: Average | Discounted,
        rule: DecisionRule,
        at: Values,
        own: Backup,
        best: Backup,
    ) -> Equilibrium:
        """`own` follows the rule, and `best` took the best action where there was a choice."""
        game, horizon = self.game, criterion.weights[0]
        low, high = weighted_bounds(self.start, at.worth)
        base = at.values if at.gains is None else at.values + at.gains
        slips = 4 * EPSILON * np.abs(base) + (0 if at.gains is None else 10 * at.gain_slack)
        objective = float(self.start @ at.worth)
        for by_rule, by_any in self._regions(rule):
            lower = low + horizon * float((best.low - base - slips)[by_any].min())
            upper = high + horizon * float((own.high - base + slips)[by_rule].max())
            if upper - lower <= ACCEPTED_GAP * abs(objective):
                break
        error = horizon * float((own.high - own.own + slips)[by_rule].max())
        # Where gains differ, the residuals prove nothing until no one can shift them.
        most, least = _extremes(game.costs) + _extremes(game.entry_costs)
        is_open = own.change == kernel.BETTER_GAIN
        lower = -math.inf if is_open or best.shifts_gain else lower
        upper = math.inf if is_open else upper
        ends = max(lower, -least * horizon), min(upper, most * horizon)
        objective = float(np.clip(objective, *ends))
        progress("Policy iteration against the opponent", within(*ends), minor=True)
        return Equilibrium([game], (rule,), at, objective, *ends, _floor(objective, error))

    def _regions(self, rule: DecisionRule) -> Iterator[tuple[Mask | slice, Mask | slice]]:
        """All states; and then only those that the rule, or any action, can lead to."""
        yield slice(None), slice(None)
        game = self.game
        possible = (game.sets.upper > 0).astype(float)
        rules = rule, game.everywhere if self.is_free else rule
        by_rule, by_any = (reachable(game.chain(x, possible)[0], self.start > 0) for x in rules)
        yield by_rule, by_any
