"""Sample paths of a policy, with the metrics that each step really incurs."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import Indices, Sparse, Vector, offsets_of, owners, spans
from mdpopt.core.criteria import Total
from mdpopt.core.features import Feature
from mdpopt.core.model import Model
from mdpopt.core.policy import DecisionRule, Mixture, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.table_model import TableModel
from mdpopt.monitor import checkpoint, progress
from mdpopt.solving.labelling import check_rests

KERNEL_ENTRIES = 5_000_000
"""Up to here a chance step is drawn from its matrix, in compiled code."""
STEPS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Paths:
    """Arrays of shape (runs, periods)."""

    columns: Mapping[str, Any]
    """The states and actions as Python values, and anything else that is no metric."""
    metrics: Mapping[str, Vector]
    going: Any = None
    """Whether the run has not ended yet, if it can."""


class _Chain:
    """Rows of weighted entries, each of which leads to a row."""

    def __init__(self, starts: Indices, chances: Vector, targets: Indices) -> None:
        from mdpopt.core import walks  # loads Numba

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
            name: self.model.metric_values(Feature(name), *pairs) for name in self.model.metrics
        }
        return {name: each[places.reshape(taken.shape)] for name, each in values.items()}


def _steps(model: Model, rule: DecisionRule, kernel: Sparse | None) -> _TableSteps | _RepairSteps:
    if isinstance(model, TableModel):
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


def _objects(values: list[Any]) -> Any:
    return np.fromiter(values, object, len(values))


def _named(steps: _TableSteps | _RepairSteps, taken: Indices) -> dict[str, Any]:
    used, places = np.unique(taken, return_inverse=True)
    model, states, places = steps.model, steps.states[used], places.reshape(taken.shape)
    actions = model.action_values(states, steps.actions[used])
    return {
        "state": _objects(model.found_values(states))[places],
        "action": _objects(actions)[places],
    }


def _follow(
    problem: Problem, schedule: Schedule, periods: int, at: Indices, rng: np.random.Generator
) -> dict[str, Any]:
    model, parts, done = problem.model, list[dict[str, Any]](), 0
    small = model.has_chance_step and model.n_post_states * model.n_states <= KERNEL_ENTRIES
    kernel = sparse.csr_array(model.kernel) if small else None
    stages = [
        (model.at(t), schedule[t % len(schedule)]) for t in range(min(len(schedule), periods))
    ]
    for (own, rule), alike in groupby(stages):
        left = len(list(alike)) if len(schedule) > 1 else periods
        steps = _steps(own, rule, kernel)
        walker = steps if rule.rests is None else _ComingToRest(own, rule, kernel, len(at))
        while count := min(left, max(1, STEPS_AT_ONCE // len(at))):
            checkpoint()
            progress("Simulating", "", done, periods)
            before, taken = at.copy(), walker.take(at, count, rng)
            origins = np.column_stack([before, steps.targets[taken[:, :-1]]])
            own_columns = {"before": origins, "after": steps.targets[taken], **_named(steps, taken)}
            parts.append(steps.figures(taken, rng))
            parts[-1] |= {(key,): each for key, each in own_columns.items()}  # type: ignore[misc]
            left, done = left - count, done + count
    return {key: np.hstack([part[key] for part in parts]) for key in parts[0]}


def sample_paths(
    problem: Problem, mixture: Mixture, periods: int, runs: int, rng: np.random.Generator
) -> Paths:
    check_rests(problem, mixture)
    starts = rng.choice(problem.model.n_post_states, runs, p=problem.start_distribution)
    drawn = rng.choice(len(mixture), runs, p=[chance for chance, _ in mixture])
    parts = [
        _follow(problem, mixture[part][1], periods, starts[drawn == part], rng)
        for part in np.unique(drawn)
    ]
    order = np.argsort(np.argsort(drawn, kind="stable"))
    found: dict[Any, Any] = {
        key: np.vstack([part[key] for part in parts])[order] for key in parts[0]
    }
    columns, going = {key: found.pop((key,)) for key in ("state", "action")}, None
    if isinstance(problem.criterion, Total) and (until := problem.ending.mask) is not None:
        going = ~np.logical_or.accumulate(until[found["before",]], axis=1)
    if problem.terminal is not None:
        columns["terminal"] = np.zeros((runs, periods))
        if periods == problem.criterion.periods:
            columns["terminal"][:, -1] = problem.terminal.values[found["after",][:, -1]]
    if (lasts := found.get("duration")) is not None:
        columns |= {"time": np.cumsum(lasts, axis=1) - lasts, "duration": lasts}
    return Paths(columns, {name: found[name] for name in problem.model.metrics}, going)
