"""What the parts do in any period and joint state. Periods count from 0 here."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.naming import label_of
from mdpopt.core.settings import Settings
from mdpopt.coupled.bounding.pricing import BlockValues, Pricer
from mdpopt.coupled.bounding.relaxation import Prices, Relaxation
from mdpopt.coupled.bounding.search import PriceSearch
from mdpopt.coupled.parts.problem import CoupledProblem
from mdpopt.coupled.policies import kernels
from mdpopt.coupled.policies.choosers import Greedy, chooser_for
from mdpopt.errors import MdpoptError, ModelError, TooLargeError
from mdpopt.monitor import checkpoint, collect_notices, keeping_back, seconds_left
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.checks import whole_number

Random = np.random.Generator | None


class CoupledPolicy(ABC):
    """A `Policy` whose state and action are tuples with an entry for each copy."""

    effort = 1.0
    """About how long it takes to choose, beside a knapsack. That sets the simulation's length."""
    n_rules: int | None = None
    """Where this is known: from that period on, it decides the same in every period."""
    keeps_resources = False
    """Whether it promises to, so that a state in which it cannot is an error."""
    charges: Prices
    """What its `values` count for the metrics that are bounded only in expectation."""
    may_tell_copies_apart = knows_only_what_occurs = False

    def __init__(self, problem: CoupledProblem) -> None:
        self.problem, self.charges = problem, {}

    @abstractmethod
    def choose(self, period: int, states: Indices, rng: Random = None) -> Indices:
        """An action for each copy in each row of states. A policy that randomises needs `rng`."""

    def randomises(self, period: int, states: Indices) -> bool:
        return False

    def document(self) -> dict[str, Any] | None:
        """What a stored result needs in order to give the policy back."""
        return None

    def table(self) -> tuple[str, dict[str, list[Any]]]:
        """The name and the columns of a table of its parameters, if it has any."""
        return "", {}

    def _made_for(self, head: int) -> dict[str, Any]:
        problem = self.problem
        return {"parts": problem.names.fingerprint, "horizon": problem.horizon, "head": head}

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation.of(self.problem, self.problem.horizon or self.problem.listed_periods - 1)

    @cached_property
    def values(self) -> BlockValues:
        """The nearer these are to the policy's own, the more of a simulation's noise cancels."""
        relaxation, charges = self.relaxation, self.relaxation.objective
        if self.problem.prices_any_policy and relaxation.rows:
            with suppress(MdpoptError), keeping_back(seconds_left() / 2), collect_notices():
                bound = PriceSearch(relaxation, Settings()).solve()
                charges = relaxation.charges_at(bound.multipliers)
        return Pricer(relaxation).values(charges)

    def scores(self, period: int) -> Vector:
        """By pair of the relaxation's blocks: its cost now, and the value of where it leads."""
        blocks, stage = self.relaxation.blocks, min(period, self.relaxation.stages - 1)
        return self.values.ahead[stage][blocks.posts] + period_costs(self.problem)

    def decide(self, period: int, states: Indices) -> Indices:
        """For a period that counts from 1, and one row of states."""
        problem = self.problem
        whole_number(period, problem.model.period_name, 1, problem.horizon or 10**18)
        if self.randomises(period - 1, states):
            raise ModelError(
                "In these states the policy randomises. Let simulate draw its actions, or solve "
                "with deterministic=True."
            )
        actions = self.choose(period - 1, states[None])[0]
        self.require_kept(period - 1, states, actions)
        return actions

    def require_kept(self, period: int, states: Indices, actions: Indices) -> None:
        totals = self.problem.blocks.totals(states, actions)
        for name, is_broken in self.problem.breaches(period, totals).items():
            if is_broken and self.keeps_resources:
                raise ModelError(
                    f"The policy never reaches these states from the start, and in them it has no "
                    f"action that keeps {name!r} within its bounds for good."
                )

    def action(self, state: object, period: int = 1) -> tuple[Any, ...]:
        names = self.problem.names
        actions = self.decide(period, states := names.find_states(state))
        return names.action_tuples(states[None], actions[None])[0]

    def choices(self, period: int, states: Indices) -> tuple[Indices, Vector]:
        """Where it randomises: the joint actions that it may take, by row, and their chances."""
        raise NotImplementedError

    def probabilities(self, state: object, period: int = 1) -> dict[Any, float]:
        names, last = self.problem.names, self.problem.horizon or 10**18
        index, states = whole_number(period, "period", 1, last) - 1, names.find_states(state)
        if not self.randomises(index, states):
            return {self.action(state, period): 1.0}
        actions, chances = self.choices(index, states)
        named = names.action_tuples(np.tile(states, (len(actions), 1)), actions)
        return dict(zip(named, chances.tolist(), strict=True))


