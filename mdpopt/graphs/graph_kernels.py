"""Compiled searches of a large table's graph."""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Mask
from mdpopt.numerics.compiling import compiled, in_place, inlined

unsigned: Any = np.uint64
NEW, DONE = -1, 2**31 - 1
STATES_AT_ONCE = 5_000_000
LEFT, ON_PATH, RETURNED_TO = range(3)


@in_place
def search(
    roots: Indices, begins: Indices, ends: Indices, targets: Indices, marks: Indices,
    loads: Indices, most: Any, order: Indices, bounds: Indices, stack: Indices,
) -> int:  # fmt: skip
    """Tarjan's search from the last root on. Gives the count of components, sinks first.

    Within one, a state follows those that the search went on to from it. Gives -1 as soon as the
    `loads` of the states with no component yet exceed `most[0]`, while moves lead back to
    over `most[1]` states on its path. It overwrites the load of a state that it has met.
    """
    count = placed = waiting = visited = load = returns = 0
    size = len(roots)
    for back in range(size):
        root = roots[size - 1 - back]
        if marks[root] != NEW:
            continue
        depth, state = 0, np.int64(root)
        entry, low, marks[root] = np.int64(begins[root]), visited, visited
        visited += 1
        if len(loads):
            loads[root] = ON_PATH
        while depth >= 0:
            if entry < ends[unsigned(state)]:
                to = np.int64(targets[unsigned(entry)])
                entry += 1
                if marks[unsigned(to)] != NEW:
                    low = min(low, marks[unsigned(to)])
                    if len(loads) and loads[unsigned(to)] == ON_PATH and to != state:
                        loads[unsigned(to)], returns = RETURNED_TO, returns + 1
                    continue
                stack[depth, 0], stack[depth, 1], stack[depth, 2] = state, entry, low
                stack[depth, 3], depth = load, depth + 1
                if len(loads):
                    load, loads[unsigned(to)] = load + loads[unsigned(to)], ON_PATH
                    if load > most[0] and returns > most[1]:
                        return -1
                state, entry, low = to, np.int64(begins[unsigned(to)]), visited
                marks[unsigned(to)], visited = visited, visited + 1
                continue
            depth -= 1
            if len(loads):
                returns -= loads[unsigned(state)] == RETURNED_TO
                loads[unsigned(state)] = LEFT
            if low < marks[unsigned(state)]:  # it waits, at the far end of `order`, for its root
                waiting += 1
                order[size - waiting] = state
            else:
                own = 0
                while own < waiting and marks[order[size - waiting + own]] > low:
                    own += 1
                first = size - waiting
                for place in range(own // 2):
                    a, b = first + place, first + own - 1 - place
                    order[a], order[b] = order[b], order[a]
                for place in range(own):
                    order[placed + place] = member = order[first + place]
                    marks[member] = DONE
                order[placed + own], marks[unsigned(state)] = state, DONE
                bounds[count], count, placed = placed, count + 1, placed + own + 1
                waiting, low, load = waiting - own, DONE, stack[depth, 3] if depth >= 0 else 0
            if depth >= 0:
                state, entry = np.int64(stack[depth, 0]), np.int64(stack[depth, 1])
                low = min(low, stack[depth, 2])
    bounds[count] = placed
    return count


@inlined
def _drop(row: Any, state: Any, starts: Indices, targets: Indices, inside: Mask) -> None:
    inside[row] = False
    for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
        targets[entry] = state


@compiled
def _entering(
    origins: Indices, starts: Indices, targets: Indices, size: int
) -> tuple[Indices, Indices]:
    """For each state, the rows of other states that may lead to it."""
    firsts = np.zeros(size + 2, np.int32)
    for row, state in enumerate(origins):
        for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
            firsts[unsigned(targets[entry] + 2)] += targets[entry] != state
    for state in range(size):
        firsts[state + 2] += firsts[state + 1]
    rows: Any = np.empty(firsts[-1], np.int32)
    for row, state in enumerate(origins):
        for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
            if targets[entry] != state:
                at = unsigned(targets[entry] + 1)
                rows[firsts[at]], firsts[at] = row, firsts[at] + 1
    return firsts, rows  # type: ignore[return-value]


@in_place
def _closure(state: int, spans: Indices, targets: Indices, met: Indices, found: Indices) -> int:
    """Counts the states that it leads to, into `found`. Gives 0 if they do not fit.

    `met` holds each state's place in `found`, and whatever earlier searches left.
    """
    found[0], met[state], count, done = state, 0, 1, 0
    while done < count:
        for entry in range(spans[found[done]], spans[found[done] + 1]):
            to = targets[entry]
            if met[to] >= count or found[met[to]] != to:
                if count == len(found):
                    return 0
                found[count], met[to], count = to, count, count + 1
        done += 1
    return count


@compiled
def end_components(
    origins: Indices, offsets: Indices, starts: Indices, targets: Indices, inside: Mask
) -> Indices | None:
    """Names each state's component by one of its states, and narrows `inside` to their rows.

    Rows that cross between strongly connected components are dropped, and those components are
    searched again. A dropped row's `targets` are overwritten with its own state. After much work
    it gives None, and a further call goes on from `inside`.

    A state that loses a row may be left in a small set with no way out. The rows into that are
    dropped at once, or a chain of such sets would take a search each (Chatterjee and Henzinger).
    """
    size = len(offsets) - 1
    spans, roots = starts[offsets], np.arange(size).astype(np.int32)
    marks, order, end_ids = np.full(size, DONE, np.int32), np.empty_like(roots), roots.copy()
    bounds, stack = np.empty(size + 1, np.int32), np.empty((size, 4), np.int32)
    moving, losers, met = np.zeros_like(roots), np.empty_like(roots), np.zeros_like(roots)
    is_alone, changed = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    waits, is_shut_in = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    found = np.empty(16 + int(np.sqrt(size)), np.int32)
    firsts = entering = order[:0]
    work = STATES_AT_ONCE + 10 * size
    for row in range(len(inside)):
        if not inside[row]:
            _drop(row, origins[row], starts, targets, inside)
    while len(roots):
        work -= len(roots)
        if work < 0:
            return None
        for state in roots:
            marks[state], is_shut_in[state] = NEW, False
        count = search(
            roots, spans, spans[1:], targets, marks, order[:0], (0, 0), order, bounds, stack
        )
        for component in range(count):
            root = order[bounds[component + 1] - 1]
            is_alone[root] = bounds[component + 1] - bounds[component] == 1
            changed[root] = False
            for place in range(bounds[component], bounds[component + 1]):
                end_ids[order[place]] = root
        waiting, patience = 0, len(roots) // 4
        for state in roots:
            root, moving[state] = end_ids[state], 0
            for row in range(offsets[state], offsets[state + 1]):
                moves = crosses = False
                for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
                    moves |= targets[entry] != state
                    crosses |= end_ids[unsigned(targets[entry])] != root
                if crosses:
                    _drop(row, state, starts, targets, inside)
                    changed[root], waits[state] = True, not is_alone[root]
                moving[state] += moves and not crosses
            if waits[state]:
                losers[waiting], waiting = state, waiting + 1
        while waiting:
            waiting -= 1
            state, waits[losers[waiting]] = losers[waiting], False
            if not moving[state]:
                found[0], met[state], end_ids[state], count = state, 0, state, 1
            elif patience < 0 or is_shut_in[state]:
                continue
            else:
                count = _closure(state, spans, targets, met, found)
                patience -= len(found) * (count == 0)
            if count and not len(firsts):
                firsts, entering = _entering(origins, starts, targets, size)
            for member in found[:count]:
                is_shut_in[member] = True
                for row in entering[firsts[member] : firsts[member + 1]]:
                    loser = origins[row]
                    if inside[row] and (met[loser] >= count or found[met[loser]] != loser):
                        _drop(row, loser, starts, targets, inside)
                        moving[loser] -= 1
                        if not waits[loser]:
                            losers[waiting], waiting, waits[loser] = loser, waiting + 1, True
        again = 0
        for state in roots:
            if moving[state] and changed[end_ids[state]]:
                roots[again], again = state, again + 1
        roots = roots[:again]
    return end_ids  # type: ignore[return-value]
