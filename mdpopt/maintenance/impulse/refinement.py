"""Solve on a grid that widens and refines itself around the rule that it finds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from mdpopt.core.limits import Limit
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import InfeasibleError, ModelError, SolverError
from mdpopt.maintenance.impulse.grid import Grid
from mdpopt.maintenance.impulse.model import ImpulseModel, call_cost
from mdpopt.monitor import collect_notices, notice, out_of_time, overtime, progress
from mdpopt.numerics.arrays import Vector
from mdpopt.results.result import Result
from mdpopt.solving.run import solve_problem
from mdpopt.steps import step

FINEST = 1e-3
"""The spacing, in the log of the level, at which refinement ends."""
FIRST_SPACING = 0.2
LOWEST, HIGHEST = -600.0, 60.0
MOST_ROUNDS = 40


@dataclass(frozen=True)
class GridSolution:
    grid: Grid
    problem: Problem
    result: Result
    repair_at: int | None
    restore_to: int | None
    first_target: int
    change: float
    """What the last change of the grid did to the objective."""

    def spacing(self, index: int) -> float:
        return float(np.diff(self.grid.logs[max(index - 1, 0) : index + 2]).max())


def with_levels(logs: Vector, more: Vector | Sequence[float], apart: float = FINEST / 3) -> Vector:
    for each in more:
        if not len(logs) or np.abs(logs - each).min() > apart:
            logs = np.append(logs, each)
    return np.sort(logs)


def _solved(
    grid: Grid, start: float, limits: Sequence[Limit], settings: Settings, before: float
) -> GridSolution:
    problem = grid.problem(start, limits)
    with collect_notices(), overtime():
        result = solve_problem(problem, settings)
    assert result.policy is not None
    rule = result.policy.rule
    targets = np.array(list(map(int, problem.model.action_labels(rule.states, rule.actions))))

    def likeliest(state: int, among: np.ndarray) -> int:
        return int(targets[np.argmax(rule.chances * (among & (rule.states == state)))])

    repairs = targets != rule.states
    low = int(rule.states[repairs].max())
    first = likeliest(grid.index(start), rule.chances > 0)
    change = abs(result.objective - before)
    return GridSolution(grid, problem, result, low, likeliest(low, repairs), first, change)


@step("grid of levels", "Gave the best rule on a grid that was refined around it.")
def solve_on_grid(
    model: ImpulseModel, start: float, limits: Sequence[Limit], settings: Settings
) -> GridSolution:
    given = np.log([level for level in (model.minimum_level, model.restore_to, start) if level])
    logs = with_levels(np.zeros(0), given, 1e-7)
    bottom = logs[0] if model.minimum_level else logs[0] - 3
    count = min(int((logs[-1] + 3 - bottom) / FIRST_SPACING), 60)
    logs = with_levels(logs, np.linspace(bottom, logs[-1] + 3, count + 1), FIRST_SPACING / 4)
    before, answer, retries, fan = np.inf, None, 0, FIRST_SPACING
    for number in range(1, MOST_ROUNDS + 1):
        progress("Refining the grid of levels", f"round {number}")
        try:
            answer = _solved(Grid(model, logs), start, limits, settings, before)
        except InfeasibleError as error:
            if (retries := retries + 1) > 3:
                raise InfeasibleError(
                    f"{error} That is for levels {np.exp(logs[0]):.3g} to {np.exp(logs[-1]):.3g}."
                ) from None
            below = [] if model.minimum_level else logs[0] - 4**retries * np.arange(1, 9)
            logs = with_levels(logs, [*below, *(logs[-1] + np.arange(1, 5) / 2)])
            continue
        before, more = answer.result.objective, _wider(answer)
        if more is None:
            return replace(answer, repair_at=None, restore_to=None)
        finer = with_levels(logs, more if len(more) else _finer(answer, start))
        while len(finer) == len(logs) and fan > FINEST and _is_on_a_kink(answer):
            finer, fan = with_levels(logs, _along_the_kink(answer, fan), FINEST / 20), fan / 2.5
        if len(finer) == len(logs):
            return answer
        if out_of_time():
            break
        logs = finer
    if answer is None:
        raise SolverError("No grid could be solved.")
    notice("The grid was still being refined when time ran out.")
    return answer


def _wider(answer: GridSolution) -> Vector | None:
    """Levels to add where the rule leans on an end of the grid; None if repair never pays."""
    logs, model = answer.grid.logs, answer.grid.model
    if answer.repair_at == 0 and not model.minimum_level:
        size = abs(answer.result.objective)
        if answer.change <= 1e-10 * size or not size:
            return None
        if logs[0] <= LOWEST:
            if answer.change <= 1e-4 * size + 1e-6 * answer.grid.repair_costs(False)[0].min():
                return None
            raise ModelError("user_cost: the expected cost does not settle as the level falls.")
        return np.linspace(max(logs[0] - np.ptp(logs), LOWEST), logs[0], 11)[:-1]
    if max(answer.restore_to or 0, answer.first_target) == len(logs) - 1:
        if logs[-1] >= HIGHEST:
            raise ModelError(
                "repair_cost: a higher restore level is always better, so none is best."
            )
        return np.linspace(logs[-1], min(logs[-1] + np.ptp(logs), HIGHEST), 11)[1:]
    return np.zeros(0)


def _finer(answer: GridSolution, start: float) -> Vector:
    logs, here = answer.grid.logs, answer.grid.index(start)
    marks = [answer.repair_at or 0, answer.restore_to or 0]
    more: list[float] = []
    if answer.first_target != here:  # the start is repaired at once, perhaps in several steps
        marks.append(answer.first_target)
        spacings = np.diff(logs[here : answer.first_target + 1])
        gaps = here + np.flatnonzero(spacings > FIRST_SPACING / 4)
        more += ((logs[gaps] + logs[gaps + 1]) / 2)[-40:].tolist() * (len(logs) < 200)
    for mark in marks:
        for neighbour in logs[max(mark - 1, 0) : mark + 2]:
            if (distance := abs(neighbour - logs[mark])) > FINEST:
                count = 2 + min(4, int(distance / FINEST))
                more += np.linspace(logs[mark], neighbour, count).tolist()
    return np.array(more)


def _is_on_a_kink(answer: GridSolution) -> bool:
    """Whether the repair cost bends sharply at the rule, as it does at the edge of its floor."""
    model, logs = answer.grid.model, answer.grid.logs
    if model.restore_to or answer.repair_at is None or answer.restore_to is None:
        return False
    around = np.exp(logs[answer.restore_to] + 3 * FINEST * np.arange(-1, 2))
    costs = call_cost(model.repair_cost, "repair_cost", np.exp(logs[answer.repair_at]), around)
    return bool(abs(np.diff(costs, 2)[0]) > 0.1 * np.ptp(costs))


def _along_the_kink(answer: GridSolution, fan: float) -> Vector:
    """Nearby repair levels, each with its own best restore level.

    On a kink the two levels improve only together, so refining each alone gets stuck.
    """
    model, logs, low = answer.grid.model, answer.grid.logs, answer.repair_at or 0
    assert answer.result.values is not None
    value, more = CubicSpline(logs[low:], answer.result.values[low:]), []
    for before in np.unique(np.maximum(logs[low] + fan * np.linspace(-1, 1, 7), logs[0])):
        after, least = logs[answer.restore_to or 0], max(before, logs[low]) + FINEST
        for reach in (3 * fan, 3 * fan / 500):
            tried = np.clip(after + reach * np.linspace(-1, 1, 1001), least, logs[-1])
            costs = call_cost(model.repair_cost, "repair_cost", np.exp(before), np.exp(tried))
            after = tried[np.argmin(costs + value(tried))]
        more += [before, after]
    return np.array(more)
