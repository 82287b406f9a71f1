"""The cost-levelling paper's two shortcuts as named policies, and a stored policy per grade."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdpopt.core.axes import as_pandas, by_grade
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.decomposition.aggregation import lifted
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import Rule, with_parameters
from mdpopt.files.policy_files import StoredPolicy
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.preventive import Parameters, best_rule, front_of, rules_to_try
from mdpopt.maintenance.group.separable import evaluate_per_grade
from mdpopt.maintenance.group.simulation import simulated_group
from mdpopt.maintenance.group.units import GroupInUnits, default_unit
from mdpopt.numerics.checks import non_negative, whole_number
from mdpopt.report.summary import figure
from mdpopt.results.result import Result
from mdpopt.solving.run import evaluate_mixture, fits, require_room, solve_problem


@dataclass(frozen=True)
class Preventive(Rule):
    """A group's preventive rule: spend what is left under a cap on early repairs, worst first.

    Parameters that are left out are tuned on a grid.

    Parameters
    ----------
    cap_factor : float, optional
        The cap, as a multiple of the least mean bill.
    tight, slack : list of float, optional
        For each grade from 2 to the last but one, the share of the money left that it gets. The
        first holds where repairing everything would exceed the cap, and the second elsewhere.

    Examples
    --------
    >>> from mdpopt import Study
    >>> from mdpopt.maintenance import Group, Preventive, Repair
    >>> wear = [[0.7, 0.25, 0.05], [0, 0.8, 0.2], [0, 0, 1]]
    >>> group = Group(10, wear, [Repair("patch", 2, 1, 300), Repair("renew", 3, 1, 1000)])
    >>> Study(group).evaluate(Preventive(cap_factor=1.1, tight=[1], slack=[0.5])).status
    'feasible'
    """

    cap_factor: float | None = None
    tight: Sequence[float] | None = None
    slack: Sequence[float] | None = None
    suits = Group

    def __post_init__(self) -> None:
        if self.cap_factor is not None:
            non_negative(self.cap_factor, "cap_factor")
        for name, shares in (("tight", self.tight), ("slack", self.slack)):
            if as_pandas(shares) is not None:
                vars(self)[name] = shares = by_grade(shares, name, first=2).tolist()
            if shares is not None and not (
                isinstance(shares, Sequence | np.ndarray)
                and all(non_negative(share, f"A share in {name}") <= 1 for share in shares)
            ):
                raise ModelError(
                    f"{name} lists shares from 0 to 1, as in {name}=[1.0, 0.5], not {shares!r}."
                )

    def _to_try(self, problem: Problem, settings: Settings) -> Parameters:
        assert isinstance(problem.model, Group)
        return rules_to_try(problem.model, self.cap_factor, self.tight, self.slack, settings.seed)

    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        return best_rule(self._to_try(problem, settings), problem, settings)

    def front(self, problem: Problem, settings: Settings) -> list[Result]:
        return front_of(self._to_try(problem, settings), problem, settings)


@dataclass(frozen=True)
class Units(Rule):
    """State aggregation for a group: solve a small model whose facilities each stand for several.

    Parameters
    ----------
    unit : int, optional
        How many facilities make a unit. The default is 5, or the smallest larger unit whose
        model is a quick LP.

    Examples
    --------
    >>> from mdpopt import Study
    >>> from mdpopt.maintenance import Units, Group, Repair
    >>> wear = [[0.7, 0.25, 0.05], [0, 0.8, 0.2], [0, 0, 1]]
    >>> group = Group(10, wear, [Repair("patch", 2, 1, 300), Repair("renew", 3, 1, 1000)])
    >>> Study(group).evaluate(Units(5)).details["parameters"]
    {'unit': 5}
    """

    unit: int | None = None
    suits = Group

    def __post_init__(self) -> None:
        if self.unit is not None:
            whole_number(self.unit, "unit", 1, 2**63 - 1)

    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        assert isinstance(problem.model, Group)
        unit = self.unit or default_unit(problem.model)
        units = GroupInUnits(problem.plain(), unit)
        coarse = solve_problem(units.coarse, settings)
        if fits(problem):
            result = evaluate_mixture(problem, lifted(units, coarse))
        elif coarse.mixture:
            raise ModelError("The small model's optimum is a mixture, which cannot be simulated.")
        else:
            rule = partial(units.repairs, coarse.schedules[0][1])
            result = simulated_group(problem, rule, settings.seed)
        mean, variance = (units.size * (each or 0.0) for each in (coarse.mean, coarse.variance))
        remark = (
            f"The small model's own figures, scaled up, are mean {figure(mean)} and variance "
            f"{figure(variance)}."
        )
        result = replace(result, remarks=(remark,))
        return with_parameters(result, {"unit": unit}, scaled_mean=mean, scaled_variance=variance)


class StoredGroupPolicy(StoredPolicy):
    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        from mdpopt.maintenance.group.large.lookahead import stored_lookahead  # loads pandas

        source = self.file if self.result is None else self.result.get("policy_function")
        if policy := stored_lookahead(problem, source):
            from mdpopt.maintenance.group.large.solve import evaluate_lookahead

            return evaluate_lookahead(problem, policy, settings.seed)
        if self.sums is not None:
            return super().evaluate(problem, settings)
        read, per_grade = self.reader()
        assert isinstance(problem.model, Group)
        if per_grade:
            return evaluate_per_grade(problem.model, problem, read)
        require_room(problem)
        return evaluate_mixture(problem, read(problem.model))
