"""Turn an occupation measure into one policy that has it, where there is such a policy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Average, Total
from mdpopt.core.network import Network
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.problem import Problem
from mdpopt.decomposition.certified import QUICK_LP_STATES, WIDE_SPREAD, spread_of
from mdpopt.graphs.components import recurrent_classes
from mdpopt.lp.program import Program
from mdpopt.lp.solver import Solver
from mdpopt.numerics.arrays import Indices, Vector, sum_by
from mdpopt.proof.mixtures import MixedOccupation

NEGLIGIBLE = 1e-13
ROUTED_ENTRIES = 300_000


@dataclass(frozen=True)
class Measure:
    """The masses of some actions in one period."""

    states: Indices
    actions: Indices
    masses: Vector

    def rule(self, fallback: Indices, negligible: float) -> DecisionRule:
        totals = sum_by(self.states, self.masses, len(fallback))[self.states]
        held = (totals > negligible) & (self.masses > negligible * totals)
        return DecisionRule.from_masses(self.states, self.actions, self.masses * held, fallback)


def measures_of(mixed: MixedOccupation) -> list[Measure]:
    return [
        Measure(
            np.concatenate([occupation.schedule[t].states for _, occupation in mixed.parts]),
            np.concatenate([occupation.schedule[t].actions for _, occupation in mixed.parts]),
            np.concatenate([chance * occupation.masses[t] for chance, occupation in mixed.parts]),
        )
        for t in range(len(mixed.parts[0][1].schedule))
    ]


def with_transients(problem: Problem, mixed: MixedOccupation) -> list[Measure]:
    """The long-run measure, and in the states that it misses the expected counts on the way."""
    model = problem.model
    on_the_way = MixedOccupation.of(model, Total(), mixed.mixture, problem.start_distribution)
    (lasting,), (passing,) = measures_of(mixed), measures_of(on_the_way)
    lasts = sum_by(lasting.states, lasting.masses, model.n_states)[lasting.states] > 0
    return [replace(lasting, masses=np.where(lasts, lasting.masses, passing.masses))]


def candidates(
    problem: Problem, measures: Sequence[Measure], priced: Schedule, solver: Solver | None
) -> Iterator[Schedule]:
    """Policies that may have these measures, the likeliest first.

    Where a state has no mass, they take the action that is best at the limits' prices. With a
    `solver`, the last is routed by an LP.
    """
    for negligible in (NEGLIGIBLE, 0.0):
        pairs = zip(measures, priced, strict=True)
        yield tuple(measure.rule(rule.actions, negligible) for measure, rule in pairs)
    model = problem.model
    if isinstance(problem.criterion, Total):
        yield (_resting(problem, measures[0], priced[0].actions),)
    is_large = model.n_entries + model.n_pairs > ROUTED_ENTRIES
    if solver is None or not isinstance(problem.criterion, Average) or is_large:
        return
    if model.n_post_states <= QUICK_LP_STATES or spread_of(problem) <= WIDE_SPREAD:
        routed = _routed(problem, measures[0], priced[0].actions, solver)
        if routed is not None:
            yield (routed,)


def _resting(problem: Problem, measure: Measure, fallback: Indices) -> DecisionRule:
    """Stay for ever in each place where a total may end, unless the measure leaves it."""
    ends, model = problem.ends, problem.model
    leaves = (measure.masses > NEGLIGIBLE) & ~ends.resting[
        model.pair_index(measure.states, measure.actions)
    ]
    stays = (ends.end_ids >= 0) & ~np.isin(ends.end_ids, ends.end_ids[measure.states[leaves]])
    columns = np.flatnonzero((ends.resting & stays[ends.origins])[: ends.network.n_pairs])[::-1]
    fallback = fallback.copy()
    fallback[ends.origins[columns]] = model.pairs.actions[columns]
    return replace(measure, masses=measure.masses * ~stays[measure.states]).rule(
        fallback, NEGLIGIBLE
    )


def _routed(
    problem: Problem, measure: Measure, fallback: Indices, solver: Solver
) -> DecisionRule | None:
    """Steer the start into each recurrent class, so that it gets the mass that it should have."""
    model, network = problem.model, Network(problem.model)
    shares = np.zeros(network.n_columns)
    np.add.at(shares, model.pair_index(measure.states, measure.actions), measure.masses)
    shares[shares <= NEGLIGIBLE] = 0
    mass = sum_by(network.origins, shares, network.n_rows)
    used = sparse.diags_array(((shares > 0) | ~network.is_pair).astype(float))
    classes = recurrent_classes(network.outflow @ used @ network.moves)
    class_mass = sum_by(classes[classes >= 0], mass[classes >= 0], classes.max() + 1)
    settled = (classes >= 0) & (class_mass[classes] > 0)
    usable = np.flatnonzero(~settled[network.origins])
    if not len(usable):
        return None
    # A policy cannot leave a class that it keeps, so each class acts as a single sink.
    rows = np.arange(network.n_rows)
    group = np.unique(np.where(settled, -1 - classes, rows), return_inverse=True)[1]
    merge = sparse.csr_array((np.ones(network.n_rows), (group, rows)))
    supply = merge @ (network.supply(problem.start_distribution) - mass * settled)
    matrix = merge @ network.balance()[:, usable]
    found = solver.solve(Program.flows(np.ones(len(usable)), matrix, supply))
    if found.x is None:
        return None
    shares[usable] = found.x
    pairs = network.pairs
    return Measure(pairs.states, pairs.actions, shares[: len(pairs)]).rule(fallback, NEGLIGIBLE)
