"""The distribution of a total for any kind: exact where the sums can be listed, else simulated."""

from typing import Any

import numpy as np

from mdpopt.errors import EndlessError, ModelError
from mdpopt.experiments.kind import Kind
from mdpopt.monitor import caution, checkpoint, progress
from mdpopt.results.distribution import Distribution
from mdpopt.risk.policy import SumPolicy
from mdpopt.risk.totals import MOST_WORK, WORK_PER_PERIOD, Paths, require_sums
from mdpopt.simulation.listed import table_walks
from mdpopt.simulation.paths import Walks
from mdpopt.solving.labelling import Moments, listed_totals

RUNS, LEAST_RUNS = 4_000, 500


def walks_of(kind: Kind, problem: Any, policy: object) -> Walks:
    if isinstance(own := getattr(policy, "function", None), SumPolicy):
        return table_walks(own.problem, own.mixture)
    return kind.walks(problem, policy)


def totals_of(kind: Kind, problem: Any, seed: int, result: Any, metric: str | None) -> Distribution:
    kind.require("distribution")
    require_sums(problem)
    metric = problem.model.find_metric(metric or problem.model.metrics[0])
    why, periods = "The states are too many to list.", problem.horizon
    if isinstance(own := result.moments, Moments):
        try:
            return listed_totals(result, metric)
        except EndlessError:
            raise
        except ModelError as error:
            why, most = error.cause, MOST_WORK / WORK_PER_PERIOD
            paths = (Paths(own.problem, rules, metric) for _, rules in own.mixture)
            periods = max(each.length(0.01 / RUNS, most) for each in paths)
    totals = _simulated(walks_of(kind, problem, result), metric, periods, not problem.horizon, seed)
    caution(f"The distribution is simulated, from {len(totals):,} paths. {why}")
    return Distribution.of(totals, np.full(len(totals), 1 / len(totals)), len(totals)).tidied()


def _simulated(walks: Walks, metric: str, periods: int, may_end: bool, seed: int) -> Any:
    rng, runs = np.random.default_rng(seed), min(RUNS, max(LEAST_RUNS, walks.runs_at_once))
    counts, found = rng.multinomial(runs, [chance for chance, _ in walks.parts]).tolist(), []
    for (_, walk), left in zip(walks.parts, counts, strict=True):
        while count := min(left, walks.runs_at_once):
            totals, left = np.zeros(count), left - count
            for period in walk(count, periods, rng):
                checkpoint()
                progress("Simulating the totals", minor=True)
                going = period.columns().get("going", 1) if may_end else 1
                totals += (period.metric(metric) * going).reshape(count, -1).sum(axis=1)
            found.append(totals)
    return np.concatenate(found)
