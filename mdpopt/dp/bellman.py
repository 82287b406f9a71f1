"""The Bellman operator of one cost, in the three forms in which a model can be known.

For any v, with r = T v - v, every policy costs at least v + min(r) / (1 - discount), and a
policy whose own residual is r at most v + max(r) / (1 - discount). Under the average
criterion the same holds for the gain, with g + min(r) and g + max(r). Every residual here is
widened by its allowance for rounding, so these bounds hold in exact arithmetic.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from mdpopt.chains.chain import Chain, Experience, ProductChain, TableChain, chain_of
from mdpopt.chains.equations import Equations
from mdpopt.chains.table import Costs, Step, Table
from mdpopt.core.criteria import Average, Discounted
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.policy import DecisionRule
from mdpopt.core.quantities import Stage, magnitude
from mdpopt.core.values import Values
from mdpopt.dp.routing import into_best_classes
from mdpopt.graphs.reachability import least_reachable
from mdpopt.numerics.arrays import Indices, Vector, first_integers
from mdpopt.numerics.rounding import EPSILON
from mdpopt.numerics.tolerances import NOISE, UNDERFLOW

MOST_SWEEPS, PLAIN_SWEEPS, FEWEST_SWEPT = 16, 8, 50


@dataclass
class Memory:
    """The last chain, whose factors serve every cost, and what earlier ones showed."""

    experience: Experience = field(default_factory=Experience)
    actions: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    chain: Chain | None = None


class Bellman(ABC):
    size: int
    memory: Memory

    @property
    @abstractmethod
    def exit_prob(self) -> float | Vector: ...

    @property
    def is_average(self) -> bool:
        return not isinstance(self.exit_prob, np.ndarray) and not self.exit_prob

    @property
    def horizon(self) -> float:
        """What a residual that is the same everywhere adds to the objective."""
        return np.inf if isinstance(self.exit_prob, np.ndarray) else 1 / (self.exit_prob or 1.0)

    @property
    @abstractmethod
    def least_cost(self) -> float:
        """A lower bound on the cost of any one period."""

    @abstractmethod
    def step(self, at: Values, policy: Indices | None = None) -> Step: ...

    @abstractmethod
    def _chain(self, actions: Indices) -> Chain: ...

    @abstractmethod
    def post_state_costs(self, actions: Indices) -> Vector: ...

    @abstractmethod
    def post_state_sizes(self, actions: Indices) -> Vector: ...

    @abstractmethod
    def lowered(self, at: Values, times: float) -> "Bellman":
        """With each cost less some `times` its allowance for rounding at these values."""

    def discounted(self, exit_prob: float) -> "Bellman":
        raise NotImplementedError

    def chain(self, actions: Indices, is_new: bool = False) -> Chain:
        last = self.memory
        if is_new or last.chain is None or not np.array_equal(last.actions, actions):
            last.chain = None  # two sets of factors would double the peak of memory
            last.actions, last.chain = actions, self._chain(actions)
        return last.chain

    def ahead_of(self, step: Step, at: Values, number: int) -> Indices:
        """A policy that is no worse than the step's, after `number` evaluations.

        It takes less work than one more.
        """
        return step.actions

    def floor(self, at: Values) -> Vector:
        """A lower bound on the optimum from each post-decision state, whatever the values."""
        return self._floor(at, self.step(at).least)

    def _floor(self, at: Values, least: float | Vector) -> Vector:
        base = at.values if at.gains is None else np.full(self.size, at.gains.min())
        short = np.where(np.less(least, -UNDERFLOW), least, 0.0)
        short[short < 0] *= self.horizon * (1 + 4 * EPSILON)
        return base - 2 * EPSILON * np.abs(base) + short

    def zero_values(self) -> Values:
        zeros = np.zeros(self.size)
        return Values(zeros, zeros if self.is_average else None, exact=False)


@dataclass(frozen=True, eq=False)
class TableBellman(Bellman):
    """Actions are the rows of a table."""

    table: Table
    costs: Costs
    end_ids: Indices | None = None
    """Each state's end component, where no row leaves one."""
    keeps_gains: bool = False
    """Whether the table holds only rows that keep the gain, so that the bias alone decides."""
    is_coarse: bool = False
    """Whether values count only to double precision. Finer ones show noise where actions tie."""
    memory: Memory = field(default_factory=Memory)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.table.size

    @property
    def exit_prob(self) -> float | Vector:
        return self.table.exit_prob

    @property
    def least_cost(self) -> float:
        return self.costs.least(self.table.rounding)

    def _read(self, at: Values) -> Values:
        return replace(at, fine=None) if self.is_coarse else at

    def step(self, at: Values, policy: Indices | None = None) -> Step:
        step = self.table.step(self.costs, self._read(at), policy)
        if policy is None or at.varying_gains is None or self.keeps_gains:
            return step
        if self.end_ids is not None:
            better = into_best_classes(self.table, policy, at.varying_gains, self.end_ids)
            if better is None:
                return step
            policy = better
        # Biases of different classes cannot be compared, so the end components must decide.
        return replace(step, actions=policy, first_best=None)

    def ahead_of(self, step: Step, at: Values, number: int) -> Indices:
        table, chain = self.table, self.memory.chain
        if number and step.first_best is None:  # the step joined classes, whose values differ
            return step.actions
        if not table.is_compiled:
            if table.size < FEWEST_SWEPT:
                return step.actions
            # A sweep carries news one move on, so the longer the search lasts, the more are due.
            more = min(max(number - 3, 0) ** 2, 100) * table.size // 1_000
            sweeps = PLAIN_SWEEPS + more * at.exact
            return table.iterated(self.costs, at, step.actions, sweeps)
        if not (number and at.exact):
            return step.actions
        assert isinstance(chain, TableChain)
        most, actions = MOST_SWEEPS, step.actions.copy()
        if chain.equations.band.is_narrow:  # it is cheap to evaluate, so sweep only now and then
            most = number // 2 if number >= 8 and number.bit_count() == 1 else 0
        if most:
            self.table.descend(self.costs, Values(at.values.copy(), at.gains), actions, most)
        return actions

    def _chain(self, actions: Indices) -> Chain:
        own = self.table.only(actions, first_integers(self.size + 1))
        return TableChain(
            Equations(own.moves, own.rounding, own.discount, own.exit_prob, own.ordering),
            self.memory.experience,
        )

    def post_state_costs(self, actions: Indices) -> Vector:
        return self.costs.values.take(actions)

    def post_state_sizes(self, actions: Indices) -> Vector:
        return self.costs.take(actions).sizes

    def lowered(self, at: Values, times: float) -> "TableBellman":
        allowance = self.table.residuals(self.costs, self._read(at))[1]
        return replace(self, costs=self.costs.less(times * allowance))

    def discounted(self, exit_prob: float) -> "TableBellman":
        table = replace(self.table, discount=1 - exit_prob, exit_prob=exit_prob)
        vars(table)["ordering"] = self.table.ordering
        return TableBellman(table, self.costs)

    def floor(self, at: Values) -> Vector:
        """A residual counts only against the states that can reach it."""
        table = self.table
        found, allowance = table.residuals(self.costs, self._read(at))
        least = np.minimum.reduceat(found - allowance, table.offsets[:-1])
        if at.gains is None:
            least = np.where(least < -UNDERFLOW, least, 0.0)
            return self._floor(at, least_reachable(table.states, table.moves, least))
        assert self.end_ids is not None
        least += at.gains
        cheapest = self.costs.values - table.rounding * self.costs.sizes
        by_component = np.full((2, self.end_ids.max() + 1), np.inf)
        np.minimum.at(by_component[0], self.end_ids, least - EPSILON * np.abs(least))
        np.minimum.at(by_component[1], self.end_ids[table.states], cheapest)
        return by_component.max(axis=0)[self.end_ids]


