"""A policy's expected total, which is finite only where its chain ends among free actions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mdpopt.chains.chain import TableChain
from mdpopt.chains.equations import Equations
from mdpopt.chains.table import Costs
from mdpopt.core.criteria import Total
from mdpopt.core.labels import Labels
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost, Quantity, magnitude
from mdpopt.core.values import Values
from mdpopt.dp.bellman import following
from mdpopt.graphs.components import recurrent_classes
from mdpopt.graphs.reachability import reachable, staying_put
from mdpopt.monitor import overtime
from mdpopt.numerics.arrays import Indices, Mask, Sparse, Vector
from mdpopt.numerics.rounding import weighted_bounds
from mdpopt.proof.bounds import lower_values, thoroughly
from mdpopt.proof.evaluation import Occupation
from mdpopt.proof.state_bounds import upper_values

BALANCED = 1e-12
"""A cycle whose costs cancel to less than this share of their size has no sign."""
MOST_NAMED = 6


@dataclass(frozen=True, eq=False)
class TotalOccupation(Occupation):
    """Its masses are expected counts, up to the recurrent class in which the chain ends.

    A rule with `rests` remembers whether it has come to rest. Its chain then has the post-decision
    states twice: first those before it rests, and then those at rest.
    """

    criterion: Total

    @classmethod
    def of(cls, problem: Problem, schedule: Schedule) -> "TotalOccupation":
        return cls(problem.model, problem.ending, schedule, problem.start_distribution)

    @cached_property
    def _phases(self) -> Schedule:
        rule = self.schedule[0]
        return (rule,) if rule.rests is None else (rule, rule.at_rest)

    @cached_property
    def _start(self) -> Vector:
        return np.pad(self.start, (0, len(self._until) - len(self.start)))

    @cached_property
    def _until(self) -> Mask:
        mask = self.criterion.mask
        mask = np.zeros(self.model.n_post_states, dtype=bool) if mask is None else mask
        return np.tile(mask, len(self._phases))

    def _moves_of(self, rule: DecisionRule) -> Sparse:
        moves, model = rule.moves(self.model), self.model
        return model.sparse_kernel @ moves if model.has_chance_step else moves

    @cached_property
    def _moves(self) -> Sparse:
        rule = self.schedule[0]
        if rule.rests is None:
            moves = self._moves_of(rule)
        else:
            going, stopping = (
                self._moves_of(replace(rule, chances=rule.chances * among))
                for among in (~rule.rests, rule.rests)
            )
            blocks = [[going, stopping], [None, self._moves_of(rule.at_rest)]]
            moves = sparse.block_array(blocks, format="csr")
        return staying_put(np.arange(len(self._until)), moves, self._until)

    @cached_property
    def _classes(self) -> Indices:
        return recurrent_classes(self._moves)

    @cached_property
    def _seen(self) -> Mask:
        return reachable(self._moves, self._start > 0)

    def chain(self) -> TableChain:
        rounding = self.model.rounding + self.schedule[0].rounding
        return TableChain(Equations(self._moves, rounding, 1.0, (self._classes >= 0).astype(float)))

    @cached_property
    def _distribution(self) -> tuple[Vector, bool]:
        equations = self.chain().equations
        assert equations.longest_stay  # it raises where the counts are beyond double precision
        return np.maximum(equations.solve(self._start, True), 0) * (self._classes < 0), True

    def _masses(self, post_states: Vector) -> list[Vector]:
        both = zip(self._phases, np.split(post_states, len(self._phases)), strict=True)
        return [np.sum([self.model.push(x)[rule.states] * rule.chances for rule, x in both], 0)]

    @cached_property
    def reached(self) -> list[Mask]:
        return [self._masses((self._seen & ~self._until).astype(float))[0] > 0]

    def endings(self) -> tuple[Mask, Vector]:
        """The entries in which the chain may stay for ever, and the chance that each is first."""
        lasts = self._classes >= 0
        entering = (self._start + self._distribution[0] @ self._moves) * lasts
        return self._masses((lasts & self._seen).astype(float))[0] > 0, self._masses(entering)[0]

    def _costs(self, linear_cost: LinearCost) -> Costs:
        model, stage = self.model, linear_cost.stage(self.criterion)
        both = (
            np.concatenate([model.expect(rule.costs(model, each)) for rule in self._phases])
            for each in (stage, magnitude(stage))
        )
        return Costs(*(np.where(self._until, 0.0, each) for each in both))

    def _endless(self, costs: Costs) -> Vector:
        """In the recurrent states: 0 if the sum ends, and else inf, -inf, or NaN if it swings."""
        classes, found = self._classes, np.zeros(len(self._classes))
        adds = ~self._until if self.criterion.is_fixed else costs.sizes > 0
        going = (classes >= 0) & np.isin(classes, classes[adds])
        found[going] = np.inf
        if (costs.values < costs.sizes)[going].any():
            chain = TableChain(
                Equations(self._moves[going][:, going], self.chain().equations.rounding)
            )
            gains, sizes = (chain.values(each[going]).worth for each in (costs.values, costs.sizes))
            swings = np.inf if self.criterion.is_fixed else np.nan
            signs = [gains > BALANCED * sizes, gains < -BALANCED * sizes]
            found[going] = np.select(signs, [np.inf, -np.inf], swings)
        return found

    def _beyond(self, costs: Costs) -> Vector:
        """What the recurrent classes add to each state's value."""
        endless, found = self._endless(costs), np.zeros(len(self._classes))
        for value in np.unique(endless[endless != 0]):
            with np.errstate(invalid="ignore"):
                own = np.isnan(endless) if np.isnan(value) else endless == value
                found[reachable(self._moves.T, own)] += value
        return found

    def _from_start(self, linear_cost: LinearCost) -> float:
        endless = self._endless(self._costs(linear_cost))[self._seen]
        return sum(np.unique(endless).tolist())

    def average(self, quantity: Quantity) -> float:
        return super().average(quantity) + self._from_start(LinearCost.of(quantity))

    def value(self, linear_cost: LinearCost) -> float:
        stage = linear_cost.stage(self.criterion)
        return self._from_start(linear_cost) or super().value(LinearCost(stage))

    def _until_the_end(self, costs: Costs) -> Costs:
        return Costs(*(each * (self._classes < 0) for each in (costs.values, costs.sizes)))

    def values(self, linear_cost: LinearCost, guess: Values | None = None) -> Values:
        with overtime():
            found = self.chain().values(self._until_the_end(self._costs(linear_cost)).values)
        found, size = self.with_infinities(found, linear_cost), len(self.start)
        fine = None if found.fine is None else found.fine[:size]
        return replace(found, values=found.values[:size], fine=fine)

    def with_infinities(self, found: Values, linear_cost: LinearCost) -> Values:
        """From the sums up to the recurrent classes."""
        return replace(found, values=found.values + self._beyond(self._costs(linear_cost)))

    @np.errstate(all="ignore")
    def bounds(self, linear_cost: LinearCost) -> tuple[float, float]:
        if self._from_start(linear_cost):
            return -np.inf, np.inf
        if linear_cost not in self._bounds:
            bellman = following(self.chain(), self._until_the_end(self._costs(linear_cost)))
            with overtime():
                found = thoroughly(bellman, np.arange(bellman.size))
            self._bounds[linear_cost] = (
                weighted_bounds(self._start, lower_values(bellman, found))[0],
                weighted_bounds(self._start, upper_values(bellman, found))[1],
            )
        return self._bounds[linear_cost]

    def endless_words(self, linear_cost: LinearCost, within: Mask | None = None) -> str:
        """Names a state of the start whose total is not finite, and a cycle that it may stay in."""
        model, endless = self.model, self._endless(self._costs(linear_cost)) != 0
        assert isinstance(model, Labels)
        if within is not None:
            endless = within & (self._classes >= 0)
        first = np.flatnonzero((self._start > 0) & reachable(self._moves.T, endless))[:1]
        met = reachable(self._moves, np.isin(np.arange(len(endless)), first)) & endless
        cycle = np.flatnonzero(self._classes == self._classes[np.argmax(met)]) % len(self.start)
        names = ", ".join(map(repr, model.post_state_labels(cycle[:MOST_NAMED])))
        more = f" and {len(cycle) - MOST_NAMED:,} more" * (len(cycle) > MOST_NAMED)
        where = (
            f"in the state {names}" if len(cycle) == 1 else f"in the cycle through {names}{more}"
        )
        return f"from state {model.post_state_labels(first)[0]!r} it can stay for ever {where}"
