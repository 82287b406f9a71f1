"""The kind `impulse`, and the model as its users hold it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Unpack

from mdpopt.core.criteria import Criterion
from mdpopt.core.limits import Limit, as_limits
from mdpopt.core.settings import Keywords, Settings
from mdpopt.errors import ModelError
from mdpopt.experiments.calls import explaining_misuse
from mdpopt.experiments.curves import TradeOffCurve, trade_off_curve, with_axis
from mdpopt.experiments.kind import CRITERIA, NO_PLAN, OBJECTIVES, RISKS, Kind
from mdpopt.experiments.study import Study
from mdpopt.maintenance.impulse import (
    methods,
    report,  # noqa: F401  (it registers the summary and plots)
)
from mdpopt.maintenance.impulse.grid import METRICS, checked_limits
from mdpopt.maintenance.impulse.methods import ImpulseProblem
from mdpopt.maintenance.impulse.model import ImpulseModel, checked_level
from mdpopt.maintenance.impulse.paths import level_walk
from mdpopt.maintenance.impulse.result import ImpulseResult
from mdpopt.maintenance.impulse.rules import IgnoreUncertainty, StoredLevels
from mdpopt.monitor import notice
from mdpopt.simulation.paths import Walks
from mdpopt.solving.editable_lp import LinearProgram
from mdpopt.solving.run import monitored


class Impulse(ImpulseModel):
    """Repair in continuous time, of a service level that falls as a geometric Brownian motion.

    The best rule repairs when the level falls to `repair_at`, and restores it to `restore_to`.

    Parameters
    ----------
    demand_mean, demand_volatility : float
        The number of users per unit of time, and its volatility.
    per_use, rate, volatility : float
        The level's relative fall per user and per unit of time, and the volatility of the latter.
    discount_rate : float
        Per unit of time.
    user_cost : UserCost, or a function of the level
        Per user.
    repair_cost : RepairCost, or a function of the levels before and after
        It must be positive.
    restore_to : float, optional
        Every repair must restore this level.
    minimum_level : float, optional
        The level may not fall below this.

    Examples
    --------
    >>> from mdpopt.maintenance import Impulse, RepairCost, UserCost
    >>> road = Impulse(
    ...     demand_mean=175, demand_volatility=50, per_use=2e-4, rate=0.015, volatility=0.03,
    ...     discount_rate=0.004, user_cost=UserCost(75, -0.1),
    ...     repair_cost=RepairCost(500, -500, 0.5, 20, 2.1),
    ... )
    >>> best = road.solve()
    >>> best.repair_at < best.restore_to
    True
    """

    @explaining_misuse
    def solve(
        self, *, start: float | None = None, limits: Iterable[Limit] = (), **given: Unpack[Keywords]
    ) -> ImpulseResult:
        """Find the best rule.

        Parameters
        ----------
        start : float, optional
            The level at the start. The default is the restore level.
        limits : list of Limit
            On the discounted averages of the model's metrics, such as "repairs".
        method, solver, solver_options, time_limit, max_memory, seed
            The settings, as in `mdpopt.solve`.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> study = load(copy_example("impulse")[0])
        >>> study.model.solve(start=10).status
        'optimal'
        """
        return Study(self, limits=limits, start=start).solve(**given)

    def evaluate(
        self,
        repair_at: float | None,
        restore_to: float | None,
        *,
        start: float | None = None,
        limits: Iterable[Limit] = (),
        seed: int = 0,
    ) -> ImpulseResult:
        """Compute the cost of a given rule, by formula and by simulated paths.

        Parameters
        ----------
        repair_at, restore_to : float or None
            The rule's levels. With None for both, it never repairs.
        start : float, optional
            The level at the start. The default is `restore_to`.
        limits : list of Limit
            On the discounted averages of the model's metrics, such as "repairs".
        seed : int
            For the paths.

        Examples
        --------
        >>> from mdpopt import copy_example, load
        >>> study = load(copy_example("impulse")[0])
        >>> study.model.evaluate(5, 20).violations
        ()
        """
        problem, rule = ImpulseProblem(self, as_limits(limits), start), (repair_at, restore_to)
        return monitored(Settings(seed=seed), (), lambda: methods.given_rule(problem, rule, seed))


class ImpulseKind(Kind):
    name, model_type = "impulse", ImpulseModel
    stored_policy = StoredLevels.at
    default_policies: ClassVar = {"ignore_uncertainty": IgnoreUncertainty()}
    lacks: ClassVar = {
        **dict.fromkeys(CRITERIA, "It has a discount_rate: write Study(model, limits=...)."),
        **dict.fromkeys(OBJECTIVES, "It minimises the expected cost alone. Use limits instead."),
        **dict.fromkeys(
            (*RISKS, "distribution"),
            "It has no periods and no rows of probabilities. Use simulate.",
        ),
        **dict.fromkeys((*NO_PLAN, "result.action"), ImpulseResult.no_action),
    }

    def problem(self, model: ImpulseModel, criterion: Criterion | None, **asked: Any) -> Any:
        limits, start = asked["limits"], asked["start"]
        start = None if start is None else checked_level(start, "start")
        return ImpulseProblem(model, tuple(checked_limits(limits)), start)

    def solve(self, problem: ImpulseProblem, settings: Settings) -> ImpulseResult:
        return methods.best_rule(problem, settings)

    def evaluate(
        self, problem: ImpulseProblem, policy: object, settings: Settings
    ) -> ImpulseResult:
        if isinstance(policy, ImpulseResult):
            policy = policy.repair_at, policy.restore_to
        if not (isinstance(policy, tuple | list) and len(policy) == 2):
            raise ModelError("A rule is a name, a file, or the pair (repair_at, restore_to).")
        return problem.evaluate((policy[0], policy[1]), settings)

    def walks(self, problem: ImpulseProblem, policy: object) -> Walks:
        is_own = isinstance(policy, ImpulseResult) and policy.model is problem.model
        own: Any = policy if is_own else self.evaluate(problem, policy, Settings())
        if own.limits and own.certificate:
            notice("The paths follow the two levels, where the optimum under limits may randomise.")
        rule, start = (own.repair_at, own.restore_to), problem.start or own.start
        return Walks([(1.0, partial(level_walk, problem.model, rule, start))], tuple(METRICS))

    def curve(
        self, problem: ImpulseProblem, metric: str, settings: Settings, tolerance: float | None
    ) -> TradeOffCurve:
        limits = checked_limits(with_axis(problem.limits, metric))
        on_grid = methods.wide_grid_problem(replace(problem, limits=tuple(limits)))
        return trade_off_curve(on_grid, settings, tolerance, problem.model.describe())

    def build_lp(self, problem: ImpulseProblem, max_memory: float | None) -> LinearProgram:
        """The LP of the refined grid. States and actions number its levels, from the lowest."""
        return LinearProgram(methods.grid_answer(problem, Settings()).problem, max_memory)
