"""A model that stormpy has built. stormpy itself is not imported."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import Indices, Mask, Sparse, Vector, compact, offsets_of, owners
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.mdp.checks import checked, checked_rates
from mdpopt.monitor import notice


def _value(entry: Any) -> float:
    value = entry.value  # a method before stormpy 2
    return float(value() if callable(value) else value)


def _matrix(given: Any) -> Sparse:
    counts = np.array([len(given.get_row(row)) for row in range(given.nr_rows)])
    entries = np.fromiter(((entry.column, _value(entry)) for entry in given), "i8,f8", counts.sum())
    parts = (entries["f1"].copy(), entries["f0"].copy(), offsets_of(counts))
    return compact(sparse.csr_array(parts, (given.nr_rows, given.nr_columns)))


def _vector(given: Iterable[Any]) -> Vector:
    return np.array(list(map(float, given)))


def _require_supported(model: Any) -> str:
    if not getattr(model, "is_sparse_model", False):
        raise ModelError(
            "Expected a sparse model, as stormpy.build_model(stormpy.parse_prism_program(path)) "
            f"gives, not {type(model).__name__}."
        )
    kind = str(model.model_type).rpartition(".")[2]
    if kind not in ("MDP", "DTMC", "CTMC"):
        raise ModelError(f"Storm's model is of the type {kind}. Give an MDP, a DTMC or a CTMC.")
    if model.supports_parameters or getattr(model, "supports_uncertainty", False):
        raise ModelError("Storm's model has parameters or intervals. Give each constant a value.")
    return kind


def _actions(model: Any, offsets: Indices) -> tuple[Indices, list[Any]]:
    """Storm's labels where they tell a state's choices apart, and otherwise their positions."""
    positions = np.arange(offsets[-1]) - offsets[owners(offsets)]
    if not model.has_choice_labeling():
        return positions, list(range(positions.max() + 1))
    labelling, codes, actions = model.choice_labeling, dict[str, int](), []
    for first, end in zip(offsets[:-1].tolist(), offsets[1:].tolist(), strict=True):
        names = ["+".join(sorted(labelling.get_labels_of_choice(k))) for k in range(first, end)]
        for position, name in enumerate(names):
            name = name if name and names.count(name) == 1 else f"{name}#{position}"
            actions.append(codes.setdefault(name, len(codes)))
    return np.array(actions), list(codes)


def _reaching(matrix: Sparse, origins: Indices, goal: Mask) -> tuple[Sparse, Vector]:
    """The matrix in which the goal is never left, and 1 for each entry that leads into it."""
    sources = origins[owners(matrix.indptr)]
    matrix.indices[goal[sources]] = sources[goal[sources]]
    return matrix, (goal[matrix.indices] & ~goal[sources]).astype(float)


def from_storm(model: Any, objective: str, name: str) -> tuple[Transitions, dict[str, list[int]]]:
    continuous = _require_supported(model) == "CTMC"
    size, rewards, labelling = model.nr_states, model.reward_models, model.labeling
    labels = {label: list(labelling.get_states(label)) for label in sorted(labelling.get_labels())}
    if name not in rewards and name not in labels:
        raise ModelError(
            f"Storm's model has no reward model or label {name!r}. Its reward models are "
            f"{sorted(rewards)}, and its labels {list(labels)}."
        )
    matrix, offsets = _matrix(model.transition_matrix), np.arange(size + 1)
    if model.is_nondeterministic_model:
        offsets = np.array(model.nondeterministic_choice_indices, dtype=np.int64)
    origins, pairs = owners(offsets), owners(matrix.indptr)
    figures, running = {objective: np.zeros(matrix.nnz)}, {}
    for key, reward in sorted(rewards.items()):
        metric = objective if key == name else key or "unnamed"
        if key != name and key in (objective, "duration"):
            notice(f"The reward model {key!r} is the metric '{(metric := f'storm_{key}')}'.")
        paid = figures[metric] = np.zeros(matrix.nnz)
        if reward.has_state_action_rewards:
            paid += _vector(reward.state_action_rewards)[pairs]
        if reward.has_transition_rewards:
            paid += _matrix(reward.transition_rewards)[pairs, matrix.indices]
        if reward.has_state_rewards and continuous:
            running[metric] = _vector(reward.state_rewards)
        elif reward.has_state_rewards:
            paid += _vector(reward.state_rewards)[origins[pairs]]
    start = np.bincount(model.initial_states, minlength=size).astype(float)
    if name not in rewards:
        goal = np.isin(np.arange(size), labels[name])
        if start[goal].any():
            raise ModelError(f"An initial state has the label {name!r} already.")
        matrix, figures[objective] = _reaching(matrix, origins, goal)
        for figure in figures.values():
            figure[goal[origins[pairs]]] = 0
        running = {key: each * ~goal for key, each in running.items()}
    codes, actions = _actions(model, offsets)
    data = Transitions(
        matrix, offsets, codes, list(map(str, actions)), None, figures,
        action_values=actions, start=start, running=running,
    )  # fmt: skip
    check = checked_rates if continuous else checked
    return check(data, lambda pair, _: data.pair_name(pair)).compressed(), labels
