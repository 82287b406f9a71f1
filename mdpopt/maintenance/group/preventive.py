"""The cost-levelling paper's preventive rule: spend what is left under a cap on early repairs."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mdpopt.core.criteria import Average, FiniteHorizon
from mdpopt.core.problem import Problem
from mdpopt.core.settings import Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.rules import best_of, evaluate_actions, with_parameters
from mdpopt.maintenance.assets.simulation import warm_up
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.separable import least_mean
from mdpopt.maintenance.group.simulation import GroupPolicy, simulated_group
from mdpopt.monitor import notice, out_of_time, progress
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.tolerances import CLOSE, SUM_ROUNDING
from mdpopt.results.result import Result
from mdpopt.simulation.estimates import run_tally
from mdpopt.solving.run import fits

MOST_RULES = 8_000
ALL_EXACTLY_STATES = 2_500
"""Up to here every rule of the grid is evaluated exactly; beyond, simulation screens them."""
SCREENING_LENGTH = 6_000
FINALISTS = 16
FRONT_FINALISTS = 60
PAPER_EXAMPLE = (1.1, 1.0, 1.0, 1.0, 0.5)

Shares = Sequence[float] | None


@dataclass(frozen=True)
class Parameters:
    """Several sets of parameters, a row each. Shares are for the grades from 2 to M - 1."""

    cap_factors: Vector
    tight: Vector
    slack: Vector

    def __len__(self) -> int:
        return len(self.cap_factors)

    def one(self, index: int) -> "Parameters":
        return Parameters(self.cap_factors[[index]], self.tight[[index]], self.slack[[index]])

    def paper_example(self) -> Indices:
        """Where it is among these rules; no screening may leave it out."""
        table = np.column_stack([self.cap_factors, self.tight, self.slack]).tolist()
        return np.flatnonzero([tuple(row) == PAPER_EXAMPLE for row in table])

    def repairs(self, group: Group, mean: float, found: Indices, *_: object) -> Indices:
        costs, cap = group.unit_costs, self.cap_factors * mean
        is_tight = found @ costs > cap * (1 + SUM_ROUNDING)
        repairs = np.zeros_like(found)
        repairs[:, -1] = found[:, -1]
        left = cap - found[:, -1] * costs[-1]
        for grade in np.flatnonzero(group.repairable[:-1])[::-1]:
            share = np.where(is_tight, self.tight[:, grade - 1], self.slack[:, grade - 1])
            if costs[grade]:
                wanted = np.ceil(share * left / costs[grade] - CLOSE)
            else:
                wanted = np.where(share > 0, np.inf, 0)
            repairs[:, grade] = np.clip(wanted, 0, found[:, grade])
            left = left - repairs[:, grade] * costs[grade]
        return repairs


def _grid(group: Group) -> tuple[list[float], list[list[float]]]:
    """The cap factors, and the slack shares by grade: the paper's tables 3 and 5."""
    small = group.facilities <= 50
    caps = [0.0, *(tenths / 10 for tenths in range(7, 14 if small else 13))]
    if group.grades != 4:
        steps = 16 if group.grades < 4 else 4
        return caps, [[step / steps for step in range(steps + 1)]] * (group.grades - 2)
    spans = ((1, 8), (1, 6)) if small else ((18, 32), (10, 24))
    return caps, [[0.0, *(n / last for n in range(first, last + 1))] for first, last in spans]


def rules_to_try(
    group: Group, cap_factor: float | None, tight: Shares, slack: Shares, seed: int
) -> Parameters:
    count = group.grades - 2
    caps, slack_grid = _grid(group)
    axes = [caps if cap_factor is None else [cap_factor]]
    for name, given, grid in (("tight", tight, [[0.0, 1.0]] * count), ("slack", slack, slack_grid)):
        if given is not None and len(given) != count:
            raise ModelError(
                f"{name} needs {count} shares: one for each grade from 2 to {count + 1}."
            )
        axes += grid if given is None else [[share] for share in given]
    if math.prod(map(len, axes)) <= MOST_RULES:
        table = np.array(list(itertools.product(*axes)))
    else:
        notice(f"The rule's grid is too large to cover; {MOST_RULES:,} random points were tried.")
        rng = np.random.default_rng(seed)
        table = np.column_stack([rng.choice(axis, MOST_RULES) for axis in axes])
    return Parameters(table[:, 0], table[:, 1 : 1 + count], table[:, 1 + count :])


def best_rule(rules: Parameters, problem: Problem, settings: Settings) -> Result:
    search = _Search(rules, problem, settings.seed)
    chosen = np.arange(len(search.rules))
    if search.screens(FINALISTS):
        means, variances, priced, excess = search.screen()
        weight = problem.variance_weight
        # Parameters that differ only in rare states tie in simulation; shuffling spreads the picks.
        shuffled = np.random.default_rng(settings.seed).permutation(len(chosen))
        chosen = np.lexsort((shuffled, (1 - weight) * means + weight * variances + priced, excess))
        chosen = np.union1d(chosen[:FINALISTS], search.rules.paper_example())
    return best_of(search.results(chosen))


