"""The walk of a policy that is a table, with the metrics that each step really incurs."""

from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from mdpopt.core.criteria import Total
from mdpopt.core.model import Model
from mdpopt.core.policy import DecisionRule, Mixture, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import MetricFunction
from mdpopt.core.table_model import TableModel
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import Indices, Sparse, Vector, offsets_of, owners, spans
from mdpopt.simulation.paths import Period, Periods, Walks, objects
from mdpopt.solving.labelling import check_rests

KERNEL_ENTRIES = 5_000_000
"""Up to here a chance step is drawn from its matrix, in compiled code."""
STEPS_AT_ONCE = 1_000_000


class _Chain:
    """Rows of weighted entries, each of which leads to a row."""

    def __init__(self, starts: Indices, chances: Vector, targets: Indices) -> None:
        from mdpopt.simulation import walks  # loads Numba

        starts, targets = starts.astype(np.int64), targets.astype(np.int64)
        self._arrays, self._walk = (starts, walks.cumulative(starts, chances), targets), walks.walk

    def walk(self, at: Indices, steps: int, rng: np.random.Generator) -> Indices:
        return self._walk(*self._arrays, at, rng.random((len(at), steps)))


class _TableSteps:
    """An entry is an action together with its outcome."""

    def __init__(self, model: TableModel, rule: DecisionRule) -> None:
        matrix, chances, self.model = model.data.matrix, rule.chances, model
        if model.jump_rates is not None:  # the rule's chances are shares of time
            chances = chances * model.jump_rates[rule.actions]
        self.outcomes = spans(matrix.indptr, rule.actions)
        own = self.entries = owners(offsets_of(np.diff(matrix.indptr)[rule.actions]))
        self.states, self.actions = rule.states[own], rule.actions[own]
        self.targets = matrix.indices[self.outcomes]
        weights = chances[own] * matrix.data[self.outcomes]
        self.chain = _Chain(offsets_of(np.bincount(self.states)), weights, self.targets)

    def take(self, at: Indices, steps: int, rng: np.random.Generator) -> Indices:
        return self.chain.walk(at, steps, rng)

    def figures(self, taken: Indices, rng: np.random.Generator) -> dict[str, Vector]:
        data, pairs = self.model.data, self.actions[taken]
        found = {k: data.per_entry(each)[self.outcomes[taken]] for k, each in data.figures.items()}
        if (rates := self.model.jump_rates) is None:
            return found
        lasts = rng.exponential(1 / rates[pairs])
        return {k: x + lasts * data.running[k][pairs] for k, x in found.items()} | {
            "duration": lasts
        }


class _RepairSteps:
    """An entry is one of the rule's, and leads to one post-decision state."""

    def __init__(self, model: Model, rule: DecisionRule, kernel: Sparse | None) -> None:
        self.model, self.states, self.actions = model, rule.states, rule.actions
        self.targets = model.successors(rule.states, rule.actions).indices
        self.entries = np.arange(len(rule.states))
        starts, self._has_kernel = offsets_of(np.bincount(rule.states)), kernel is not None
        if kernel is None:
            self.chain = _Chain(starts, np.array(rule.chances), self.targets)
        else:  # the post-decision states come first, and a period is two steps
            self._first = kernel.nnz
            self.chain = _Chain(
                np.append(kernel.indptr[:-1], kernel.nnz + starts),
                np.append(kernel.data, rule.chances),
                np.append(kernel.indices + model.n_post_states, self.targets),
            )

    def take(self, at: Indices, steps: int, rng: np.random.Generator) -> Indices:
        if self._has_kernel:
            return self.chain.walk(at, 2 * steps, rng)[:, 1::2] - self._first
        taken = np.empty((len(at), steps), dtype=np.int64)
        for step in range(steps):
            checkpoint()
            at[:] = self.model.draw_states(at, rng)
            taken[:, step] = self.chain.walk(at, 1, rng)[:, 0]
        return taken

    def figures(self, taken: Indices, rng: np.random.Generator) -> dict[str, Vector]:
        used, places = np.unique(taken, return_inverse=True)
        pairs = self.states[used], self.actions[used]
        values = {
            name: self.model.metric_values(MetricFunction(name), *pairs)
            for name in self.model.metrics
        }
        return {name: each[places.reshape(taken.shape)] for name, each in values.items()}