class KernelBellman(Bellman):
    """A model with a chance step, whose actions need not be listed."""

    def __init__(self, model: Dynamics, stage: Stage, criterion: Average | Discounted) -> None:
        self.model, self.stage, self.criterion = model, stage, criterion
        self.chooser, self.size, self.memory = model.chooser(stage), model.n_post_states, Memory()
        self.margins: Vector | float = 0.0

    @property
    def exit_prob(self) -> float:
        return self.criterion.exit_prob

    @property
    def least_cost(self) -> float:
        return -self.chooser.credit * (1 + self.model.rounding)

    def _terms(self, at: Values) -> tuple[Vector, float]:
        """The values to search with, and the most by which two terms of a sum can cancel."""
        values = at.values if self.exit_prob else at.values - at.values.min()
        return values, 2 * (self.chooser.credit - min(values.min(), 0.0))

    def _allowance(self, at: Values, following: Vector | float = 0.0) -> Vector:
        values, cancelling = self._terms(at)
        terms = np.maximum(np.abs(following), np.abs(values)) + cancelling
        if at.gains is not None:
            terms += np.abs(at.gains)
        return self.model.rounding * (terms + np.abs(self.margins))

    def step(self, at: Values, policy: Indices | None = None) -> Step:
        model, factor, gains = self.model, self.criterion.factor, at.varying_gains
        values, cancelling = self._terms(at)
        best, first_best = self.chooser.best(values, factor, gains, at.gain_slack)
        following = model.expect(best)
        origin = values + self.margins + (0.0 if at.gains is None else at.gains)
        change, actions, allowance = following - origin, first_best, self._allowance(at, following)
        # With several gains only the actions that keep them competed, which proves nothing.
        least = (change - allowance).min() if gains is None else -np.inf
        if policy is not None and len(rivals := np.flatnonzero(policy != first_best)):
            moves = model.successors(rivals, policy[rivals])
            held = self.chooser.costs(policy)[rivals] + moves @ (factor * values)
            size = np.abs(best[rivals]) + cancelling + np.abs(at.worth).min()
            stays = held - best[rivals] <= min(NOISE, model.rounding) * size
            if gains is not None:
                rise = (moves - model.successors(rivals, first_best[rivals])) @ gains
                stays &= rise <= at.gain_slack
            actions = first_best.copy()
            actions[rivals[stays]], best[rivals] = policy[rivals[stays]], held
            change = model.expect(best) - origin if at.residual is None else at.residual
            allowance = allowance + self._allowance(at, origin + change)
        return Step(actions, least, (change + allowance).max(), change, first_best)

    def _chain(self, actions: Indices) -> Chain:
        return chain_of(
            self.model, DecisionRule.pure(actions), self.criterion, self.memory.experience
        )

    def post_state_costs(self, actions: Indices) -> Vector:
        return self.model.expect(self.chooser.costs(actions)) - self.margins

    def post_state_sizes(self, actions: Indices) -> Vector:
        states = np.arange(len(actions))
        return self.model.expect(self.model.stage_costs(magnitude(self.stage), states, actions))

    def lowered(self, at: Values, times: float) -> "KernelBellman":
        other = copy.copy(self)
        other.margins = self.margins + times * self._allowance(at)
        return other

    def discounted(self, exit_prob: float) -> "KernelBellman":
        return KernelBellman(self.model, self.stage, Discounted(rate=exit_prob))