def front_of(rules: Parameters, problem: Problem, settings: Settings) -> list[Result]:
    """The rules that break no limit, and that no other beats in both mean and variance."""
    search = _Search(rules, replace(problem, variance_weight=0.0), settings.seed)
    chosen = np.arange(len(search.rules))
    if search.screens(FRONT_FINALISTS):
        means, variances, _, excess = search.screen()
        chosen = _leading(means, variances, np.flatnonzero(excess <= 0))
        chosen = np.union1d(chosen, search.rules.paper_example())
    front: list[tuple[float, float, Result]] = []
    for result in search.results(chosen):
        if not result.violations:
            front.append((result.mean or 0.0, result.variance or 0.0, result))
            figures = np.array([point[:2] for point in front]).T
            front = [front[index] for index in _undominated(*figures)]
    return [result for _, _, result in front]


def _undominated(means: Vector, variances: Vector) -> Indices:
    order = np.lexsort((variances, means))
    least_before = np.minimum.accumulate(np.append(np.inf, variances[order]))[:-1]
    return order[variances[order] < least_before * (1 - CLOSE)]


def _leading(means: Vector, variances: Vector, among: Indices) -> Indices:
    """The screened front, and the layers just behind it, which noise may have put there."""
    chosen, among = np.zeros(0, dtype=np.int64), among[::-1]
    among = among[np.unique([means[among], variances[among]], axis=1, return_index=True)[1]]
    while len(among) and len(chosen) < FRONT_FINALISTS:
        layer = among[_undominated(means[among], variances[among])]
        room = min(len(layer), FRONT_FINALISTS - len(chosen))
        chosen = np.append(chosen, layer[np.linspace(0, len(layer) - 1, room).astype(int)])
        among = np.setdiff1d(among, layer)
    return chosen


class _Search:
    def __init__(self, rules: Parameters, problem: Problem, seed: int) -> None:
        assert isinstance(problem.model, Group)
        self.group, self.problem, self.seed = problem.model, problem, seed
        self.rules, self.mean = rules, least_mean(self.group, problem)
        self.exact = fits(problem)

    def screens(self, finalists: int) -> bool:
        periods = self.problem.criterion.periods
        small = self.exact and self.group.n_states * periods <= ALL_EXACTLY_STATES
        return len(self.rules) > finalists and not small

    def screen(self) -> tuple[Vector, Vector, Vector, Vector]:
        """Each rule's mean, variance, priced metrics and excess over limits, on common draws."""
        notice(
            "The rule's parameters were screened by simulation, so the best may have been missed."
        )
        problem, repeats = self.problem.without_risks(), 1
        if isinstance(problem.criterion, FiniteHorizon):
            repeats = max(1, SCREENING_LENGTH // problem.criterion.horizon // 4)
            plain = FiniteHorizon(problem.criterion.horizon, factor=problem.criterion.factor)
            problem = replace(problem, criterion=plain)
        else:  # only the finalists are held to the limits on totals
            both = zip(problem.limits, problem.constraints.rows, strict=True)
            limits = tuple(limit for limit, row in both if not row.quantity.total)
            problem = replace(problem, criterion=Average(), limits=limits)

        policy = GroupPolicy(self.group, partial(self.rules.repairs, self.group, self.mean))
        walk = partial(policy.walk, problem, rivals=len(self.rules))
        spans = (warm_up(problem), SCREENING_LENGTH)
        figures, breaks = [], np.zeros(len(self.rules))
        for repeat in range(repeats):
            tally = run_tally(problem, walk, self.seed + repeat, len(self.rules), spans, False)
            priced = tally.priced() / problem.criterion.weights.sum()
            figures.append(np.vstack([tally.means, tally.variances, priced, tally.limit_values()]))
            breaks += sum(tally.breaches.values())
        means, variances, priced, *values = np.mean(figures, axis=0)
        for limit, value in zip(problem.limits, values, strict=True):
            over = value - limit.bound if limit.at_least is None else limit.bound - value
            breaks += np.maximum(over / (abs(limit.bound) or 1.0), 0)
        return means, variances, priced, breaks

    def results(self, chosen: Indices) -> Iterator[Result]:
        group, seen = self.group, set()
        for done, index in enumerate(chosen.tolist()):
            if done and out_of_time():
                notice("The time limit ran out before every rule had been tried.")
                return
            progress("Preventive rule", "", done, len(chosen))
            rule = self.rules.one(index)
            repairs = partial(rule.repairs, group, self.mean)
            if self.exact:
                actions = group.vectors.rank(repairs(group.vectors.counts))
                if (key := hash(actions.tobytes())) in seen:
                    continue
                seen.add(key)
                result = evaluate_actions(self.problem, actions)
            else:
                result = simulated_group(self.problem, repairs, self.seed)
            factor = float(rule.cap_factors[0])
            shares = {"tight": rule.tight[0].tolist(), "slack": rule.slack[0].tolist()}
            yield with_parameters(result, {"cap_factor": factor, **shares}, cap=factor * self.mean)
