"""A model from a row for each state-action pair, and what all arrays and labels must pass."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.axes import Axis, aligned, as_pandas, is_plain_range, label_keys
from mdpopt.core.naming import plain
from mdpopt.core.probabilities import ROW_TOLERANCE
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.mdp.checks import checked
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Indices, Sparse, Vector, compact, offsets_of, owners
from mdpopt.numerics.checks import float_array


def as_sparse(matrix: Any, name: str) -> Sparse:
    if not sparse.issparse(matrix):
        matrix = float_array(matrix, name, masked=0)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind == "c":
        raise ModelError(f"{name} must be a real matrix, and has shape {matrix.shape}.")
    result = sparse.csr_array(matrix, dtype=float, copy=True)
    outside = (result.indices < 0) | (result.indices >= result.shape[1])
    if outside.any():
        row = int(owners(result.indptr)[np.argmax(outside)])
        raise ModelError(f"{name}, row {row}: a next state's index is out of range.")
    return result


def named(
    labels: Sequence[object] | None, count: int, what: str
) -> tuple[list[str] | None, list[Any] | None]:
    """The labels as text, and as the user's own values if those can be told apart."""
    if labels is None:
        return None, None
    if isinstance(labels, set | frozenset | Mapping):
        raise ModelError(f"{what} must be a list, as it gives their order.")
    names, values = list(map(str, labels)), list(map(plain, labels))
    if len(names) != count or len(set(names)) != count:
        raise ModelError(f"{what} must hold {count:,} different labels.")
    return names, _if_distinct(values) or names


def _if_distinct(values: list[Any]) -> list[Any] | None:
    try:
        return values if len(set(values)) == len(values) else None
    except TypeError:
        return None


def forbidding(name: str) -> float:
    """The figure that forbids an action, if this is the objective. A masked entry counts as it."""
    return {"cost": np.inf, "reward": -np.inf}.get(name, np.nan)


def _per_row(figures: Mapping[str, Any], n_rows: int) -> dict[str, Vector]:
    objective = next(iter(figures))
    arrays = {
        name: float_array(values, name, forbidding(name) if name == objective else np.nan)
        for name, values in figures.items()
    }
    for name, array in arrays.items():
        if array.shape != (n_rows,):
            raise ModelError(
                f"{name} must have shape {(n_rows,)} (one per row of Q), not {array.shape}."
            )
    return arrays


def _coded(labels: Any, count: int, what: str) -> tuple[Indices, list[str], Sequence[Any] | None]:
    """Codes, names and values: whole numbers in their own order, others by first appearance."""
    if len(labels) != count:
        raise ModelError(f"{what} needs an entry for each of the {count:,} rows of Q.")
    if (numbers := _integers(labels)) is not None:
        if numbers.min() >= 0 and numbers.max() < count:
            codes, values = numbers, list(range(numbers.max() + 1))
        else:
            distinct, codes = np.unique(numbers, return_inverse=True)
            values = distinct.tolist()
        return codes, list(map(str, values)), values
    firsts = _by_name(labels)
    index = {name: code for code, name in enumerate(firsts)}
    codes = np.array([index[key] for key in label_keys(labels)])
    return codes, list(firsts), _if_distinct(list(firsts.values()))


def _by_name(labels: Any) -> dict[str, Any]:
    return dict(zip(label_keys(labels), map(plain, labels), strict=True))


def _integers(labels: Any) -> Indices | None:
    if isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind in "iu":
        return labels.astype(np.int64)
    if all(isinstance(x, int | float | np.number) and float(x).is_integer() for x in labels):
        return np.array(list(labels), dtype=np.int64)
    return None


