"""Compiled multifrontal elimination without subtraction.

States are numbered in the order of their elimination. Front f eliminates those from `firsts[f]`
to `firsts[f + 1]`. Its `members`, from `spans[f]`, are these and the later states that they meet.
"""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.compiling import compiled, in_place

unsigned: Any = np.uint64


@compiled
def postorder(starts: Indices, neighbours: Indices) -> Indices:
    """An order with the same fill, in which each subtree of the elimination tree is a run."""
    size = len(starts) - 1
    parents, roots = np.full(size, size), np.full(size, size)
    for state in range(size):
        for other in neighbours[starts[state] : starts[state + 1]]:
            while other < state:
                above, roots[other] = roots[other], state
                if above == size:
                    parents[other] = state
                other = above
    counts, ends, order = np.ones(size + 1, np.int64), np.full(size + 1, size), roots
    for state in range(size):
        counts[parents[state]] += counts[state]
    for state in range(size - 1, -1, -1):
        ends[state] = place = ends[parents[state]] - 1
        ends[parents[state]] -= counts[state]
        order[place] = state
    return order


@compiled
def find_fronts(starts: Indices, neighbours: Indices) -> tuple[Indices, Indices, Indices, Indices]:
    """Gives `firsts`, `spans`, `members`, and how many earlier fronts pass their rest to each."""
    size = len(starts) - 1
    firsts, spans = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
    children, waiting = np.zeros(size, np.int64), np.empty(size, np.int64)
    members: Any = np.empty(4 * size, np.int32)
    seen, count, depth = np.full(size, -1), 0, 0
    for state in range(size):
        if spans[count] + size > len(members):
            members = np.concatenate((members, members))
        met, below = members[spans[count] :], depth
        met[0], seen[state], used = state, state, 1
        others = neighbours[starts[state] : starts[state + 1]]
        while True:
            for other in others:
                if other > state and seen[other] != state:
                    met[used], seen[other], used = other, state, used + 1
            if not below:
                break
            child = waiting[below - 1]
            others = members[spans[child] + firsts[child + 1] - firsts[child] : spans[child + 1]]
            if others[0] != state:
                break
            below -= 1
        last = count - 1
        if below < depth and used == spans[count] - spans[last] - (state - firsts[last]):
            children[last] += depth - below - 1  # the last front has all these members already
        else:
            met[:used].sort()
            spans[count + 1], children[count], count = spans[count] + used, depth - below, count + 1
        firsts[count], waiting[below], depth = state + 1, count - 1, below + (used > 1)
    return firsts[: count + 1], spans[: count + 1], members[: spans[count]], children[:count]


@in_place
def _eliminate(front: Vector, own: Indices, pivots: int, exit_probs: Vector) -> None:
    """Row by row, four pivots at once. A pivot's place gets its inverse."""
    width = len(own)
    for i in range(width):
        row, leaving, k = front[i * width : (i + 1) * width], exit_probs[own[i]], 0
        while k < min(i, pivots):
            count = 4 if k + 4 <= min(i, pivots) else 1
            for j in range(k, k + count):
                row[j] = factor = row[j] * front[j * width + j]
                leaving += factor * exit_probs[own[j]]
                for later in range(j + 1, k + count):
                    row[later] += factor * front[j * width + later]
            one, rest = front[k * width :], range(unsigned(k + count), unsigned(width))
            if count == 1:
                for j in rest:
                    row[j] += factor * one[j]
            else:
                two, three, four = one[width:], one[2 * width :], one[3 * width :]
                a, b, c, d = row[k], row[k + 1], row[k + 2], row[k + 3]
                for j in rest:
                    row[j] += (a * one[j] + b * two[j]) + (c * three[j] + d * four[j])
            k += count
        exit_probs[own[i]] = leaving
        if i < pivots:
            for j in range(unsigned(i + 1), unsigned(width)):
                leaving += row[j]
            row[i] = 1 / leaving


