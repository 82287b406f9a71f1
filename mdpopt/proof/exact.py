"""Policy iteration and backward induction in exact arithmetic, on the user's own numbers.

Where a model holds only rounded numbers, as a group's kernel does, its values can differ from
the true ones by a small share of what the absolute costs come to. They are ratios of sums of
products of its probabilities, with nothing subtracted. The bounds allow for that share.
"""

from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np

from mdpopt.chains.rational import (
    ZERO,
    Budget,
    Exact,
    RationalChain,
    Row,
    exactly,
    nearest,
    over_one_denominator,
    rounded,
)
from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.model import Model
from mdpopt.core.network import Network
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost, MetricFunction, Quantity
from mdpopt.core.values import PolicyValue
from mdpopt.numerics.rounding import rounded_down, rounded_up

Plan = list[list[int]]
"""A row for each state of the network, in each period."""


class ExactModel:
    """Any of its methods raises PrecisionError once the budget of work is spent."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.criterion = problem, problem.model, problem.criterion
        model, self.finite = self.model, isinstance(self.criterion, FiniteHorizon)
        self.budget = Budget(model.n_states, model.n_entries + model.n_pairs)
        self._figures: dict[Quantity, Exact] = {}
        self._stages: dict[Model, ExactModel] = {}
        self._weights: dict[bytes, list[list[tuple[int, Fraction]]]] = {}

    def _at(self, period: int) -> "ExactModel":
        if (model := self.model.at(period)) is self.model:
            return self
        if model not in self._stages:
            self._stages[model] = ExactModel(replace(self.problem, model=model))
            self._stages[model].budget = self.budget
        return self._stages[model]

    @cached_property
    def network(self) -> Network:
        self.budget.spend(self.model.n_entries, 0)
        return Network(self.model)

    @cached_property
    def rows(self) -> list[Row]:
        network, given = self.network, self.model.given
        moves = network.moves if given is None else given.as_given
        factor = Fraction(1) if self.finite else self.criterion.exact_factor
        rows = [
            Row.of(moves, row, factor if timed else Fraction(1), given is not None, int(timed))
            for row, timed in enumerate(network.is_pair.tolist())
        ]
        if given and "duration" in given.figures:
            shortest = min(lengths := given.exact_lengths())
            rows = [
                row.slowed(length / shortest) for row, length in zip(rows, lengths, strict=True)
            ]
        # Slowed and rounded rows miss a sum of one. A chain's equations take what is left as
        # staying put, and improvement must read them in the same way, or it would cycle.
        for row, origin in zip(rows, () if self.finite else network.origins.tolist(), strict=False):
            if left := row.scale - row.exit_prob - sum(row.moves.values()):
                row.moves[origin] = row.moves.get(origin, 0) + left
        return rows

    @cached_property
    def doubt(self) -> Fraction:
        steps = 2 * self.criterion.periods if self.finite else 4 * self.network.n_rows
        return ZERO if self.model.given else steps * Fraction(self.model.rounding)

    @cached_property
    def start(self) -> Exact:
        weights = exactly(self.network.supply(self.problem.start_weights))
        total = sum(weights)
        return [weight / total for weight in weights]

    def _figure(self, quantity: Quantity) -> Exact:
        if quantity not in self._figures:
            network, given = self.network, self.model.given
            if given and isinstance(quantity, MetricFunction):
                self._figures[quantity] = given.exact_means(quantity)
            else:
                self._figures[quantity] = exactly(
                    network.per_column(self.model.pair_values(quantity))
                )
        return self._figures[quantity]

    def _costs(self, linear_cost: LinearCost) -> list[Exact]:
        """Each row's cost in each period, as it counts in the objective."""
        criterion, found = self.criterion, []
        on_average = Fraction(1, criterion.periods) if self.finite else 1 - criterion.exact_factor
        for period in range(criterion.periods):
            on_total, figure_of = criterion.exact_factor**period, self._at(period)._figure
            terms = [(figure_of(f), Fraction(w) * on_total) for f, w in linear_cost.total]
            terms += [
                (figure_of(f.at(period)), Fraction(w) * (on_average or 1))
                for f, w in linear_cost.average
            ]
            rows = range(len(self.rows))
            for terminal, w in linear_cost.terminal if period == criterion.periods - 1 else ():
                values, pairs = exactly(self.network.supply(terminal.values)), self.network.n_pairs
                left = self._at(period)._ahead(values, range(pairs)) + [ZERO] * (len(rows) - pairs)
                terms.append((left, Fraction(w) * on_total * criterion.exact_factor))
            self.budget.spend(10 * len(rows) * len(terms), on_total.denominator.bit_length())
            found.append([sum((figure[row] * w for figure, w in terms), ZERO) for row in rows])
        return found

    def _plan(self, schedule: Schedule) -> Plan:
        return [self.network.columns(rule.actions).tolist() for rule in schedule]

    def _chain(self, rows: list[int]) -> RationalChain:
        return RationalChain([self.rows[row] for row in rows], self.budget)

    def _ahead(self, values: Exact, rows: range) -> Exact:
        """Each row's discounted expectation of the values."""
        whole, unit = over_one_denominator(values)
        self.budget.spend(10 * len(rows), unit.bit_length())
        return [
            Fraction(sum(w * whole[j] for j, w in row.moves.items()), unit * row.scale)
            for row in map(self.rows.__getitem__, rows)
        ]

    def _improved(self, keys: list, held: list[int] | None, states: slice) -> list[int]:  # type: ignore[type-arg]
        spans = list(pairwise(self.network.offsets.tolist()))[states]
        best = [min(range(*span), key=keys.__getitem__) for span in spans]
        return [b if keys[b] < keys[h] else h for b, h in zip(best, held or best, strict=True)]

    def _policy_iteration(self, costs: Exact, rows: list[int]) -> tuple[Plan, Exact, Exact | None]:
        every, states = range(len(costs)), slice(None)
        while True:
            values, gains = self._chain(rows).values([costs[row] for row in rows])
            keys: list = list(map(Fraction.__add__, costs, self._ahead(values, every)))  # type: ignore[type-arg]
            better = rows
            if gains:  # the bias may decide only once no gain can be improved
                reached = self._ahead(gains, every)
                better = self._improved(reached, rows, states)
                keys = list(zip(reached, keys, strict=True))
            if better == rows and (better := self._improved(keys, rows, states)) == rows:
                return [rows], values, gains
            rows = better

    def _induction(self, costs: list[Exact]) -> tuple[Plan, Exact, None]:
        network, states = self.network, self.model.n_states
        values, plan = [ZERO] * network.n_rows, Plan()
        for period, own in reversed(list(enumerate(costs))):
            ahead = self._at(period)._ahead(values, range(network.n_pairs))
            keys = list(map(Fraction.__add__, own, ahead))
            rows = self._improved(keys, None, slice(states))
            values[:states] = [keys[row] for row in rows]
            values[states:] = self._ahead(values, range(network.n_pairs, network.n_columns))
            plan.insert(0, rows)
        return plan, values, None

    def optimise(self, linear_cost: LinearCost, first: Schedule) -> tuple[PolicyValue, Fraction]:
        """The optimum, and its lower bound unrounded. `first` is a good deterministic policy."""
        costs, network = self._costs(linear_cost.less(self.doubt)), self.network
        if self.finite:
            plan, values, gains = self._induction(costs)
        else:
            plan, values, gains = self._policy_iteration(costs[0], self._plan(first)[0])
        actions = (network.actions(np.array(rows), period) for period, rows in enumerate(plan))
        schedule = tuple(map(DecisionRule.pure, actions))
        lower = upper = sum(map(Fraction.__mul__, self.start, gains or values), ZERO)
        objective = lower
        if self.doubt:
            low, upper = self.enclose(schedule, linear_cost)
            objective = (low + upper) / 2
        at = rounded(values[network.post_state_rows], gains and gains[network.post_state_rows])
        bounds = rounded_down(lower), rounded_up(upper)
        return PolicyValue(schedule, at, nearest(objective), *bounds), lower

    def enclose(self, schedule: Schedule, linear_cost: LinearCost) -> tuple[Fraction, Fraction]:
        """Bounds on the linear cost under a deterministic policy."""
        key = b"".join(rule.actions.tobytes() for rule in schedule)
        if key not in self._weights:
            self._weights[key] = self._row_weights(self._plan(schedule))

        def total(linear_cost: LinearCost) -> Fraction:
            periods = zip(self._costs(linear_cost), self._weights[key], strict=True)
            return sum((own[row] * w for own, weights in periods for row, w in weights), ZERO)

        middle = total(linear_cost)
        doubt = self.doubt and self.doubt * total(linear_cost.magnitude())
        return middle - doubt, middle + doubt

    def _row_weights(self, plan: Plan) -> list[list[tuple[int, Fraction]]]:
        if not self.finite:
            return [list(zip(plan[0], self._chain(plan[0]).weights(self.start), strict=True))]
        mass, found, states = self.start, [], self.model.n_states
        for period, rows in enumerate(plan):
            if self.model.has_chance_step:
                mass = self._pushed(rows[states:], mass[states:])
            found.append(list(zip(rows[:states], mass, strict=False)))
            mass = self._at(period)._pushed(rows[:states], mass[:states])
        return found

    def _pushed(self, rows: list[int], mass: Exact) -> Exact:
        own = [self.rows[row] for row in rows]
        whole, unit = over_one_denominator(m / row.scale for m, row in zip(mass, own, strict=True))
        self.budget.spend(20 * len(rows), unit.bit_length())
        found = [0] * self.network.n_rows
        for share, row in zip(whole, own, strict=True):
            for target, weight in row.moves.items():
                found[target] += share * weight
        return [Fraction(total, unit) for total in found]
