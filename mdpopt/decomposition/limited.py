"""Optimise under limits, by the occupation LP or by decomposition, and check the answer."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdpopt.core.features import Goal
from mdpopt.core.limits import Sides
from mdpopt.core.policy import Schedule
from mdpopt.core.problem import Problem
from mdpopt.decomposition.adjacent import adjacent_pair
from mdpopt.decomposition.columns import ColumnGeneration
from mdpopt.decomposition.conflict import explain_conflict
from mdpopt.decomposition.found import (
    FEASIBLE,
    Found,
    disagree,
    failed_check,
    near_zero,
    relative_excess,
)
from mdpopt.decomposition.oracles import DynamicOracle
from mdpopt.decomposition.rule_generation import LinearOracle, generates_rules
from mdpopt.decomposition.stationary import ROUTED_ENTRIES, Measure, candidates, measures_of
from mdpopt.dp.evaluation import Blend
from mdpopt.errors import SolverError
from mdpopt.lp.network import Network
from mdpopt.lp.occupation import OccupationLP, require_lp_room
from mdpopt.lp.solver import ModelSolution, Solver
from mdpopt.monitor import no_deadline, out_of_time


class LimitedSolver:
    def __init__(
        self,
        problem: Problem,
        sides: Sides,
        solver: Solver,
        dynamic: DynamicOracle,
        linear: LinearOracle | None,
    ) -> None:
        self.problem, self.sides, self.solver = problem, sides, solver
        self.dynamic, self.linear = dynamic, linear
        self.priced_by_dp = ColumnGeneration(problem, dynamic, solver)
        self.columns = ColumnGeneration(problem, linear, solver) if linear else self.priced_by_dp

    def solve(self, goal: Goal) -> Found:
        whole = self.linear is not None and not generates_rules(self.problem.model)
        found = self._by_occupation(goal) if whole else None
        if found is not None:
            try:
                found = self._checked(found)
            except SolverError:
                found = None  # smaller, better scaled LPs may succeed; they are checked in turn
        if found is None:
            found = self._by_columns(goal)
            found = self._checked(found) if self.linear else found
        if (relative_excess(found.blend, self.sides, found.extras) > 100 * FEASIBLE).any():
            raise failed_check(self.solver.name, "evaluated exactly, its policy breaks a limit")
        floor = near_zero(found.blend.parts[0][1], goal)
        if found.lower > found.upper and disagree(found.lower, found.upper, floor):
            raise failed_check(self.solver.name, "its objective is better than the proven bound")
        return replace(found, lower=min(found.lower, found.upper))

    def _occupation_lp(self, goal: Goal) -> OccupationLP:
        problem = self.problem
        require_lp_room(problem.model, problem.criterion.periods)
        network = Network(problem.model)
        return OccupationLP(network, problem.criterion, problem.start_mass, goal, self.sides)

    def _measures(self, lp: OccupationLP, solved: ModelSolution) -> list[Measure]:
        pairs = lp.network.pairs
        shares = solved.values(lp.pyomo.occupancy).reshape(-1, len(pairs))
        return [Measure(pairs.states, pairs.choices, share) for share in shares]

    def _by_occupation(self, goal: Goal) -> Found | None:
        """None where the LP's measure belongs to no single policy."""
        assert self.linear is not None
        lp, sides = self._occupation_lp(goal), self.sides
        solved = self.solver.solve_model(lp.pyomo)
        if solved.status != "optimal":
            if not out_of_time():
                self._require_feasible(goal)
            if solved.status == "infeasible":
                return None
            raise self.solver.failure(solved.status)
        prices = sides.valid_prices(solved.duals(lp.pyomo.limits)) if sides.rows else np.zeros(0)
        extras = solved.values(lp.pyomo.extra) if len(sides.extras.cost) else np.zeros(0)
        priced = self.linear(goal.plus(sides.priced(prices))).schedule
        value = solved.objective
        claim = Found(goal, Blend(()), value, value, value, prices=prices, extras=extras)
        return self._as_one_policy(claim, self._measures(lp, solved), priced)

    def _require_feasible(self, goal: Goal) -> None:
        """A solver's word that there is no solution is checked, like any other."""
        if self.priced_by_dp.meet(goal, self.sides) is None:
            raise explain_conflict(self.priced_by_dp, self.sides)

    def _by_columns(self, goal: Goal) -> Found:
        allowed = self.columns.meet(goal, self.sides)
        if allowed is None:
            self._require_feasible(goal)
            raise failed_check(self.solver.name, "it finds no solution, yet there is one")
        found, priced = self.columns.optimise(goal, self.sides, allowed)
        with no_deadline():
            single = None
            if adjacent := adjacent_pair(found, self.sides):
                single = self._as_one_policy(found, measures_of(adjacent), priced.schedule)
            single = single or self._as_one_policy(found, measures_of(found.blend), priced.schedule)
            if single is None and len(found.blend.parts) > 1:
                single = self._among_equal_optima(found, priced.schedule)
        return single or found

    def _as_one_policy(
        self, found: Found, measures: Sequence[Measure], priced: Schedule
    ) -> Found | None:
        problem, goal, sides = self.problem, found.goal, self.sides
        for schedule in candidates(problem, measures, priced, self.solver):
            blend = Blend.of(problem.model, problem.criterion, ((1, schedule),), problem.start_mass)
            value = blend.value(goal) + float(sides.extras.cost @ found.extras)
            size = max(abs(found.objective), near_zero(blend.parts[0][1], goal))
            meets = (relative_excess(blend, sides, found.extras) <= 10 * FEASIBLE).all()
            if meets and value <= found.objective + 1e-8 * size:
                return replace(found, blend=blend, objective=value, upper=value)
        return None

    def _among_equal_optima(self, found: Found, priced: Schedule) -> Found | None:
        """An optimum that uses more pairs may link the classes that this one leaves apart."""
        model = self.problem.model
        if model.n_entries + model.n_pairs > ROUTED_ENTRIES // 10:
            return None
        lp = self._occupation_lp(found.goal)
        lp.spread_over_optima(found.objective)
        solved = self.solver.solve_model(lp.pyomo)
        if solved.status != "optimal":
            return None
        measures = [
            replace(measure, masses=np.where(measure.masses > 1e-9, measure.masses, 0.0))
            for measure in self._measures(lp, solved)
        ]
        return self._as_one_policy(found, measures, priced)

    def _checked(self, found: Found) -> Found:
        """At the LP's prices, policy iteration must find nothing better."""
        assert found.prices is not None
        constant, sign = self.sides.dual_constant(found.prices), self.problem.model.sign
        with no_deadline():
            best = self.dynamic(found.goal.plus(self.sides.priced(found.prices)))
        reference = best.objective + constant
        floor = near_zero(found.blend.parts[0][1], found.goal)
        if disagree(found.objective, reference, floor) and not out_of_time():
            raise failed_check(
                self.solver.name,
                f"the LP's policy gives {sign * found.objective:.10g}, and policy iteration at "
                f"the LP's prices gives {sign * reference:.10g}",
            )
        return replace(found, lower=best.lower + constant, reference=reference)
