"""What every builder's numbers must pass."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from mdpopt.core.probabilities import rescale_rows
from mdpopt.core.transitions import Transitions
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Sparse, Vector, compact, offsets_of, owners
from mdpopt.numerics.checks import LARGEST_METRIC

KEPT_AS_GIVEN = 100_000
"""Up to this many probabilities are also kept unscaled, for exact arithmetic."""

Place = Callable[[int, int | None], str]
"""Names a pair, or one entry of its row."""


def _at(matrix: Sparse, entry: int, place: Place) -> str:
    return place(int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, entry)


def _require_entries(matrix: Sparse, place: Place, what: str) -> None:
    if not (matrix.data.min(initial=0) >= 0 and matrix.data.max(initial=0) < np.inf):
        entry = int(np.argmax(~np.isfinite(matrix.data) | (matrix.data < 0)))
        raise ModelError(
            f"{_at(matrix, entry, place)}: the {what} {matrix.data[entry]:g} must be finite and "
            "not negative."
        )


def checked(data: Transitions, place: Place) -> Transitions:
    """Validate and rescale."""
    matrix, n_pairs = data.matrix, data.matrix.shape[0]
    _require_entries(matrix, place, "probability")
    factors = rescale_rows(matrix @ np.ones(matrix.shape[1]), lambda pair: place(pair, None))
    if np.abs(factors - 1).max() > 1e-15:
        if matrix.nnz <= KEPT_AS_GIVEN:
            data = replace(data, unscaled=matrix.copy())
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    for name, figure in [*data.figures.items(), *data.running.items()]:
        bad = ~(np.abs(figure) <= LARGEST_METRIC) | ((figure < 0) & (name == "duration"))
        if bad.any():
            index = int(np.argmax(bad))
            where = place(index, None) if len(figure) == n_pairs else _at(matrix, index, place)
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


def checked_rates(data: Transitions, place: Place) -> Transitions:
    """For a matrix of rates. Each figure that is paid at a jump is given per entry."""
    if "duration" in data.figures or "duration" in data.running:
        raise ModelError(
            "In continuous time the rates set how long a step lasts: give no duration."
        )
    matrix = data.matrix
    _require_entries(matrix, place, "rate")
    rows, kept = owners(matrix.indptr), matrix.data > 0
    # A pair that is never left gets a jump to its own state, which changes nothing.
    still = np.flatnonzero(np.bincount(rows[kept], minlength=matrix.shape[0]) == 0)
    rows = np.append(rows[kept], still)
    order = np.argsort(rows, kind="stable")

    def entries(given: Vector, added: object) -> Vector:
        return np.append(given[kept], np.broadcast_to(added, len(still)))[order]  # type: ignore[call-overload]

    rates, starts = entries(matrix.data, 1.0), offsets_of(np.bincount(rows))
    chances = rates / np.add.reduceat(rates, starts[:-1])[rows[order]]
    if not chances.all():
        raise ModelError(
            f"{place(rows[order][chances.argmin()], None)}: the rates lie too far apart."
        )
    targets = entries(matrix.indices, owners(data.offsets)[still])
    jumps = compact(sparse.csr_array((chances, targets, starts), matrix.shape))
    names = dict.fromkeys([*data.figures, *data.running])
    free = np.zeros(matrix.shape[0])
    figures = {k: entries(data.figures[k], 0.0) if k in data.figures else free for k in names}
    running = {name: data.running.get(name, free) for name in names}
    return checked(
        replace(data, matrix=jumps, figures=figures, rates=rates, running=running), place
    )
