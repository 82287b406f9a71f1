"""What the parts do in any period and joint state. Periods count from 0 here."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.naming import label_of
from mdpopt.core.settings import Settings
from mdpopt.coupled.bounding.pricing import BlockValues, Pricer
from mdpopt.coupled.bounding.relaxation import Relaxation
from mdpopt.coupled.bounding.search import PriceSearch
from mdpopt.coupled.parts.blocks import Blocks
from mdpopt.coupled.parts.fallback import Fallback
from mdpopt.coupled.parts.problem import CoupledProblem
from mdpopt.coupled.parts.resources import Curve
from mdpopt.coupled.policies import kernels, knapsack
from mdpopt.errors import MdpoptError, ModelError
from mdpopt.monitor import checkpoint, collect_notices, keeping_back, seconds_left
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.checks import whole_number
from mdpopt.numerics.compiling import in_threads
from mdpopt.numerics.tolerances import NOISE

Random = np.random.Generator | None


class CoupledPolicy(ABC):
    """A `Policy` whose state and action are tuples with an entry for each copy."""

    effort = 1.0
    """About how long it takes to choose, beside a knapsack. That sets the simulation's length."""
    is_stationary = False
    keeps_resources = False
    """Whether it promises to, so that a state in which it cannot is an error."""
    may_tell_copies_apart = knows_only_what_occurs = False

    def __init__(self, problem: CoupledProblem) -> None:
        self.problem = problem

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
        return Relaxation.of(self.problem, self.problem.horizon or 0)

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
        problem, blocks = self.problem, self.problem.blocks
        whole_number(period, problem.model.period_name, 1, problem.horizon or 10**18)
        if self.randomises(period - 1, states):
            raise ModelError(
                "In these states the policy randomises. Let simulate draw its actions, or solve "
                "with deterministic=True."
            )
        actions = self.choose(period - 1, states[None])[0]
        for each in problem.hard if self.keeps_resources else ():
            if each.broken(period - 1, each.uses[blocks.pairs_of(states, actions)] @ blocks.scales):
                raise ModelError(
                    f"The policy never reaches these states from the start, and in them it has no "
                    f"action that keeps {each.metric!r} within its bounds for good."
                )
        return actions

    def action(self, state: object, period: int = 1) -> tuple[Any, ...]:
        names = self.problem.names
        actions = self.decide(period, states := names.find_states(state))
        return names.action_tuples(states[None], actions[None])[0]


class Knapsack:
    """Chooses the actions with the least scores that keep the hard resources."""

    def __init__(
        self, problem: CoupledProblem, blocks: Blocks, penalties: Sequence[tuple[str, Curve]] = ()
    ) -> None:
        """`penalties` are further costs of some metrics' sums."""
        self.problem, self.blocks, self.fallback = problem, blocks, Fallback(problem)
        self.hard, level = {x.metric: x for x in problem.hard}, Curve(np.zeros(1), np.zeros(1))
        weight = problem.model.sign * problem.charges[problem.model.metrics[0]]
        curves = {
            name: Curve(x.curve.sums, weight * x.curve.costs) for name, x in self.hard.items()
        }
        for name, curve in penalties:
            curves[name] = curves.get(name, level) + curve
        # The dynamic programme compares only states that agree in all sums but the last.
        curves = curves or {problem.model.metrics[0]: level}
        self.metrics = sorted(curves, key=lambda name: len(np.unique(blocks.figure(name)[:9999])))
        self.curves = [curves[name] for name in self.metrics]
        self.uses = np.column_stack(list(map(blocks.figure, self.metrics)))
        scale = float(blocks.lots.scales.mean())
        units = [scale * np.abs(x[x != 0]).mean() if x.any() else 1 for x in self.uses.T]
        self.units = np.array(units, float)
        self.fallbacks = np.concatenate([actions for _, actions in self.fallback.rules])
        self._periods: dict[int, Vector] = {}
        points = np.vstack([np.column_stack([curve.sums, curve.costs]) for curve in self.curves])
        self.points = points if points[:, 1].any() else points[:0]

    @property
    def effort(self) -> float:
        return 1.0 if len(self.metrics) == 1 else 4.0

    def _shared(self, period: int) -> Vector:
        if (period := period * bool(self.problem.horizon)) not in self._periods:
            rows, first = [], 0
            for name, unit, curve in zip(self.metrics, self.units, self.curves, strict=True):
                own, last = self.hard.get(name), first + len(curve.sums) - 1
                lower, upper = own.within(period) if own else (-np.inf, np.inf)
                is_free = np.isinf(lower) and (np.diff(curve.costs) >= 0).all()
                ceiling = upper + (own.credit if own else 0)
                rows.append((lower, upper, ceiling, unit, is_free, first, last))
                first = last + 1
            self._periods[period] = np.array(rows, dtype=float)
        return self._periods[period]

    def __call__(
        self, period: int, scores: Vector, states: Indices, prices: dict[str, float] | None = None,
        wishes: tuple[Vector, Indices] | None = None,
    ) -> Indices:  # fmt: skip
        """`prices` are a first guess. `wishes` are bonuses by state, and who gets them."""
        blocks, own, actions = self.blocks, self.problem.blocks, np.empty_like(states)
        rules = self.fallback.assigned(period * bool(self.problem.horizon))
        in_threads(
            knapsack.choose, (blocks.bases, blocks.scales, own.bases + own.n_states * rules),
            blocks.offsets, scores, self.uses, self.fallbacks, self._shared(period), self.points,
            tuple(float((prices or {}).get(name, 0)) for name in self.metrics),
            *(wishes or (np.zeros(0), np.zeros((len(states), 0), dtype=np.int64))), states, actions,
        )  # fmt: skip
        return actions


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
        self.knapsack = Knapsack(problem, blocks)
        self.effort = self.knapsack.effort
        self.is_stationary = not any(each.varies for each in problem.hard)

    def choose(self, period: int, states: Indices, rng: Random = None) -> Indices:
        return self.knapsack(period, self._scores, states)

    def document(self) -> dict[str, Any]:
        return {"type": "myopic"}


class InOrder(CoupledPolicy):
    """Serves the copies by a priority of their states, while one resource lasts."""

    def __init__(
        self, problem: CoupledProblem, metric: str, ranks: Indices, wanted: Mask,
        preferred: Indices, stored: dict[str, Any],
    ) -> None:  # fmt: skip
        """The arrays are those of `kernels.serve_in_order`."""
        super().__init__(problem)
        (self.lower, self.upper), self.stored = problem.bounds_on(metric), stored
        self.is_stationary = len({*self.lower}) == len({*self.upper}) == 1
        self.order = np.ascontiguousarray(problem.blocks.figure(metric)), ranks, wanted, preferred

    def choose(self, period: int, states: Indices, rng: Random = None) -> Indices:
        blocks, period = self.problem.blocks, min(period, len(self.lower) - 1)
        bounds = self.lower[period] * (1 - NOISE), self.upper[period] * (1 + NOISE)
        copies, actions = (blocks.offsets, blocks.bases, blocks.scales), np.empty_like(states)
        in_threads(kernels.serve_in_order, *copies, *self.order, *bounds, states, actions)
        return actions

    def document(self) -> dict[str, Any]:
        return self.stored


class Called(CoupledPolicy):
    """A user's function."""

    effort, may_tell_copies_apart = 20.0, True

    def __init__(self, problem: CoupledProblem, function: Callable[..., Any]) -> None:
        super().__init__(problem)
        self.function, self.is_stationary = function, not problem.asks_by_period(function)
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
