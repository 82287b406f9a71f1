"""A few coupled parts as one model over their joint states, which lists no transition.

The chance step is a small matrix product along each axis, and `search.py` makes the choice. A joint
state has a digit for each axis. So has an action, whose digits are the axes' pairs. One more
post-decision state leads to the start, and with `until` one more stands for the end.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy import sparse

from mdpopt.core.dynamics import Chooser, Pairs
from mdpopt.core.model import BYTES_PER_PAIR
from mdpopt.core.quantities import MetricFunction, Quantity, Stage
from mdpopt.coupled.parts.resources import Totals
from mdpopt.coupled.product.levels import Levels, Sums
from mdpopt.coupled.product.search import best_actions
from mdpopt.coupled.product.states import JointStates, of_all_periods
from mdpopt.errors import InfeasibleError, ModelError
from mdpopt.monitor import checkpoint, require_memory
from mdpopt.numerics.arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    branches,
    first_integers,
    first_of_each,
    offsets_of,
    one_hot,
    sum_by,
)
from mdpopt.numerics.rounding import EPSILON
from mdpopt.numerics.tolerances import NOISE

MERGED_CELLS = 1_000
"""Neighbouring axes move together while their matrix stays this small, which saves passes."""


class Product(JointStates):
    has_chance_step = True
    period: int | None = None
    """Whose bounds hold. None stands for the loosest of all periods."""

    @property
    def rounding(self) -> float:
        terms = sum(3 * len(x.copies) * (x.block.n_states + 6) + len(x.states) for x in self.axes)
        return (terms + MERGED_CELLS // 10) * EPSILON

    def working_bytes(self) -> float:
        kernels = sum(12.0 * axis.kernel.size for axis in self.axes)
        return 150.0 * self.n_states + 170.0 * self.n_post_states + kernels

    # The chance step

    @of_all_periods
    def _factors(self) -> dict[Any, list[Any]]:
        merged: list[Any] = []
        for kernel in (axis.kernel for axis in self.axes):
            if merged and math.prod((*merged[-1].shape, *kernel.shape)) <= MERGED_CELLS:
                kernel = np.kron(merged.pop(), kernel)
            merged.append(kernel)
        return {np.dtype(x): [k.astype(x, copy=False) for k in merged] for x in ("f4", "f8")}

    def _through(self, values: Any, is_forward: bool) -> Any:
        """Each turn moves the first axis by its matrix, and puts it last."""
        columns = values.shape[1:]
        for kernel in self._factors.get(values.dtype, self._factors[np.dtype(float)]):
            matrix = kernel if is_forward else kernel.T
            values = values.reshape(matrix.shape[0], -1).T @ matrix
        return values.reshape(*columns, -1).T

    @of_all_periods
    def _further_rows(self) -> Sparse:
        """Those of the start, and of the end."""
        starts = (sparse.csr_array(axis.start[None]) for axis in self.axes)
        rows = [reduce(lambda a, b: sparse.kron(a, b, "csr"), starts)]
        if self.stops is not None:
            rows.append(one_hot(np.flatnonzero(self.stops)[:1], self.n_states))
        return sparse.csr_array(sparse.vstack(rows))

    def expect(self, state_values: Vector) -> Vector:
        further = (self._further_rows @ state_values).astype(np.result_type(state_values, "f4"))
        return np.concatenate([self._through(state_values, False), further])

    def push(self, post_state_mass: Vector) -> Vector:
        main, further = np.split(post_state_mass, [self.start_post])
        return self._through(main, True) + self._further_rows.T @ further

    @of_all_periods
    def kernel(self) -> Vector:
        return self.sparse_kernel.toarray()

    @of_all_periods
    def sparse_kernel(self) -> Sparse:
        kernels = (sparse.csr_array(axis.kernel) for axis in self.axes)
        main = reduce(lambda a, b: sparse.kron(a, b, "csr"), kernels)
        return sparse.csr_array(sparse.vstack([main, self._further_rows]))

    @property
    def kernel_cells(self) -> int:
        return self.n_entries

    @of_all_periods
    def n_entries(self) -> int:
        main = math.prod(int((axis.kernel != 0).sum()) for axis in self.axes)
        return main + self._further_rows.nnz

    def end_at(self, stops: Mask) -> None:
        self.stops = stops
        self._made.clear()

    def require_listable(self) -> None:
        need = BYTES_PER_PAIR * (self.n_pairs + self.n_entries)
        require_memory(need, f"{self.sized()} listed in full,", "Raise --max-memory.")

    def default_start(self) -> Vector:
        return np.eye(1, self.n_post_states, self.start_post)[0]

    def final_values(self) -> Vector:
        """By post-decision state, what the parts add after a finite horizon."""
        main = reduce(np.add.outer, (axis.final for axis in self.axes)).ravel()
        return np.pad(main, (0, self.n_post_states - len(main)))

    # The figures of an action

    def post_states_after(self, actions: Indices) -> Indices:
        by_axis = [unit * x.posts for unit, x in zip(self.post_strides, self.axes, strict=True)]
        return self.summed(by_axis, actions, at_end=self.start_post + 1)

    def successors(self, states: Indices, actions: Indices) -> Sparse:
        return one_hot(self.post_states_after(actions), self.n_post_states)

    def _by_axis(self, metric: str, of: Callable[[Vector], Vector] = np.positive) -> list[Vector]:
        return [axis.summed(of(axis.block.figure(metric))) for axis in self.axes]

    def totals_of(self, actions: Indices) -> Totals:
        return lambda metric: self.summed(self._by_axis(metric), actions)

    def _shared_cost(self, metric: str, totals: Totals) -> Any:
        """What the resources' costs add to a metric."""
        costly = (x for x in self.problem.hard if x.costs and metric == self.metrics[0])
        return self.sign * sum(each.cost_of(totals(each.metric)) for each in costly)

    def terms(self, quantity: MetricFunction) -> tuple[list[Vector], Callable[[Totals], Any]]:
        """A quantity as a sum over the axes, plus a function of the metrics' totals."""
        metric = quantity.metric
        if quantity.threshold is None and quantity.centre is None:
            linear = self._by_axis(metric, quantity.of)
            return linear, lambda totals: quantity.of(self._shared_cost(metric, totals))
        if quantity.threshold is not None and self.blocks.varies(metric).any():
            raise ModelError(
                f"A threshold, a tail or an exact total needs {metric!r} to follow from each "
                "part's state and action, and it depends on the next state too."
            )
        # Independent parts add their own variances to the square of the expectation.
        spreads = [axis.summed(axis.block.variances(metric)) for axis in self.axes]
        return spreads, lambda sums: quantity.of(sums(metric) + self._shared_cost(metric, sums))

    def metric_values(self, quantity: MetricFunction, states: Indices, actions: Indices) -> Vector:
        linear, rest = self.terms(quantity)
        values = self.summed(linear, actions) + rest(self.totals_of(actions))
        return values if self.stops is None else np.where(actions < self.n_actions, values, 0.0)

    # The resources

    @of_all_periods
    def n_stages(self) -> int:
        """Near the horizon a policy need no longer avoid dead ends, so those make stages too."""
        varies = any(each.varies for each in self.problem.hard) or len(self._doomed) > 1
        return (self.horizon or 1) if varies else 1

    def _in(self, period: int) -> Self:
        if (own := self._made.get(period)) is None:
            own = self._made[period] = copy.copy(self)
            own.period = period
            for name in ("pairs", "_stand_ins"):
                vars(own).pop(name, None)
        return own

    def at(self, period: int) -> Self:
        return self if self.n_stages == 1 else self._in(min(period, self.n_stages - 1))

    def breaches(self, states: Indices, actions: Indices) -> Mapping[str, Mask]:
        going = actions < self.n_actions
        broken = self.problem.breaches(self.period, self.totals_of(actions), NOISE)
        return {name: each & going for name, each in broken.items()}

    def levels(
        self, more: Sequence[str] = (), cost: Callable[[Totals], Any] | None = None
    ) -> Levels:
        """Of the resources and of `more` metrics, with a cost that depends on their totals."""
        hard = {each.metric: each.upper.max() for each in self.problem.hard}
        names = tuple(dict.fromkeys([*hard, *more]))
        if (sums := self._made.get(names)) is None:
            columns = list(map(self.blocks.metrics.index, names))
            own = [axis.summed(axis.block.figures[:, columns]) for axis in self.axes]
            sums = self._made[names] = Sums(own, np.array([hard.get(x, np.inf) for x in names]))

        def cost_of(rows: Vector) -> Vector:
            columns, costs = dict(zip(names, rows.T, strict=True)), np.zeros(len(rows))
            for broken in self.problem.breaches(self.period, columns.__getitem__, NOISE).values():
                costs[broken] = np.inf
            kept = np.flatnonzero(costs == 0)
            costs[kept] = cost(lambda metric: columns[metric][kept]) if cost else 0.0
            return costs

        return sums.levels(cost_of)

    def _any_action(self, doomed: Mask | None = None) -> tuple[Mask, Indices]:
        """The states that have no action within the resources, and an action for the others."""
        ahead = np.zeros(self.n_post_states) if doomed is None else np.where(doomed, np.inf, 0.0)
        free = [np.zeros(len(axis.pairs)) for axis in self.axes]
        actions = best_actions(self.axes, self.levels(), free, ahead)[1]
        stuck = actions < 0 if self.stops is None else (actions < 0) & ~self.stops
        return stuck, self.completed(actions)

    def _risky(self, doomed: Mask) -> Mask:
        """The post-decision states after which a state may have no action that avoids `doomed`."""
        return self.expect(self._any_action(doomed)[0].astype(float)) > 0

    @of_all_periods
    def _doomed(self) -> list[Mask]:
        """Before each period, and after the last: the post-decision states that risk a dead end."""
        found = [np.zeros(self.n_post_states, dtype=bool)]
        if self.fallback.idle_always_fits:
            return found
        if self.horizon:
            for period in reversed(range(self.horizon)):
                found.insert(0, self._in(period)._risky(found[0]))
            return found if any(each.any() for each in found) else found[:1]
        while ((more := self._risky(found[0])) > found[0]).any():
            found = [more]
        return found

    @property
    def barred(self) -> Mask:
        """The post-decision states that this period's action must not lead to."""
        doomed = self._doomed
        return doomed[-1 if self.period is None else min(self.period + 1, len(doomed) - 1)]

    def require_feasible(self, start: Vector) -> None:
        if not self._doomed[0][self.start_post]:
            return
        # Every policy comes to a dead end, so follow any one until it does.
        reached, period = start, 0
        while True:
            stuck, actions = (own := self.at(period))._any_action()
            if (met := (found := self.push(reached) > 0) & stuck).any():
                break
            reached, period = np.zeros(len(start)), period + 1
            reached[self.post_states_after(actions[found])] = 1
        state = np.flatnonzero(met)[:1]
        names = [name for name, each in own.breaches(state, actions[state]).items() if each[0]]
        raise InfeasibleError(
            f"No policy keeps the resource {names[0]!r} on every path. For example, in period "
            f"{period + 1} the parts can be in the states {self.state_values(state)[0]!r:.300}, "
            "which leave no action within the resources."
        )

    def chooser(self, stage: Stage) -> Chooser:
        is_of_metrics = all(isinstance(quantity, MetricFunction) for quantity, _ in stage)
        return AxisChooser(self, stage) if is_of_metrics else super().chooser(stage)

    # The listed pairs, for an LP or a total

    @of_all_periods
    def n_pairs(self) -> int:
        levels, counts = self.levels(), np.ones(1)
        for step, kinds in zip(levels.steps, levels.kinds, strict=True):
            ways = np.outer(np.pad(counts, (0, len(step) - len(counts))), np.bincount(kinds))
            counts = sum_by(step[step >= 0], ways[step >= 0].astype(float), step.max() + 1)
        return max(int(counts.sum()), self.n_states)

    def _listing(self) -> tuple[Indices, Indices]:
        """The states and actions of all that some period allows, and each state's idle action."""
        self.require_listable()
        levels, every = self.levels(), np.arange(self.n_states)
        states, actions, at = every, np.zeros_like(every), np.zeros_like(every)
        for number, axis in enumerate(self.axes):
            checkpoint()
            own = states // self.state_strides[number] % len(axis.states)
            parents, places = branches(np.diff(axis.offsets)[own])
            pairs = axis.offsets[own][parents] + places
            at = levels.steps[number][at[parents], levels.kinds[number][pairs]]
            parents, pairs, at = parents[at >= 0], pairs[at >= 0], at[at >= 0]
            states, actions = states[parents], actions[parents] * len(axis.pairs) + pairs
        going = slice(None) if self.stops is None else ~self.stops[states]
        actions, first = np.unique(np.append(actions[going], self.last_resorts), return_index=True)
        states = np.append(states[going], every)[first]
        order = np.argsort(states, kind="stable")
        return states[order], actions[order]

    def _allowed(self, states: Indices, actions: Indices) -> Mask:
        """Where nothing else is, the idle action is the last resort."""
        allowed = ~self.barred[self.post_states_after(actions)]
        for broken in self.breaches(states, actions).values():
            allowed &= ~broken
        is_stuck = np.bincount(states[allowed], minlength=self.n_states) == 0
        return allowed | (is_stuck[states] & (actions == self.last_resorts[states]))

    @cached_property
    def _stand_ins(self) -> Indices:
        """Every period has the same pairs, and one that it forbids repeats an allowed one."""
        whole = self.whole.pairs
        allowed = self._allowed(whole.states, whole.actions)
        first = first_of_each(np.where(allowed, whole.states, -1))
        return np.where(allowed, np.arange(len(whole)), first[whole.states])

    @cached_property
    def pairs(self) -> Pairs:
        if self.period is None:
            states, actions = self._listing()
            kept = self._allowed(states, actions) if self.n_stages == 1 else slice(None)
            offsets, actions = offsets_of(np.bincount(states[kept])), actions[kept]
        else:
            whole = self.whole.pairs
            offsets, actions = whole.offsets, whole.actions[self._stand_ins]
        return Pairs(offsets, actions, self.successors(actions, actions))

    @of_all_periods
    def _by_action(self) -> Indices:
        return np.argsort(self.pairs.actions)

    def pair_index(self, states: Indices, actions: Indices) -> Indices:
        listed, order = self.whole.pairs.actions, self._by_action
        found = order[np.searchsorted(listed, actions, sorter=order).clip(max=len(order) - 1)]
        return found if self.period is None else self._stand_ins[found]

    def pair_values(self, quantity: Quantity) -> Vector:
        values = super().pair_values(quantity)
        is_own = isinstance(quantity, MetricFunction) or self.period is None
        return values if is_own else values[self._stand_ins]


