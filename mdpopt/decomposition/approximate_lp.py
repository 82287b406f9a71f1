"""The LP in values, with the values restricted to a constant plus a combination of features.

After de Farias and Van Roy, "The Linear Programming Approach to Approximate Dynamic Programming"::

    max  start . v    with  v(s) <= c(s, a) + discount * E v(next)  for every pair,  v = features r

Under the average criterion it is max g, with g + v(s) on the left. Any such v bounds the optimum
from below. There is a row per pair and only a column per feature, so few rows bind: the most
violated ones are added until none is left.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Average, Discounted
from mdpopt.core.heuristics import of_states
from mdpopt.core.model import Model
from mdpopt.core.problem import Problem
from mdpopt.core.values import Values
from mdpopt.dp.bellman import bellman_of
from mdpopt.dp.policy_iteration import span_bounds
from mdpopt.errors import ModelError, SolverError
from mdpopt.lp.program import Program, to_pyomo
from mdpopt.lp.solver import Solver
from mdpopt.monitor import caution, dispensable, out_of_time, overtime, progress, require_memory
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.tolerances import SUM_ROUNDING

ROWS_PER_ROUND = 100
VIOLATED = 1e-10
"""By this share of its terms' sizes."""
FAR = 1e7
"""Values this many times the costs are taken to have no bound."""


@dataclass(frozen=True)
class Approximation:
    actions: Indices
    """Greedy for the approximate values."""
    lower: float
    """Proven from the model's own data, whatever the solver did."""
    n_features: int
    n_rows: int


def feature_matrix(model: Model, function: Callable[[Any], Any]) -> Vector:
    """A row per state. A state that the model added gets a feature of its own."""
    states = model.listed_states()[: model.n_states - model.added_states]
    given = of_states(model, states, function, "features")
    if all(isinstance(each, Mapping) for each in given):
        names = list(dict.fromkeys(name for each in given for name in each))
        _require_room(model, len(names))
        given = [[each.get(name, 0) for name in names] for each in given]
    rows: list[Vector] = []
    for state, each in zip(states, given, strict=True):
        try:
            rows.append(np.array(each, dtype=float).ravel())
            is_sound = len(rows[-1]) == len(rows[0]) and np.isfinite(rows[-1]).all()
        except (TypeError, ValueError, OverflowError):
            is_sound = False
        if not is_sound:
            raise ModelError(
                "features must give as many finite numbers in every state, as a list or a dict. In "
                f"state {model.state_values(state[None])[0]!r} it gives {each!r:.200}."
            )
    others = np.setdiff1d(np.arange(model.n_states), states)
    _require_room(model, count := len(rows[0]) + len(others))
    matrix = np.zeros((model.n_states, count))
    matrix[states, : len(rows[0])], matrix[others, len(rows[0]) :] = rows, np.eye(len(others))
    return matrix


def _require_room(model: Model, count: int) -> None:
    need = 32.0 * count * model.n_states
    require_memory(need, f"{model.sized()} with {count:,} features,", "Use fewer features.")


