"""The occupation LP as a Pyomo model that users add to, solve and export."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mdpopt.core.criteria import Total
from mdpopt.core.limits import Limit
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.monitor import allowance
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.checks import whole_number
from mdpopt.results.result import Result
from mdpopt.solving.durations import in_even_steps
from mdpopt.solving.labelling import solved_result
from mdpopt.solving.paths import lifted, mapped_back
from mdpopt.solving.run import make_solver, monitored
from mdpopt.unconstrained.shortest_path import require_an_end


def single_period(period: int, periods: int, total: bool) -> Vector:
    """A weight for each of the periods that an LP keeps apart."""
    if total or not periods:
        cause = "a total concerns all periods" if total else "this LP has only their mean"
        raise ModelError(f"Give no period: {cause}.")
    return np.eye(1, periods, whole_number(period, "period", 1, periods) - 1)[0]


class LinearProgram:
    """What `build_lp` returns. `model` is a plain Pyomo model."""

    def __init__(
        self,
        problem: Problem,
        max_memory: float | None = None,
        labelled: Callable[[Result], Result] | None = None,
    ) -> None:
        """`labelled` puts a result into the terms of a kind that has its own."""
        from mdpopt.lp.additions import Snapshot
        from mdpopt.lp.deterministic import add_one_action
        from mdpopt.lp.memory import lp_bytes, require_lp_room
        from mdpopt.lp.occupation import OccupationLP

        if problem.variance_weight:
            raise ModelError(
                "With a variance weight the problem is a search over many LPs, not one LP. "
                "Set objective.variance_weight to 0."
            )
        for limit in (x for x in problem.limits if x.tail or getattr(x, "step", None)):
            raise ModelError(
                f"The limit {limit.label!r} has a tail or a step, and so takes several LPs, not "
                "one. Use solve, or a threshold with no step."
            )
        if problem.uncertainty is not None:
            raise ModelError(
                "With uncertainty there is no one LP. Build that of result.worst_model."
            )
        with allowance(max_memory=max_memory):
            if problem.path_limits:
                problem, labelled = lifted(problem), partial(mapped_back, problem)
            require_lp_room(problem.model, lp_bytes(problem.model, problem.criterion.periods))
            problem.model.require_feasible(problem.start_distribution)
            even = in_even_steps(problem)
            if isinstance(even.criterion, Total):
                require_an_end(even)
            self._lp = OccupationLP(
                even, even.linear_cost(), problem.constraints, problem.model.sign
            )
            if problem.deterministic:
                add_one_action(self._lp)
        self.problem, self._even, self._max_memory = problem, even, max_memory
        self._snapshot, self._labelled = Snapshot.of(self._lp, problem.constraints), labelled
        self.model: Any = self._lp.pyomo

    def __repr__(self) -> str:
        sizes = f"{self.model.nvariables():,} variables, {self.model.nconstraints():,} rows"
        return f"<LinearProgram of {self.problem.model!r}: {sizes} in `model`>"

    def metric(
        self, name: str, threshold: float | None = None, *, total: bool = False,
        period: int | None = None,
    ) -> Any:  # fmt: skip
        """Give the Pyomo expression for a metric's average per period.

        Parameters
        ----------
        name : str
            One of the model's `metrics`.
        threshold : float, optional
            Give the share of periods in which the metric exceeds this.
        total : bool
            Give the expected sum, as a `Limit` with that keyword bounds it.
        period : int, optional
            Over a finite horizon, give the expectation in this period, from 1.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from mdpopt import copy_example, load
        >>> lp = load(copy_example("bridge")[0]).build_lp()
        >>> lp.model.safe = pyo.Constraint(expr=lp.metric("risk") <= 0.0005)
        """
        from mdpopt.lp.program import linear

        limit = Limit(name, at_most=0, threshold=threshold, total=total)
        (row,) = replace(self.problem, limits=(limit,)).constraints.rows
        weights = self._lp.average_coefficients(row.quantity)
        if period is not None:
            periods = getattr(self.problem.criterion, "horizon", 0)
            chosen = single_period(period, periods, total)
            weights *= periods * chosen.repeat(len(self._lp.network.pairs))
        return linear(weights, self._lp.occupancy)

    def occupancy(self, state: object, action: object, period: int = 1) -> Any:
        """Give the Pyomo variable for the share of periods in which an action is taken in a state.

        Parameters
        ----------
        state, action
            As Python values, or their labels.
        period : int
            From 1, over a finite horizon.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> lp = load(copy_example("bridge")[0]).build_lp()
        >>> lp.occupancy("2", "surface coating").fix(0)
        """
        whole_number(period, "period", 1, self._even.criterion.periods)
        model, pairs = self._even.model.at(period - 1), self._lp.network.pairs
        index = model.locate(state)
        actions = pairs.actions[pairs.offsets[index] : pairs.offsets[index + 1]]
        found = np.flatnonzero(actions == model.find_action(index, model.action_label(action)))
        if not len(found):
            raise ModelError(f"risk_limit or budget_cap rules out {action!r} in state {state!r}.")
        return self._lp.occupancy[(period - 1) * len(pairs) + pairs.offsets[index] + found[0]]

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the model as it stands to a file.

        Parameters
        ----------
        path : path
            A name that ends in `.lp` or `.mps`.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> lp = load(copy_example("bridge")[0]).build_lp()
        >>> lp.write("bridge.mps")
        """
        from mdpopt.lp.export import write_lp

        write_lp(self._lp, Path(path))

    def solve(
        self,
        solver: str | None = None,
        *,
        solver_options: Mapping[str, Any] | None = None,
        time_limit: float | None = None,
    ) -> Result:
        """Solve and check the model as it stands, and load its variables, `dual` and `rc`.

        Parameters
        ----------
        solver, solver_options, time_limit
            As in `mdpopt.solve`.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> lp = load(copy_example("bridge")[0]).build_lp()
        >>> lp.solve().status
        'optimal'
        """
        settings = Settings("lp", solver, solver_options, time_limit, self._max_memory)
        return monitored(settings, self.problem.notices, lambda: self._solve(settings))

    def _solve(self, settings: Settings) -> Result:
        from mdpopt.solving.own_rows import load_occupancy, load_suffixes, solve_with_constraints

        solver, added = make_solver(settings), self._snapshot.additions()
        linear_cost = added.linear_cost or self._even.linear_cost()
        found = solve_with_constraints(self._even, linear_cost, added.constraints, solver)
        load_occupancy(self._lp, found)
        for variable, value in zip(added.variables, found.extras.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        added.form.load_booleans(dict(zip(map(id, added.variables), found.extras, strict=True)))
        load_suffixes(self._lp, self._even, added, found, solver)
        result = solved_result(
            self.problem, self._even, added.constraints, found, "lp", solver.name, added.sign,
            added.constant,
        )  # fmt: skip
        generated = {i for i, row in enumerate(added.rows) if not added.form.is_users(row)}
        result = replace(
            result, limits=tuple(x for i, x in enumerate(result.limits) if i not in generated)
        )
        return self._labelled(result) if self._labelled else result
