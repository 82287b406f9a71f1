"""The sets around an MDP's probabilities, and a model from counts of its transitions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.table_model import ENDS, TableModel
from mdpopt.core.transitions import Transitions
from mdpopt.core.uncertainty import Confidence, Intervals, Sets, Uncertainty, require_possible
from mdpopt.errors import ModelError
from mdpopt.mdp.arrays import as_sparse
from mdpopt.mdp.checks import checked
from mdpopt.mdp.from_arrays import Labels, Layout, transitions
from mdpopt.monitor import notice, require_memory
from mdpopt.numerics.arrays import Sparse, Vector, owners


@dataclass(frozen=True)
class Sample:
    support: Transitions
    """With an entry for every transition that is possible, whether or not it was seen."""
    counts: Vector

    @property
    def sizes(self) -> Vector:
        return np.add.reduceat(self.counts, self.support.matrix.indptr[:-1])

    @property
    def shares(self) -> Sparse:
        """With the entries that are 0. A pair that was never seen moves uniformly."""
        shares = self.support.matrix.copy()
        sizes = self.sizes[owners(shares.indptr)]
        np.divide(self.counts, sizes, out=shares.data, where=sizes > 0)
        return shares


def from_counts(
    counts: Any, figures: Mapping[str, Any], labels: Labels, allowed: Any, support: Any
) -> tuple[Transitions, Sample]:
    layout = Layout.around(counts, labels, "counts")
    seen, actions, states = layout.stacked(counts, "counts"), layout.n_actions, layout.n_states

    def place(row: int) -> str:
        state, action = divmod(int(row), actions)
        return f"state {layout.states.keys[state]!r}, action {layout.actions.keys[action]!r}"

    seen.sum_duplicates()
    wrong = ~np.isfinite(seen.data) | (seen.data < 0) | (seen.data != np.round(seen.data))
    for entry in np.flatnonzero(wrong)[:1]:
        raise ModelError(
            f"counts, {place(owners(seen.indptr)[entry])}: {seen.data[entry]:g} is no count. For "
            "probabilities, use MDP.from_arrays."
        )
    if support is None:
        what = f"A model in which each of {states:,} states may follow every pair"
        require_memory(100.0 * seen.shape[0] * states, what, "Give a sparse support.")
        possible = sparse.csr_array(np.ones(seen.shape))
    else:
        possible = (layout.stacked(support, "support") != 0).astype(float)
    for row in (seen - seen.multiply(possible)).nonzero()[0][:1]:
        raise ModelError(f"counts, {place(row)}: a transition was seen that support rules out.")
    possible.data /= np.diff(possible.indptr)[owners(possible.indptr)]
    data = transitions(layout, possible, figures, allowed)
    rows = (owners(data.offsets) * actions + data.actions)[owners(data.matrix.indptr)]
    sample = Sample(data, seen[rows, data.matrix.indices])
    if len(unseen := np.flatnonzero((sample.sizes == 0) & (np.diff(data.matrix.indptr) > 1))):
        notice(
            f"{len(unseen):,} of the pairs have no counts (first: {data.pair_name(unseen[0])}). "
            "In the model all their successors are equally likely."
        )
    own = replace(data, matrix=sample.shares, unscaled=None)
    return checked(own, lambda pair, _: data.pair_name(pair)), sample


def sets_around(
    model: TableModel,
    uncertainty: Uncertainty,
    general: Callable[[Transitions], Any],
    sample: Sample | None = None,
) -> Sets:
    data = model.data
    if isinstance(uncertainty, Confidence) and sample:
        # A metric that was added later is by pair, and so suits the support too.
        table = TableModel(
            replace(sample.support, figures={**data.figures, **sample.support.figures})
        )
        radii = uncertainty.radii(sample.sizes, np.diff(table.data.matrix.indptr))
        return replace(Sets.around(sample.shares, table, general), movable=radii / 2)
    sets = Sets.around(data.matrix, model, general)
    is_bare = isinstance(uncertainty, Intervals) and uncertainty.is_bare
    if is_bare and any(name in data.figures for name in ENDS):
        both = zip(ENDS, (sets.lower, sets.upper), strict=True)
        lower, upper = (data.per_entry(data.figures.get(name, end)) for name, end in both)
        return sets.between(lower, upper, data.pair_name)
    return sets.within(uncertainty, lambda given, end: _by_entry(model, given, end), data.pair_name)


def _by_entry(model: TableModel, given: Any, end: str) -> Vector:
    """From an array in the shape of P, or with a row for each pair."""
    data, pairs = model.data, owners(model.data.matrix.indptr)
    if len(np.unique(pairs * model.n_states + data.matrix.indices)) < len(pairs):
        raise ModelError(
            f"{end} has one number for each next state, and here several outcomes lead to the "
            "same. Use a radius, or a table with probability_low and probability_high."
        )
    is_flat = len(getattr(given, "shape", ())) == 2 or (
        isinstance(given, Sequence) and len(given) > 0 and np.ndim(given[0]) == 1
    )
    n_actions = len(data.action_names)
    shapes = data.matrix.shape, (n_actions, model.n_states, model.n_states)
    if (
        (shape := getattr(given, "shape", () if np.isscalar(given) else None))
        not in (None, *shapes)
        and not hasattr(given, "dims")
        and len(shape) != 1
    ):
        raise ModelError(
            f"{end} must have the shape {shapes[1]} (action, state, next state), or {shapes[0]} "
            f"with a row for each state and action, not {shape}."
        )
    if is_flat:
        if (ends := as_sparse(given, end)).shape != shapes[0]:
            raise ModelError(
                f"{end} has the shape {ends.shape}, and a row for each pair needs {shapes[0]}."
            )
    else:
        states = data.state_values or data.state_names or data.aliases[0] or None
        actions = data.aliases[1] or data.action_values or data.action_names
        layout = Layout(len(actions), model.n_states, (states, actions))
        rows = owners(data.offsets) * layout.n_actions + data.actions
        ends = layout.stacked(given, end)[rows]
    own = ends[pairs, data.matrix.indices]
    rest = (ends - sparse.csr_array((own, (pairs, data.matrix.indices)), ends.shape)).tocoo()
    require_possible(end, rest.data, lambda entry: data.pair_name(rest.row[entry]))
    return own
