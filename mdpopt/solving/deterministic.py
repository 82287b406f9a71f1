"""The best policy that never randomises.

The MILP can credit a policy with a recurrent class that the start never reaches, and
it meets limits only to a tolerance. So each policy that it proposes is evaluated
exactly and then excluded, until its bound meets the best policy that holds up.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mdpopt.core.criteria import Average, Total
from mdpopt.core.model import Model
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import Values
from mdpopt.decomposition.certified import (
    WIDE_SPREAD,
    CertifiedPolicy,
    broken_rows,
    near_zero,
    only_to_rounding,
    spread_of,
)
from mdpopt.dp.policy_iteration import EXACT, Tolerance
from mdpopt.errors import InfeasibleError, OutOfTimeError, SolverError, TooLargeError
from mdpopt.lp.deterministic import add_one_action, add_stops_at_rest, exclude
from mdpopt.lp.memory import lp_bytes, require_lp_room, require_room_to_solve
from mdpopt.lp.occupation import OccupationLP
from mdpopt.monitor import (
    allowance,
    caution,
    dispensable,
    notice,
    out_of_time,
    progress,
    seconds_left,
)
from mdpopt.numerics.arrays import Indices
from mdpopt.numerics.tolerances import CLOSE, FEASIBLE
from mdpopt.proof.mixtures import mixed_in, occupation_in
from mdpopt.solving.engine import Engine

MOST_ROUNDINGS = 64
DEFAULT_SECONDS = 60.0
CLOSED = 2e-7
FEW_POLICIES = 11
"""Up to two to this power can all be tried."""


def is_deterministic(found: CertifiedPolicy) -> bool:
    parts = found.mixed.parts
    return len(parts) == 1 and all(rule.is_pure for rule in parts[0][1].schedule)


def note_any_rounding(engine: Engine, found: CertifiedPolicy) -> None:
    """A mixture can step back from a limit at next to no cost, and one action cannot."""
    occupation = found.mixed.parts[0][1]
    for row in engine.constraints.rows:
        linear_cost = LinearCost.of(row.quantity)
        ends: tuple[Any, Any] = occupation.bounds(linear_cost)
        if not row.lower <= ends[0] <= ends[1] <= row.upper:
            with suppress(SolverError):
                ends = engine.dynamic.exact.enclose(occupation.schedule, linear_cost)
        if not row.lower <= ends[0] <= ends[1] <= row.upper:
            only_to_rounding()


class DeterministicEngine(Engine):
    def solve(
        self, linear_cost: LinearCost, guess: Values | None = None, tolerance: Tolerance = EXACT
    ) -> CertifiedPolicy:
        relaxed = super().solve(linear_cost, guess, tolerance)
        if is_deterministic(relaxed):
            return relaxed
        search = _Search(self, relaxed)
        for schedule in _roundings(relaxed):
            search.consider(schedule)
        if math.isfinite(seconds_left()):
            return search.run()
        with allowance(DEFAULT_SECONDS):
            try:
                return search.run()
            finally:
                if out_of_time():
                    caution(
                        "The search for a deterministic policy stopped at its default limit of "
                        f"{DEFAULT_SECONDS:g} s. Allow more with --time-limit (time_limit=)."
                    )


def _roundings(relaxed: CertifiedPolicy) -> Iterator[Schedule]:
    """The deterministic policies within the randomised optimum."""
    for _, occupation in relaxed.mixed.parts:
        rules = occupation.schedule
        table = np.array([x.actions[np.searchsorted(x.states, range(x.n_states))] for x in rules])
        open_ = [
            (period, state, rule.actions[rule.states == state])
            for period, rule in enumerate(occupation.schedule)
            for state in np.flatnonzero(np.bincount(rule.states) > 1)
        ]
        ways = itertools.product(*(actions for _, _, actions in open_))
        for way in itertools.islice(ways, MOST_ROUNDINGS):
            for (period, state, _), action in zip(open_, way, strict=True):
                table[period, state] = action
            yield tuple(map(DecisionRule.pure, table.copy()))


class _Search:
    def __init__(self, engine: Engine, relaxed: CertifiedPolicy) -> None:
        self.engine, self.relaxed, self.lower = engine, relaxed, relaxed.lower
        self.best: CertifiedPolicy | None = None
        self.floor = near_zero(relaxed.mixed, relaxed.linear_cost)

    def consider(self, schedule: Schedule) -> None:
        mixed = mixed_in(self.engine.problem, ((1.0, schedule),))
        linear_cost = self.relaxed.linear_cost
        value = mixed.value(linear_cost)
        if not math.isfinite(value) or (self.best and value >= self.best.objective):
            return
        if not broken_rows(mixed, self.engine.constraints, np.zeros(0), 10 * FEASIBLE).any():
            self.best = CertifiedPolicy(linear_cost, mixed, value, value, value)

    @property
    def closed(self) -> bool:
        best = self.best.objective if self.best else math.nan
        return best - self.lower <= CLOSED * max(abs(best), self.floor)

    def run(self) -> CertifiedPolicy:
        try:
            with suppress(OutOfTimeError), dispensable():
                if not self.closed:
                    self._branch()
        except TooLargeError as error:
            if self.best is None:
                raise SolverError(f"No deterministic policy was found. {error}") from None
            notice(f"The MILP was not run; the randomised optimum was rounded. {error}")
        if out_of_time() and not self.closed:
            notice("The MILP ran out of time.")
        if self.best is None and self.lower == math.inf:
            names = "; ".join(map(str, self.engine.constraints.rows))
            raise InfeasibleError(
                f"No deterministic policy meets these limits: {names}. A randomised one does; "
                "set objective.deterministic to false."
            )
        if self.best is None:
            raise SolverError(
                "No deterministic policy that meets the limits was found in the time allowed. "
                f"Raise --time-limit (by default {DEFAULT_SECONDS:g} s), or let it randomise."
            )
        low, high = self.best.mixed.parts[0][1].bounds(self.best.linear_cost)
        return replace(self.best, lower=min(self.lower, low), upper=high)

    def _try_all(self, model: Model, periods: int) -> None:
        stages = (model.at(period).pairs for period in range(periods))
        options = [own for x in stages for own in np.split(x.actions, x.offsets[1:-1])]
        for way in itertools.product(*options):
            self.consider(tuple(map(DecisionRule.pure, np.reshape(way, (periods, -1)))))
        self.lower = math.inf
        if self.best:  # the others were only estimated, to far better than this
            size = self.best.mixed.value(self.best.linear_cost.magnitude())
            self.lower = self.best.objective - CLOSE * size

    def _branch(self) -> None:
        problem, solver = self.engine.problem, self.engine.solver
        assert solver is not None
        model, periods = problem.model, problem.criterion.periods
        require_lp_room(model, lp_bytes(model, 3 * periods))
        if periods == 1:
            require_room_to_solve(model, copies=3)
        # Beyond its tolerances, a solver's bound speaks of another model.
        trusted = spread_of(replace(problem, variance_weight=0)) < 100 * WIDE_SPREAD
        if not trusted and periods * np.log2(np.diff(model.pairs.offsets)).sum() <= FEW_POLICIES:
            return self._try_all(model, periods)
        lp = OccupationLP(problem, self.relaxed.linear_cost, self.engine.constraints)
        network = lp.network
        add_one_action(lp, solver, self.best.objective if self.best else math.inf)
        add_stops_at_rest(lp)
        if isinstance(problem.criterion, Total):  # its counts are bounded now, as shares are
            as_shares = replace(problem, criterion=Average(), limits=())
            trusted = spread_of(as_shares) < 100 * WIDE_SPREAD
        while not (self.closed or out_of_time()):
            progress("Searching for a deterministic policy", f"up to {seconds_left():.0f} s more")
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
                DecisionRule.pure(network.actions(network.busiest(network.per_column(m)), t))
                for t, m in enumerate(marks)
            )
            self.consider(schedule)
            claimed = solved.objective + CLOSED * abs(solved.objective)
            if solved.status != "optimal" or (self.best and self.best.objective <= claimed):
                break
            exclude(lp, self._pairs_reached(model, schedule))

    def _pairs_reached(self, model: Model, schedule: Schedule) -> Indices:
        """Policies that agree on these have the same figures."""
        reached = occupation_in(self.engine.problem, schedule).reached
        return np.concatenate([
            period * len(model.pairs) + model.pair_index(rule.states, rule.actions)[seen]
            for period, (rule, seen) in enumerate(zip(schedule, reached, strict=True))
        ])  # fmt: skip
