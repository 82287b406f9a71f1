"""A model from a matrix for each action."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.axes import Axis, aligned, as_pandas
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.mdp.arrays import as_sparse, forbidding, named
from mdpopt.mdp.checks import checked, checked_rates
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Indices, Mask, Sparse, Vector, compact, offsets_of, owners
from mdpopt.numerics.checks import float_array

Labels = tuple[Sequence[object] | None, Sequence[object] | None]
"""Of the states and of the actions."""
_DIMENSIONS = ("action", "state", "next_state")


def _is_2d(block: Any) -> bool:
    return len(getattr(block, "shape", ())) == 2


def _is_flat(P: Any) -> bool:
    """Whether its items are no matrices, as the keys of a mapping or a table's headers are not."""
    first = next(iter(P))
    return isinstance(first, str) or not (_is_2d(first) or hasattr(first, "__len__"))


def _by_action(P: Any, name: str) -> Any:
    if set(getattr(P, "dims", ())) == set(_DIMENSIONS):
        P = P.transpose(*_DIMENSIONS)
    if sparse.issparse(P) or not hasattr(P, "__len__") or not len(P) or _is_flat(P):
        raise ModelError(f"{name} must have shape (A, S, S), or be a list of A sparse matrices.")
    return P


def _has_sparse_blocks(values: Any) -> bool:
    listed = isinstance(values, Sequence) or getattr(values, "dtype", None) == np.dtype(object)
    return listed and any(map(sparse.issparse, values))


def _stacked(blocks: list[Sparse]) -> Sparse:
    """A row for each state and action, by state."""
    n_actions, n_states = len(blocks), blocks[0].shape[0]
    by_state = np.arange(n_states * n_actions).reshape(n_actions, n_states).T.ravel()
    return compact(sparse.vstack(blocks, format="csr")[by_state])


class Layout:
    """Reads arrays in any of their shapes, with a row for each state and action."""

    def __init__(self, n_actions: int, n_states: int, labels: Labels) -> None:
        self.n_actions, self.n_states, self.labels = n_actions, n_states, labels
        self.states = Axis("state", n_states, labels[0])
        self.actions = Axis("action", n_actions, labels[1])
        self.by_entry: set[str] = set()

    @classmethod
    def around(cls, P: Any, labels: Labels, name: str) -> "Layout":
        first = next(iter(P := _by_action(P, name)))
        return cls(len(P), first.shape[0] if _is_2d(first) else len(first), labels)

    def stacked(self, P: Any, name: str, continuous: bool = False) -> Sparse:
        """From a matrix for each action."""
        given, shape = self.aligned(_by_action(P, name), name), (self.n_states, self.n_states)
        blocks = [as_sparse(block, f"{name}[{action}]") for action, block in enumerate(given)]
        if len(blocks) != self.n_actions:
            raise ModelError(f"{name} needs a matrix for each of {self.n_actions:,} actions.")
        for action, block in enumerate(blocks):
            if block.shape != shape:
                raise ModelError(
                    f"{name}[{action}] has shape {block.shape}, not {shape}. "
                    f"{name} is indexed by action, state and next state."
                )
            if continuous:
                block.data[block.indices == owners(block.indptr)] = 0
            block.eliminate_zeros()
        return _stacked(blocks)

    def aligned(self, values: Any, name: str) -> Any:
        """With any labelled array, or each of a list of them, in the model's order."""
        states, actions = self.states, self.actions
        labelled = as_pandas(values)
        if labelled is not None and labelled.ndim == 1 and all(map(_is_2d, labelled)):
            values = list(aligned(labelled, name, actions))
        elif labelled is not None:
            if labelled.ndim == 2 and actions.has(labelled.index) > states.has(labelled.index):
                labelled = labelled.T
            return aligned(labelled, name, states, actions)
        elif hasattr(values, "dims") and len(values.dims) == 3:  # xarray's
            if set(values.dims) == set(_DIMENSIONS):
                values = values.transpose(*_DIMENSIONS)
            if values.dims[0] in values.coords:
                values = values[actions.positions(values.get_index(values.dims[0]), name)]
        elif not isinstance(values, Sequence) or all(as_pandas(x) is None for x in values):
            return values
        elif all("action" in getattr(x, "coords", ()) and _is_2d(x) for x in values):  # its slices
            order = actions.positions([x["action"].item() for x in values], name)
            values = [values[a] for a in np.arange(len(values))[order]]
        return [
            aligned(x, f"{name}[{a}]", *([states, states] if _is_2d(x) else [actions]))
            for a, x in enumerate(values)
        ]

    def read(self, matrix: Sparse, name: str, values: Any, masked: float) -> Vector:
        """A metric, as a figure for each pair or for each entry of the matrix."""
        states, actions, values = self.n_states, self.n_actions, self.aligned(values, name)
        if _has_sparse_blocks(values):
            blocks = [as_sparse(block, f"{name}[{a}]") for a, block in enumerate(values)]
            if len(blocks) != actions or any(b.shape != (states, states) for b in blocks):
                raise ModelError(f"{name} must be {actions} matrices of shape {(states, states)}.")
            self.by_entry.add(name)
            return _stacked(blocks)[owners(matrix.indptr), matrix.indices]
        if sparse.issparse(values) and values.shape != (states, actions):
            raise self._refusal(name, values.shape)
        array = float_array(values.toarray() if sparse.issparse(values) else values, name, masked)
        if array.shape == (states, actions):
            return array.ravel()
        if array.shape not in ((states,), (actions, states, states)):
            raise self._refusal(name, array.shape)
        if states == actions > 1:
            axes = "by state" if array.ndim == 1 else "by action, state and next state, as P is"
            notice(
                f"There are as many states as actions, so the shape of {name} is ambiguous. It "
                f"was read {axes}."
            )
        if array.ndim == 1:
            return np.repeat(array, actions)
        self.by_entry.add(name)
        state, action = np.divmod(owners(matrix.indptr), actions)
        return array[action, state, matrix.indices]

    def _refusal(self, name: str, shape: tuple[int, ...]) -> ModelError:
        states, actions = self.n_states, self.n_actions
        swapped = shape in ((actions, states), (states, actions, states))
        return ModelError(
            f"{name} must have shape {(states, actions)} (states by actions), {(states,)} or "
            f"{(actions, states, states)}, not {shape}." + " Swap its first two axes." * swapped
        )

    def pairs_with(self, matrix: Sparse, name: str, flags: Mask) -> Mask:
        if name not in self.by_entry:
            return flags
        return np.bincount(owners(matrix.indptr)[flags], minlength=matrix.shape[0]) > 0


