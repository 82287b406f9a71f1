"""Compiled loops that choose the repairs of a long road from the values of its windows."""

import numpy as np

from mdpopt.maintenance.pavement.kernels import cover
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.compiling import compiled

Terms = tuple[int, bool, float, float, float]
"""The longest zone, whether the road is a ring, and the costs of closure, zone and repair."""


@compiled
def window_sums(roads: Indices, table: Vector, base: int, width: int) -> Vector:
    """For each road, the sum of `table` over all its windows, taken round the ring."""
    size, sums, lead = roads.shape[1], np.zeros(len(roads)), base ** (width - 1)
    for road in range(len(roads)):
        index = 0
        for section in range(size - width, size):
            index = index * base + roads[road, section]
        for section in range(size):
            index = (index - lead * roads[road, section - width]) * base + roads[road, section]
            sums[road] += table[index]
    return sums


@compiled
def zone_step(age: int, goes_on: bool, repaired: bool, terms: Terms) -> tuple[int, float]:
    """The next age of the running zone (0 for none) and the cost; -1 if the step is no use."""
    longest, _, closure, zone, repair = terms
    if goes_on:
        if age == 0 or (not repaired and age + 1 == longest):
            return -1, 0.0
        return (age + 1) % longest, closure + repair * repaired
    return (1 % longest, zone + closure + repair) if repaired else (0, 0.0)


@compiled
def _quiet_cut(grades: Indices, worst: int, width: int) -> int:
    """Where to open a ring: no zone wants to cross there, and few actions lie just behind."""
    cut, least = 0, 10**9
    for section in range(len(grades)):
        score = 100 * (grades[section] > 0 and grades[section - 1] > 0)
        for back in range(1, width):
            score += 0 < grades[section - back] < worst
        if score < least:
            cut, least = section, score
        if not least:
            break
    return cut


@compiled
def _best_repairs(
    grades: Indices, worst: int, values: Vector, width: int, terms: Terms, thrift: float,
    charges: Vector, scatter: float, trail: Indices, repairs: Mask,
) -> None:  # fmt: skip
    """Viterbi's algorithm over the last `width` - 1 repairs and the age of the running zone.

    It minimises `thrift` times the bill, plus the windows' values, plus the charge for each grade
    that is left.
    """
    size, longest, memory = len(grades), terms[0], 1 << (width - 1)
    cut = _quiet_cut(grades, worst, width) if terms[1] else 0
    now, after = np.full(memory * longest, np.inf), np.full(memory * longest, np.inf)
    live, next_live = np.zeros(len(now), np.int64), np.zeros(len(now), np.int64)
    windows, next_windows = np.zeros(len(now), np.int64), np.zeros(len(now), np.int64)
    lead, least = worst ** (width - 1), np.inf
    for opening in range(memory):
        window, possible = 0, True
        for back in range(width - 1, 0, -1):
            grade, repaired = grades[cut - back], opening >> (back - 1) & 1
            possible = possible and (grade > 0 if repaired else grade < worst)
            window = window * worst + (0 if repaired else grade)
        if not possible:
            continue
        live[0], count = opening * longest, 1
        now[live[0]], windows[live[0]] = 0.0, window
        for step in range(size):
            section = (cut + step) % size
            grade, found = grades[section], 0
            rebate = charges[min(grade, worst - 1)] * (1 + scatter * (section * 0.618034 % 1 - 0.5))
            for state in live[:count]:
                bits, age = divmod(state, longest)
                for repaired in range(int(grade == worst), 1 + int(grade > 0)):
                    window = windows[state] * worst + (0 if repaired else grade)
                    base = now[state] + values[window] - rebate * repaired
                    for goes_on in (True, False):
                        older, cost = zone_step(age, goes_on, repaired > 0, terms)
                        target = ((bits * 2 + repaired) & (memory - 1)) * longest + older
                        if older >= 0 and base + thrift * cost < after[target]:
                            if after[target] == np.inf:
                                next_live[found], next_windows[target] = target, window % lead
                                found += 1
                            after[target] = base + thrift * cost
                            trail[step, target] = 2 * state + repaired
                now[state] = np.inf
            now, after, live, next_live, count = after, now, next_live, live, found
            windows, next_windows = next_windows, windows
        for last in live[:count]:
            if last // longest == opening and now[last] < least:
                least, state = now[last], last
                for step in range(size - 1, -1, -1):
                    repairs[(cut + step) % size] = trail[step, state] & 1
                    state = trail[step, state] >> 1
            now[last] = np.inf


@compiled
def excess_risk(grades: Indices, repairs: Mask, risks: Vector, most_risk: float) -> float:
    risk = 0.0
    for section in range(len(grades)):
        risk += risks[0 if repairs[section] else grades[section]]
    return risk - most_risk


@compiled
def bill_of(repairs: Mask, terms: Terms) -> float:
    lengths = np.zeros(len(repairs), np.int64)
    return terms[4] * repairs.sum() + cover(
        repairs, terms[0], terms[1], terms[2], terms[3], lengths
    )


@compiled
def within_risk(
    grades: Indices, values: Vector, charges: Vector, width: int, terms: Terms, thrift: float,
    risks: Vector, most_risk: float, trail: Indices, search: tuple[float, int],
) -> Mask:  # fmt: skip
    """The best repairs at the least price on risk that keeps the limit.

    `search` is the share by which prices scatter along the road, so that equal stretches do not all
    switch at once, and the most steps of bisection.
    """
    worst, savings = len(risks) - 1, np.maximum(risks - risks[0], 0.0)
    scatter, steps = search
    trial, safe = np.zeros(len(grades), np.bool_), (savings[grades] > 0) | (grades == worst)
    low, middle, high, most = 0.0, 0.0, 1.0, savings[:worst].max()
    least = np.where(savings > 0, savings, np.inf).min()
    typical = thrift * (terms[2] + terms[3] + terms[4]) / 2 / most if most else 0.0
    for _ in range(1 + steps):
        priced = charges + typical * middle / (1 - middle) * savings[:worst]
        _best_repairs(grades, worst, values, width, terms, thrift, priced, scatter, trail, trial)
        excess = excess_risk(grades, trial, risks, most_risk)
        if excess > 0:
            low = middle
        elif not middle or -excess < least:  # no repair could be spared
            return trial
        else:
            high, safe = middle, trial.copy()
        middle = (low + high) / 2
    return safe