def period_costs(problem: CoupledProblem) -> Vector:
    """By pair, what is minimised in one period, without the resources' own costs."""
    terms = (weight * problem.blocks.figure(name) for name, weight in problem.charges.items())
    return sum(terms, np.zeros(len(problem.blocks.posts)))


class OneStep(CoupledPolicy):
    """Minimises this period's cost, plus the discounted least cost of each part in the next."""

    def __init__(self, problem: CoupledProblem) -> None:
        super().__init__(problem)
        blocks, costs = problem.blocks, period_costs(problem)
        ahead = blocks.kernel @ np.minimum.reduceat(costs, blocks.offsets[:-1])
        self._scores = costs + problem.criterion.factor * ahead[blocks.posts]
        self.knapsack = chooser_for(problem, blocks)
        self.effort, self.n_rules = self.knapsack.effort, self.knapsack.n_rules

    def choose(self, period: int, states: Indices, rng: Random = None) -> Indices:
        return self.knapsack(period, self._scores, states)

    def document(self) -> dict[str, Any]:
        return {"type": "myopic"}


class InOrder(CoupledPolicy):
    """Serves the copies by a fixed priority, while some resources last."""

    def __init__(self, greedy: Greedy, scores: Vector, stored: dict[str, Any]) -> None:
        super().__init__(greedy.problem)
        self.greedy, self._scores, self.stored, self.n_rules = (
            greedy,
            scores,
            stored,
            greedy.n_rules,
        )

    def choose(self, period: int, states: Indices, rng: Random = None) -> Indices:
        return self.greedy(period, self._scores, states)

    def document(self) -> dict[str, Any]:
        return self.stored


class Called(CoupledPolicy):
    """A user's function."""

    effort, may_tell_copies_apart = 20.0, True

    def __init__(self, problem: CoupledProblem, function: Callable[..., Any]) -> None:
        super().__init__(problem)
        self.function, self.n_rules = function, None if problem.asks_by_period(function) else 1
        self.knows_only_what_occurs = problem.asks_only_what_occurs and bool(problem.horizon)

    def choose(self, period: int, states: Indices, rng: Random = None) -> Indices:
        ask, actions = self.problem.asking(self.function), np.empty_like(states)
        for row, own in zip(actions, states, strict=True):
            checkpoint()
            row[:] = ask(period, own)
        return actions


class Independent(CoupledPolicy):
    """Each copy draws its own action, with chances that depend on its state and the stage."""

    def __init__(self, problem: CoupledProblem, shares: Vector) -> None:
        super().__init__(problem)
        self.shares, self.head = shares, len(shares) - (not problem.horizon)

    def choose(self, period: int, states: Indices, rng: Random = None) -> Indices:
        blocks, shares = self.problem.blocks, self.shares[min(period, len(self.shares) - 1)]
        key = 0 if rng is None else int(rng.integers(2**62))
        return kernels.draw(blocks.offsets, shares, blocks.bases + states, key)

    def randomises(self, period: int, states: Indices) -> bool:
        pairs = self.problem.blocks.pairs_of(states, self.choose(period, states[None])[0])
        return bool((self.shares[min(period, len(self.shares) - 1), pairs] < 1).any())

    def choices(self, period: int, states: Indices) -> tuple[Indices, Vector]:
        blocks, shares = self.problem.blocks, self.shares[min(period, len(self.shares) - 1)]
        own = [shares[blocks.offsets[x] : blocks.offsets[x + 1]] for x in blocks.bases + states]
        used = list(map(np.flatnonzero, own))
        if math.prod(map(len, used)) > 100_000:
            raise TooLargeError("The parts draw on their own, in too many ways. See to_frame().")
        actions = np.array(list(itertools.product(*used)))
        return actions, np.prod([x[taken] for x, taken in zip(own, actions.T, strict=True)], axis=0)

    def document(self) -> dict[str, Any]:
        shares = sparse_document(self.shares)
        return {"type": "independent", **self._made_for(self.head), "shares": shares}

    def table(self) -> tuple[str, dict[str, list[Any]]]:
        blocks, names = self.problem.blocks, self.problem.names
        stages, pairs = np.nonzero(self.shares)
        parts = dict[int, dict[str, None]]()
        for block, name in zip(blocks.lots.blocks.tolist(), names.parts, strict=True):
            parts.setdefault(block, {})[name] = None
        joined = {block: ", ".join(own) for block, own in parts.items()}
        return "policy", {
            "period": (stages + 1).tolist(),
            "part": [joined[block] for block in blocks.pair_blocks[pairs].tolist()],
            "state": list(map(label_of, names.states[blocks.pair_states[pairs]])),
            "action": list(map(label_of, names.actions[pairs])),
            "probability": self.shares[stages, pairs].tolist(),
        }


def sparse_document(table: Vector) -> dict[str, Any]:
    cells = np.flatnonzero(table)
    return {"cells": cells.tolist(), "values": table.flat[cells].tolist()}
