"""A fleet's sample paths."""

import numpy as np

from mdpopt.core.arrays import Indices, Vector, owners, sum_by
from mdpopt.maintenance.fleet.evaluation import ASSETS_AT_ONCE, years_of
from mdpopt.maintenance.fleet.policies import FleetPolicy
from mdpopt.monitor import progress
from mdpopt.solving.paths import Paths


def _expected_terminal(policy: FleetPolicy, options: Indices) -> Vector:
    """For each run, what the assets will cost for ever after, given the last year's repairs."""
    blocks, catalogue, runs = policy.blocks, policy.catalogue, len(options)
    moves = catalogue.moves[catalogue.targets[options].ravel()]
    run, asset = np.divmod(owners(moves.indptr), options.shape[1])
    values = blocks.final[blocks.bases[blocks.of_assets[asset]] + moves.indices]
    return sum_by(run, moves.data * values * policy.fleet.sizes[asset], runs)


def fleet_paths(policy: FleetPolicy, periods: int, runs: int, rng: np.random.Generator) -> Paths:
    """A state counts the assets found in each grade, and an action lists (id, repair)."""
    fleet, catalogue = policy.fleet, policy.catalogue
    columns = {name: np.empty((runs, periods), dtype=object) for name in ("state", "action")}
    metrics = {name: np.empty((runs, periods)) for name in ("cost", "bill", "worst_grade_share")}
    if policy.problem.is_ongoing:
        columns["terminal"] = np.zeros((runs, periods))
    projects: dict[tuple[int, int], tuple[str, str | None]] = {}
    at_once = max(1, ASSETS_AT_ONCE // len(fleet.ids))
    for first in range(0, runs, at_once):
        progress("Simulating", "", first, runs)
        some = slice(first, min(first + at_once, runs))
        for period, year in zip(
            range(periods), years_of(policy, some.stop - first, rng), strict=False
        ):
            worst = (
                catalogue.is_worst[catalogue.targets[year.options]]
                @ fleet.sizes
                / fleet.sizes.sum()
            )
            for own, values in zip(
                metrics.values(),
                (year.bills + year.condition_costs, year.bills, worst),
                strict=True,
            ):
                own[some, period] = values
            if policy.problem.is_ongoing and period + 1 == policy.problem.years:
                columns["terminal"][some, period] = _expected_terminal(policy, year.options)
            for run, (states, options) in enumerate(
                zip(year.states, year.options, strict=True), first
            ):
                counts = np.bincount(catalogue.grades[states] - 1, minlength=catalogue.grades.max())
                assets = np.flatnonzero(options != catalogue.offsets[states])
                columns["state"][run, period] = tuple(counts.tolist())
                columns["action"][run, period] = tuple(
                    projects.setdefault(key, (fleet.ids[key[0]], catalogue.names[key[1]]))
                    for key in zip(assets.tolist(), options[assets].tolist(), strict=True)
                )
    return Paths(columns, metrics)
