"""Compiled policy iteration with its proof, one strongly connected component after another.

They share one file, as Numba's cache would miss a change in another. `known` has three columns
for each state: the policy's value, a lower bound on the optimum, and an upper bound on that value.
A row's moves to its own state are summed in closed form. Indices are unsigned where they are hot.
"""

from typing import Any

import numpy as np

from mdpopt.core.arrays import Indices, Vector
from mdpopt.core.compiling import in_place, inlined

unsigned: Any = np.uint64
VALUE, LOWER, UPPER = 0, 1, 2
NEW, DONE = -1, 2**31 - 1
LOST, UNDERFLOW = 1e-200, 1e-300
MOST_EVALUATIONS, FIRST_SWEEPS, SWEEPS = 60, 8, 3
WORK_PER_ENTRY, FILL_PER_STATE = 150, 12


@in_place
def search(
    roots: Indices, begins: Indices, ends: Indices, targets: Indices, marks: Indices,
    loads: Indices, most_load: int, order: Indices, bounds: Indices, stack: Indices,
) -> int:  # fmt: skip
    """Tarjan's search from the last root on. Gives the count of components, last first.

    Within one, a state follows those that the search went on to from it. Gives -1 as soon as the
    `loads` of the states with no component yet exceed `most_load`.
    """
    count = placed = waiting = visited = load = 0
    size = len(roots)
    for back in range(size):
        root = roots[size - 1 - back]
        if marks[root] != NEW:
            continue
        depth, state = 0, np.int64(root)
        entry, low, marks[root] = np.int64(begins[root]), visited, visited
        visited += 1
        while depth >= 0:
            if entry < ends[unsigned(state)]:
                to = np.int64(targets[unsigned(entry)])
                entry += 1
                if marks[unsigned(to)] != NEW:
                    low = min(low, marks[unsigned(to)])
                    continue
                stack[depth, 0], stack[depth, 1], stack[depth, 2] = state, entry, low
                stack[depth, 3], depth = load, depth + 1
                if len(loads) and (load := load + loads[unsigned(to)]) > most_load:
                    return -1
                state, entry, low = to, np.int64(begins[unsigned(to)]), visited
                marks[unsigned(to)], visited = visited, visited + 1
                continue
            depth -= 1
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
def _row(table: Any, known: Vector, column: int, state: Any, row: Any) -> tuple[float, float]:
    """What the row would make the state's value, and the allowance for rounding in that."""
    _, starts, targets, chances, costs, sizes, leaks, leak, discount, rounding, for_gains = table
    total = size = leaving = 0.0
    for entry in range(unsigned(starts[row]), unsigned(starts[row + unsigned(1)])):
        to = unsigned(targets[entry])
        if to != state:
            term = chances[entry] * known[to, column]
            total, size, leaving = total + term, size + abs(term), leaving + chances[entry]
    cost, own, leaving = costs[row], abs(sizes[row]), discount * leaving + leak
    if len(leaks):
        leaving += leaks[row]
    value, allowance = cost, rounding * own
    if leaving > 0:
        if for_gains and cost < np.inf:
            cost = own = 0.0
        share = 1 / leaving
        value, allowance = (cost + discount * total) * share, 2 * rounding * (own + size) * share
    elif own > 0 and not for_gains:  # it stays for ever, and the cost adds up
        value = np.copysign(np.inf, cost - allowance)
    return value, allowance


@in_place
def _sweep(table: Any, known: Vector, column: int, states: Indices, policy: Indices) -> bool:
    """Improve the policy, or mend a bound where a residual disproves it. Gives whether it did."""
    offsets, changed = table[0], False
    for each in states:
        state = unsigned(each)
        if column == UPPER:
            own, room = _row(table, known, column, state, unsigned(policy[state]))
            if not own + room <= known[state, column] + UNDERFLOW:
                known[state, column], changed = own + 2 * room, True
            continue
        best, chosen, margin, held = np.inf, unsigned(offsets[state]), 0.0, np.inf
        for row in range(unsigned(offsets[state]), unsigned(offsets[state + unsigned(1)])):
            value, allowance = _row(table, known, column, state, row)
            if row == unsigned(policy[state]):
                held = value
            if value - allowance < best - margin:
                best, chosen, margin = value, row, allowance
        if column == LOWER:
            if not best - margin >= known[state, column] - UNDERFLOW:
                known[state, column], policy[state], changed = best - 2 * margin, chosen, True
        elif best + 4 * margin < held - UNDERFLOW:
            known[state, column], policy[state], changed = best, chosen, True
        else:
            known[state, column] = held
    return changed


