"""The pavement paper's uniform rule as a named policy, and a stored policy that is a function."""

import itertools
from dataclasses import dataclass
from typing import Any

from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import Rule, best_of, with_parameters
from mdpopt.files.policy_files import StoredPolicy
from mdpopt.maintenance.pavement.model import Pavement
from mdpopt.monitor import out_of_time, progress
from mdpopt.numerics.checks import whole_number
from mdpopt.results.result import Result
from mdpopt.solving.run import fits

MOST_REACH = 12
TUNING_SHARE = 0.2


@dataclass(frozen=True)
class Zones(Rule):
    """A pavement's uniform rule: repair the worst sections, and worn ones near their zones.

    Parameters that are left out are tuned.

    Parameters
    ----------
    reach : int, optional
        How many sections ahead of a zone, and behind it, the rule looks for a worn one.
    trigger : int, optional
        The grade from which a section counts as worn.

    Examples
    --------
    >>> from mdpopt import copy_example, load
    >>> from mdpopt.maintenance import Zones
    >>> study = load(copy_example("pavement")[0], {"sections": 4})
    >>> study.evaluate(Zones(reach=1)).details["parameters"]
    {'reach': 1, 'trigger': 2}
    """

    reach: int | None = None
    trigger: int | None = None
    suits = Pavement

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                whole_number(value, name, 0, 2**63 - 1)

    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        from mdpopt.maintenance.pavement.functions import UniformRule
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
            if tuning and not exact:  # other draws, so that the final run has no selection bias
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


class StoredRoadPolicy(StoredPolicy):
    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        source = self.file if self.result is None else self.result.get("policy_function")
        source = None if self.result and self.sums is not None else source
        return evaluate_function(problem, source, settings) or super().evaluate(problem, settings)


def evaluate_function(problem: Problem, source: Any, settings: Settings) -> Result | None:
    """None unless `source` holds the policy of a long road."""
    if source is None:
        return None
    from mdpopt.maintenance.pavement.simulation import evaluate_rule
    from mdpopt.maintenance.pavement.stored import read_road_rule

    assert isinstance(problem.model, Pavement)
    rule = read_road_rule(problem.model, problem, source)
    return evaluate_rule(problem, rule, settings.seed) if rule else None
