"""The actions of a bridge, a group or a road, and the search among them.

An action has a bill and leads to one post-decision state. Every metric is the bill or a property
of that state, so a period's cost splits into two such parts. Post-decision state 0 is all new.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpopt.core.model import BYTES_PER_PAIR, Model
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.deterioration import Deterioration
from mdpopt.monitor import require_memory
from mdpopt.numerics.arrays import Indices, Vector, owners, segment_argmin
from mdpopt.numerics.checks import non_negative
from mdpopt.numerics.rounding import EPSILON

LISTED_PAIRS = 1_000_000
"""Beyond this, searching the actions in compiled code repays its start-up."""


@dataclass(frozen=True)
class Ceilings:
    """An action competes if its bill, and the gain that it leads to, are within these."""

    bills: Vector | None = None
    post_state_gains: Vector | None = None
    gain_ceilings: Vector | None = None

    def as_arrays(self) -> list[Vector]:
        """For compiled code, in which an empty array stands for none."""
        parts = (self.bills, self.post_state_gains, self.gain_ceilings)
        return [np.zeros(0) if part is None else part for part in parts]


NO_CEILINGS = Ceilings()


class AssetActions(Model):
    has_chance_step = True
    n_actions: int
    """Actions below this number are those that an optimum is sought among."""
    n_assets = 1

    def __init__(
        self,
        deterioration: Deterioration,
        risk_limit: float | None = None,
        budget_cap: float | None = None,
    ) -> None:
        self.deterioration, self.grades = deterioration, deterioration.grades
        self.notices = deterioration.notices
        self.period_name = "year" if deterioration.interval == 1 else "period"
        self.metrics = ("cost", "risk", *(f"grade_{g}" for g in range(1, self.grades + 1)))
        self.risk_limit = None if risk_limit is None else non_negative(risk_limit, "risk_limit")
        self.budget_cap = None if budget_cap is None else non_negative(budget_cap, "budget_cap")
        if self.risk_limit is not None and self.risk_limit > 1:
            raise ModelError(f"risk_limit is a share, so at most 1, not {risk_limit:g}.")

    @abstractmethod
    def post_states_after(self, states: Indices, actions: Indices) -> Indices: ...

    @abstractmethod
    def bills(self, actions: Indices) -> Vector: ...

    @property
    @abstractmethod
    def post_state_shares(self) -> Vector:
        """A row per post-decision state: the share of the assets in each grade."""

    @abstractmethod
    def list_actions(self) -> tuple[Indices, Indices]:
        """Offsets by state, and every possible action in rising order."""

    def compiled_search(
        self, action_costs: Vector, post_state_costs: Vector, ceilings: Ceilings
    ) -> tuple[Vector, Indices]:
        """As `search`, without listing the actions."""
        raise NotImplementedError

    @property
    def rounding(self) -> float:
        """Each asset adds a factor to every probability, and a term to every bill."""
        return (3 * self.n_assets * (self.grades + 4) + 16) * EPSILON

    @property
    def is_listed(self) -> bool:
        return self.n_pairs <= LISTED_PAIRS

    @cached_property
    def action_bills(self) -> Vector:
        return self.bills(np.arange(self.n_actions))

    @cached_property
    def post_state_risks(self) -> Vector:
        return self.post_state_metric("risk")

    @cached_property
    def _possible(self) -> tuple[Indices, Indices, Indices, Indices]:
        require_memory(
            BYTES_PER_PAIR * self.n_pairs, f"{self.sized()} listed in full,", "Raise --max-memory."
        )
        offsets, actions = self.list_actions()
        states = owners(offsets)
        return offsets, states, actions, self.post_states_after(states, actions)

    def search(
        self, action_costs: Vector, post_state_costs: Vector, ceilings: Ceilings = NO_CEILINGS
    ) -> tuple[Vector, Indices]:
        """In each state, the action with the least sum of the two costs, and that sum first."""
        if not self.is_listed:
            return self.compiled_search(action_costs, post_state_costs, ceilings)
        offsets, states, actions, post_states = self._possible
        totals = action_costs[actions] + post_state_costs[post_states]
        if ceilings.bills is not None:
            totals[self.action_bills[actions] > ceilings.bills[states]] = np.inf
        if ceilings.post_state_gains is not None and ceilings.gain_ceilings is not None:
            totals[ceilings.post_state_gains[post_states] > ceilings.gain_ceilings[states]] = np.inf
        least, where = segment_argmin(totals, offsets)
        return least, actions[where]

    def share_metric(self, metric: str, shares: Vector) -> Vector:
        if metric == "risk":
            return shares @ self.deterioration.matrix[:, -1]
        return shares[:, int(metric.removeprefix("grade_")) - 1]

    def post_state_metric(self, metric: str) -> Vector:
        return self.share_metric(metric, self.post_state_shares)
