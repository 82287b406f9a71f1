"""What the simulation of a group and that of a road share."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from mdpopt.core.criteria import FiniteHorizon
from mdpopt.core.heuristics import takes_a_period
from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.model import AssetModel
from mdpopt.maintenance.assets.period_limits import with_leeway
from mdpopt.monitor import checkpoint, notice
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.simulation.paths import Period, objects

MOST_WARM_UP = 5_000


def warm_up(problem: Problem) -> int:
    """Periods in which to forget the start: some lifetimes of an asset."""
    if isinstance(problem.criterion, FiniteHorizon):
        return 0
    model = problem.model
    assert isinstance(model, AssetModel)
    leaving = 1 - model.deterioration.matrix.diagonal()[:-1]
    wanted = math.ceil(15 * (1 / leaving[leaving > 0]).sum())
    if wanted > MOST_WARM_UP:
        notice(
            f"The assets worsen so slowly that {MOST_WARM_UP:,} simulated periods may not forget "
            "the start. Long-run figures may be off by more than their standard errors."
        )
    return min(wanted, MOST_WARM_UP)


def asset_period(
    model: AssetModel,
    decided: Callable[[], tuple[Indices, Indices]],
    bills: Vector,
    shares: Vector,
    breaches: Mapping[str, Mask],
    control: Vector | float = 0.0,
    terminal: Vector | None = None,
) -> Period:
    """`decided` gives each run's state and action, and `shares` its grades after repair."""

    def metric(name: str) -> Vector:
        return bills if name == "cost" else model.share_metric(name, shares)

    def columns() -> dict[str, object]:
        states, actions = (objects(map(tuple, rows.tolist())) for rows in decided())
        return {"state": states, "action": actions} | closing

    closing = {} if terminal is None else {"terminal": terminal}
    if model.risk_limit is not None:
        breaches = {"risk_limit": metric("risk") > with_leeway(model.risk_limit), **breaches}
    return Period(metric, columns, control, breaches, closing.get("terminal", 0.0))


def asked(
    problem: Problem, function: Callable[..., Any], read: Callable[[Indices, str], Any],
    states: Indices, period: int,
) -> list[Any]:  # fmt: skip
    """A user's action in each row of states, as `read` makes it from the row and its label."""
    when, found = (period + 1,) * takes_a_period(function), []
    if when and not isinstance(problem.criterion, FiniteHorizon):
        raise ModelError("The policy takes two arguments, and only a finite horizon has periods.")
    for row in states:
        checkpoint()
        state = tuple(row.tolist())
        try:
            answer = function(state, *when)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ModelError(f"In state {state!r:.200}, the policy raised {cause}") from error
        if isinstance(answer, Mapping):
            raise ModelError("In a model this large, a policy gives one action, and no chances.")
        found.append(read(row, problem.model.state_label(answer)))
    return found