@in_place
def factorise(
    begin: int, end: int, layout: Any, children: Indices, moves: Any, exit_probs: Vector,
    store: Vector, front: Vector, places: Indices, stack: Vector, waiting: Indices, depth: int,
    top: int,
) -> tuple[int, int]:  # fmt: skip
    """Some of the fronts. What is left of each waits on `stack`, whose height is given back.

    `moves` are grouped by the earlier of their two states. From `offsets[f]`, `store` gets the
    rows of the front's pivots, and then the multipliers of its other rows.
    """
    firsts, spans, members, offsets = layout
    groups, sources, targets, chances = moves
    for f in range(begin, end):
        own, pivots = members[spans[f] : spans[f + 1]], firsts[f + 1] - firsts[f]
        width = len(own)
        for i in range(width):
            places[own[i]] = i
        for at in range(unsigned(width * width)):
            front[at] = 0
        for entry in range(groups[firsts[f]], groups[firsts[f + 1]]):
            front[places[sources[entry]] * width + places[targets[entry]]] += chances[entry]
        for _ in range(children[f]):
            depth -= 1
            child = waiting[depth]
            rest = members[spans[child] + firsts[child + 1] - firsts[child] : spans[child + 1]]
            top -= len(rest) ** 2
            for i in range(len(rest)):
                row, left = front[places[rest[i]] * width :], stack[top + i * len(rest) :]
                for j in range(unsigned(len(rest))):
                    row[unsigned(places[unsigned(rest[j])])] += left[j]
        _eliminate(front, own, pivots, exit_probs)
        kept = store[offsets[f] :]
        for at in range(unsigned(pivots * width)):
            kept[at] = front[at]
        for i in range(pivots, width):
            row, left = front[i * width :], stack[top:]
            factors, rest_of_row = kept[pivots * (width + i - pivots) :], row[pivots:]
            for j in range(unsigned(pivots)):
                factors[j] = row[j]
            for j in range(unsigned(width - pivots)):
                left[j] = rest_of_row[j]
            top += width - pivots
        if width > pivots:
            waiting[depth], depth = f, depth + 1
    return depth, top


@in_place
def solve(layout: Any, store: Vector, found: Vector) -> None:
    """`found` holds the right side at first."""
    firsts, spans, members, offsets = layout
    for f in range(len(firsts) - 1):
        own, pivots = members[spans[f] : spans[f + 1]], firsts[f + 1] - firsts[f]
        at, sums = offsets[f], found[firsts[f] :]
        for i in range(len(own)):
            row, total = store[at:], 0.0
            for k in range(unsigned(min(i, pivots))):
                total += row[k] * sums[k]
            found[own[i]] += total
            at += len(own) if i < pivots else pivots
    for f in range(len(firsts) - 2, -1, -1):
        own = members[spans[f] : spans[f + 1]]
        for i in range(firsts[f + 1] - firsts[f] - 1, -1, -1):
            row, total = store[offsets[f] + i * len(own) :], found[own[i]]
            for j in range(unsigned(i + 1), unsigned(len(own))):
                total += row[j] * found[unsigned(own[j])]
            found[own[i]] = total * row[i]


@in_place
def solve_transposed(layout: Any, store: Vector, found: Vector) -> None:
    firsts, spans, members, offsets = layout
    for f in range(len(firsts) - 1):
        own = members[spans[f] : spans[f + 1]]
        for i in range(firsts[f + 1] - firsts[f]):
            row = store[offsets[f] + i * len(own) :]
            found[own[i]] = visits = found[own[i]] * row[i]
            for j in range(unsigned(i + 1), unsigned(len(own))):
                found[unsigned(own[j])] += visits * row[j]
    for f in range(len(firsts) - 2, -1, -1):
        own, pivots = members[spans[f] : spans[f + 1]], firsts[f + 1] - firsts[f]
        at, sums = offsets[f + 1], found[firsts[f] :]
        for i in range(len(own) - 1, -1, -1):
            at -= len(own) if i < pivots else pivots
            row, visits = store[at:], found[own[i]]
            for k in range(unsigned(min(i, pivots))):
                sums[k] += visits * row[k]
