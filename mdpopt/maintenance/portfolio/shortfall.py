"""For a portfolio that has no plan: how far its targets, or else its budget, would have to give."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpopt.core.settings import Settings
from mdpopt.coupled.bounding.pricing import Bound
from mdpopt.coupled.bounding.relaxation import EXPECTED, Relaxation
from mdpopt.coupled.bounding.search import least_stretch
from mdpopt.errors import InfeasibleError
from mdpopt.maintenance.portfolio.problem import PortfolioProblem
from mdpopt.maintenance.portfolio.result import row_names
from mdpopt.monitor import progress
from mdpopt.numerics.tolerances import CLOSE


def what_would_work(problem: PortfolioProblem, settings: Settings) -> InfeasibleError | None:
    progress("Portfolio", "finding what would work")
    budget, *targets = problem.resources
    with suppress(InfeasibleError):  # then it is the limits that cannot be met
        free = replace(problem, resources=(replace(budget, at_most=math.inf), *targets))
        if targets and (least := _least_stretch(free, False, settings)).lower > CLOSE:
            names = [
                x for x, y in zip(row_names(free), least.multipliers, strict=False) if y < -CLOSE
            ]
            return InfeasibleError(
                f"No budget meets these targets: {'; '.join(names[:6])}. Raising every target's "
                f"share by {_rounded_up(least.lower)} is the least that works."
            )
        none = replace(problem, resources=(replace(budget, at_most=0), *targets))
        if (amount := _least_stretch(none, True, settings).lower) > np.min(budget.at_most):
            needs = "the forced replacements" + " and the targets" * bool(targets)
            return InfeasibleError(
                f"The budget is too small for {needs}{' and the limits' * bool(problem.limits)}. "
                f"The least flat budget that works is {_rounded_up(amount)} a year."
            )
    return None


def _least_stretch(problem: PortfolioProblem, of_budget: bool, settings: Settings) -> Bound:
    """The least that can be added to every year's budget, or else to every target."""
    relaxation = Relaxation.of(problem)
    gives = (
        x.role == EXPECTED and (x.quantity.metric == "cost") == of_budget for x in relaxation.rows
    )
    return least_stretch(relaxation, np.fromiter(gives, float), settings)


def _rounded_up(value: float) -> str:
    """To eight digits, so that the figure in a message works when it is copied."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 7)
    return f"{math.ceil(value / unit + 0.01) * unit:.15g}"