class AxisChooser:
    """Chooses without listing the joint actions."""

    def __init__(self, model: Product, stage: Any) -> None:
        self.model, self.stage, self.credit = model, stage, 0.0
        self.axis_costs = [np.zeros(len(axis.pairs)) for axis in model.axes]
        terms = [(model.terms(quantity), float(weight)) for quantity, weight in stage]
        for (linear, _), weight in terms:
            for costs, figure in zip(self.axis_costs, linear, strict=True):
                costs += weight * figure
                self.credit -= float((weight * figure).min(initial=0))

        def cost(totals: Totals) -> Any:
            parts = [weight * rest(totals) for (_, rest), weight in terms]
            self.credit -= sum(float(np.min(part, initial=0)) for part in parts)
            return sum(parts)

        curved = [x.metric for x, _ in stage if x.threshold is not None or x.centre is not None]
        self.levels = model.levels(curved, cost)

    def best(
        self, values: Vector, discount: float, gains: Vector | None = None, slack: float = 0.0
    ) -> tuple[Vector, Indices]:
        model, ahead = self.model, discount * values
        if gains is not None:  # a step up in the gain outweighs any difference of the values
            order = np.argsort(gains)
            ranks = np.cumsum(np.diff(gains[order], prepend=gains.min()) > slack)
            spread = sum(map(np.ptp, (ahead, self.levels.costs, *self.axis_costs)))
            ahead[order] += (2 * spread or 1.0) * ranks
        ahead[model.barred] = np.inf
        best, found = best_actions(model.axes, self.levels, self.axis_costs, ahead)
        actions = model.completed(found)
        redone = np.flatnonzero((actions != found) | (gains is not None))
        if len(redone):
            best[redone] = model.stage_costs(self.stage, redone, actions[redone])
            best[redone] += discount * values[model.post_states_after(actions[redone])]
        return best, actions

    def costs(self, actions: Indices) -> Vector:
        return self.model.stage_costs(self.stage, first_integers(len(actions)), actions)
