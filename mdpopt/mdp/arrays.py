"""How arrays become the checked data of an MDP."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.arrays import (
    LARGEST_METRIC,
    Indices,
    Sparse,
    Vector,
    compact,
    float_array,
    offsets_of,
    owners,
)
from mdpopt.core.probabilities import ROW_TOLERANCE, rescale_rows
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.monitor import notice

KEPT_AS_GIVEN = 100_000
"""Up to this many probabilities are also kept unscaled, for exact arithmetic."""


def checked(data: Transitions, place: Callable[[int, int | None], str]) -> Transitions:
    """Validate and rescale. `place(pair, entry)` names a pair, or one entry of its row."""
    matrix, n_pairs = data.matrix, data.matrix.shape[0]

    def at(entry: int) -> str:
        return place(int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, entry)

    if not (matrix.data.min(initial=0) >= 0 and matrix.data.max(initial=0) < np.inf):
        entry = int(np.argmax(~np.isfinite(matrix.data) | (matrix.data < 0)))
        raise ModelError(
            f"{at(entry)}: the probability {matrix.data[entry]:g} must be finite and not negative."
        )
    factors = rescale_rows(matrix @ np.ones(matrix.shape[1]), lambda pair: place(pair, None))
    if np.abs(factors - 1).max() > 1e-15:
        if matrix.nnz <= KEPT_AS_GIVEN:
            data = replace(data, unscaled=matrix.copy())
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    for name, figure in data.figures.items():
        bad = ~(np.abs(figure) <= LARGEST_METRIC) | ((figure < 0) & (name == "duration"))
        if bad.any():
            index = int(np.argmax(bad))
            where = place(index, None) if len(figure) == n_pairs else at(index)
            need = "not negative" if name == "duration" else f"at most {LARGEST_METRIC:g} in size"
            raise ModelError(f"{where}: {name} is {figure[index]:g}; it must be finite and {need}.")
    if "duration" in data.figures and not (mean := data.pair_mean(data.figures["duration"])).all():
        raise ModelError(f"{place(int(np.argmin(mean)), None)}: the duration must be positive.")
    if not matrix.data.all():
        kept = matrix.data > 0
        figures = {k: f if len(f) == n_pairs else f[kept] for k, f in data.figures.items()}
        matrix.eliminate_zeros()
        data.as_given.eliminate_zeros()
        return replace(data, figures=figures)
    return data


def _as_sparse(matrix: Any, name: str) -> Sparse:
    if not sparse.issparse(matrix):
        matrix = float_array(matrix, name)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind == "c":
        raise ModelError(f"{name} must be a real matrix, and has shape {matrix.shape}.")
    result = sparse.csr_array(matrix, dtype=float, copy=True)
    outside = (result.indices < 0) | (result.indices >= result.shape[1])
    if outside.any():
        row = int(owners(result.indptr)[np.argmax(outside)])
        raise ModelError(f"{name}, row {row}: a next state's index is out of range.")
    return result


def _names(labels: Sequence[object] | None, count: int, what: str) -> list[str] | None:
    if labels is None:
        return None
    names = [str(label) for label in labels]
    if len(names) != count or len(set(names)) != count:
        raise ModelError(f"{what} must hold {count:,} different labels.")
    return names


def _shaped(figures: Mapping[str, Any], shape: tuple[int, ...], axes: str) -> dict[str, Vector]:
    arrays = {name: float_array(values, name) for name, values in figures.items()}
    for name, array in arrays.items():
        if array.shape != shape:
            raise ModelError(f"{name} must have shape {shape} ({axes}), not {array.shape}.")
    return {name: array.ravel() for name, array in arrays.items()}


def from_arrays(
    P: Any,
    figures: Mapping[str, Any],
    state_labels: Sequence[object] | None,
    action_labels: Sequence[object] | None,
) -> Transitions:
    if sparse.issparse(P) or not hasattr(P, "__len__") or not len(P):
        raise ModelError("P must have shape (A, S, S), or be a list of A sparse matrices.")
    blocks = [_as_sparse(block, f"P[{action}]") for action, block in enumerate(P)]
    n_actions, n_states = len(blocks), blocks[0].shape[0]
    for action, block in enumerate(blocks):
        if block.shape != (n_states, n_states):
            raise ModelError(
                f"P[{action}] has shape {block.shape}, not {(n_states, n_states)}. "
                "P is indexed by action, state and next state."
            )
    by_state = np.arange(n_states * n_actions).reshape(n_actions, n_states).T.ravel()
    data = Transitions(
        compact(sparse.vstack(blocks, format="csr")[by_state]),
        np.arange(n_states + 1) * n_actions,
        np.tile(np.arange(n_actions), n_states),
        _names(action_labels, n_actions, "action_labels") or [str(a) for a in range(n_actions)],
        _names(state_labels, n_states, "state_labels"),
        _shaped(figures, (n_states, n_actions), "states by actions"),
    )
    return checked(data, lambda pair, entry: data.pair_name(pair))


def _coded(labels: Any, count: int, what: str) -> tuple[Indices, list[str]]:
    """Codes for labels: whole numbers in their own order, others by first appearance."""
    if not hasattr(labels, "__len__") or len(labels) != count:
        raise ModelError(f"{what} needs an entry for each of the {count:,} rows of Q.")
    if (numbers := _integers(labels)) is not None:
        if numbers.min() >= 0 and numbers.max() < count:
            return numbers, [str(code) for code in range(numbers.max() + 1)]
        distinct, codes = np.unique(numbers, return_inverse=True)
        return codes, [str(number) for number in distinct.tolist()]
    index: dict[str, int] = {}
    return np.array([index.setdefault(str(x), len(index)) for x in labels]), list(index)


def _integers(labels: Any) -> Indices | None:
    if isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind in "iu":
        return labels.astype(np.int64)
    if all(isinstance(x, int | float | np.number) and float(x).is_integer() for x in labels):
        return np.array(list(labels), dtype=np.int64)
    return None


def _state_codes(
    states: Any, shape: tuple[int, int], names: list[str] | None
) -> tuple[Indices, list[str] | None]:
    if not hasattr(states, "__len__") or len(states) != shape[0]:
        raise ModelError(f"states needs an entry for each of the {shape[0]:,} rows of Q.")
    if (numbers := _integers(states)) is not None:
        return numbers, names
    if names is None:
        names = list(dict.fromkeys(map(str, states)))
        if len(names) != shape[1]:
            raise ModelError(f"Q has {shape[1]:,} columns, but {len(names):,} states have actions.")
        notice("The columns of Q were taken in the order in which the states first appear.")
    index = {name: code for code, name in enumerate(names)}
    return np.array([index.get(str(state), -1) for state in states]), names


def from_pairs(
    states: Any,
    actions: Any,
    Q: Any,
    figures: Mapping[str, Any],
    state_labels: Sequence[object] | None,
) -> Transitions:
    matrix = _as_sparse(Q, "Q")
    n_rows, n_states = matrix.shape
    codes, names = _state_codes(
        states, matrix.shape, _names(state_labels, n_states, "state_labels")
    )
    action_codes, action_names = _coded(actions, n_rows, "actions")
    values = _shaped(figures, (n_rows,), "one per row of Q")
    if (outside := (codes < 0) | (codes >= n_states)).any():
        row = int(np.argmax(outside))
        raise ModelError(
            f"Pair {row} (state {list(states)[row]}, action {action_names[action_codes[row]]}): "
            f"the state is out of range; Q has columns for states 0 to {n_states - 1}."
        )
    rows, keys = np.arange(n_rows), codes * len(action_names) + action_codes
    if not (keys[1:] > keys[:-1]).all():
        rows = np.argsort(keys, kind="stable")
        matrix, values = matrix[rows], {name: figure[rows] for name, figure in values.items()}
        first = np.flatnonzero(np.diff(keys[rows], prepend=-1))
        if len(first) < n_rows:
            totals = np.add.reduceat(matrix.sum(axis=1), first)
            clashes = (np.diff(first, append=n_rows) > 1) & (np.abs(totals - 1) > ROW_TOLERANCE)
            if clashes.any():
                one, other = rows[first[np.argmax(clashes)] + np.arange(2)]
                state = codes[one] if names is None else names[codes[one]]
                raise ModelError(
                    f"Pairs {one} and {other} are both state {str(state)!r}, action "
                    f"{action_names[action_codes[one]]!r}, and together their probabilities "
                    f"sum to {totals[np.argmax(clashes)]:.10g}, not 1."
                )
            values = {k: np.repeat(f, np.diff(matrix.indptr)) for k, f in values.items()}
            bounds = np.append(matrix.indptr[first], matrix.nnz)
            matrix = sparse.csr_array((matrix.data, matrix.indices, bounds), (len(first), n_states))
            rows = rows[first]
        codes, action_codes = codes[rows], action_codes[rows]
    counts = np.bincount(codes, minlength=n_states)
    data = Transitions(
        compact(matrix), offsets_of(counts), action_codes, action_names, names, values
    )
    if not counts.all():
        idle = int(np.argmin(counts))
        sources = owners(matrix.indptr)[matrix.indices == idle]
        reached = f", yet {data.pair_name(int(sources[0]))} leads to it" if len(sources) else ""
        raise ModelError(f"State {data.state_name(idle)!r} has no action{reached}.")
    return checked(data, lambda pair, entry: f"pair {rows[pair]} ({data.pair_name(pair)})")
