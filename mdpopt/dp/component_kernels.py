"""Compiled policy iteration with its proof, one strongly connected component after another.

`known` has three parts, each by state: the policy's value, a lower bound on the optimum, and an
upper bound on that value. A row's moves to its own state are summed in closed form.
Indices are unsigned where they are hot.
"""

from typing import Any

import numpy as np

from mdpopt.chains.equations import LONGEST_STAY
from mdpopt.chains.factors.elimination import LOST
from mdpopt.graphs.graph_kernels import NEW, search
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.compiling import in_place, inlined
from mdpopt.numerics.tolerances import UNDERFLOW

unsigned: Any = np.uint64
VALUE, LOWER, UPPER = 0, 1, 2
MOST_EVALUATIONS, FIRST_SWEEPS, SWEEPS, MENDING_SWEEPS = 60, 8, 3, 12
WORK_PER_ENTRY, FILL_PER_STATE = 150, 12
SAME_VALUE = 1e-10


@inlined
def _row(table: Any, known: Vector, part: int, state: Any, row: Any) -> tuple[float, float]:
    """What the row would make the state's value, and the allowance for rounding in that."""
    _, starts, targets, chances, costs, sizes, exit_probs, exit_prob, discount, rounding = table
    total = size = leaving = 0.0
    for entry in range(unsigned(starts[row]), unsigned(starts[row + unsigned(1)])):
        to = unsigned(targets[entry])
        if to != state:
            term = chances[entry] * known[part, to]
            total, size, leaving = total + term, size + abs(term), leaving + chances[entry]
    cost, own, leaving = costs[row], abs(sizes[row]), discount * leaving + exit_prob
    if len(exit_probs):
        leaving += exit_probs[row]
    value, allowance = cost, rounding * own
    if leaving > 0:
        share = 1 / leaving
        value, allowance = (cost + discount * total) * share, 2 * rounding * (own + size) * share
    elif own > 0 or cost == np.inf:  # it stays for ever, and the cost adds up
        value = np.copysign(np.inf, cost - allowance)
    return value, allowance


@in_place
def _sweep(
    table: Any, known: Vector, part: int, states: Indices, policy: Indices, backwards: bool
) -> bool:
    """Improve the policy, or mend a bound where a residual disproves it. Gives whether it did."""
    offsets, changed = table[0], False
    for place in range(len(states)):
        state = unsigned(states[unsigned(len(states) - 1 - place if backwards else place)])
        if part == UPPER:
            own, room = _row(table, known, part, state, unsigned(policy[state]))
            if not own + room <= known[part, state] + UNDERFLOW:
                known[part, state], changed = own + 2 * room, True
            continue
        best, chosen, margin, held = np.inf, unsigned(offsets[state]), 0.0, np.inf
        for row in range(unsigned(offsets[state]), unsigned(offsets[state + unsigned(1)])):
            value, allowance = _row(table, known, part, state, row)
            if row == unsigned(policy[state]):
                held = value
            if value - allowance < best - margin:
                best, chosen, margin = value, row, allowance
        if part == LOWER:
            if not best - margin >= known[part, state] - UNDERFLOW:
                known[part, state], policy[state], changed = best - 2 * margin, chosen, True
        elif best + 4 * margin < held - UNDERFLOW:
            known[part, state], policy[state], changed = best, chosen, True
        else:
            known[part, state] = held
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
    _, starts, targets, chances, _, _, exit_probs, exit_prob, discount, _ = table
    begins, ends, marks, order, bounds, stack, places = graph
    spans, columns, entries, pivots, lost, row_values, heap, later = factors
    work = 10_000
    for state in states:
        begins[state], ends[state] = starts[policy[state]], starts[policy[state] + 1]
        marks[state], places[state] = NEW, -1
        work += WORK_PER_ENTRY * (ends[state] - begins[state])
    count = search(states, begins, ends, targets, marks, order[:0], (0, 0), order, bounds, stack)
    used = 0
    for component in range(count):
        first, last = bounds[component], bounds[component + 1]
        if last - first == 1:
            continue
        for i in range(first, last):
            places[order[i]], row_values[i] = i, -1.0
        for i in range(first, last):
            state, queued, ahead = order[i], 0, 0
            leaving = LOST + (exit_probs[policy[state]] if len(exit_probs) else exit_prob)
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
    table: Any, known: Vector, part: int, policy: Indices, count: int, graph: Any, factors: Any
) -> None:
    """For a bound, each cost is moved by twice its allowance at the policy's values."""
    _, starts, targets, chances, _, _, exit_probs, exit_prob, discount, _ = table
    order, bounds = graph[3], graph[4]
    spans, columns, entries, pivots, _, sums, _, _ = factors
    margin = 0.0 if part == VALUE else -2.0 if part == LOWER else 2.0
    for component in range(count):
        first, last = bounds[component], bounds[component + 1]
        if last - first == 1:
            state = unsigned(order[first])
            value, allowance = _row(table, known, part, state, unsigned(policy[state]))
            known[part, state] = max(min(value, 1 / LOST), -1 / LOST) + margin * allowance
            continue
        for i in range(first, last):
            known[part, order[i]] = 0
        for i in range(first, last):
            state, row, leaving = unsigned(order[i]), unsigned(policy[order[i]]), 0.0
            for entry in range(starts[row], starts[row + unsigned(1)]):
                leaving += chances[entry] * (targets[entry] != state)
            total = _row(table, known, part, state, row)[0]
            if margin:
                total += margin * _row(table, known, VALUE, state, row)[1]
            total *= discount * leaving + (exit_probs[row] if len(exit_probs) else exit_prob)
            for entry in range(spans[i, 0], spans[i, 1]):
                total += entries[entry] * sums[columns[entry]]
            sums[i] = total
        for i in range(last - 1, first - 1, -1):
            total = sums[i]
            for entry in range(spans[i, 1], spans[i, 2]):
                total += entries[entry] * sums[columns[entry]]
            known[part, order[i]] = sums[i] = total / pivots[i]


