"""The exact distribution of a metric's sum along a path: each total's chance, carried on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Total
from mdpopt.core.policy import DecisionRule, Mixture, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import MetricFunction
from mdpopt.errors import EndlessError, ModelError, TooLargeError
from mdpopt.graphs.reachability import reachable, staying_put
from mdpopt.monitor import checkpoint, fits_memory, progress
from mdpopt.numerics.arrays import Mask, Sparse, Vector, owners
from mdpopt.numerics.tolerances import SUM_ROUNDING
from mdpopt.proof.mixtures import occupation_in
from mdpopt.results.distribution import Distribution

REMAINDER = 1e-12
"""Under a total, paths are followed until less than this chance is left."""
MOST_WORK, WORK_PER_PERIOD, BYTES_PER_CELL = 1e8, 3_000, 100
"""In cells, each of which is a total at one transition. Ten million take about a second."""


def require_sums(problem: Problem) -> None:
    if not (problem.horizon or isinstance(problem.criterion, Total)):
        raise ModelError(
            'A path has a total only under the criterion "finite" (FiniteHorizon) or "total" '
            "(Total). Evaluate the policy under one of those."
        )
    if problem.model.jump_rates is not None:
        raise ModelError("In continuous time a total has a density. Use simulate to sample it.")


def exact_totals(
    problem: Problem, mixture: Mixture, metric: str, most_work: float = MOST_WORK,
    rounded: Callable[[Vector], Vector] = np.positive,
) -> Distribution:  # fmt: skip
    """Raises TooLargeError where the totals are too many."""
    require_sums(problem)
    parts = [(p, Paths(problem, rules, metric).totals(most_work, rounded)) for p, rules in mixture]
    return Distribution.joined([(own.values, p * own.chances) for p, own in parts]).tidied()


@dataclass(frozen=True)
class Paths:
    problem: Problem
    schedule: Schedule
    metric: str

    @cached_property
    def _graph(self) -> Sparse:
        """Between post-decision states, until the policy comes to rest."""
        model, rule = self.problem.model, self.schedule[0]
        moves = replace(rule, chances=rule.chances * ~_rests(rule)).moves(model)
        moves = model.sparse_kernel @ moves if model.has_chance_step else moves
        return staying_put(np.arange(model.n_post_states), moves, self._until)

    @property
    def _until(self) -> Mask:
        mask = self.problem.ending.mask
        return np.zeros(self.problem.model.n_post_states, dtype=bool) if mask is None else mask

    @cached_property
    def going(self) -> Mask:
        """The post-decision states from which the sum can still change."""
        problem, rule, model = self.problem, self.schedule[0], self.problem.model
        if problem.horizon:
            return np.ones(model.n_post_states, dtype=bool)
        size = MetricFunction(self.metric, absolute=True, total=True)
        occupation = occupation_in(replace(problem, criterion=problem.ending), self.schedule)
        if (
            not np.isfinite(occupation.average(size))
            or occupation.figures(size)[_rests(rule)].any()
        ):
            raise EndlessError(
                f"Under this policy the sum of {self.metric!r} can go on for ever, so its mean is "
                "infinite and it has no distribution. Name the states that end it with `until`."
            )
        adds = model.expect(rule.costs(model, ((size, 1),))) > 0
        return reachable(self._graph.T, adds & ~self._until)

    def length(self, remainder: float, most: float) -> int:
        """The periods after which less than this chance is still going."""
        if self.problem.horizon:
            return self.problem.horizon
        mass, periods, forward = self.problem.start_distribution * self.going, 0, self._graph.T
        while mass.sum() >= remainder:
            checkpoint()
            mass, periods = (forward @ mass) * self.going, periods + 1
            if periods > most:
                raise TooLargeError(
                    f"Paths last over {most:,.0f} periods, which is too long to follow their sums."
                )
        return periods

    def totals(self, most_work: float, rounded: Callable[[Vector], Vector]) -> Distribution:
        model, work = self.problem.model, 0.0
        periods = self.length(REMAINDER, most_work / WORK_PER_PERIOD)
        # A row for each post-decision state, and a column for each total.
        mass, totals = sparse.csr_array(self.problem.start_distribution[:, None]), np.zeros(1)
        ended = list[tuple[Vector, Vector]]()

        def allow(cells: float, times: int = 1) -> None:
            if work + times * cells > most_work or not fits_memory(BYTES_PER_CELL * cells):
                raise TooLargeError(f"The sum of {self.metric!r} takes too many values to list.")

        for period in range(periods):
            checkpoint()
            progress("Summing along the paths", "", period, periods, minor=True)
            rule = self.schedule[min(period, len(self.schedule) - 1)]
            if not self.problem.horizon:
                ended.append((totals, ~self.going @ mass))
                mass = sparse.diags_array(1.0 * self.going) @ mass
            if model.has_chance_step:
                allow(model.n_states * len(totals))
                mass = sparse.csr_array(model.push(mass.toarray()))
            if (rests := _rests(rule)).any():
                ended.append((totals, rule.chances[rests] @ mass[rule.states[rests]]))
            used = np.flatnonzero((np.diff(mass.indptr)[rule.states] > 0) & ~rests)
            moves, steps = model.at(period).outcomes(
                self.metric, rule.states[used], rule.actions[used]
            )
            own = used[owners(moves.indptr)]
            cells = float(np.diff(mass.indptr)[rule.states[own]].sum())
            allow(cells, min(periods - period, 20))  # the totals seldom get fewer
            rows, work = mass[rule.states[own]], work + cells + WORK_PER_PERIOD
            entries = owners(rows.indptr)
            totals, columns = _merged(totals[rows.indices], rounded(steps)[entries])
            chances = rows.data * (rule.chances[own] * moves.data)[entries]
            places, shape = (moves.indices[entries], columns), (model.n_post_states, len(totals))
            mass = sparse.csr_array((chances, places), shape)
        ended.append((totals, mass.sum(axis=0)))
        return Distribution.joined(ended)


def _rests(rule: DecisionRule) -> Mask:
    return np.zeros(len(rule.states), dtype=bool) if rule.rests is None else rule.rests


def _merged(before: Vector, steps: Vector) -> tuple[Vector, np.ndarray]:
    """The distinct sums, of which those that differ by rounding alone are one, and their places."""
    sums = before + steps
    sums[np.abs(sums) <= SUM_ROUNDING * np.abs(steps)] = 0
    distinct = np.unique(sums)
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > 0.1 * SUM_ROUNDING * np.abs(distinct)]
    return distinct, np.searchsorted(distinct, sums, "right") - 1
