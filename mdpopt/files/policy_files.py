"""Read a stored policy: a `policy.csv`, or the `result.json` beside it."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.api import evaluate_mixture, require_room
from mdpopt.core.answers import RESULT_FORMAT
from mdpopt.core.arrays import Indices, Vector
from mdpopt.core.model import Model
from mdpopt.core.policy import DecisionRule, Mixture
from mdpopt.core.policy_forms import as_mixture, normalised, rule_from_entries
from mdpopt.core.problem import Problem
from mdpopt.core.results import Result
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.files.documents import Folder
from mdpopt.maintenance import Group, Pavement
from mdpopt.maintenance.strategies import Strategy
from mdpopt.tables.decoding import FileContent, as_utf8
from mdpopt.tables.writer import unguard_formula

if TYPE_CHECKING:
    from mdpopt.tables.table import Table

NUMERIC = ("probability", "period", "mixture", "mixture_probability")


@dataclass(frozen=True)
class StoredPolicy(Strategy):
    name: str
    folder: Folder

    def evaluate(self, problem: Problem, settings: Settings) -> Result:
        file, model = self.folder.read(self.name), problem.model
        read: Callable[[Model], Mixture]
        stored = read_result(file) if self.name.lower().endswith(".json") else None
        function = file if stored is None else stored.get("policy_function")
        if result := evaluate_stored_rule(problem, function, settings.seed):
            return result
        if stored is not None:
            policy = stored.get("mixture") or stored.get("policy_by_period") or stored.get("policy")
            if not policy:
                raise ModelError(f"{file.name} holds no policy.")
            per_grade = bool(stored.get("per_grade"))
            read = partial(as_mixture, policy=policy, details=stored.get("zones"))
        else:
            from mdpopt.tables.layout import Layout
            from mdpopt.tables.reader import read_table

            table = read_table(file, Layout(("state", "action"), (*NUMERIC, "zones"), NUMERIC))
            per_grade = all(label.isdigit() for label in table.coded("state")[1])
            read = partial(_from_table, table=table)
        if per_grade and isinstance(model, Group):
            from mdpopt.maintenance.group.separable import evaluate_per_grade

            return evaluate_per_grade(model, problem, read)
        require_room(problem)
        return evaluate_mixture(problem, read(model))


def evaluate_stored_rule(problem: Problem, source: Any, seed: int) -> Result | None:
    """None unless `source` holds the policy of a long road."""
    if not (source and isinstance(problem.model, Pavement)):
        return None
    from mdpopt.files.road_rules import read_road_rule
    from mdpopt.maintenance.pavement.simulation import evaluate_rule

    rule = read_road_rule(problem.model, problem, source)
    return evaluate_rule(problem, rule, seed) if rule else None


def read_result(file: FileContent) -> dict[str, Any]:
    try:
        stored = json.loads(as_utf8(file.data, file.name))
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{file.name} is not valid JSON: {error}.") from None
    if not isinstance(stored, dict) or stored.get("format", RESULT_FORMAT) != RESULT_FORMAT:
        raise ModelError(f"{file.name} is not a result in format {RESULT_FORMAT}.")
    return stored


def _from_table(model: Model, table: "Table") -> Mixture:
    size = len(table)

    def numbers(column: str) -> Vector:
        return table.numbers(column) if column in table.columns else np.ones(size)

    states, choices = np.zeros(size, dtype=np.int64), np.zeros(size, dtype=np.int64)
    zones = table.texts("zones") if "zones" in table.columns else [""] * size
    for row, cells in enumerate(
        zip(table.texts("state"), table.texts("action"), zones, strict=True)
    ):
        state, action, detail = map(unguard_formula, cells)
        try:
            states[row] = found = model.find_state(state)
            choices[row] = model.find_detailed_choice(found, action, detail)
        except ModelError as error:
            raise table.error(row, str(error)) from None
    chances, periods, members, weights = map(numbers, NUMERIC)

    def rule(rows: Indices) -> DecisionRule:
        if "probability" not in table.columns:
            _, first, counts = np.unique(states[rows], return_index=True, return_counts=True)
            for one in rows[first[counts > 1]][:1]:
                other = int(rows[states[rows] == states[one]][1])
                raise table.error(other, f"this state is on {table.line(one)} too.")
        return rule_from_entries(model, states[rows], choices[rows], chances[rows], table.name)

    schedules, shares = [], []
    for member in np.unique(members):
        rows = np.flatnonzero(members == member)
        listed = np.unique(periods[rows])
        if not np.array_equal(listed, np.arange(1, len(listed) + 1)):
            raise ModelError(f"{table.name}: the periods must run 1, 2, 3 and on, without a gap.")
        if np.ptp(weights[rows]) or weights[rows[0]] < 0:
            raise table.error(rows[0], "a policy of a mixture needs one mixture_probability, >= 0.")
        schedules.append(tuple(rule(rows[periods[rows] == period]) for period in listed))
        shares.append(float(weights[rows[0]]))
    if len(schedules) > 1 and periods.max() > 1:
        raise ModelError(f"{table.name}: a mixture holds stationary policies, with no periods.")
    return normalised(shares, schedules)