def _allowed(given: Any, shape: tuple[int, int]) -> Mask:
    if given is None:
        return np.ones(shape[0] * shape[1], dtype=bool)
    mask = float_array(given, "allowed", masked=0)
    if mask.shape != shape or not np.isin(mask, (0, 1)).all():
        raise ModelError(
            f"allowed must hold True or False, in the shape {shape} (states by actions)."
        )
    return mask.ravel() > 0


def from_arrays(
    P: Any, figures: Mapping[str, Any], labels: Labels, allowed: Any, continuous: bool
) -> Transitions:
    layout = Layout.around(P, labels, "P")
    return transitions(layout, layout.stacked(P, "P", continuous), figures, allowed, continuous)


def transitions(
    layout: Layout, matrix: Sparse, figures: Mapping[str, Any], allowed: Any,
    continuous: bool = False,
) -> Transitions:  # fmt: skip
    n_states, n_actions, labels = layout.n_states, layout.n_actions, layout.labels
    worst = forbidding(objective := next(iter(figures)))
    values = {
        name: layout.read(matrix, name, given, worst if name == objective else np.nan)
        for name, given in figures.items()
    }
    if continuous and layout.by_entry:
        raise ModelError(
            f"In continuous time {min(layout.by_entry)} is per unit of time, so give it by state "
            "and action. MDP.from_function takes payments at a jump."
        )
    state_names, states = named(labels[0], n_states, "state_labels")
    action_names, actions = named(labels[1], n_actions, "action_labels")
    data = Transitions(
        matrix,
        np.arange(n_states + 1) * n_actions,
        np.tile(np.arange(n_actions), n_states),
        action_names or [str(action) for action in range(n_actions)],
        state_names,
        values,
        state_values=states,
        action_values=actions or range(n_actions),
        is_from_arrays=True,
        aliases=(layout.states.adopted or (), layout.actions.adopted or ()),
    )
    kept = _allowed(layout.aligned(allowed, "allowed"), (n_states, n_actions))
    kept &= ~layout.pairs_with(matrix, objective, values[objective] == worst)
    if not continuous and len(empty := np.flatnonzero(kept & (np.diff(matrix.indptr) == 0))):
        kept[empty] = False
        notice(
            f"{len(empty):,} of the rows of P are all zero, so those actions are forbidden "
            f"(first: {data.pair_name(int(empty[0]))})."
        )
    if not kept.all():
        data = _only(data, np.flatnonzero(kept), layout.by_entry)
    if continuous:
        data = replace(data, figures={}, running=data.figures)
    return (checked_rates if continuous else checked)(data, lambda pair, _: data.pair_name(pair))


def _only(data: Transitions, pairs: Indices, by_entry: set[str]) -> Transitions:
    counts = np.bincount(owners(data.offsets)[pairs], minlength=data.matrix.shape[1])
    if not counts.all():
        raise ModelError(
            f"State {data.state_name(int(counts.argmin()))!r} has no allowed action: each has a "
            "row whose probabilities sum to 0, or is forbidden. To make a state final, give it an "
            "action that stays there."
        )
    entries = np.isin(owners(data.matrix.indptr), pairs) if by_entry else None
    figures = {k: each[entries if k in by_entry else pairs] for k, each in data.figures.items()}
    matrix, actions = compact(data.matrix[pairs]), data.actions[pairs]
    return replace(
        data, matrix=matrix, offsets=offsets_of(counts), actions=actions, figures=figures
    )
