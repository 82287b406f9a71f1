"""Choose between the closed form and the grid, and label the answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdpopt.core.limits import Limit
from mdpopt.core.policy import DecisionRule
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError, SolverError
from mdpopt.maintenance.impulse.closed_form import ClosedForm
from mdpopt.maintenance.impulse.grid import METRICS, Grid
from mdpopt.maintenance.impulse.model import ImpulseModel, checked_level
from mdpopt.maintenance.impulse.paths import simulated_cost
from mdpopt.maintenance.impulse.refinement import GridSolution, solve_on_grid, with_levels
from mdpopt.maintenance.impulse.result import ImpulseResult
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.results.result import Result
from mdpopt.results.solution import Certificate, LimitResult
from mdpopt.solving import route
from mdpopt.solving.run import evaluate_mixture
from mdpopt.steps import step

LevelPair = tuple[float | None, float | None]
WIDE_GRID_LEVELS = 250
ROUNDING = 1e-10
"""The closed form raises levels to large powers, which multiplies their rounding errors."""


@dataclass(frozen=True)
class ImpulseProblem:
    model: ImpulseModel
    limits: tuple[Limit, ...]
    start: float | None
    notices = ()

    @property
    def inputs(self) -> dict[str, object]:
        return {"model": vars(self.model), "limits": self.limits, "start": self.start}

    @cached_property
    def _common_start(self) -> float:
        """Rules are comparable only from one start: the optimum's."""
        return self.start or best_rule(self, Settings()).start

    def evaluate(self, rule: LevelPair, settings: Settings) -> ImpulseResult:
        return given_rule(replace(self, start=self._common_start), rule, settings.seed)


def closed_form_rule(
    model: ImpulseModel, repair_at: float | None = None, restore_to: float | None = None
) -> LevelPair:
    low, high = ClosedForm(model).best_rules(repair_at, restore_to)
    return (None, None) if np.isnan(low) else (repair_at or float(low), restore_to or float(high))


def _levels_to_quote(rule: LevelPair, start: float, from_below: bool = False) -> Vector:
    low, high = rule[0] or start / 4, max(rule[1] or start, start)
    marks = [level for level in (*rule, start) if level]
    spaced = np.geomspace(min(low, start) if from_below else low, 1.5 * high, 100)
    return np.unique([*spaced, *marks])


def best_rule(problem: ImpulseProblem, settings: Settings) -> ImpulseResult:
    model = problem.model
    extended = problem.limits or model.restore_to or model.minimum_level
    if "closed form" not in route.continuous_level(settings, model.has_power_costs, bool(extended)):
        return _from_grid(model, grid_answer(problem, settings))
    with step("closed form", "Gave the two levels."):
        form, rule = ClosedForm(model), closed_form_rule(model)
    start = problem.start or rule[1] or 1.0
    if rule[0] and start < rule[0]:
        notice(
            "Below the repair level several repairs in a row may pay, so the grid gave the cost."
        )
        found = _from_grid(model, solve_on_grid(model, start, (), replace(settings, method="pi")))
        return replace(found, repair_at=rule[0], restore_to=rule[1], start=start)
    objective = float(form.values(np.array(start), *rule))
    violation, saving = form.verify(start, *rule)
    if not np.isfinite(objective):
        raise ModelError("The cost overflows double precision. Check user_cost.exponent and start.")
    slack = ROUNDING * abs(objective)
    certificate = Certificate.between(objective - saving - slack, objective + slack)
    if certificate.status != "optimal":
        raise SolverError(
            "The closed form fails the quasi-variational inequality. Try --method pi."
        )
    notice(
        "The certificate covers two-level rules: the quasi-variational inequality was verified "
        "on a fine grid of levels."
    )
    levels = _levels_to_quote(rule, start)
    return ImpulseResult(
        status="optimal", objective=objective, method="closed_form", repair_at=rule[0],
        restore_to=rule[1], start=start, levels=levels, values=form.values(levels, *rule),
        model=model, certificate=certificate, details={"qvi_violation": violation},
        averages=partial(_rule_metrics, model, rule, start, objective),
    )  # fmt: skip


def grid_answer(problem: ImpulseProblem, settings: Settings) -> GridSolution:
    model, limits = problem.model, problem.limits
    if settings.method == "auto" and not settings.solver:
        settings = replace(settings, method="decomposition" if limits else "pi")
    start = problem.start or model.restore_to
    if start is None:  # the default start is the restore level of the best rule without limits
        rough = solve_on_grid(model, 2 * (model.minimum_level or 0.5), (), Settings("pi"))
        start = float(np.exp(0 if rough.restore_to is None else rough.grid.logs[rough.restore_to]))
    return solve_on_grid(model, start, limits, settings)