def _steps(model: Model, rule: DecisionRule, kernel: Sparse | None) -> _TableSteps | _RepairSteps:
    if isinstance(model, TableModel) and not model.has_chance_step:
        return _TableSteps(model, rule)
    return _RepairSteps(model, rule, kernel)


class _ComingToRest:
    """Takes the steps of a rule with `rests`, and remembers which runs are at rest."""

    def __init__(self, model: Model, rule: DecisionRule, kernel: Sparse | None, runs: int) -> None:
        assert rule.rests is not None
        self.phases = [_steps(model, each, kernel) for each in (rule, rule.at_rest)]
        self.rests, self.resting = rule.rests[self.phases[0].entries], np.zeros(runs, dtype=bool)

    def take(self, at: Indices, steps: int, rng: np.random.Generator) -> Indices:
        taken = np.empty((len(at), steps), dtype=np.int64)
        for column in taken.T:
            checkpoint()
            for phase, runs in zip(self.phases, (~self.resting, self.resting), strict=True):
                column[runs] = phase.take(at[runs], 1, rng)[:, 0]
            at[:] = phase.targets[column]
            self.resting |= self.rests[column]
        return taken


def _named(steps: _TableSteps | _RepairSteps, taken: Indices) -> dict[str, Any]:
    used, places = np.unique(taken, return_inverse=True)
    model, states, places = steps.model, steps.states[used], places.reshape(taken.shape)
    actions = model.action_values(states, steps.actions[used])
    return {
        "state": objects(model.found_values(states))[places],
        "action": objects(actions)[places],
    }


def _walk(
    problem: Problem, schedule: Schedule, runs: int, periods: int, rng: np.random.Generator
) -> Periods:
    model, done = problem.model, 0
    small = isinstance(model, TableModel) or model.n_post_states * model.n_states <= KERNEL_ENTRIES
    kernel = model.sparse_kernel if model.has_chance_step and small else None
    until = problem.ending.mask if isinstance(problem.criterion, Total) else None
    at = rng.choice(model.n_post_states, runs, p=problem.start_distribution)
    ended, time = np.zeros((runs, 1), dtype=bool), np.zeros((runs, 1))
    stages = [(model.at(t), schedule[t]) for t in range(min(len(schedule), periods))]
    for (own, rule), alike in groupby(stages):
        left = len(list(alike)) if len(schedule) > 1 else periods
        steps = _steps(own, rule, kernel)
        walker = steps if rule.rests is None else _ComingToRest(own, rule, kernel, runs)
        while count := min(left, max(1, STEPS_AT_ONCE // runs)):
            before, taken = at.copy(), walker.take(at, count, rng)
            columns, figures = _named(steps, taken), steps.figures(taken, rng)
            left, done = left - count, done + count
            if until is not None:
                origins = np.column_stack([before, steps.targets[taken[:, :-1]]])
                ended = np.logical_or.accumulate(until[origins], axis=1) | ended[:, -1:]
                columns["going"] = ~ended
            if problem.terminal is not None:
                columns["terminal"] = np.zeros(taken.shape)
                if done == problem.criterion.periods:
                    columns["terminal"][:, -1] = problem.terminal.values[at]
            if (lasts := figures.get("duration")) is not None:
                time = time[:, -1:] + np.cumsum(lasts, axis=1)
                columns |= {"time": time - lasts, "duration": lasts}
            yield Period(figures.__getitem__, columns.copy)


def table_walks(problem: Problem, mixture: Mixture) -> Walks:
    check_rests(problem, mixture)
    parts = [(chance, partial(_walk, problem, schedule)) for chance, schedule in mixture]
    return Walks(parts, problem.model.metrics)
