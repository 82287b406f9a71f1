"""The kind `pavement`. What loads Numba or Pyomo is imported when it is needed."""

from collections.abc import Callable, Collection
from typing import Any, ClassVar, cast

import numpy as np

from mdpopt.core.problem import Problem
from mdpopt.core.results import Result
from mdpopt.core.settings import Settings
from mdpopt.experiments.planning import Plan
from mdpopt.experiments.rules import Rule
from mdpopt.maintenance.assets.kind import AssetKind
from mdpopt.maintenance.assets.rules import Grades
from mdpopt.maintenance.pavement import report  # noqa: F401  (it registers the plots)
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.pavement.rules import StoredRoadPolicy, Zones, evaluate_function
from mdpopt.monitor import LEAST_GRACE, notice, seconds_left, seconds_to_write
from mdpopt.solving.paths import Paths
from mdpopt.solving.run import fits

SECONDS_PER_STATE = 1e-6
"""About what an exact solve takes."""


class PavementKind(AssetKind):
    name, model_type = "pavement", Pavement
    default_policies: ClassVar = {"worst grade only": Grades(repair=()), "uniform rule": Zones()}

    def solve(self, problem: Problem, settings: Settings) -> Result:
        if fits(problem) and not _too_slow_to_list(problem, settings):
            return super().solve(problem, settings)
        from mdpopt.maintenance.pavement.long_road import solve_long_road

        return solve_long_road(cast(Pavement, problem.model), problem, settings)

    def evaluate(self, problem: Problem, policy: object, settings: Settings) -> Result:
        columns = isinstance(policy, Result) and policy.function and policy.function.columns()
        by_function = evaluate_function(problem, columns, settings)
        return by_function or super().evaluate(problem, policy, settings)

    def stored_policy(self, name: str) -> Rule | None:
        return StoredRoadPolicy.at(name)

    def simulate_grades(self, problem: Problem, grades: Collection[int], seed: int) -> Result:
        from mdpopt.maintenance.pavement.functions import GradeRule
        from mdpopt.maintenance.pavement.simulation import simulated_road

        return simulated_road(
            problem, GradeRule(cast(Pavement, problem.model), tuple(grades)), seed
        )

    def simulate(
        self, problem: Problem, policy: object, periods: int, runs: int, rng: np.random.Generator
    ) -> Paths:
        if not (isinstance(policy, Result) and policy.function):
            return super().simulate(problem, policy, periods, runs, rng)
        from mdpopt.maintenance.pavement.simulation import road_paths

        return road_paths(problem, policy.function, periods, runs, rng)

    def plan(self, problem: Problem, survey: Any, basis: Callable[[], Any], seed: int) -> Plan:
        from mdpopt.maintenance.pavement.survey import plan_for  # loads pandas

        return plan_for(cast(Pavement, problem.model), survey, basis, seed)


def _too_slow_to_list(problem: Problem, settings: Settings) -> bool:
    """Whether the window policy, which can be had in seconds, is the better use of the time."""
    count = problem.model.n_states
    states = count * problem.criterion.periods
    needed = SECONDS_PER_STATE * states + seconds_to_write(states)
    needs_a_table = (
        problem.limits or problem.variance_weight or problem.priced or problem.lists_states
    )
    if needs_a_table or settings.method != "auto" or needed <= max(seconds_left(), LEAST_GRACE):
        return False
    notice(f"The time limit is too short for an action in each of {count:,} states.")
    return True