@dataclass(frozen=True, eq=False)
class ProductBellman(Bellman):
    """No action at all: one chain that is known by its products."""

    fixed: ProductChain
    costs: Costs
    memory: Memory = field(default_factory=Memory)

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.costs.values)

    @property
    def exit_prob(self) -> float:
        return self.fixed.exit_prob

    @property
    def least_cost(self) -> float:
        return self.costs.least(self.fixed.rounding)

    def _allowance(self, at: Values) -> Vector:
        terms = self.costs.sizes + np.abs(at.values) + self.fixed.ahead(np.abs(at.values))
        return self.fixed.rounding * (terms + np.abs(at.worth))

    def step(self, at: Values, policy: Indices | None = None) -> Step:
        change = self.costs.values + (1 - self.exit_prob) * self.fixed.ahead(at.values) - at.values
        change -= 0.0 if at.gains is None else at.gains
        only, allowance = np.arange(self.size), self._allowance(at)
        return Step(only, (change - allowance).min(), (change + allowance).max(), change)

    def _chain(self, actions: Indices) -> Chain:
        return self.fixed

    def post_state_costs(self, actions: Indices) -> Vector:
        return self.costs.values

    def post_state_sizes(self, actions: Indices) -> Vector:
        return self.costs.sizes

    def lowered(self, at: Values, times: float) -> "ProductBellman":
        return replace(self, costs=self.costs.less(times * self._allowance(at)))


def bellman_of(model: Dynamics, stage: Stage, criterion: Average | Discounted) -> Bellman:
    if model.has_chance_step:
        return KernelBellman(model, stage, criterion)
    pairs = model.pairs
    table = Table(
        pairs.offsets, pairs.successors, model.rounding, criterion.factor, criterion.exit_prob
    )
    single = len(stage) == 1 and model.given and model.given.is_per_pair
    terms = None if single else model.pair_costs(magnitude(stage))
    return TableBellman(table, Costs(model.pair_costs(stage), terms))


def following(chain: Chain, costs: Costs) -> Bellman:
    """The operator of one chain. Its only action at post-decision state n is n."""
    if isinstance(chain, ProductChain):
        return ProductBellman(chain, costs)
    memory = Memory(actions=np.arange(len(costs.values)), chain=chain)
    return TableBellman(chain.equations.table, costs, memory=memory)
