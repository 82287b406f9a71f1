"""`risk_limit` and `budget_cap`, which hold in every period and so rule actions out."""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from mdpopt.errors import InfeasibleError
from mdpopt.maintenance.assets.actions import AssetActions
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.tolerances import CLOSE, SUM_ROUNDING


def with_leeway(limit: float) -> float:
    """So that a limit which is met exactly, or was copied from a message, counts as met."""
    return limit * (1 + CLOSE)


def risk_out_of_reach(limit: float, least: float) -> InfeasibleError:
    return InfeasibleError(
        f"No policy keeps risk_limit = {limit:.10g} in every period. "
        f"The least that can be met is {least:.10g}."
    )


class PeriodLimits:
    def __init__(self, model: AssetActions) -> None:
        self.model = model

    def _viable(self, limit: float) -> tuple[Mask, Mask, Mask]:
        """Where repairs may lead, the states with no way there, and what may worsen to those."""
        model = self.model
        safe, free = model.post_state_risks <= with_leeway(limit), np.zeros(model.n_actions)
        while True:
            stuck = np.isinf(model.search(free, np.where(safe, 0.0, np.inf))[0])
            doomed = model.expect(stuck.astype(float)) > 0
            if not (safe & doomed).any():
                return safe, stuck, doomed
            safe &= ~doomed

    @cached_property
    def _risk(self) -> tuple[Mask, Mask, Mask] | None:
        limit = self.model.risk_limit
        return None if limit is None else self._viable(limit)

    def barred(self, post_state_costs: Vector) -> Vector:
        if self._risk is None:
            return post_state_costs
        return np.where(self._risk[0], post_state_costs, np.inf)

    @cached_property
    def last_resorts(self) -> tuple[Indices, Indices]:
        """The states in which the risk limit cannot be kept, and the safest action in each."""
        model = self.model
        if self._risk is None or not len(states := np.flatnonzero(self._risk[1])):
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        return states, model.search(np.zeros(model.n_actions), model.post_state_risks)[1][states]

    @cached_property
    def bill_ceilings(self) -> Vector | None:
        """The cap in each state, or the least bill that the forced repairs and the risk allow."""
        model = self.model
        if model.budget_cap is None:
            return None
        least = model.search(model.action_bills, self.barred(np.zeros(model.n_post_states)))[0]
        return np.maximum(least, model.budget_cap) * (1 + SUM_ROUNDING)

    def allows(self, states: Indices, actions: Indices, post_states: Indices) -> Mask:
        allowed = (
            np.ones(len(states), dtype=bool) if self._risk is None else self._risk[0][post_states]
        )
        if self.bill_ceilings is not None:
            allowed &= self.model.action_bills[actions] <= self.bill_ceilings[states]
        resorts = np.full(self.model.n_states, -1)
        resorts[self.last_resorts[0]] = self.last_resorts[1]
        return allowed | (actions == resorts[states])

    def breaches(self, states: Indices, actions: Indices) -> dict[str, Mask]:
        model, found = self.model, {}
        if model.risk_limit is not None:
            risks = model.post_state_risks[model.post_states_after(states, actions)]
            found["risk_limit"] = risks > with_leeway(model.risk_limit)
        if self.bill_ceilings is not None:
            found["budget_cap"] = model.bills(actions) > self.bill_ceilings[states]
        return found

    def require_feasible(self, start: Vector) -> None:
        if self._risk is None or self.model.risk_limit is None:
            return
        if self._risk[2][start > 0].any():
            levels = np.unique(self.model.post_state_risks).tolist()
            least = bisect_left(levels, True, key=lambda x: not self._viable(x)[2][start > 0].any())
            raise risk_out_of_reach(self.model.risk_limit, levels[least])
        if count := len(self.last_resorts[0]):
            notice(
                f"risk_limit cannot be kept from {count:,} states. The policy never reaches them "
                "from the start; in them it lists the repairs with the least risk."
            )