def wide_grid_problem(problem: ImpulseProblem) -> Problem:
    """For rules far from the best one too. The last limit's bound is not used."""
    model, limits = problem.model, problem.limits
    answer = grid_answer(replace(problem, limits=limits[:-1]), Settings())
    logs, first = answer.grid.logs, int(answer.problem.start_distribution.argmax())
    marks = logs[[first, answer.repair_at or first, answer.restore_to or first]]
    low = np.log(model.minimum_level) if model.minimum_level else marks.min() - 3
    given = [*marks, *([np.log(model.restore_to)] if model.restore_to else [])]
    spaced = np.linspace(low, marks.max() + 1.5, WIDE_GRID_LEVELS)
    logs = with_levels(with_levels(np.zeros(0), [*given, low], 1e-7), spaced)
    notice(
        f"The curve is that of a grid of {len(logs)} levels from {np.exp(logs[0]):.3g} to "
        f"{np.exp(logs[-1]):.3g}. For one limit, `solve` refines the grid further."
    )
    return Grid(model, logs).problem(float(np.exp(marks[0])), limits)


def _from_grid(model: ImpulseModel, answer: GridSolution) -> ImpulseResult:
    result, levels = answer.result, np.exp(answer.grid.logs)
    rule: dict[str, Any] = {}
    errors: dict[str, float | None] = {"objective": answer.change}
    for key, i in {"repair_at": answer.repair_at, "restore_to": answer.restore_to}.items():
        rule[key] = None if i is None else float(levels[i])
        errors[key] = None if i is None else float(levels[i] * np.expm1(answer.spacing(i)))
    details: dict[str, Any] = {"grid_levels": len(levels), "discretisation_error": errors}
    start = int(answer.problem.start_distribution.argmax())
    if answer.first_target != start:
        details["first_repair_to"] = float(levels[answer.first_target])
    notice("The certificate holds for the grid. The discretisation error is an estimate.")
    assert result.values is not None
    return ImpulseResult(
        status=result.status, objective=result.objective, method=result.method,
        solver=result.solver, start=float(f"{levels[start]:.14g}"), levels=levels,
        values=result.values, model=model, certificate=result.certificate, limits=result.limits,
        details=details, averages=partial(_metrics_of, result), **rule,
    )  # fmt: skip


def _on_a_grid(
    model: ImpulseModel, rule: Any, start: float, limits: Sequence[Limit] = ()
) -> tuple[Vector, Result]:
    """The grid is exact for a rule whose levels are on it, however they are spaced."""
    levels = _levels_to_quote(rule, start, from_below=True)
    levels = levels[np.append(np.diff(np.log(levels)) > 1e-7, True)]
    problem = Grid(model, np.log(levels)).problem(start, limits, rule)
    return levels, evaluate_mixture(problem, ((1.0, (DecisionRule.pure(np.arange(len(levels))),)),))


def _metrics_of(on_grid: Result) -> dict[str, float]:
    return {name: on_grid.metrics[own] for name, own in METRICS.items()}


def _rule_metrics(model: ImpulseModel, rule: LevelPair, start: float, cost: float) -> Any:
    if rule[0]:
        return _metrics_of(_on_a_grid(model, rule, start)[1])
    rate, dynamics = model.discount_rate, model.dynamics()
    level = rate * start / (rate + dynamics.fall - dynamics.variance / 2)
    return dict(zip(METRICS, (rate * cost, 0.0, rate * cost, 0.0, level), strict=True))


def given_rule(problem: ImpulseProblem, rule: LevelPair, seed: int) -> ImpulseResult:
    model, limits, (repair_at, restore_to) = problem.model, problem.limits, rule
    start = checked_level(restore_to or 1.0 if problem.start is None else problem.start, "start")
    broken, details = [], {}
    results: tuple[LimitResult, ...] = ()
    if model.minimum_level and (repair_at or 0) < model.minimum_level * (1 - CLOSE):
        broken.append("minimum_level")
    if model.restore_to and restore_to and not np.isclose(restore_to, model.restore_to, rtol=CLOSE):
        broken.append("restore_to")
    if rule == (None, None):
        if limits or not model.has_power_costs:
            raise ModelError(
                "Never repairing can be evaluated only for power costs, without limits."
            )
        levels = _levels_to_quote(rule, start)
    else:
        low, high = checked_level(repair_at, "repair_at"), checked_level(restore_to, "restore_to")
        if high <= low * (1 + 1e-6):
            raise ModelError(f"restore_to ({high:g}) must be above repair_at ({low:g}).")
        levels = _levels_to_quote(rule, start, from_below=True)
        simulated = simulated_cost(model, low, high, start, seed)
        details = {"simulated": dict(zip(("objective", "standard_error"), simulated, strict=True))}
    if model.has_power_costs and not limits:
        with step("evaluation", "Gave the rule's cost, by formula."):
            values = ClosedForm(model).values(levels, *rule)
    else:
        levels, exact = _on_a_grid(model, (low, high), start, limits)
        values, results, broken = exact.values, exact.limits, [*broken, *(exact.violations or ())]
    return ImpulseResult(
        status="feasible", objective=(objective := float(values[np.abs(levels - start).argmin()])),
        averages=partial(_rule_metrics, model, rule, start, objective),
        method="evaluation", repair_at=repair_at, restore_to=restore_to, start=start, levels=levels,
        values=values, model=model, limits=results, violations=tuple(broken),
        details={"parameters": {"repair_at": repair_at, "restore_to": restore_to}, **details},
    )  # fmt: skip
