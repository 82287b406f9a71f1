"""The best joint action in every joint state, found axis by axis without listing the actions.

Once some axes have their states, each level of the resources keeps an array over the other axes'
post-decision states, with the least cost of the choices so far. The search goes depth first, so
that those arrays are small nearly all the time.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpopt.coupled.product.axes import Axis
from mdpopt.coupled.product.levels import Levels
from mdpopt.monitor import checkpoint
from mdpopt.numerics.arrays import Indices, Vector, offsets_of
from mdpopt.numerics.compiling import compiled, in_threads

STATES_AT_ONCE = 500_000
ONE = np.uint64(1)


@compiled
def _search(
    part: int, parts: int, first: int, last: int, axes: Any, pairs: Any, levels: Any,
    ahead: Vector, best: Vector, chosen: Indices,
) -> None:  # fmt: skip
    """Fill `best` and `chosen` for this thread's share of the states from `first` to `last`."""
    n_states, state_starts, offsets, widths, spans, slot_starts, cell_starts = axes
    costs, posts, codes, kinds = pairs
    steps, step_starts, n_kinds, level_costs, n_levels = levels
    depth = len(n_states) - 1
    share = (last - first + parts - 1) // parts
    state, last = first + part * share, min(first + (part + 1) * share, last)
    # Depth k has a slot for each level that is met there, and `widths[k]` cells for each slot.
    values, actions = np.empty(cell_starts[-1]), np.zeros(cell_starts[-1], dtype=np.int64)
    slot_levels, counts = np.zeros(slot_starts[-1], dtype=np.int64), np.ones(depth + 1, np.int64)
    slots, digits = np.full(n_levels, -1), state // spans % n_states
    changed, ends = 0, values if depth else ahead
    while state < last:
        for axis in range(changed, depth):
            width, count, own = widths[axis + 1], 0, state_starts[axis] + digits[axis]
            for slot in range(counts[axis]):
                row = step_starts[axis] + slot_levels[slot_starts[axis] + slot] * n_kinds[axis]
                for pair in range(offsets[own], offsets[own + 1]):
                    level = steps[row + kinds[pair]]
                    if level < 0:
                        continue
                    is_new = slots[level] < 0
                    if is_new:
                        slots[level], slot_levels[slot_starts[axis + 1] + count] = count, level
                        count += 1
                    source = cell_starts[axis] + slot * widths[axis] + posts[pair] * width
                    target = cell_starts[axis + 1] + slots[level] * width
                    cost, code = costs[pair], codes[pair]
                    for cell in range(width):
                        old, new = np.uint64(source + cell), np.uint64(target + cell)
                        value = cost + (values[old] if axis else ahead[old])
                        if is_new or value < values[new]:
                            values[new] = value
                            actions[new] = code + (actions[old] if axis else 0)
            counts[axis + 1] = count
            for slot in range(count):
                slots[slot_levels[slot_starts[axis + 1] + slot]] = -1
        # The last axis has most of the work, and needs no slots.
        count, own = min(n_states[depth] - digits[depth], last - state), state_starts[depth]
        for digit in range(digits[depth], digits[depth] + count):
            least, action, place = np.inf, -1, np.uint64(own + digit)
            for slot in range(counts[depth]):
                row = step_starts[depth] + slot_levels[slot_starts[depth] + slot] * n_kinds[depth]
                source = cell_starts[depth] + slot * widths[depth]
                for pair in range(np.uint64(offsets[place]), np.uint64(offsets[place + ONE])):
                    level, old = (
                        steps[np.uint64(row + kinds[pair])],
                        np.uint64(source + posts[pair]),
                    )
                    if level >= 0:
                        value = costs[pair] + ends[old] + level_costs[np.uint64(level)]
                        code = codes[pair] + (actions[old] if depth else 0)
                        is_better = (value < least) | ((value == least) & (code < action))
                        least, action = min(value, least), code if is_better else action
            best[state], chosen[state] = least, action
            state += 1
        changed, digits[depth] = depth, n_states[depth]
        while changed and digits[changed] == n_states[changed]:
            digits[changed] = 0
            changed -= 1
            digits[changed] += 1


def strides(sizes: Sequence[int]) -> Indices:
    """What one step along each axis adds to a joint index; and first the number of indices."""
    return np.append(np.cumprod(sizes[::-1])[::-1], 1).astype(np.int64)


def best_actions(
    axes: Sequence[Axis], levels: Levels, costs: Sequence[Vector], ahead: Vector
) -> tuple[Vector, Indices]:
    """The least of the axes' `costs`, the level's cost and `ahead`; inf and -1 if there is none."""
    n_states = np.array([len(axis.states) for axis in axes])
    spans, widths = strides(n_states.tolist()), strides([axis.kernel.shape[0] for axis in axes])
    n_slots, n_levels = [1], [*map(len, levels.steps), len(levels.costs) + 1]
    for axis, most in zip(axes, n_levels[1:], strict=True):
        n_slots.append(min(n_slots[-1] * int(np.diff(axis.offsets).max()), most))
    cells = widths * n_slots * (np.arange(len(widths)) > 0)  # `ahead` itself is the first depth
    offsets = offsets_of(np.concatenate([np.diff(axis.offsets) for axis in axes]))
    layout = (
        n_states, offsets_of(n_states), offsets, widths, spans[1:], offsets_of(np.array(n_slots)),
        offsets_of(cells),
    )  # fmt: skip
    units = strides([len(axis.pairs) for axis in axes])[1:]
    codes = [unit * np.arange(len(axis.pairs)) for unit, axis in zip(units, axes, strict=True)]
    by_pair = tuple(map(np.concatenate, (costs, [x.posts for x in axes], codes, levels.kinds)))
    steps = np.concatenate([each.ravel() for each in levels.steps])
    step_starts = offsets_of(np.array([each.size for each in levels.steps]))
    n_kinds = np.array([each.shape[1] for each in levels.steps])
    by_level = steps, step_starts, n_kinds, levels.costs, max(n_levels)
    best, chosen = np.empty(spans[0]), np.empty(spans[0], dtype=np.int64)
    for first in range(0, len(best), STATES_AT_ONCE):
        checkpoint()
        last = min(first + STATES_AT_ONCE, len(best))
        in_threads(_search, first, last, layout, by_pair, by_level, ahead, best, chosen)
    return best, chosen
