"""Run the search over cut-offs, whose every node is an ordinary problem under limits."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mdpopt.core.criteria import Total
from mdpopt.core.limits import Constraints, PathLimit
from mdpopt.core.problem import Problem
from mdpopt.core.quantities import LinearCost
from mdpopt.decomposition.certified import CertifiedPolicy
from mdpopt.errors import InfeasibleError, OutOfTimeError, SolverError
from mdpopt.monitor import collect_notices, overtime, watch_progress
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.results.result import Result
from mdpopt.risk.tails import CutOffSearch, Tail
from mdpopt.solving.engine import Engine
from mdpopt.solving.labelling import Moments
from mdpopt.solving.paths import lifted, path_value
from mdpopt.steps import step

KEPT_POLICIES = 10
"""Each has to be measured anew for every cut-off, so only the latest are worth keeping."""


class Nodes:
    """Solves by column generation, which needs no more than a bound and starts from the last."""

    def __init__(self, engine: Engine, solve: Callable[[Engine], CertifiedPolicy] | None = None):
        """With a variance, or a policy that may not randomise, each node takes a whole `solve`."""
        from mdpopt.decomposition.columns import ColumnGeneration  # loads Pyomo

        assert engine.solver is not None
        self.engine, self.solve = engine, solve
        self.columns = ColumnGeneration(engine.problem, engine.dynamic, engine.solver)

    def __call__(self, cost: LinearCost, constraints: Constraints) -> CertifiedPolicy | None:
        engine = self.engine.under(constraints)
        with collect_notices(), watch_progress(lambda *_: None):
            try:
                return (
                    self._by_columns(cost, constraints)
                    if self.solve is None
                    else self.solve(engine)
                )
            except InfeasibleError:
                return None
            except SolverError as error:  # as where the limits can just be met, or just not
                if self.solve or isinstance(error, OutOfTimeError):
                    raise
            with suppress(InfeasibleError):
                return engine.solve(cost)
        return None

    def _by_columns(self, cost: LinearCost, constraints: Constraints) -> CertifiedPolicy | None:
        from mdpopt.decomposition.rays import is_ray

        columns = self.columns
        if (allowed := columns.meet(cost, constraints)) is None:
            return None
        found, priced = columns.optimise(cost, constraints, allowed)
        kept = [each for _, each in found.mixed.parts] + columns.occupations[-KEPT_POLICIES:]
        columns.occupations = sorted(dict.fromkeys(kept), key=lambda x: is_ray(columns.problem, x))
        assert found.multipliers is not None
        if priced is None or not np.isfinite(priced.lower):
            raise SolverError("The prices gave no bound.")
        return replace(found, lower=priced.lower + constraints.rough_constant(found.multipliers))


def least_under_tails(
    engine: Engine, solve: Callable[[Engine], CertifiedPolicy], is_linear: bool
) -> CertifiedPolicy:
    from mdpopt.decomposition.rays import require_finite_totals

    problem, cost = engine.problem, engine.problem.linear_cost()
    if isinstance(problem.criterion, Total):
        require_finite_totals(problem, cost, problem.constraints)
    with step("cut-off search", "Gave the best cut-offs, and a bound for all others."):
        nodes = Nodes(engine)
        search = CutOffSearch(problem, nodes if is_linear else Nodes(engine, solve), cost)
        search.try_at(CutOffSearch(problem, nodes, None).meeting())
        search.run()
    with overtime():
        found = solve(engine.under(search.constraints))
    return replace(found, lower=min(found.lower, search.lower))


def opened(problem: Problem, solve: Callable[[Problem], Result]) -> Problem:
    """With its last limit, which is on a tail, just loose enough to cost nothing; and with sums."""
    *others, last = problem.limits
    with collect_notices():
        free = solve(replace(problem, limits=tuple(others), deterministic=False))
    if isinstance(last, PathLimit):
        value = path_value(free, last)
    else:
        assert isinstance(free.moments, Moments)
        tail = Tail.all_of(problem)[-1]
        value = last.side * tail.best(tail.outcomes(free.moments.mixed))[1]
    return lifted(
        replace(problem, limits=(*others, last.at(value + last.side * CLOSE * abs(value))))
    )
