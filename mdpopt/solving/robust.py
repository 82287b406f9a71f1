"""Solve or evaluate a problem with uncertain probabilities, and label the answer."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpopt.core.criteria import Average
from mdpopt.core.policy import DecisionRule, Schedule
from mdpopt.core.problem import Problem
from mdpopt.core.values import Values
from mdpopt.decomposition.certified import disagree
from mdpopt.dp.policy_iteration import Tolerance
from mdpopt.errors import ModelError, SolverError
from mdpopt.monitor import caution, collect_notices, notice, out_of_time, require_memory
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.tolerances import OPTIMAL_GAP
from mdpopt.proof.multichain import with_ties
from mdpopt.results.base import Chunks
from mdpopt.results.result import Result
from mdpopt.results.solution import Certificate
from mdpopt.robust.iteration import Equilibrium, Turns, backwards, games_of
from mdpopt.solving import route
from mdpopt.solving.labelling import evaluated_result, tell_of_any_gap
from mdpopt.steps import step, unrecorded
from mdpopt.unconstrained.optimiser import Optimiser

BYTES_PER_ENTRY = 80


def _equilibrium(problem: Problem, given: Schedule | None) -> Equilibrium:
    model = problem.model
    need = BYTES_PER_ENTRY * sum(sets.centre.nnz for sets in set(problem.sets))
    require_memory(model.working_bytes() + need, model.sized(), model.too_large_advice)
    games = games_of(problem)
    if given:
        given = tuple(_by_pair(problem, period, rule) for period, rule in enumerate(given))
    if problem.horizon:
        return backwards(problem, games, given)
    if given:
        return Turns(problem, games[0], is_free=False).run(given[0], None)
    plain = problem.plain()  # its optimum is a good start, and needs no proof
    steps = route.unconstrained(plain, "pi")
    steps = steps[: steps.index("policy iteration") + 1]
    first = Optimiser(plain, steps)(plain.linear_cost(), None, Tolerance(gap=1e-4))
    gains = None if first.values.gains is None else with_ties(first.values.gains)
    rule, guess = _by_pair(problem, 0, first.schedule[0]), replace(first.values, gains=gains)
    return Turns(problem, games[0], is_free=True).run(rule, guess)


def _by_pair(problem: Problem, period: int, rule: DecisionRule) -> DecisionRule:
    return replace(rule, actions=problem.model.at(period).pair_index(rule.states, rule.actions))


def _worst_models(problem: Problem, found: Equilibrium) -> list[Any]:
    size = sum(len(game.chances) for game in found.games)
    require_memory(BYTES_PER_ENTRY * size, "A worst model for each period", "Shorten the horizon.")
    models, start = list[Any](), problem.start_distribution
    following = None
    for period, game in reversed(list(enumerate(found.games))):
        # The search kept only the last period's rows, and of those only the ones that mattered.
        ahead = found.values.values if found.ahead is None else found.ahead[period + 1]
        rule = found.schedule[period] if game.model.has_chance_step else None
        game.backup(problem.criterion.factor * ahead, found.values.varying_gains, rule)
        following = following if problem.horizon else game.rows()
        models.append(game.sets.general(game.table(following, start)))
        following = game.rows().copy() if game.model.has_chance_step else None
    return models[::-1]


@dataclass(frozen=True)
class _RobustParts:
    problem: Problem
    cases: Sequence[tuple[float, Equilibrium]]
    nominal: Any

    def values_by_period(self) -> Vector | None:
        if (ahead := self.cases[0][1].ahead) is None:
            return None
        return self.problem.model.sign * ahead[:-1] + 0.0

    def occupancy(self) -> Chunks:
        return self.nominal.occupancy()

    def q_values(self) -> Chunks:
        raise ModelError("For the values of all actions, solve result.worst_model.")

    def worst_model(self) -> Any:
        models = _worst_models(self.problem, max(self.cases, key=lambda case: case[0])[1])
        return models if self.problem.horizon else models[0]


def _labelled(
    problem: Problem, nominal: Result, cases: Sequence[tuple[float, Equilibrium]]
) -> Result:
    """The objective and the values are the opponent's, and all else is on the given model."""
    sign = problem.model.sign
    values = np.sum([chance * case.values.values for chance, case in cases], axis=0)
    worth = np.sum([chance * case.values.worth for chance, case in cases], axis=0)
    gains = None
    if isinstance(problem.criterion, Average):
        values, varies = values - values[0], Values(values, worth).varying_gains is not None
        gains = sign * worth + 0.0 if varies or not problem.model.has_chance_step else None
    return replace(
        nominal, problem=problem, values=sign * values + 0.0, gains=gains,
        objective=sign * sum(chance * case.objective for chance, case in cases) + 0.0,
        details={"nominal_objective": nominal.objective},
        parts=_RobustParts(problem, cases, nominal.parts),
    )  # fmt: skip


