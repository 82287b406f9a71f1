"""Compiled loops over the copies: random draws, one simulated period, and two ways to choose."""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.compiling import compiled, within_loops


@within_loops
def uniform(key: Any, count: Any) -> float:
    """SplitMix64. Policies that get the same key meet the same chance in each run and copy."""
    bits = np.uint64(key) + np.uint64(count) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@within_loops
def _drawn(starts: Indices, chances: Vector, row: int, left: float) -> int:
    entry = starts[row]
    while entry + 1 < starts[row + 1] and left >= chances[entry]:
        left -= chances[entry]
        entry += 1
    return entry


@compiled
def draw(starts: Indices, chances: Vector, rows: Indices, key: int) -> Indices:
    """For each run and copy, the place of an entry within its row of `chances`."""
    found = np.empty_like(rows)
    for run in range(rows.shape[0]):
        for copy in range(rows.shape[1]):
            row, left = rows[run, copy], uniform(key, run * rows.shape[1] + copy)
            found[run, copy] = _drawn(starts, chances, row, left) - starts[row]
    return found


@compiled
def pass_a_period(
    part: int, parts: int, tables: Any, figures: Vector, deviations: Vector, bases: Indices,
    scales: Vector, found: Vector, ahead: Vector, key: int, states: Indices, actions: Indices,
    following: Indices, totals: Vector,
) -> None:  # fmt: skip
    """Draw the states that follow, and sum over the copies for each run.

    `totals` gets the figures, then their deviations, and last the rise from `found` to `ahead`.
    """
    _, _, offsets, posts, rows, targets, chances = tables
    runs, width = states.shape[0], (totals.shape[1] - 1) // 2
    first, last = part * runs // parts, (part + 1) * runs // parts
    sums = np.zeros((last - first, 2 * width + 1))
    for some in range(0, len(bases), 256):  # whose tables then stay in the cache for all the runs
        for run in range(first, last):
            own, rise = run - first, 0.0
            for copy in range(some, min(some + 256, len(bases))):
                state, scale = np.uint64(bases[copy] + states[run, copy]), scales[copy]
                pair = np.uint64(offsets[state] + actions[run, copy])
                post = np.uint64(posts[pair])
                entry = _drawn(rows, chances, posts[pair], uniform(key, run * len(bases) + copy))
                following[run, copy] = targets[entry] - bases[copy]
                rise += scale * (ahead[post] - found[state])
                for column in range(width):
                    sums[own, column] += scale * figures[pair, column]
                for column in range(width if len(deviations) else 0):
                    sums[own, width + column] += scale * deviations[entry, column]
            sums[own, -1] += rise
    for run in range(first, last):
        for column in range(2 * width + 1):
            totals[run, column] = sums[run - first, column]


@compiled
def wished(offsets: Indices, bases: Indices, shares: Vector, states: Indices) -> Indices:
    """Split the copies in each state among its actions as `shares` does, or -1 where that is 0.

    The rounding is by a hash of all the states, so it is unbiased and yet a function of them.
    """
    found = np.full(states.shape, -1)
    counts, seen = np.zeros(len(offsets)), np.zeros(len(offsets))
    for run in range(states.shape[0]):
        key = np.int64(0)
        for copy in range(len(bases)):
            state = bases[copy] + states[run, copy]
            counts[state] = seen[state] = 0
            key += np.int64(uniform(state, 1) * 2.0**40)
        for copy in range(len(bases)):
            counts[bases[copy] + states[run, copy]] += 1
        for copy in range(len(bases)):
            state = bases[copy] + states[run, copy]
            total = shares[offsets[state] : offsets[state + 1]].sum()
            if total > 0:
                left = total * (seen[state] + 0.001 + 0.998 * uniform(key, state)) / counts[state]
                found[run, copy] = _drawn(offsets, shares, state, left) - offsets[state]
            seen[state] += 1
    return found


@compiled
def serve_in_order(
    part: int, parts: int, offsets: Indices, bases: Indices, scales: Vector, uses: Vector,
    ranks: Indices, wanted: Mask, preferred: Indices, least: float, most: float, states: Indices,
    found: Indices,
) -> None:  # fmt: skip
    """Take the copies by the rank of their state, and give each the first action that still fits.

    `preferred` has each state's actions in order, of which the last uses nothing. A state that is
    not `wanted` is served only while the total is below `least`. Ties go to the earlier copy.
    """
    order, worth = np.empty(len(bases), dtype=np.int64), np.empty(len(bases), dtype=np.int64)
    starts, cheapest = np.empty(ranks.max() + 2, dtype=np.int64), np.empty(len(bases))
    for run in range(part, states.shape[0], parts):
        starts[:], total = 0, 0.0
        for copy in range(len(bases)):
            state, cheapest[copy] = bases[copy] + states[run, copy], np.inf
            first, last = offsets[state], offsets[state + 1] - 1
            found[run, copy], worth[copy] = preferred[last], ranks[state]
            total += scales[copy] * uses[first + preferred[last]]
            for place in range(first, last):
                cheapest[copy] = min(cheapest[copy], scales[copy] * uses[first + preferred[place]])
            starts[worth[copy] + 1] += 1
        for rank in range(1, len(starts)):
            starts[rank] += starts[rank - 1]
        for copy in range(len(bases)):
            order[starts[worth[copy]]] = copy
            starts[worth[copy]] += 1
        for turn in range(len(bases)):
            copy = int(order[turn])
            if total + cheapest[copy] > most:
                continue
            state = bases[copy] + states[run, copy]
            for place in range(offsets[state], offsets[state + 1] - 1):
                use = scales[copy] * uses[offsets[state] + preferred[place]]
                if (wanted[state] or total < least) and total + use <= most:
                    found[run, copy], total = preferred[place], total + use
                    break
