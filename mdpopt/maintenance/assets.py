"""What the bridge, the group and the pavement share.

A choice has a bill and leads to one node. Every metric is the bill or a property
of that node, so a period's cost splits into a part per choice and a part per node.
Node 0 is all new.
"""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import (
    EPSILON,
    Indices,
    Mask,
    Sparse,
    Vector,
    non_negative,
    offsets_of,
    owners,
    segment_argmin,
)
from mdpopt.core.features import Feature, Stage
from mdpopt.core.model import BYTES_PER_PAIR, Chooser, Model, Pairs
from mdpopt.core.problem import Problem, start_chances
from mdpopt.core.results import Result
from mdpopt.errors import ModelError
from mdpopt.maintenance.deterioration import Deterioration
from mdpopt.maintenance.period_limits import PeriodLimits
from mdpopt.monitor import require_memory

LISTED_PAIRS = 1_000_000
"""Beyond this, searching the choices in compiled code repays its start-up."""


@dataclass(frozen=True)
class Ceilings:
    """A choice competes if its bill and its node's level are within the state's ceilings."""

    bills: Vector | None = None
    node_levels: Vector | None = None
    levels: Vector | None = None

    def as_arrays(self) -> list[Vector]:
        """For compiled code, in which an empty array stands for none."""
        parts = (self.bills, self.node_levels, self.levels)
        return [np.zeros(0) if part is None else part for part in parts]


NO_CEILINGS = Ceilings()


class AssetModel(Model):
    has_chance_step = True
    n_choices: int
    """Choices below this number are those that an optimum is sought among."""
    repairable_grades: tuple[int, ...]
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
    def nodes_after(self, states: Indices, choices: Indices) -> Indices: ...

    @abstractmethod
    def bills(self, choices: Indices) -> Vector: ...

    @property
    @abstractmethod
    def node_shares(self) -> Vector:
        """A row per node: the share of the assets in each grade."""

    @abstractmethod
    def list_choices(self) -> tuple[Indices, Indices]:
        """Offsets by state, and every possible choice in rising order."""

    @abstractmethod
    def grade_choices(self, grades: Collection[int]) -> Indices:
        """Repair all that is found in these grades, and in the worst."""

    def grade_rules(self, grades: Collection[int]) -> Iterable[Indices]:
        """Every way to do that, as a grade may have several methods."""
        return [self.grade_choices(grades)]

    def simulate_grades(
        self, problem: Problem, grades: Collection[int], seed: int
    ) -> Result | None:
        """The figures of `grade_choices`, for a kind of model that can be too large to list."""
        return None

    def compiled_search(
        self, choice_costs: Vector, node_costs: Vector, ceilings: Ceilings
    ) -> tuple[Vector, Indices]:
        """As `search`, without listing the choices."""
        raise NotImplementedError

    @property
    def rounding(self) -> float:
        """Each asset adds a factor to every probability, and a term to every bill."""
        return (3 * self.n_assets * (self.grades + 4) + 16) * EPSILON

    @property
    def is_listed(self) -> bool:
        return self.n_pairs <= LISTED_PAIRS

    @cached_property
    def choice_bills(self) -> Vector:
        return self.bills(np.arange(self.n_choices))

    @cached_property
    def node_risks(self) -> Vector:
        return self.node_metric("risk")

    @cached_property
    def _possible(self) -> tuple[Indices, Indices, Indices, Indices]:
        require_memory(
            BYTES_PER_PAIR * self.n_pairs, f"{self.sized()} listed in full,", "Raise --max-memory."
        )
        offsets, choices = self.list_choices()
        states = owners(offsets)
        return offsets, states, choices, self.nodes_after(states, choices)

    def search(
        self, choice_costs: Vector, node_costs: Vector, ceilings: Ceilings = NO_CEILINGS
    ) -> tuple[Vector, Indices]:
        """In each state, the least sum of a choice's cost and its node's, and that choice."""
        if not self.is_listed:
            return self.compiled_search(choice_costs, node_costs, ceilings)
        offsets, states, choices, nodes = self._possible
        totals = choice_costs[choices] + node_costs[nodes]
        if ceilings.bills is not None:
            totals[self.choice_bills[choices] > ceilings.bills[states]] = np.inf
        if ceilings.node_levels is not None and ceilings.levels is not None:
            totals[ceilings.node_levels[nodes] > ceilings.levels[states]] = np.inf
        least, where = segment_argmin(totals, offsets)
        return least, choices[where]

    @cached_property
    def period_limits(self) -> PeriodLimits:
        return PeriodLimits(self)

    @cached_property
    def pairs(self) -> Pairs:
        _, states, choices, nodes = self._possible
        allowed = self.period_limits.allows(states, choices, nodes)
        offsets = offsets_of(np.bincount(states[allowed], minlength=self.n_states))
        return Pairs(offsets, choices[allowed], self._one_hot(nodes[allowed]))

    @cached_property
    def kernel(self) -> Vector:
        return self.push(np.eye(self.n_nodes)).T

    def _one_hot(self, nodes: Indices) -> Sparse:
        entries = (np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1))
        return sparse.csr_array(entries, shape=(len(nodes), self.n_nodes))

    def successors(self, states: Indices, choices: Indices) -> Sparse:
        return self._one_hot(self.nodes_after(states, choices))

    def share_metric(self, metric: str, shares: Vector) -> Vector:
        if metric == "risk":
            return shares @ self.deterioration.matrix[:, -1]
        return shares[:, int(metric.removeprefix("grade_")) - 1]

    def node_metric(self, metric: str) -> Vector:
        return self.share_metric(metric, self.node_shares)

    def metric_figure(self, feature: Feature, states: Indices, choices: Indices) -> Vector:
        if feature.metric == "cost":
            return feature.of(self.bills(choices))
        return feature.of(self.node_metric(feature.metric))[self.nodes_after(states, choices)]

    def default_choices(self) -> Indices:
        return self.grade_choices(())

    def default_start(self) -> Vector:
        return np.eye(1, self.n_nodes)[0]

    def require_feasible(self, start: Vector) -> None:
        self.period_limits.require_feasible(start)

    def breaches(self, states: Indices, choices: Indices) -> Mapping[str, Mask]:
        return self.period_limits.breaches(states, choices)

    def chooser(self, stage: Stage) -> Chooser:
        features = [(f, weight) for f, weight in stage if isinstance(f, Feature)]
        return (
            SplitChooser(self, features) if len(features) == len(stage) else super().chooser(stage)
        )