def with_worst_case(problem: Problem, nominal: Result) -> Result:
    with step("worst case", "Gave the policy's objective against the opponent."):
        cases = [(chance, _equilibrium(problem, rules)) for chance, rules in nominal.schedules]
    if len(cases) > 1:
        notice("The opponent is taken to know which policy of the mixture was drawn.")
    if any(case.gap > OPTIMAL_GAP for _, case in cases):
        ends = (sum(p * vars(case)[end] for p, case in cases) for end in ("lower", "upper"))
        low, high = sorted(problem.model.sign * end for end in ends)
        caution(f"The objective is proven only to lie between {low:.8g} and {high:.8g}.")
    return _labelled(problem, nominal, cases)


def solve_robustly(problem: Problem, checks: bool, solve: Callable[[Problem], Result]) -> Result:
    """`solve` finds the worst model's optimum, if the user `checks` by an LP or a half is open."""
    assert problem.uncertainty is not None
    model, is_best = problem.model, problem.uncertainty.best
    if not any(sets.can_move for sets in problem.sets):
        nominal = solve(problem.plain())  # whose proof also holds where digits are scarce
        with unrecorded(), collect_notices():
            own = with_worst_case(problem, nominal)
        return replace(nominal, problem=problem, details=own.details, parts=own.parts)
    with step("robust dynamic programming") as ran:
        ran["outcome"] = (found := _equilibrium(problem, None)).outcome
        rules = [replace(x, actions=model.pairs.actions[x.actions]) for x in found.schedule]
        result = _labelled(
            problem, evaluated_result(problem.plain(), ((1.0, tuple(rules)),)), [(1.0, found)]
        )
    lower, upper, check = found.lower, found.upper, None
    if checks or (found.gap > OPTIMAL_GAP and not (is_best or out_of_time())):
        with collect_notices():
            check = solve(_in_worst_model(problem, found))
        value = model.sign * check.objective
        if not lower <= value <= upper and disagree(
            value, np.clip(value, lower, upper), found.floor
        ):
            raise SolverError(
                "The answer failed the check: the worst model's optimum is "
                f"{check.objective:.10g}, and the game's value is {result.objective:.10g}."
            )
        if (ends := check.certificate) and not is_best:
            lower = min(
                max(lower, min(model.sign * ends.lower, model.sign * ends.upper)), found.objective
            )
    bounds = Certificate.between(
        model.sign * lower, model.sign * upper, check.objective if check else None, found.floor
    )
    result = replace(
        result, status=bounds.status, certificate=bounds, violations=None,
        solver=check.solver if check else None, method=check.method if check else "pi",
    )  # fmt: skip
    return tell_of_any_gap(result)


def _in_worst_model(problem: Problem, found: Equilibrium) -> Problem:
    first, *later = _worst_models(problem, found)
    model, plain = first.over([first, *later]) if later else first, problem.plain()
    if not problem.model.has_chance_step:
        return replace(plain, model=model, start=problem.start_weights)
    criterion: Any = problem.criterion
    if problem.terminal:
        labels = problem.model.post_state_labels(np.arange(problem.model.n_post_states))
        vars(criterion := copy.copy(criterion))["terminal"] = dict(
            zip(labels, problem.terminal.values.tolist(), strict=True)
        )
    return replace(plain, model=model, criterion=criterion, start=None)