@in_place
def _rise(heap: Indices, at: int) -> None:
    while at > 0 and heap[(at - 1) // 2] > heap[at]:
        above = (at - 1) // 2
        heap[at], heap[above] = heap[above], heap[at]
        at = above


@in_place
def _drop_first(heap: Indices, left: int) -> None:
    at, child = 0, 1
    while child < left:
        if child + 1 < left and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= heap[left]:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = heap[left]


@in_place
def _factorise(table: Any, states: Indices, policy: Indices, graph: Any, factors: Any) -> int:
    """Eliminate the policy's cycles with no subtraction. Gives its components, or -1 if it fills.

    Row i keeps its multipliers from `spans[i, 0]`, and its moves to later rows from `spans[i, 1]`.
    """
    _, starts, targets, chances, _, _, leaks, leak, discount, _, _ = table
    begins, ends, marks, order, bounds, stack, places = graph
    spans, columns, entries, pivots, lost, row_values, heap, later = factors
    work = 10_000
    for state in states:
        begins[state], ends[state] = starts[policy[state]], starts[policy[state] + 1]
        marks[state], places[state] = NEW, -1
        work += WORK_PER_ENTRY * (ends[state] - begins[state])
    count = search(states, begins, ends, targets, marks, order[:0], 0, order, bounds, stack)
    used = 0
    for component in range(count):
        first, last = bounds[component], bounds[component + 1]
        if last - first == 1:
            continue
        for i in range(first, last):
            places[order[i]], row_values[i] = i, -1.0
        for i in range(first, last):
            state, queued, ahead = order[i], 0, 0
            leaving = LOST + (leaks[policy[state]] if len(leaks) else leak)
            spans[i, 0], k, factor = used, -1, discount
            while True:  # add the state's own moves, and then those of each earlier row that it has
                begin, end = (begins[state], ends[state]) if k < 0 else (spans[k, 1], spans[k, 2])
                work -= end - begin + 4
                for entry in range(begin, end):
                    j = places[targets[entry]] if k < 0 else columns[entry]
                    chance = factor * (chances[entry] if k < 0 else entries[entry])
                    if j < 0:
                        leaving += chance
                    elif row_values[j] >= 0:
                        row_values[j] += chance
                    elif j > i:
                        row_values[j], later[ahead], ahead = chance, j, ahead + 1
                    elif j < i:
                        row_values[j], heap[queued] = chance, j
                        queued += 1
                        _rise(heap, queued - 1)
                if work < 0 or used + queued + ahead >= len(columns):
                    return -1
                if not queued:
                    break
                k, queued = int(heap[0]), queued - 1
                _drop_first(heap, queued)
                factor, row_values[k] = row_values[k] / pivots[k], -1.0
                columns[used], entries[used], used = k, factor, used + 1
                leaving += factor * lost[k]
            spans[i, 1], lost[i] = used, leaving
            for j in later[:ahead]:
                columns[used], entries[used], used = j, row_values[j], used + 1
                leaving, row_values[j] = leaving + row_values[j], -1.0
            spans[i, 2], pivots[i] = used, leaving
        for i in range(first, last):
            places[order[i]] = -1
    return count


@in_place
def _evaluate(
    table: Any, known: Vector, column: int, policy: Indices, count: int, graph: Any, factors: Any
) -> None:
    """For a bound, each cost is moved by twice its allowance at the policy's values."""
    _, starts, targets, chances, _, _, leaks, leak, discount, _, _ = table
    order, bounds = graph[3], graph[4]
    spans, columns, entries, pivots, _, sums, _, _ = factors
    margin = 0.0 if column == VALUE else -2.0 if column == LOWER else 2.0
    for component in range(count):
        first, last = bounds[component], bounds[component + 1]
        if last - first == 1:
            state = unsigned(order[first])
            value, allowance = _row(table, known, column, state, unsigned(policy[state]))
            known[state, column] = max(min(value, 1 / LOST), -1 / LOST) + margin * allowance
            continue
        for i in range(first, last):
            known[order[i], column] = 0
        for i in range(first, last):
            state, row, leaving = unsigned(order[i]), unsigned(policy[order[i]]), 0.0
            for entry in range(starts[row], starts[row + unsigned(1)]):
                leaving += chances[entry] * (targets[entry] != state)
            total = _row(table, known, column, state, row)[0]
            if margin:
                total += margin * _row(table, known, VALUE, state, row)[1]
            total *= discount * leaving + (leaks[row] if len(leaks) else leak)
            for entry in range(spans[i, 0], spans[i, 1]):
                total += entries[entry] * sums[columns[entry]]
            sums[i] = total
        for i in range(last - 1, first - 1, -1):
            total = sums[i]
            for entry in range(spans[i, 1], spans[i, 2]):
                total += entries[entry] * sums[columns[entry]]
            known[order[i], column] = sums[i] = total / pivots[i]


@in_place
def _settle(
    table: Any, known: Vector, column: int, states: Indices, policy: Indices, count: int,
    graph: Any, factors: Any,
) -> int:  # fmt: skip
    """Evaluate and sweep until a sweep changes nothing. Gives -1 if that does not come."""
    for _ in range(MOST_EVALUATIONS):
        if count < 0:
            break
        _evaluate(table, known, column, policy, count, graph, factors)
        for number in range(SWEEPS):
            if not _sweep(table, known, column, states, policy):
                if column != VALUE or number == 0:
                    return count
                break
        if column != VALUE:
            for state in states:  # a cycle that its margins make gainful has no such bound
                if not abs(known[state, column]) <= 2 * abs(known[state, VALUE]) + 1e100:
                    return -1
            if column == UPPER:
                break
        count = _factorise(table, states, policy, graph, factors)
    return -1


@in_place
def solve(
    table: Any, order: Indices, bounds: Indices, known: Vector, policy: Indices, trial: Indices,
    has_start: bool, graph: Any, factors: Any,
) -> bool:  # fmt: skip
    """Fill `known`, and improve `policy`. Gives whether every bound is finite and was verified."""
    offsets = table[0]
    for component in range(len(bounds) - 1):
        first, last = bounds[component], bounds[component + 1]
        if last - first == 1:
            state = unsigned(order[first])
            best = lower = np.inf
            for row in range(unsigned(offsets[state]), unsigned(offsets[state + unsigned(1)])):
                value, allowance = _row(table, known, LOWER, state, row)
                lower = min(lower, value - allowance)
                if value + allowance < best:
                    best, policy[state] = value - allowance, row
            row = unsigned(policy[state])
            value, allowance = _row(table, known, UPPER, state, row)
            known[state, VALUE] = _row(table, known, VALUE, state, row)[0]
            known[state, LOWER], known[state, UPPER] = lower, value + allowance
            if not np.isfinite(lower + value):
                return False
            continue
        states = order[first:last]
        for each in states:
            known[each, VALUE] = 0
        for _ in range(0 if has_start else FIRST_SWEEPS):
            if not _sweep(table, known, np.int64(VALUE), states, policy):
                break
        count = _factorise(table, states, policy, graph, factors)
        for column in (VALUE, UPPER):
            count = _settle(table, known, column, states, policy, count, graph, factors)
        for each in states:
            trial[each] = policy[each]
        if _settle(table, known, np.int64(LOWER), states, trial, count, graph, factors) < 0:
            return False
    return True
