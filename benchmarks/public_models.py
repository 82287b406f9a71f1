"""Models of the Quantitative Verification Benchmark Set, for mdpopt and for Storm."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import stormpy
from scipy import sparse
from stormpy import datastructures, environments, models

import mdpopt
from benchmarks.measuring import SHARED_DATA

FOLDER = SHARED_DATA / "benchmarks"


@dataclass(frozen=True)
class Query:
    name: str
    moves: sparse.csr_array
    states: np.ndarray
    figures: np.ndarray
    target: np.ndarray
    start: int
    sense: str
    criterion: Any
    answer: float | None
    is_public: bool = True

    def ours(self) -> mdpopt.MDP:
        actions = np.arange(len(self.states)) - np.searchsorted(self.states, self.states)
        figures = {"reward" if self.sense == "max" else "cost": self.figures}
        return mdpopt.MDP.from_pairs(self.states, actions, self.moves, **figures)

    def storms(self) -> Any:
        rows, size = self.moves.shape
        builder = datastructures.SparseMatrixBuilder(rows, size, self.moves.nnz, True, True, size)
        entries = self.moves.tocoo()
        firsts = np.searchsorted(self.states, np.arange(size)).tolist()
        builder.add_next_values(
            entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), firsts
        )
        labels = models.StateLabeling(size)
        for name, states in (("init", [self.start]), ("target", np.flatnonzero(self.target))):
            labels.add_label(name)
            labels.set_states(name, datastructures.BitVector(size, list(map(int, states))))
        rewards = models.SparseRewardModel(
            optional_state_action_reward_vector=self.figures.tolist()
        )
        parts = models.SparseModelComponents(builder.build(), labels, {"r": rewards})
        return models.SparseMdp(parts)

    def by_storm(self, model: Any) -> float:
        if isinstance(self.criterion, mdpopt.Total):
            formula = f'P{self.sense}=? [F "target"]'
        elif isinstance(self.criterion, mdpopt.FiniteHorizon):
            formula = f'R{{"r"}}{self.sense}=? [C<={self.criterion.horizon}]'
        elif isinstance(self.criterion, mdpopt.Average):
            formula = f'R{{"r"}}{self.sense}=? [LRA]'
        else:
            formula = f'R{{"r"}}{self.sense}=? [Cdiscount={self.criterion.factor}]'
        sound = environments.sound()
        found = stormpy.model_checking(
            model, stormpy.parse_properties(formula)[0], only_initial_states=True, environment=sound
        )
        return found.get_value(self.start)


def queries() -> list[Query]:
    """Each model's own query, its long-run average, and two discounted sums."""
    found = []
    index = FOLDER / "index.json"
    for name, about in (json.loads(index.read_text()) if index.exists() else {}).items():
        data = np.load(FOLDER / f"{name}.npz")
        states, parts = data["pair_state"], (data["data"], data["indices"], data["indptr"])
        moves = sparse.csr_array(parts, (len(states), about["states"]))
        own = Query(
            name, moves, states, data["figure"], data["target"], int(data["start"]), about["sense"],
            mdpopt.FiniteHorizon(about["horizon"]) if "horizon" in about else mdpopt.Total(),
            about["answer"],
        )  # fmt: skip
        average = replace(own, criterion=mdpopt.Average(), answer=None)
        if "horizon" not in about:
            average = replace(average, figures=1.0 * own.target[states], answer=own.answer)
        factors = (mdpopt.Discounted(factor=factor) for factor in (0.99, 0.9999))
        found += [own, average, *(replace(own, criterion=x, answer=None) for x in factors)]
        found += [with_end_components(own)] * (name in ("csma", "consensus"))
    return found


def with_end_components(query: Query, ring: int = 20) -> Query:
    """Each absorbing state leads on to one of two rings, in which a policy earns for ever."""
    rng, (rows, size) = np.random.default_rng(0), query.moves.shape
    moves = query.moves.copy()
    firsts = moves.indptr[:-1]
    absorbing = (np.diff(moves.indptr) == 1) & (moves.indices[firsts] == query.states)
    moves.indices[firsts[absorbing]] = size + ring * query.target[query.states[absorbing]]
    moves.resize(rows, size + 2 * ring)
    own = np.repeat(np.arange(2 * ring), 2)
    steps = np.tile([[1, 2], [1, 3]], (2 * ring, 1))
    targets = size + (own // ring * ring)[:, None] + (own[:, None] + steps) % ring
    parts = (np.full(targets.size, 0.5), np.sort(targets).ravel(), 2 * np.arange(len(own) + 1))
    return replace(
        query,
        name=f"{query.name} with end components",
        moves=sparse.vstack([moves, sparse.csr_array(parts, (len(own), moves.shape[1]))], "csr"),
        states=np.append(query.states, size + own),
        figures=np.append(rng.random(rows), own // ring + rng.random(len(own))),
        target=np.append(query.target, np.zeros(2 * ring, bool)),
        criterion=mdpopt.Average(),
        answer=None,
    )