class _RestrictedLP:
    """Column 0 is the constant times one less the discount, which in the limit is the gain."""

    def __init__(self, problem: Problem, features: Vector) -> None:
        model, criterion = self.model, self.criterion = problem.model, problem.criterion
        assert isinstance(criterion, Average | Discounted)
        self.stage, self.exit_prob = problem.linear_cost().stage(criterion), criterion.exit_prob
        self.chooser, self.factor = model.chooser(self.stage), criterion.factor
        # Measured from the start, the features leave all of the objective to the constant.
        weights = model.push(problem.start_distribution)
        features = features[:, np.ptp(features, axis=0) > 0]
        features = features - weights @ features
        self.features = features / np.abs(features).max(axis=0)
        self.ahead = np.zeros((model.n_post_states, features.shape[1]))
        for column, feature in enumerate(self.features.T):
            self.ahead[:, column] = model.expect(np.ascontiguousarray(feature))
        self.pairs: set[tuple[int, int]] = set()
        # No optimum is above what the dearest state costs, and so the first LP is bounded.
        costs, _ = self.chooser.best(np.zeros(model.n_post_states), 0.0)
        self.ceiling = float(costs.max())
        self.matrix, self.bounds = np.zeros((0, 1 + features.shape[1])), np.zeros(0)

    def add_violated(self, solution: Vector) -> bool:
        constant, own = solution[0], self.features @ solution[1:]
        best, actions = self.chooser.best(self.ahead @ solution[1:], self.factor)
        excess = constant + own - best
        states = np.flatnonzero(excess > VIOLATED * (abs(constant) + np.abs(own) + np.abs(best)))
        states = states[np.argsort(-excess[states], kind="stable")]
        # The worst are alike, so an even spread of the others goes with them.
        most = ROWS_PER_ROUND + len(solution)
        states = np.union1d(states[:most], states[:: max(1, len(states) // most)])
        new = set(zip(states.tolist(), actions[states].tolist(), strict=True)) - self.pairs
        if new:
            self.pairs |= new
            states, taken = np.array(sorted(new)).T
            ahead = self.model.successors(states, taken) @ self.ahead
            rows = np.column_stack([np.ones(len(new)), self.features[states] - self.factor * ahead])
            self.matrix = np.vstack([self.matrix, rows])
            self.bounds = np.append(self.bounds, self.model.stage_costs(self.stage, states, taken))
        return bool(new)

    def solve(self, solver: Solver, weights: Vector, least: float, most: float) -> Vector:
        """Maximise `weights` up to `most`, with a constant of at least `least`."""
        free = np.full(len(weights), np.inf)
        matrix = sparse.csr_array(np.vstack([self.matrix, weights]))
        bounds, lower = np.append(self.bounds, most), np.append(least, -free[1:])
        model = to_pyomo(Program(-weights, matrix, bounds - np.inf, bounds, lower, free))
        if (found := solver.solve_model(model)).status != "optimal":
            raise solver.failure(found.status)
        return found.values(model.x)

    def generated(self, solver: Solver, weights: Vector, least: float, most: float) -> Vector:
        while True:
            progress("Solving the approximate LP", f"{len(self.pairs):,} rows so far")
            with overtime():
                solution = self.solve(solver, weights, least, most)
            if out_of_time() or not self.add_violated(solution):
                return solution

    def values(self, solution: Vector) -> Values:
        own = self.ahead @ solution[1:]
        if self.exit_prob:
            return Values(own + solution[0] / self.exit_prob)
        return Values(own, np.full(len(own), solution[0]))


def approximate(problem: Problem, features: Vector, solver: Solver) -> Approximation:
    """For a problem without durations, under the average or the discounted criterion."""
    lp = _RestrictedLP(problem, features)
    constant = np.eye(1, lp.matrix.shape[1])[0]
    lp.add_violated(constant * lp.ceiling)
    solution = lp.generated(solver, constant, -np.inf, lp.ceiling)
    if out_of_time():
        caution("The time limit ran out before the approximate LP had all the rows it needs.")
    assert isinstance(problem.criterion, Average | Discounted)
    bellman = bellman_of(problem.model, lp.stage, problem.criterion)

    def bound_of(solution: Vector) -> float:
        at = lp.values(solution)
        return float(
            min(span_bounds(bellman, at, bellman.step(at), problem.start_distribution)[:2])
        )

    bound = bound_of(solution)
    # The LP often has many optima, with very different policies. Take the highest over all states.
    spread, most = np.append(0, lp.features.mean(axis=0)), FAR * np.abs(lp.bounds).max(initial=0)
    with suppress(SolverError), dispensable():
        tied = lp.generated(solver, spread, solution[0] - SUM_ROUNDING * abs(solution[0]), most)
        # A solver that writes few digits can spoil a large solution.
        holds = bound_of(tied) >= bound - 1e-5 * abs(bound)
        solution = tied if holds and spread @ tied < most / 2 and not out_of_time() else solution
    actions = lp.chooser.best(lp.values(solution).values, lp.factor)[1]
    return Approximation(actions, bound, lp.features.shape[1], len(lp.pairs))
