"""A model that stormpy has built. stormpy itself is not imported."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.criteria import Average, Total
from mdpopt.core.ends import Ends
from mdpopt.core.problem import Problem
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.mdp.checks import checked, checked_rates
from mdpopt.monitor import Caution, notice
from mdpopt.numerics.arrays import Indices, Mask, Sparse, Vector, compact, offsets_of, owners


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


def _reaching(data: Transitions, goal: Mask) -> Transitions:
    """The goal is never left, nothing counts there, and the objective pays 1 on reaching it.

    An initial state in the goal is never entered, so it pays on leaving for one more state.
    """
    matrix, start = data.matrix, data.start
    assert start is not None
    sources, held = owners(data.offsets)[owners(matrix.indptr)], goal & (start > 0)
    ended = goal[sources]
    paid = np.where(ended, held[sources], (goal & ~held)[matrix.indices]).astype(float)
    matrix.indices[ended] = np.where(held[sources], len(goal), sources)[ended]
    figures = {name: np.where(ended, 0.0, each) for name, each in data.figures.items()}
    figures[next(iter(figures))] = paid
    running = {name: each * ~goal for name, each in data.running.items()}
    data = replace(data, figures=figures, running=running)
    return _with_a_final_state(data) if held.any() else data


def _with_a_final_state(data: Transitions) -> Transitions:
    matrix, (n_pairs, n_states) = data.matrix, data.matrix.shape
    assert data.start is not None
    parts = (
        np.append(matrix.data, 1),
        np.append(matrix.indices, n_states),
        np.append(matrix.indptr, matrix.nnz + 1),
    )
    return replace(
        data,
        matrix=compact(sparse.csr_array(parts, (n_pairs + 1, n_states + 1))),
        offsets=np.append(data.offsets, n_pairs + 1),
        actions=np.append(data.actions, 0),
        figures={name: np.append(each, 0) for name, each in data.figures.items()},
        running={name: np.append(each, 0) for name, each in data.running.items()},
        start=np.append(data.start, 0),
    )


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
    if name in rewards and name in labels:
        notice(
            f"{name!r} is both a reward model and a label. The reward model is the {objective}. "
            "For the chance of reaching the label, give one of the two another name."
        )
    codes, actions = _actions(model, offsets)
    data = Transitions(
        matrix, offsets, codes, list(map(str, actions)), None, figures,
        action_values=actions, start=start, running=running,
    )  # fmt: skip
    if name not in rewards:
        data = _reaching(data, np.isin(np.arange(size), labels[name]))
    check = checked_rates if continuous else checked
    return check(data, lambda pair, _: data.pair_name(pair)).compressed(), labels


def differences_from_storm(goal: list[int], problem: Problem) -> Iterator[str]:
    """`goal` has the states of the label, if the objective is the chance of reaching one."""
    model, initial = problem.model, problem.model.default_start() > 0
    if problem.start is None and initial.sum() > 1:
        yield (
            f"The start is uniform over Storm's {initial.sum():,} initial states, so the objective "
            "is their mean. Storm gives a value for each; result.values has those."
        )
    if goal and isinstance(problem.criterion, Average):
        yield Caution(
            "A label earns 1 only once, on reaching it, so its long-run average is 0. For the "
            "share of time that Storm's LRA gives, add a reward model that is 1 in those states."
        )
    if problem.start is not None and (problem.start_weights * ~initial)[goal].any():
        yield Caution(
            "The start holds a state that has the label already. The objective counts only "
            "reaching it, so that state adds 0 where Storm gives 1."
        )
    if isinstance(problem.criterion, Total) and problem.criterion.is_fixed and model.sign < 0:
        ends = Ends(model, problem.ending, ())
        if ends.components(ends.reached(problem.start_distribution, ~ends.over) & ~ends.over)[
            1
        ].any():
            yield (
                "Some policy never reaches until, so Storm calls the maximal reward infinite. "
                "Here only the policies that surely reach it compete."
            )
