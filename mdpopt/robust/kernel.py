"""The opponent's best row: probability moves from the outcomes it likes least to its favourites.

This is plain Python, which is quicker on a small model than loading the compiler.
"""

from functools import cache
from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.tolerances import CLOSE, NOISE

COMPILED_ENTRIES = 3_000
AT_ONCE = 64
KEPT, BETTER, BETTER_GAIN = range(3)


def _respond(
    part: int, parts: int, rows: Indices, starts: Indices, targets: Indices, centre: Vector,
    lower: Vector, upper: Vector, movable: Vector, costs: Vector, values: Vector, gains: Vector,
    bars: Vector, side: float, widest: int, order: Indices, chances: Vector, means: Vector,
    sizes: Vector, changes: Indices,
) -> None:  # fmt: skip
    """Maximise `side` times the gain, and among equals the cost plus the value.

    A row that already reaches its entry of `bars` is left alone. Those, `costs` and `gains` may be
    empty. `order` is kept from call to call, so that sorting is quick, and `chances` change only
    where that is better beyond rounding.
    """
    worth, gain, new = np.zeros(widest), np.zeros(widest), np.zeros(widest)
    begin, end = len(rows) * part // parts, len(rows) * (part + 1) // parts
    for place in range(begin, end):
        if (place - begin) % AT_ONCE == 0 and not len(bars):
            # A rule's rows lie far apart. Touching many in one go lets them be fetched together.
            for row in rows[place : min(place + AT_ONCE, end)]:
                for k in range(starts[row], starts[row + 1], 7):
                    sizes[place] += targets[k] + order[k] + centre[k] + lower[k] + upper[k]
                    sizes[place] += chances[k]
        first = starts[rows[place]]
        count, left = starts[rows[place] + 1] - first, movable[rows[place]]
        mean = size = 0.0
        for k in range(count):
            worth[k] = side * (values[targets[first + k]] + (costs[first + k] if len(costs) else 0))
            mean += chances[first + k] * worth[k]
            size += chances[first + k] * abs(worth[k])
        if len(bars) and mean >= bars[place]:
            means[place], sizes[place], changes[place] = mean, size, KEPT
            continue
        for k in range(count):
            gain[k] = side * gains[targets[first + k]] if len(gains) else 0
            new[k] = centre[first + k]
        gap = 1
        while gap < count // 9:
            gap = 3 * gap + 1
        while gap:  # Shell's sort
            for k in range(first + gap, first + count):
                own, at = order[k], k
                while at >= first + gap:
                    other = order[at - gap]
                    if gain[other] < gain[own] or (
                        gain[other] == gain[own] and worth[other] <= worth[own]
                    ):
                        break
                    order[at], at = other, at - gap
                order[at] = own
            gap //= 3
        low, high = first, first + count - 1
        while low < high and left > 0:
            giver, taker = order[low], order[high]
            if gain[giver] == gain[taker] and worth[giver] == worth[taker]:
                break
            spare, room = new[giver] - lower[first + giver], upper[first + taker] - new[taker]
            moved = max(min(spare, room, left), 0.0)
            is_spent = (
                spare <= moved + NOISE * centre[first + giver]
            )  # or a trace would keep a link
            new[giver] = lower[first + giver] if is_spent else new[giver] - moved
            new[taker], left = new[taker] + moved, left - moved
            low, high = low + (1 if is_spent else 0), high - (1 if room <= moved else 0)
        mean = size = rise = noise = gain_rise = gain_noise = 0.0
        top = gain[order[first + count - 1]]
        for k in range(count):
            change = new[k] - chances[first + k]
            mean, size = mean + new[k] * worth[k], size + (new[k] + abs(change)) * abs(worth[k])
            rise, noise = rise + change * worth[k], noise + abs(change * worth[k])
            if abs(change) > NOISE * new[k]:
                gain_rise += change * (gain[k] - top)
                gain_noise += abs(change * (gain[k] - top))
        means[place], sizes[place], changes[place] = side * mean, size, KEPT
        if gain_rise > CLOSE * gain_noise or rise > NOISE * noise:
            changes[place] = BETTER_GAIN if gain_rise > CLOSE * gain_noise else BETTER
            for k in range(count):
                chances[first + k] = new[k]


@cache
def _compiled() -> Any:
    from mdpopt.numerics.compiling import compiled

    return compiled(_respond, error_model="numpy")


def respond(entries: int, *arguments: Any) -> Any:
    if entries <= COMPILED_ENTRIES:
        return _respond(0, 1, *arguments)
    from mdpopt.numerics.compiling import THREADED_ENTRIES, in_threads

    if entries <= THREADED_ENTRIES:
        return _compiled()(0, 1, *arguments)
    return in_threads(_compiled(), *arguments)
