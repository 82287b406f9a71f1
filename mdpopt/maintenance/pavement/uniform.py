"""The pavement paper's uniform rule as a named policy, with its tuning."""

import itertools
from dataclasses import dataclass

from mdpopt.core.problem import Problem
from mdpopt.core.results import Result
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.maintenance.strategies import Strategy, best_of, fits, with_parameters
from mdpopt.monitor import out_of_time, progress

MOST_REACH = 12
TUNING_SHARE = 0.2


@dataclass(frozen=True)
class Uniform(Strategy):
    reach: int | None = None
    trigger: int | None = None

    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        from mdpopt.maintenance.pavement.rules import UniformRule
        from mdpopt.maintenance.pavement.simulation import evaluate_rule, simulated_road

        road, exact = problem.model, fits(problem)
        assert isinstance(road, Pavement)
        if self.trigger is not None and not 2 <= self.trigger <= road.grades:
            raise ModelError(
                f"trigger must be a grade from 2 to {road.grades}, not {self.trigger}."
            )
        reaches = range(1, min(max(road.longest, 2), MOST_REACH + 1))
        pairs = list(
            itertools.product(
                reaches if self.reach is None else [min(self.reach, road.sections)],
                range(2, road.grades + 1) if self.trigger is None else [self.trigger],
            )
        )

        def run(reach: int, trigger: int, tuning: bool) -> Result:
            rule = UniformRule(road, reach, trigger)
            if tuning and not exact:  # other luck than the final run's, which so stays unbiased
                result = simulated_road(problem, rule, settings.seed + 1, TUNING_SHARE)
            else:
                result = evaluate_rule(problem, rule, settings.seed)
            return with_parameters(result, {"reach": self.reach or reach, "trigger": trigger})

        best = None
        for done, pair in enumerate(pairs):
            progress("Uniform rule", "", done, len(pairs))
            best = best_of([*([best] if best else []), run(*pair, tuning=len(pairs) > 1)])
            if out_of_time():
                break
        assert best is not None
        return best if exact or len(pairs) == 1 else run(**best.details["parameters"], tuning=False)
