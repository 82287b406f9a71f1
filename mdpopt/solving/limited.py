"""Optimise under limits, by the occupation LP or by decomposition, and check the answer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpopt.core.criteria import Average, Total
from mdpopt.core.limits import Constraints
from mdpopt.core.policy import Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.core.values import PolicyValue
from mdpopt.decomposition.adjacent import adjacent_pair
from mdpopt.decomposition.certified import (
    QUICK_LP_STATES,
    CertifiedPolicy,
    broken_rows,
    failed_check,
    near_zero,
    only_to_rounding,
)
from mdpopt.decomposition.columns import ColumnGeneration
from mdpopt.decomposition.limit_proof import NEAR, LimitProof
from mdpopt.decomposition.rays import (
    has_unvisited_rays,
    is_ray,
    require_finite_totals,
    resting_rule,
    stationary_rule,
    with_detours,
)
from mdpopt.decomposition.rule_generation import LinearOracle
from mdpopt.decomposition.stationary import (
    ROUTED_ENTRIES,
    Measure,
    candidates,
    measures_of,
    with_transients,
)
from mdpopt.errors import PrecisionError, SolverError, TooLargeError
from mdpopt.lp.memory import lp_bytes, require_lp_room
from mdpopt.lp.occupation import OccupationLP
from mdpopt.lp.solver import ModelSolution, Solver
from mdpopt.monitor import caution, checkpoint, dispensable, out_of_time, overtime
from mdpopt.numerics.tolerances import ACCEPTED_GAP, FEASIBLE
from mdpopt.proof.evaluation import Occupation
from mdpopt.proof.mixtures import MixedOccupation, mixed_in, occupation_in
from mdpopt.solving import route
from mdpopt.solving.conflict import explain_conflict
from mdpopt.solving.durations import Uniformised
from mdpopt.steps import first_answer
from mdpopt.unconstrained.optimiser import Optimiser
from mdpopt.unconstrained.shortest_path import GainfulCycle


class LimitedSolver:
    def __init__(
        self,
        problem: Problem,
        constraints: Constraints,
        solver: Solver,
        dynamic: Optimiser,
        linear: LinearOracle | None,
    ) -> None:
        self.problem, self.constraints, self.solver = problem, constraints, solver
        self.dynamic, self.linear = dynamic, linear
        self.priced_by_dp = ColumnGeneration(problem, dynamic, solver)
        self.columns = ColumnGeneration(problem, linear, solver) if linear else self.priced_by_dp

    def solve(self, linear_cost: LinearCost) -> CertifiedPolicy:
        if isinstance(self.problem.criterion, Total):
            require_finite_totals(self.problem, linear_cost, self.constraints)
        steps = route.constrained(self.problem, "lp" if self.linear else "decomposition")
        return first_answer(steps, self, linear_cost)

    def linear_program(self, linear_cost: LinearCost) -> CertifiedPolicy | str:
        """If this fails, the smaller and better scaled LPs of the next step may succeed."""
        if (found := self._by_occupation(linear_cost)) is None:
            return "Left: no single policy was found that has the LP's frequencies."
        try:
            return self._proven(found, self._checked(found))
        except SolverError as error:
            return f"Left: {error.cause}"

    def column_generation(self, linear_cost: LinearCost) -> CertifiedPolicy:
        try:
            found, proof = self._by_columns(linear_cost)
        except PrecisionError:  # the exact master goes on from the policies found so far
            if self.linear:
                raise
            found, proof = None, LimitProof(self.dynamic, linear_cost, self.constraints)
            for occupation in self.columns.occupations:
                proof.add(occupation)
        return self._proven(found, proof)

    def _checked(self, found: CertifiedPolicy) -> LimitProof:
        """Begin a proof with policy iteration at the LP's prices."""
        assert found.multipliers is not None
        best = None
        with overtime(), suppress(GainfulCycle):  # the proof meets that cycle again
            best = self.dynamic(found.linear_cost.plus(self.constraints.priced(found.multipliers)))
        return self._begun(found, best)

    def _begun(self, found: CertifiedPolicy, priced: PolicyValue | None) -> LimitProof:
        proof = LimitProof(self.dynamic, found.linear_cost, self.constraints)
        for _, occupation in found.mixed.parts:
            proof.add(occupation)
        if priced is not None and found.multipliers is not None:
            proof.priced_at(found.multipliers, priced)
        elif unlimited := self.priced_by_dp.unlimited.get(found.linear_cost):  # time ran out
            proof.priced_at(np.zeros(len(self.constraints.rows)), unlimited)
        return proof

    def _proven(self, found: CertifiedPolicy | None, proof: LimitProof) -> CertifiedPolicy:
        """The policy that was found, with true bounds; or the proof's own if that is better."""
        proof.run()
        if proof.best and has_unvisited_rays(self.problem, proof.best.mixed):
            only_to_rounding()
        constraints, name, sign = self.constraints, self.solver.name, self.problem.model.sign
        if found and broken_rows(found.mixed, constraints, found.extras).any():
            found = None
        if found and proof.best is None:
            only_to_rounding()
            upper = sum(
                p * occupation.bounds(found.linear_cost)[1] for p, occupation in found.mixed.parts
            )
            if not len(found.extras):
                upper = max(upper, proof.cost_of_safer(found.mixed))
            upper += float(constraints.extras.cost @ found.extras)
            lower = proof.lower if proof.lower < np.inf else proof.first_lower
            return _between(found, lower, upper)
        if proof.lower == np.inf:
            raise explain_conflict(self.priced_by_dp, constraints)
        if proof.best is None:
            checkpoint()
            raise PrecisionError("The limits can be neither met nor refuted in double precision.")
        if found:
            slack = NEAR * max(abs(found.objective), near_zero(found.mixed, found.linear_cost))
            if proof.lower - slack <= found.objective <= proof.upper + slack:
                return _between(found, proof.lower, proof.upper)
        if self.linear and not out_of_time():
            what = f"gives {sign * found.objective:.10g}" if found else "breaks a limit"
            better = f"policy iteration reaches {sign * proof.upper:.10g} within the limits"
            raise failed_check(self.problem, name, f"the LP's policy {what}, and {better}")
        best = proof.best
        value = best.mixed.value(best.linear_cost) + float(constraints.extras.cost @ best.extras)
        best = replace(best, objective=value)
        return _between(self._unmixed(best, None), proof.lower, proof.upper)

    def _occupation_lp(self, linear_cost: LinearCost) -> OccupationLP:
        problem = self.problem
        require_lp_room(problem.model, lp_bytes(problem.model, problem.criterion.periods))
        return OccupationLP(problem, linear_cost, self.constraints)

    def _measures(self, lp: OccupationLP, solved: ModelSolution) -> list[Measure]:
        pairs = lp.network.pairs
        shares = solved.values(lp.pyomo.occupancy).reshape(-1, len(pairs))
        return [Measure(pairs.states, pairs.actions, share) for share in shares]

    def _by_occupation(self, linear_cost: LinearCost) -> CertifiedPolicy | None:
        """None where the LP's measure belongs to no single policy."""
        assert self.linear is not None
        lp, constraints = self._occupation_lp(linear_cost), self.constraints
        solved = self.solver.solve_model(lp.pyomo)
        if solved.status != "optimal":
            if not out_of_time():
                self._require_feasible(linear_cost)
            if isinstance(failure := self.solver.failure(solved.status), PrecisionError):
                return None
            raise failure
        duals = solved.duals(lp.pyomo.limits) if constraints.rows else np.zeros(0)
        multipliers = constraints.valid_multipliers(duals)
        extras = solved.values(lp.pyomo.extra) if len(constraints.extras.cost) else np.zeros(0)
        try:
            priced = self.linear(linear_cost.plus(constraints.priced(multipliers))).schedule
        except (GainfulCycle, PrecisionError):
            if not isinstance(self.problem.criterion, Total):
                raise
            return None  # the optimum goes round a cycle, which at its multipliers is free
        claim = CertifiedPolicy(linear_cost, MixedOccupation(()), solved.objective)
        claim = replace(claim, multipliers=multipliers, extras=extras)
        return self._as_one_policy(claim, self._measures(lp, solved), priced)

    def _require_feasible(self, linear_cost: LinearCost) -> None:
        """A solver's word that there is no solution is checked, like any other."""
        if self.priced_by_dp.meet(linear_cost, self.constraints) is None:
            raise explain_conflict(self.priced_by_dp, self.constraints)

    def _by_columns(self, linear_cost: LinearCost) -> tuple[CertifiedPolicy, LimitProof]:
        allowed = self.columns.meet(linear_cost, self.constraints)
        if allowed is None:
            self._require_feasible(linear_cost)
            raise failed_check(
                self.problem, self.solver.name, "it finds no solution, yet there is one"
            )
        found, priced = self.columns.optimise(linear_cost, self.constraints, allowed)
        proof = self._checked(found) if self.linear else self._begun(found, priced)
        return self._unmixed(found, priced.schedule if priced else None), proof

    def _unmixed(self, found: CertifiedPolicy, priced: Schedule | None) -> CertifiedPolicy:
        """One policy with the figures of a mixture, where there is one."""
        problem = self.problem
        policies = [part for part in found.mixed.parts if not is_ray(problem, part[1])]
        if priced is None:
            likeliest = max(policies, key=lambda part: part[0])[1]
            priced = tuple(rule.likeliest() for rule in likeliest.schedule)
        single = adjacent = None
        with suppress(SolverError), dispensable():
            if adjacent := adjacent_pair(found, self.constraints):
                single = self._as_one_policy(found, measures_of(adjacent), priced, False)
        with suppress(SolverError, TooLargeError), overtime():
            single = single or self._as_one_policy(found, measures_of(found.mixed), priced, False)
        if single is None and len(found.mixed.parts) > 1:
            if isinstance(problem.criterion, Average) and not problem.model.has_chance_step:
                with suppress(SolverError, TooLargeError), dispensable():
                    measures = with_transients(self.problem, adjacent or found.mixed)
                    single = self._as_one_policy(found, measures, priced, False)
            with suppress(SolverError, TooLargeError), dispensable():
                single = single or self._as_one_policy(found, measures_of(found.mixed), priced)
                single = single or self._among_equal_optima(found, priced)
        if single or len(policies) == len(found.mixed.parts):
            return single or found
        return self._with_rays(found, policies, priced)

    def _with_rays(
        self, found: CertifiedPolicy, policies: Sequence[tuple[float, Occupation]], priced: Schedule
    ) -> CertifiedPolicy:
        """A ray is no policy, so one of the policies of the mixture takes them all on.

        If no stationary rule can, one that remembers having come to rest takes on everything.
        """
        problem = self.problem
        rays = [part for part in found.mixed.parts if is_ray(problem, part[1])]
        choices = [([each], stationary_rule) for each in policies]
        if not isinstance(problem.model, Uniformised):  # its steps are not the user's
            choices.append((list(policies), resting_rule))
        for carriers, rule_of in choices:
            weight, fallback = sum(w for w, _ in carriers), carriers[0][1].schedule[0].likeliest()
            own = MixedOccupation(tuple((w / weight, each) for w, each in (*carriers, *rays)))
            others = [each for each in policies if each not in carriers]
            for detours, each in enumerate(with_detours(problem, own, fallback.actions)):
                carrier = occupation_in(problem, (rule_of(each, fallback.actions),))
                mixed = MixedOccupation(((weight, carrier), *others))
                if not (same := self._if_as_good(found, mixed)):
                    continue
                if detours:
                    caution(
                        "No policy attains the optimum. This one comes within rounding of it, by "
                        "entering a cycle very seldom and then going round it for very long."
                    )
                return self._as_one_policy(same, measures_of(mixed), priced) or same
        raise PrecisionError(
            "The optimum under these limits goes round a cycle for a while and then stops, and no "
            "policy was found that does so. Make stopping an action that leads to a state of its "
            "own, or use a finite horizon."
        )

    def _as_one_policy(
        self,
        found: CertifiedPolicy,
        measures: Sequence[Measure],
        priced: Schedule,
        by_lp: bool = True,
    ) -> CertifiedPolicy | None:
        for schedule in candidates(self.problem, measures, priced, self.solver if by_lp else None):
            mixed = mixed_in(self.problem, ((1.0, schedule),))
            if same := self._if_as_good(found, mixed):
                return same
        return None

    def _if_as_good(self, found: CertifiedPolicy, mixed: MixedOccupation) -> CertifiedPolicy | None:
        linear_cost, constraints = found.linear_cost, self.constraints
        value = mixed.value(linear_cost) + float(constraints.extras.cost @ found.extras)
        size = max(abs(found.objective), near_zero(mixed, linear_cost)) if np.isfinite(value) else 0
        if not abs(value - found.objective) <= ACCEPTED_GAP * size:
            return None
        is_broken = broken_rows(mixed, constraints, found.extras, 10 * FEASIBLE).any()
        return None if is_broken else replace(found, mixed=mixed, objective=value)

    def _among_equal_optima(
        self, found: CertifiedPolicy, priced: Schedule
    ) -> CertifiedPolicy | None:
        """An optimum that uses more pairs may link the classes that this one leaves apart."""
        model = self.problem.model
        size = model.n_entries + model.n_pairs
        if size > ROUTED_ENTRIES // 10 or model.n_post_states > QUICK_LP_STATES:
            return None
        lp = self._occupation_lp(found.linear_cost)
        lp.spread_over_optima(found.objective)
        solved = self.solver.solve_model(lp.pyomo)
        if solved.status != "optimal":
            return None
        measures = [
            replace(measure, masses=np.where(measure.masses > 1e-9, measure.masses, 0.0))
            for measure in self._measures(lp, solved)
        ]
        return self._as_one_policy(found, measures, priced)


def _between(found: CertifiedPolicy, lower: float, upper: float) -> CertifiedPolicy:
    """The bounds take in the policy's own value, so that the gap speaks of it too."""
    reference = lower if np.isfinite(lower) else None
    lower, upper = min(lower, found.objective), max(upper, found.objective)
    return replace(found, lower=lower, upper=upper, reference=reference)
