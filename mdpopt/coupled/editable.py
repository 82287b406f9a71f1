"""The weakly coupled LP as a Pyomo model that users add rows to, solve and export."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from mdpopt.core.limits import Constraints, Limit
from mdpopt.core.naming import label_of
from mdpopt.core.quantities import PairFunction
from mdpopt.core.settings import Settings
from mdpopt.coupled.bounding.program import BYTES_PER_COLUMN, n_columns, program_of
from mdpopt.coupled.bounding.relaxation import Relaxation, soft_rows
from mdpopt.coupled.parts.problem import AddedRow, CoupledProblem
from mdpopt.coupled.result import CoupledResult
from mdpopt.errors import ModelError
from mdpopt.lp.additions import Snapshot
from mdpopt.lp.export import write_model
from mdpopt.lp.linearised import Linearised
from mdpopt.lp.program import linear, non_negative_variables, rows, variables
from mdpopt.monitor import allowance, require_memory
from mdpopt.numerics.checks import whole_number
from mdpopt.solving.editable_lp import single_period
from mdpopt.solving.run import monitored

Solve = Callable[[CoupledProblem, Settings], CoupledResult]


class WeaklyCoupledLP:
    """What `build_lp` returns for a large coupled model, a fleet or a portfolio.

    `model` is a plain Pyomo model. Its `work` holds, for each period and each of a block's states
    and actions, the share of the block's copies that take that action there.
    """

    def __init__(
        self, problem: CoupledProblem, max_memory: float | None, solve: Solve,
        labelled: Callable[[CoupledResult], Any],
    ) -> None:  # fmt: skip
        self.problem, self._max_memory = problem, max_memory
        self._solve, self._labelled = solve, labelled
        with allowance(max_memory=max_memory):
            relaxation = self._relaxation = Relaxation.of(problem)
            what = f"The LP of {relaxation.blocks.count:,} unlike parts"
            require_memory(BYTES_PER_COLUMN * n_columns(relaxation), what, "Raise --max-memory.")
            self._build(program_of(relaxation), n_columns(relaxation), len(relaxation.rows))

    def _build(self, program: Any, count: int, n_links: int) -> None:
        model = self.model = pyo.ConcreteModel(name="weakly coupled")
        model.work = non_negative_variables(count)
        model.further = variables(program.lower[count:], program.upper[count:])
        self._work, is_barred = list(model.work.values()), program.upper[:count] == 0
        for position in np.flatnonzero(is_barred).tolist():
            self._work[position].setub(0)
        columns, flows = self._work + list(model.further.values()), len(program.row_lower) - n_links
        names = {"stock_balance": slice(flows), self.problem.rows_name: slice(flows, None)}
        for name, some in names.items():
            bounds = program.row_lower[some], program.row_upper[some]
            model.add_component(name, rows(program.matrix[some], columns, *bounds))
        sign = self.problem.model.sign
        sense = pyo.minimize if sign > 0 else pyo.maximize
        model.objective = pyo.Objective(expr=linear(sign * program.cost, columns), sense=sense)
        self._snapshot = Snapshot(
            model, self._work, is_barred, self._relaxation.stages, Constraints.of([]), names,
            ["further"], lambda: Linearised(model, self._work),
        )  # fmt: skip

    def __repr__(self) -> str:
        sizes = f"{self.model.nvariables():,} variables, {self.model.nconstraints():,} rows"
        return f"<WeaklyCoupledLP of {self.problem.model!r}: {sizes} in `model`>"

    def metric(
        self, name: str, threshold: float | None = None, *, total: bool = False,
        period: int | None = None,
    ) -> Any:  # fmt: skip
        """The Pyomo expression for a metric's sum over the parts, as a `Limit` measures it.

        With `period`, counted from 1, it is that period's expectation.
        """
        problem, relaxation, blocks = self.problem, self._relaxation, self._relaxation.blocks
        if threshold is not None:
            raise ModelError(
                "The weakly coupled LP knows only expectations. Use Limit(threshold=...)."
            )
        if name == problem.model.metrics[0] and any(each.costs for each in problem.hard):
            raise ModelError(f"Here {name!r} includes the resources' costs. Bound it with a Limit.")
        asked = replace(problem, limits=(Limit(name, at_most=0, total=total),))
        weights = soft_rows(asked, relaxation.head)[-1].weights
        if period is not None:
            weights = np.pad(
                single_period(period, relaxation.head, total), (0, int(relaxation.has_tail))
            )
        figure = blocks.figure(problem.model.find_metric(name)) * blocks.sizes[blocks.pair_blocks]
        return linear(np.outer(weights, figure).ravel(), self._work)

    def occupancy(self, state: object, action: object, period: int = 1, part: Any = None) -> Any:
        """The Pyomo variable for the share of a part's copies that take an action in a state.

        `part` is the part's name, or the position of one of its copies. Parts that follow the same
        model share their variables.
        """
        names, blocks = self.problem.names, self.problem.blocks
        if isinstance(part, str) and part in names.parts:
            block = blocks.lots.blocks[list(names.parts).index(part)]
        elif part is None and blocks.count == 1:
            block = 0
        elif isinstance(part, int | np.integer):
            block = blocks.copy_blocks[whole_number(part, "part", 0, len(blocks.bases) - 1)]
        else:
            raise ModelError(
                f"part is a part's name, such as {names.parts[0]!r}, or a position, not {part!r}."
            )
        if (place := names.index(False, block).get(label_of(state))) is None:
            raise ModelError(f"That part has no state {state!r}.")
        if (own := names.index(True, blocks.bounds[block] + place).get(label_of(action))) is None:
            raise ModelError(f"That part has no action {action!r} in the state {state!r}.")
        pair = blocks.offsets[blocks.bounds[block] + place] + own
        stage = whole_number(period, "period", 1, self._relaxation.stages) - 1
        return self._work[stage * len(blocks.posts) + pair]

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the model as it stands to a `.lp` or `.mps` file."""
        write_model(self.model, Path(path), {})

    def solve(
        self, solver: str | None = None, *, solver_options: Mapping[str, Any] | None = None,
        time_limit: float | None = None, seed: int = 0,
    ) -> Any:  # fmt: skip
        """Solve with the added rows as further limits, and load the LP's `work` and `dual`."""
        settings = Settings("lp", solver, solver_options, time_limit, self._max_memory, seed)
        return monitored(settings, self.problem.notices, lambda: self._with_rows(settings))

    def _with_rows(self, settings: Settings) -> Any:
        added, blocks = self._snapshot.additions(), self.problem.blocks
        if added.variables or added.linear_cost:
            what = next((f"the variable {x.name}" for x in added.variables), "another objective")
            raise ModelError(
                f"The weakly coupled LP takes further rows, and not {what}. Use prices= for the "
                "objective, or solve `lp.model` with Pyomo, which gives no policy."
            )
        sizes, own = np.where(blocks.sizes > 0, blocks.sizes, 1)[blocks.pair_blocks], []
        for row in added.constraints.rows:
            assert isinstance(row.quantity, PairFunction)
            weights = sparse.csr_array(row.quantity.weights).toarray()
            own.append(AddedRow(row, weights / len(weights) / sizes))
        result = self._solve(replace(self.problem, added=tuple(own)), settings)
        if result.bound:
            shares = (result.bound.masses() / sizes).ravel().tolist()
            for column, value in zip(self._work, shares, strict=True):
                if not column.fixed:
                    column.set_value(value, skip_validation=True)
            if self.model.component("dual") is None:
                self.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
            links = [*self.model.component(self.problem.rows_name).values(), *added.rows]
            duals = (result.sense * result.bound.multipliers + 0.0).tolist()
            self.model.dual.clear_all_values()
            self.model.dual.update(zip(links, duals, strict=False))
        return self._labelled(result)
