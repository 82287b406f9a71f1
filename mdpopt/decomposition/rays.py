"""Cycles in a total under limits.

The occupation measures of the policies that end are a polyhedron, whose rays are the cycles. A
limit can make it pay to go round one for a while. So a decomposition also takes rays as columns:
each is the long-run occupation of its cycle, and has a weight that is no chance.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from mdpopt.chains.table import Table
from mdpopt.core.criteria import Average, Total
from mdpopt.core.limits import Constraints
from mdpopt.core.policy import DecisionRule, same_schedule
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.decomposition.stationary import NEGLIGIBLE, measures_of
from mdpopt.dp.routing import toward
from mdpopt.errors import ModelError, PrecisionError
from mdpopt.numerics.arrays import Indices, sum_by
from mdpopt.proof.evaluation import Occupation
from mdpopt.proof.mixtures import MixedOccupation
from mdpopt.proof.total_evaluation import TotalOccupation
from mdpopt.unconstrained.shortest_path import GainfulCycle

SELECTION_BIAS = 1e-9
"""A ray is priced as if it were better by this share. Its true cost at the multipliers is then
surely positive, and so the priced problem has a finite optimum that can be proven."""
DETOUR = 1e-10
MOST_DETOURS = 8


def ray_of(problem: Problem, cycle: GainfulCycle) -> Occupation:
    return Occupation(problem.model, Average(), cycle.schedule, cycle.inside)


def is_ray(problem: Problem, occupation: Occupation) -> bool:
    return isinstance(problem.criterion, Total) and isinstance(occupation.criterion, Average)


def is_among(occupation: Occupation, others: Sequence[Occupation]) -> bool:
    return any(
        same_schedule(each.schedule, occupation.schedule)
        and type(each.criterion) is type(occupation.criterion)
        and np.array_equal(each.start, occupation.start)
        for each in others
    )


def has_unvisited_rays(problem: Problem, mixed: MixedOccupation) -> bool:
    """If so, policies only approach the mixture's figures."""
    visited, rays = np.zeros(problem.model.n_states, dtype=bool), []
    for _, occupation in mixed.parts:
        states = occupation.schedule[0].states[occupation.masses[0] > 0]
        if is_ray(problem, occupation):
            rays.append(states)
        else:
            visited[states] = True
    return not all(visited[states].any() for states in rays)


def stationary_rule(mixed: MixedOccupation, fallback: Indices) -> DecisionRule:
    return measures_of(mixed)[0].rule(fallback, 0.0)


def resting_rule(mixed: MixedOccupation, fallback: Indices) -> DecisionRule:
    """Comes to rest in each state as often as the mixture's policies do, so it has their counts.

    It can rest where it has been going round, which no stationary rule can.
    """
    (going,) = measures_of(mixed)
    resting = np.full(len(fallback), -1)
    stops = np.zeros(len(fallback))
    for chance, occupation in mixed.parts:
        if isinstance(occupation, TotalOccupation):
            rule, (lasting, first) = occupation.schedule[0], occupation.endings()
            resting[rule.states[lasting]] = rule.actions[lasting]
            stops += chance * sum_by(rule.states, first, len(stops))
    stops[stops + sum_by(going.states, going.masses, len(stops)) == 0] = 1  # only seen at rest
    end_ids = np.flatnonzero(resting >= 0)
    return DecisionRule.from_masses(
        np.append(going.states, end_ids),
        np.append(going.actions, ~resting[end_ids]),
        np.append(going.masses, stops[end_ids]),
        fallback,
    )


def with_detours(
    problem: Problem, mixed: MixedOccupation, priced: Indices
) -> Iterator[MixedOccupation]:
    """The mixture, then with more and more rare ways into the cycles that the start misses."""
    yield mixed
    model, ends, (measure,) = problem.model, problem.ends, measures_of(mixed)
    wanted = sum_by(measure.states, measure.masses, ends.network.n_rows) > NEGLIGIBLE
    rule, states = measure.rule(priced, NEGLIGIBLE), np.arange(model.n_states)
    for _ in range(MOST_DETOURS):
        missed = wanted.copy()
        missed[rule.states[TotalOccupation.of(problem, (rule,)).reached[0]]] = False
        if not missed.any():
            return
        heading, far = toward(
            Table(ends.offsets, ends.moves, 0.0), missed, ends.usable & ~ends.over
        )
        on_the_way = (np.isfinite(far) & (far > 0))[states]
        actions = np.append(priced, np.where(on_the_way, ends.network.actions(heading), priced))
        halves = DecisionRule.from_masses(
            np.tile(states, 2), actions, np.ones(len(actions)), priced
        )
        with suppress(PrecisionError):
            detour = TotalOccupation.of(problem, (halves,))
            share = DETOUR * min(1.0, measure.masses.sum() / (detour.masses[0].sum() or 1.0))
            kept = (((1 - share) * weight, each) for weight, each in mixed.parts)
            yield (mixed := MixedOccupation((*kept, (share, detour))))
            rule = stationary_rule(mixed, priced)


def require_finite_totals(
    problem: Problem, linear_cost: LinearCost, constraints: Constraints
) -> None:
    """Only policies that end are searched. Refuse where one that does not could be better."""
    ends, model = problem.ends, problem.model
    if ends.is_fixed:
        return
    stage, everywhere = linear_cost.stage(problem.criterion), np.ones(len(ends.origins), dtype=bool)
    costs = ends.per_action(model.pair_costs(stage))
    seen = ends.reached(problem.start_distribution, everywhere)
    tempting = {"the objective": ends.components(seen & ~ends.usable)[1] & (costs < 0)}
    for row in constraints.rows:
        figures = ends.per_action(model.pair_values(row.quantity))
        helps = ((figures > 0) & (row.upper == np.inf)) | ((figures < 0) & (row.lower == -np.inf))
        if helps.any():
            tempting[f"the limit {row.name!r}"] = ends.components(seen & (costs == 0))[1] & helps
    for what, actions in tempting.items():
        for label in model.state_labels(ends.origins[actions][:1]):
            raise ModelError(
                f"A policy can return for ever to the state {label!r}, "
                f"and so make {what} infinitely good. Under limits every total must be finite: "
                "name the states that end the sum with `until`."
            )
