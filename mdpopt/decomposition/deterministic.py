"""The best policy that never randomises.

The MILP can credit a policy with a recurrent class that the start never reaches, and
it meets limits only to a tolerance. So each policy that it proposes is evaluated
exactly and then excluded, until its bound meets the best policy that holds up.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdpopt.core.arrays import Indices
from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.features import Goal
from mdpopt.core.model import Model
from mdpopt.core.optimum import Values
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.decomposition.engine import Engine
from mdpopt.decomposition.found import FEASIBLE, Found, near_zero, relative_excess
from mdpopt.dp.chain import Chain
from mdpopt.dp.policy_iteration import EXACT, Enough
from mdpopt.errors import InfeasibleError, SolverError, TooLargeError
from mdpopt.lp.deterministic import add_one_action, exclude
from mdpopt.lp.network import Network
from mdpopt.lp.occupation import OccupationLP, require_lp_room
from mdpopt.monitor import allowance, notice, out_of_time, progress, seconds_left

MOST_ROUNDINGS = 64
DEFAULT_SECONDS = 60.0
CLOSED = 2e-7


def is_deterministic(found: Found) -> bool:
    parts = found.blend.parts
    return len(parts) == 1 and all(rule.is_pure for rule in parts[0][1].schedule)


class DeterministicEngine(Engine):
    def solve(self, goal: Goal, guess: Values | None = None, enough: Enough = EXACT) -> Found:
        relaxed = super().solve(goal, guess, enough)
        if is_deterministic(relaxed):
            return relaxed
        search = _Search(self, relaxed)
        for schedule in _roundings(relaxed):
            search.consider(schedule)
        with allowance(None if math.isfinite(seconds_left()) else DEFAULT_SECONDS):
            return search.run()


def _roundings(relaxed: Found) -> Iterator[Schedule]:
    """The deterministic policies within the randomised optimum."""
    for _, usage in relaxed.blend.parts:
        table = np.array(
            [
                rule.choices[np.searchsorted(rule.states, range(rule.n_states))]
                for rule in usage.schedule
            ]
        )
        open_ = [
            (period, state, rule.choices[rule.states == state])
            for period, rule in enumerate(usage.schedule)
            for state in np.flatnonzero(np.bincount(rule.states) > 1)
        ]
        ways = itertools.product(*(choices for _, _, choices in open_))
        for way in itertools.islice(ways, MOST_ROUNDINGS):
            for (period, state, _), choice in zip(open_, way, strict=True):
                table[period, state] = choice
            yield tuple(map(DecisionRule.pure, table.copy()))


class _Search:
    def __init__(self, engine: Engine, relaxed: Found) -> None:
        self.engine, self.relaxed, self.lower = engine, relaxed, relaxed.lower
        self.best: Found | None = None
        self.floor = near_zero(relaxed.blend.parts[0][1], relaxed.goal)

    def consider(self, schedule: Schedule) -> None:
        blend, goal = self.engine.blend(schedule), self.relaxed.goal
        value = blend.value(goal)
        meets = (relative_excess(blend, self.engine.sides, np.zeros(0)) <= 10 * FEASIBLE).all()
        if meets and (self.best is None or value < self.best.objective):
            self.best = Found(goal, blend, value, value, value)

    @property
    def closed(self) -> bool:
        best = self.best
        return best is not None and best.objective - self.lower <= CLOSED * max(
            abs(best.objective), self.floor
        )

    def run(self) -> Found:
        try:
            if not self.closed:
                self._branch()
        except TooLargeError as error:
            notice(f"The MILP was not run; the randomised optimum was rounded. {error.cause}")
        if self.best is None and self.lower == math.inf:
            names = "; ".join(map(str, self.engine.sides.rows))
            raise InfeasibleError(
                f"No deterministic policy meets these limits: {names}. A randomised one does; "
                "set objective.deterministic to false."
            )
        if self.best is None:
            raise SolverError(
                "No deterministic policy that meets the limits was found in the time and memory "
                "allowed. Raise --time-limit, or let the policy randomise."
            )
        return replace(self.best, lower=min(self.lower, self.best.objective))

    def _branch(self) -> None:
        problem, solver = self.engine.problem, self.engine.solver
        assert solver is not None
        model, periods = problem.model, problem.criterion.periods
        require_lp_room(model, 3 * periods)
        network = Network(model)
        lp = OccupationLP(
            network, problem.criterion, problem.start_mass, self.relaxed.goal, self.engine.sides
        )
        add_one_action(lp)
        # A solver drops tiny entries, and then its bound speaks of another model.
        trusted = network.moves.data.min() > 1e-9
        while not (self.closed or out_of_time()):
            progress("Deterministic policy", f"{len(lp.pyomo.excluded)} policies excluded")
            solved = solver.solve_model(lp.pyomo)
            if solved.status == "infeasible":
                self.lower = math.inf if trusted else self.lower
                break
            if trusted and solved.bound > self.lower:
                self.lower = solved.bound
                notice(
                    f"The bound on deterministic policies is {solver.name}'s own, and unchecked."
                )
            if np.isnan(solved.objective):
                break
            marks = solved.values(lp.pyomo.chosen).reshape(periods, -1)
            schedule = tuple(
                DecisionRule.pure(network.choices(network.busiest(network.per_column(m))))
                for m in marks
            )
            self.consider(schedule)
            if solved.status != "optimal" or (
                self.best
                and solved.bound >= self.best.objective - CLOSED * abs(self.best.objective)
            ):
                break
            exclude(lp, self._pairs_reached(model, schedule))
        if out_of_time() and not self.closed:
            notice(
                f"The MILP stopped at its time limit, which is {DEFAULT_SECONDS:g} s by default."
            )

    def _pairs_reached(self, model: Model, schedule: Schedule) -> Indices:
        """Policies that agree on these have the same figures."""
        problem, usage = self.engine.problem, self.engine.blend(schedule).parts[0][1]
        if isinstance(problem.criterion, FiniteHorizon):
            reached = [mass > 0 for mass in usage.masses]
        else:
            reached = [
                model.push(Chain(model, schedule[0]).reachable(problem.start_mass).astype(float))
                > 0
            ]
        return np.concatenate([
            period * len(model.pairs) + model.pair_index(rule.states, rule.choices)[seen]
            for period, (rule, seen) in enumerate(zip(schedule, reached, strict=True))
        ])  # fmt: skip