@in_place
def _settle(
    table: Any, known: Vector, part: int, states: Indices, policy: Indices, count: int,
    graph: Any, factors: Any, stop: Mask,
) -> int:  # fmt: skip
    """Evaluate and sweep until a sweep changes nothing. Gives -1 if that does not come.

    After a while some sweeps go backwards, in case the order carries news the wrong way.
    """
    for done in range(MOST_EVALUATIONS):
        if count < 0 or stop[0]:
            break
        _evaluate(table, known, part, policy, count, graph, factors)
        for number in range(MENDING_SWEEPS if part == LOWER else SWEEPS):
            if not _sweep(table, known, part, states, policy, done > 1 and number % 2 == 1):
                if part != VALUE or number == 0:
                    return count
                break
        if part != VALUE:
            for state in states:  # a cycle that its margins make gainful has no such bound
                if not abs(known[part, state]) <= 2 * abs(known[VALUE, state]) + 1e100:
                    return -1
            if part == UPPER:
                break
        count = _factorise(table, states, policy, graph, factors)
    return -1


@in_place
def _fill_if_constant(table: Any, known: Vector, states: Indices) -> bool:
    """Where nothing counts and every exit has one value, each policy that leaves has it too."""
    offsets, starts, targets, _, costs, sizes, exit_probs, exit_prob, _, _ = table
    for state in states:
        known[LOWER, state], known[UPPER, state] = np.inf, -np.inf
    value, lower, upper = 0.0, np.inf, -np.inf
    for state in states:
        for row in range(offsets[state], offsets[state + 1]):
            if costs[row] == np.inf:
                continue
            moves = False
            for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
                to = unsigned(targets[entry])
                if known[LOWER, to] < lower:
                    value, lower = known[VALUE, to], known[LOWER, to]
                upper, moves = max(upper, known[UPPER, to]), moves or to != unsigned(state)
            if sizes[row] or (exit_probs[row] if len(exit_probs) else exit_prob) or not moves:
                return False
            if upper - lower > SAME_VALUE * abs(value):
                return False
    for state in states:
        known[VALUE, state], known[LOWER, state], known[UPPER, state] = value, lower, upper
    return lower <= upper


@in_place
def solve(
    table: Any, order: Indices, bounds: Indices, known: Vector, policy: Indices, trial: Indices,
    has_start: bool, with_lower: bool, graph: Any, factors: Any, stop: Mask,
) -> bool:  # fmt: skip
    """Fill `known`, and improve `policy`. Gives whether every bound is finite and was verified.

    It gives up between evaluations once another thread has set `stop[0]`.
    """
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
            known[VALUE, state] = _row(table, known, VALUE, state, row)[0]
            known[LOWER, state], known[UPPER, state] = lower, value + allowance
            if not abs(lower) + abs(value) < LONGEST_STAY:  # it never ends
                return False
            continue
        states = order[first:last]
        if _fill_if_constant(table, known, states):
            continue
        for each in states:
            known[VALUE, each] = 0
        for number in range(0 if has_start else FIRST_SWEEPS):
            if not _sweep(table, known, np.int64(VALUE), states, policy, number < 0):
                break
        count = _factorise(table, states, policy, graph, factors)
        for part in (VALUE, UPPER):
            count = _settle(table, known, part, states, policy, count, graph, factors, stop)
        for each in states:
            trial[each], known[LOWER, each] = policy[each], known[VALUE, each]
        if with_lower:
            count = _settle(
                table, known, np.int64(LOWER), states, trial, count, graph, factors, stop
            )
        if count < 0:
            return False
        for each in states:
            if not abs(known[LOWER, each]) + abs(known[UPPER, each]) < LONGEST_STAY:
                return False
    return True


@in_place
def is_tight(lower: Vector, upper: Vector, values: Vector, share: float) -> bool:
    tight = True
    for state in range(len(values)):
        tight &= abs(upper[state] - lower[state]) <= share * abs(values[state]) + UNDERFLOW
    return tight
