"""Optimise under limits, by the occupation LP or by decomposition, and check the answer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpopt.core.features import Goal
from mdpopt.core.limits import Sides
from mdpopt.core.network import Network
from mdpopt.core.optimum import Optimum
from mdpopt.core.policy import Schedule
from mdpopt.core.problem import Problem
from mdpopt.decomposition.adjacent import adjacent_pair
from mdpopt.decomposition.columns import ColumnGeneration
from mdpopt.decomposition.found import (
    FEASIBLE,
    QUICK_LP_STATES,
    Found,
    broken_rows,
    failed_check,
    near_zero,
    only_to_rounding,
)
from mdpopt.decomposition.limit_proof import NEAR, LimitProof
from mdpopt.decomposition.rule_generation import LinearOracle, generates_rules
from mdpopt.decomposition.stationary import ROUTED_ENTRIES, Measure, candidates, measures_of
from mdpopt.dp.evaluation import Blend
from mdpopt.dp.optimiser import Optimiser
from mdpopt.errors import OutOfTimeError, PrecisionError, SolverError, TooLargeError
from mdpopt.lp.memory import lp_bytes, require_lp_room
from mdpopt.lp.occupation import OccupationLP
from mdpopt.lp.solver import ModelSolution, Solver
from mdpopt.monitor import checkpoint, dispensable, out_of_time, overtime
from mdpopt.solving.conflict import explain_conflict


class LimitedSolver:
    def __init__(
        self,
        problem: Problem,
        sides: Sides,
        solver: Solver,
        dynamic: Optimiser,
        linear: LinearOracle | None,
    ) -> None:
        self.problem, self.sides, self.solver = problem, sides, solver
        self.dynamic, self.linear = dynamic, linear
        self.priced_by_dp = ColumnGeneration(problem, dynamic, solver)
        self.columns = ColumnGeneration(problem, linear, solver) if linear else self.priced_by_dp

    def solve(self, goal: Goal) -> Found:
        if self.linear is None:
            try:
                found, proof = self._by_columns(goal)
            except PrecisionError:  # the exact master goes on from the policies found so far
                found, proof = None, LimitProof(self.dynamic, goal, self.sides)
                for usage in self.columns.usages:
                    proof.add(usage.schedule, usage)
            return self._proven(found, proof)
        if not generates_rules(self.problem.model):
            # If this fails, smaller and better scaled LPs may succeed; they are checked in turn.
            found = self._by_occupation(goal)
            with suppress(SolverError):
                if found is not None:
                    return self._proven(found, self._checked(found))
        return self._proven(*self._by_columns(goal))

    def _checked(self, found: Found) -> LimitProof:
        """Begin a proof with policy iteration at the LP's prices."""
        assert found.prices is not None
        with overtime():
            best = self.dynamic(found.goal.plus(self.sides.priced(found.prices)))
        return self._begun(found, best)

    def _begun(self, found: Found, priced: Optimum | None) -> LimitProof:
        proof = LimitProof(self.dynamic, found.goal, self.sides)
        for _, usage in found.blend.parts:
            proof.add(usage.schedule, usage)
        if priced is not None and found.prices is not None:
            proof.priced_at(found.prices, priced)
        elif unlimited := self.priced_by_dp.unlimited.get(found.goal):  # time ran out
            proof.priced_at(np.zeros(len(self.sides.rows)), unlimited)
        return proof

    def _proven(self, found: Found | None, proof: LimitProof) -> Found:
        """The policy that was found, with true bounds; or the proof's own if that is better."""
        proof.run()
        sides, name, sign = self.sides, self.solver.name, self.problem.model.sign
        if found and broken_rows(found.blend, sides, found.extras).any():
            found = None
        if found and proof.best is None:
            only_to_rounding()
            upper = sum(p * usage.bounds(found.goal)[1] for p, usage in found.blend.parts)
            if not len(found.extras):
                upper = max(upper, proof.cost_of_safer(found.blend))
            upper += float(sides.extras.cost @ found.extras)
            lower = proof.lower if proof.lower < np.inf else proof.first_lower
            return _between(found, lower, upper)
        if proof.lower == np.inf:
            raise explain_conflict(self.priced_by_dp, sides)
        if proof.best is None:
            checkpoint()
            raise PrecisionError("The limits can be neither met nor refuted in double precision.")
        if found:
            slack = NEAR * max(abs(found.objective), near_zero(found.blend, found.goal))
            if proof.lower - slack <= found.objective <= proof.upper + slack:
                return _between(found, proof.lower, proof.upper)
        if self.linear and not out_of_time():
            what = f"gives {sign * found.objective:.10g}" if found else "breaks a limit"
            better = f"policy iteration reaches {sign * proof.upper:.10g} within the limits"
            raise failed_check(self.problem, name, f"the LP's policy {what}, and {better}")
        best = proof.best
        value = best.blend.value(best.goal) + float(sides.extras.cost @ best.extras)
        best = replace(best, objective=value)
        return _between(self._unmixed(best, None), proof.lower, proof.upper)

    def _occupation_lp(self, goal: Goal) -> OccupationLP:
        problem = self.problem
        require_lp_room(problem.model, lp_bytes(problem.model, problem.criterion.periods))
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
            if isinstance(failure := self.solver.failure(solved.status), PrecisionError):
                return None
            raise failure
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

    def _by_columns(self, goal: Goal) -> tuple[Found, LimitProof]:
        allowed = self.columns.meet(goal, self.sides)
        if allowed is None:
            self._require_feasible(goal)
            raise failed_check(
                self.problem, self.solver.name, "it finds no solution, yet there is one"
            )
        found, priced = self.columns.optimise(goal, self.sides, allowed)
        proof = self._checked(found) if self.linear else self._begun(found, priced)
        return self._unmixed(found, priced.schedule if priced else None), proof

    def _unmixed(self, found: Found, priced: Schedule | None) -> Found:
        """One policy with the figures of a mixture, where there is one."""
        if priced is None:
            likeliest = max(found.blend.parts, key=lambda part: part[0])[1]
            priced = tuple(rule.likeliest() for rule in likeliest.schedule)
        single = None
        with suppress(OutOfTimeError), dispensable():
            if adjacent := adjacent_pair(found, self.sides):
                single = self._as_one_policy(found, measures_of(adjacent), priced)
        with suppress(SolverError, TooLargeError), overtime():
            single = single or self._as_one_policy(found, measures_of(found.blend), priced)
            if single is None and len(found.blend.parts) > 1:
                single = self._among_equal_optima(found, priced)
        return single or found

    def _as_one_policy(
        self, found: Found, measures: Sequence[Measure], priced: Schedule
    ) -> Found | None:
        problem, goal, sides = self.problem, found.goal, self.sides
        for schedule in candidates(problem, measures, priced, self.solver):
            blend = Blend.of(problem.model, problem.criterion, ((1, schedule),), problem.start_mass)
            value = blend.value(goal) + float(sides.extras.cost @ found.extras)
            size = max(abs(found.objective), near_zero(blend, goal))
            meets = not broken_rows(blend, sides, found.extras, 10 * FEASIBLE).any()
            if meets and abs(value - found.objective) <= 1e-8 * size:
                return replace(found, blend=blend, objective=value)
        return None

    def _among_equal_optima(self, found: Found, priced: Schedule) -> Found | None:
        """An optimum that uses more pairs may link the classes that this one leaves apart."""
        model = self.problem.model
        if (
            model.n_entries + model.n_pairs > ROUTED_ENTRIES // 10
            or model.n_nodes > QUICK_LP_STATES
        ):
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


def _between(found: Found, lower: float, upper: float) -> Found:
    """The bounds take in the policy's own value, so that the gap speaks of it too."""
    reference = lower if np.isfinite(lower) else None
    lower, upper = min(lower, found.objective), max(upper, found.objective)
    return replace(found, lower=lower, upper=upper, reference=reference)