class SplitChooser:
    def __init__(self, model: AssetModel, stage: list[tuple[Feature, float]]) -> None:
        self.model = model
        self.choice_costs, self.node_costs = np.zeros(model.n_choices), np.zeros(model.n_nodes)
        self.credit = 0.0
        for feature, weight in stage:
            if feature.metric == "cost":
                self.choice_costs += (term := weight * feature.of(model.choice_bills))
            else:
                self.node_costs += (term := weight * feature.of(model.node_metric(feature.metric)))
            self.credit -= float(term.min(initial=0))

    def best(
        self, values: Vector, discount: float, gains: Vector | None = None, slack: float = 0.0
    ) -> tuple[Vector, Indices]:
        model, limits = self.model, self.model.period_limits
        ceilings = Ceilings(limits.bill_ceilings)
        if gains is not None:
            least = model.search(0 * self.choice_costs, limits.barred(gains), ceilings)[0]
            ceilings = Ceilings(limits.bill_ceilings, gains, least + slack)
        ahead = self.node_costs + discount * values
        best, choices = model.search(self.choice_costs, limits.barred(ahead), ceilings)
        states, forced = limits.last_resorts
        if len(states):
            choices[states] = forced
            best[states] = self.choice_costs[forced] + ahead[model.nodes_after(states, forced)]
        return best, choices

    def costs(self, choices: Indices) -> Vector:
        costs = self.choice_costs[choices]
        if self.node_costs.any():
            costs += self.node_costs[self.model.nodes_after(np.arange(len(choices)), choices)]
        return costs


def parse_counts(label: str, length: int, what: str) -> list[int]:
    """A label such as "2,12,4,2"."""
    parts = [part.strip() for part in label.strip().strip("()[]").split(",")]
    if len(parts) != length or not all(p.isascii() and p.isdigit() and len(p) < 19 for p in parts):
        raise ModelError(f"{what} is {length:,} whole numbers with commas between, not {label!r}.")
    return [int(part) for part in parts]


def join_counts(rows: np.ndarray) -> list[str]:
    if not rows.size or rows.min() < 0 or rows.max() > rows.size:
        return [",".join(map(str, row)) for row in rows.tolist()]
    # Many rows are far faster to lay out as padded bytes.
    cells = np.array([f"{count}," for count in range(int(rows.max()) + 1)], dtype=bytes)
    text = np.column_stack([cells[rows], np.full(len(rows), b"\n")]).tobytes()
    return text.replace(b"\0", b"").replace(b",\n", b"\n").decode().splitlines()


def labelled_start(
    problem: Problem, all_new: Indices, parse: Callable[[str], Any]
) -> tuple[Indices, Vector]:
    """The start as parsed labels and their chances, for a model too large to list its nodes."""
    if problem.start is None:
        return all_new[None], np.ones(1)
    if not isinstance(problem.start, str | Mapping):
        raise ModelError("start: a model this large needs its start as labels, not an array.")
    weights = start_chances(problem.start)
    return np.array(list(map(parse, weights))), np.array(list(weights.values()))


def refuse_worst_grade(label: str) -> ModelError:
    return ModelError(
        f"{label!r} has assets in the worst grade. A start is the condition just after repair, "
        "when none is left there."
    )