def _state_codes(
    states: Any, shape: tuple[int, int], labels: Sequence[object] | None, is_aligned: bool
) -> tuple[Indices, list[str] | None, list[Any] | None]:
    names, values = named(labels, shape[1], "state_labels")
    if len(states) != shape[0]:
        raise ModelError(f"states needs an entry for each of the {shape[0]:,} rows of Q.")
    if (numbers := _integers(states)) is not None:
        return numbers, names, values
    if names is None:
        firsts = _by_name(states)
        names, values = list(firsts), _if_distinct(list(firsts.values()))
        if len(names) != shape[1]:
            raise ModelError(f"Q has {shape[1]:,} columns, but {len(names):,} states have actions.")
        if not is_aligned:
            notice("The columns of Q were taken in the order in which the states first appear.")
    index = {key: code for code, key in enumerate(label_keys(values or names))}
    return np.array([index.get(key, -1) for key in label_keys(states)]), names, values


def _rows_of(states: Any, actions: Any, *others: Any) -> Axis | None:
    """The order of the pairs: by the index that their columns share, or by (state, action)."""
    if (column := as_pandas(states)) is not None:
        return Axis("pair", len(column), column.index)
    for each in map(as_pandas, (actions, *others)):
        if each is not None and not is_plain_range(each.index):
            pairs = list(zip(states, actions, strict=False))
            return Axis("pair", len(each), pairs if each.index.nlevels == 2 else each.index)
    return None


def _columns_of(Q: Any, states: Any, labels: Sequence[object] | None) -> Axis | None:
    if (frame := as_pandas(Q)) is None or frame.ndim != 2:
        return None
    if labels is None and _integers(states) is None:
        labels = list(_by_name(states))
    return Axis("state", frame.shape[1], labels)


def from_pairs(
    states: Any,
    actions: Any,
    Q: Any,
    figures: Mapping[str, Any],
    state_labels: Sequence[object] | None,
) -> Transitions:
    for name, given in (("states", states), ("actions", actions)):
        if not hasattr(given, "__len__") or np.ma.is_masked(given):
            raise ModelError(f"{name} needs an entry for each row of Q.")
    pairs = _rows_of(states, actions, Q, *figures.values())
    columns = _columns_of(Q, states, state_labels)
    is_aligned = columns is not None and columns.has(as_pandas(Q).columns)
    matrix = as_sparse(aligned(Q, "Q", pairs, columns), "Q")
    n_rows, n_states = matrix.shape
    codes, names, state_values = _state_codes(states, matrix.shape, state_labels, is_aligned)
    actions = aligned(actions, "actions", pairs)
    action_codes, action_names, action_values = _coded(actions, n_rows, "actions")
    values = _per_row({k: aligned(each, k, pairs) for k, each in figures.items()}, n_rows)
    if (outside := (codes < 0) | (codes >= n_states)).any():
        row = int(np.argmax(outside))
        raise ModelError(
            f"Pair {row} (state {list(states)[row]}, action {action_names[action_codes[row]]}): "
            f"the state is out of range; Q has columns for states 0 to {n_states - 1}."
        )
    rows, keys = np.arange(n_rows), codes * len(action_names) + action_codes
    allowed = values[objective := next(iter(values))] != forbidding(objective)
    if not (allowed.all() and (keys[1:] > keys[:-1]).all()):
        rows = rows[allowed][np.argsort(keys[allowed], kind="stable")]
        matrix, values = matrix[rows], {name: figure[rows] for name, figure in values.items()}
        first = np.flatnonzero(np.diff(keys[rows], prepend=-1))
        if len(first) < len(rows):
            totals = np.add.reduceat(matrix.sum(axis=1), first)
            clashes = (np.diff(first, append=len(rows)) > 1) & (np.abs(totals - 1) > ROW_TOLERANCE)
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
        compact(matrix), offsets_of(counts), action_codes, action_names, names, values,
        state_values=state_values, action_values=action_values,
        aliases=((columns and columns.adopted) or (), ()),
    )  # fmt: skip
    if not counts.all():
        idle = int(np.argmin(counts))
        sources = owners(matrix.indptr)[matrix.indices == idle]
        reached = f", yet {data.pair_name(int(sources[0]))} leads to it" if len(sources) else ""
        raise ModelError(f"State {data.state_name(idle)!r} has no action{reached}.")
    return checked(data, lambda pair, entry: f"pair {rows[pair]} ({data.pair_name(pair)})")
