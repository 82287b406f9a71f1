"""A policy's figures: exact where the model is small or the parts independent, else simulated."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from mdpopt.core.criteria import Average
from mdpopt.coupled.bounding.pricing import Pricer, Tail
from mdpopt.coupled.bounding.relaxation import LIMIT, Link, Relaxation, limit_weights
from mdpopt.coupled.methods.exact import Tabled, evaluate_exactly, evaluate_table
from mdpopt.coupled.methods.simulation import Sample, simulated
from mdpopt.coupled.parts.problem import CoupledProblem
from mdpopt.coupled.policies.base import CoupledPolicy, Independent
from mdpopt.coupled.product.problem import joint_problems
from mdpopt.coupled.result import CoupledResult, Forecast
from mdpopt.errors import TooLargeError
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import Vector
from mdpopt.numerics.tolerances import FEASIBLE, NOISE
from mdpopt.results.result import KnownMoments
from mdpopt.results.solution import LimitResult
from mdpopt.simulation.estimates import require_no_risks
from mdpopt.steps import step


def evaluate(policy: CoupledPolicy, seed: int) -> CoupledResult:
    problem = policy.problem
    if isinstance(policy, Tabled):
        found = evaluate_table(policy.joint, ((1.0, policy.schedule),))
        return replace(found, policies=((1.0, policy),))
    if isinstance(policy, Independent):
        if problem.is_relaxed:
            with step("evaluation", "Gave the policy's figures, exactly."):
                return Followed(Relaxation.of(problem, policy.head), policy).result()
    else:
        for joint in joint_problems(problem, policy.may_tell_copies_apart):
            if exact := evaluate_exactly(joint, policy):
                return exact
    require_simulable(problem)
    with step("simulation", "Gave the policy's figures, with standard errors."):
        return simulated_result(policy, simulated(policy, seed))


def require_simulable(problem: CoupledProblem) -> None:
    too_large = f"{problem.model.describe()} is too large to solve exactly, and"
    require_no_risks(problem, too_large)
    if problem.lists_states:
        raise TooLargeError(f"{too_large} terminal values and totals need that. Use fewer parts.")
    if problem.variance_weight and not isinstance(problem.criterion, Average):
        raise TooLargeError(
            f'{too_large} variance_weight then needs the criterion "average". Use that, or fewer '
            "parts."
        )


def _limits(rows: list[Link], values: Vector) -> tuple[LimitResult, ...]:
    return tuple(
        LimitResult(
            row.name, value, min((row.lower, row.upper), key=lambda x: abs(x - value)), None
        )
        for row, value in zip(rows, values.tolist(), strict=True)
        if row.role == LIMIT
    )


def simulated_result(policy: CoupledPolicy, sample: Sample) -> CoupledResult:
    problem, (values, errors) = policy.problem, sample.row_values
    metrics = sample.as_a_limit @ sample.totals.mean(axis=0)
    forecast = sample.forecast(problem.shown_periods)
    own = errors[[row.role == LIMIT for row in sample.rows]].tolist() if sample.rows else []
    return CoupledResult(
        status="feasible",
        objective=problem.model.sign * sample.objective + 0.0,
        standard_error=sample.standard_error,
        method="simulation",
        limits=_limits(sample.rows, values),
        violations=(*(row.name for row in compress(sample.rows, sample.broken)), *sample.breaches),
        details={"limit_standard_errors": own} if own else {},
        problem=problem,
        moments=KnownMoments(sample.mean, sample.variance),
        averages=dict(zip(problem.model.metrics, metrics.tolist(), strict=False)).copy,
        policies=((1.0, policy),),
        forecasting=partial(replace, forecast),
    )


class Followed:
    """Where the parts act independently, their expected flows give every figure exactly."""

    def __init__(self, relaxation: Relaxation, policy: Independent) -> None:
        self.relaxation, self.policy, blocks = relaxation, policy, relaxation.blocks
        masses, self._left = self._flows(relaxation.head)
        if relaxation.has_tail:
            masses.append(Pricer(relaxation).tail.masses(policy.shares[-1], self._left))
        self.masses = np.array(masses)
        self.sums, sizes = self.masses @ blocks.figures, self.masses @ np.abs(blocks.figures)
        closings = relaxation.closing[blocks.posts] * (not relaxation.has_tail)
        weights = relaxation.present[:, None] * relaxation.objective
        last = relaxation.present[-1] * masses[-1]
        self.objective = float((weights * self.sums).sum() + last @ closings)
        self.size = float((np.abs(weights) * sizes).sum() + last @ np.abs(closings))
        self.rows = relaxation.matrix @ self.sums.ravel()
        self.row_sizes = abs(relaxation.matrix) @ sizes.ravel()

    def _flows(self, periods: int) -> tuple[list[Vector], Vector]:
        blocks, shares, masses = self.relaxation.blocks, self.policy.shares, []
        left = blocks.supply
        for period in range(periods):
            checkpoint()
            masses.append(left[blocks.pair_states] * shares[min(period, len(shares) - 1)])
            left = masses[-1] @ blocks.moves
        return masses, left

    @property
    def is_within(self) -> bool:
        """Whether it meets every row beyond the doubt that rounding leaves."""
        doubt, constraints = self.relaxation.rounding * self.row_sizes, self.relaxation.constraints
        return not any(constraints.excess(self.rows + each).any() for each in (doubt, -doubt))

    @property
    def broken(self) -> list[str]:
        relaxation = self.relaxation
        leeway = 100 * FEASIBLE * relaxation.constraints.sizes + 1e3 * NOISE * relaxation.row_sizes
        is_broken = relaxation.constraints.excess(self.rows) > leeway
        return [row.name for row in compress(relaxation.rows, is_broken)]

    def _forecast(self) -> Forecast:
        blocks = self.relaxation.problem.blocks
        masses = self._flows(self.relaxation.problem.shown_periods)[0]
        return Forecast(blocks.metrics, np.array(masses) @ blocks.figures)

    def _moments(self) -> tuple[float | None, float | None]:
        relaxation, masses = self.relaxation, self.masses.mean(axis=0)
        if relaxation.has_tail:
            tail = Tail(relaxation.blocks, Average(), np.zeros(len(masses), dtype=bool))
            masses = tail.masses(self.policy.shares[-1], self._left)
        return float(masses @ relaxation.blocks.figures[:, 0]), None

    def result(self) -> CoupledResult:
        relaxation, problem = self.relaxation, self.relaxation.problem
        metrics = (limit_weights(problem, relaxation.head) @ self.sums).tolist()
        return CoupledResult(
            status="feasible",
            objective=problem.model.sign * self.objective + 0.0,
            method="evaluation",
            limits=_limits(list(relaxation.rows), self.rows),
            violations=tuple(self.broken),
            problem=problem,
            moments=self._moments,
            averages=dict(zip(problem.model.metrics, metrics, strict=False)).copy,
            policies=((1.0, self.policy),),
            forecasting=self._forecast,
        )
