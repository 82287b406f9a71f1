"""The cheapest repairs that keep a long road's risk limit, to which a budget cap gives way.

Along the road, each age of the running zone has a list of labels: the risk saved so far and the
bill, where no label has both more saved and a lower bill than another. A long road has too many,
so it keeps those nearest to a *guide*: the best repairs at the least price of risk that suffices.
"""

import numpy as np

from mdpopt.maintenance.pavement.window_kernels import (
    Terms,
    bill_of,
    excess_risk,
    within_risk,
    zone_step,
)
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.compiling import compiled, in_place
from mdpopt.numerics.tolerances import SUM_ROUNDING

SAVED, BILL, LINK = range(3)
LEAST_LABELS, LABELS_IN_ALL = 64, 128_000
ROUGH, FINE = (0.05, 11), (1e-5, 32)
"""Searches for the price of risk, as `within_risk` takes them."""
THRIFT_STEPS, NEAR_THE_CAP = 7, 0.995


@in_place
def _merge(
    held: Vector, count: int, source: Vector, step: tuple[float, float, int], need: float,
    guide: float, spare: Vector,
) -> int:  # fmt: skip
    """Add the `source` labels after a step to the `count` held. Both are by falling risk saved."""
    (saving, cost, link), own, other, kept, above = step, 0, 0, 0, 0
    while own < count or other < len(source):
        saved = min(source[other, SAVED] + saving, need) if other < len(source) else -np.inf
        if own < count and held[own, SAVED] >= saved:
            saved, bill, back = held[own, SAVED], held[own, BILL], held[own, LINK]
            own += 1
        else:
            bill, back, other = source[other, BILL] + cost, link + 2.0 * other, other + 1
        if kept and bill >= spare[kept - 1, BILL] * (1 - SUM_ROUNDING):
            continue
        if kept:  # a cheaper label replaces one that saves as much, but for rounding
            before = spare[kept - 1, SAVED]
            kept -= saved >= before * (1 - SUM_ROUNDING * (before < need))
        spare[kept, SAVED], spare[kept, BILL], spare[kept, LINK] = saved, bill, back
        kept += 1
        above = kept if saved >= guide else above
    first = max(min(above - len(held) // 2, kept - len(held)), 0)
    for place in range(min(kept, len(held))):
        for column in range(3):
            held[place, column] = spare[first + place, column]
    return min(kept, len(held))


@compiled
def _after_most_new(grades: Indices) -> tuple[int, int]:
    """The section that follows the longest run of new ones, and that run's length."""
    cut = most = run = 0
    for section, grade in enumerate(grades):
        run = 0 if grade else run + 1
        if run > most:
            cut, most = section + 1, run
    return cut, most


@compiled
def least_bill(
    grades: Indices, terms: Terms, risks: Vector, most_risk: float
) -> tuple[float, Mask]:
    """The bill, and the repairs."""
    size, longest, worst = len(grades), terms[0], len(risks) - 1
    need = excess_risk(grades, grades == worst, risks, most_risk)
    if need <= 0:
        return bill_of(grades == worst, terms), grades == worst
    flat, short = np.zeros(worst), np.empty((size, longest), np.int32)
    guide = within_risk(grades, flat, flat, np.int64(1), terms, 1.0, risks, most_risk, short, FINE)
    repairs, least, savings = guide.copy(), bill_of(guide, terms), risks - risks[0]
    savings[worst], width = 0, max(LEAST_LABELS, LABELS_IN_ALL // max(size, 100))
    lists, spare = np.empty((2, longest, width, 3)), np.empty((2 * width, 3))
    counts, trail = np.zeros((2, longest), np.int64), np.empty((size, longest, width), np.int32)
    cut, new = _after_most_new(grades) if terms[1] else (0, longest)
    for first_age in range(longest):
        if 0 < first_age <= new:  # a zone begins with a repair
            continue
        counts[0], lists[0, first_age, 0], guided = 0, 0.0, 0.0
        counts[0, first_age] = 1
        for step in range(size):
            section, old, now = (cut + step) % size, step % 2, 1 - step % 2
            grade, counts[now] = grades[section], 0
            guided = min(guided + savings[grade] * guide[section], need)
            for repaired in range(int(grade == worst), 1 + (grade == worst or savings[grade] > 0)):
                for age in range(longest):
                    for goes_on in (True, False):
                        to, cost = zone_step(age, goes_on, repaired > 0, terms)
                        if to >= 0 and counts[old, age]:
                            move = savings[grade] * repaired, cost, 2 * age * width + repaired
                            source = lists[old, age, : counts[old, age]]
                            counts[now, to] = _merge(
                                lists[now, to], counts[now, to], source, move, need, guided, spare
                            )
            for age in range(longest):
                for label in range(counts[now, age]):
                    trail[step, age, label] = lists[now, age, label, LINK]
        for last_age in range(longest):
            best, closes = lists[size % 2, last_age, 0], first_age in (0, last_age)
            if closes and counts[size % 2, last_age] and best[SAVED] >= need and best[BILL] < least:
                least, age, label = best[BILL], last_age, 0
                for step in range(size - 1, -1, -1):
                    repairs[(cut + step) % size] = trail[step, age, label] & 1
                    age, label = divmod(trail[step, age, label] >> 1, width)
    return bill_of(repairs, terms), repairs


@compiled
def choose_repairs(
    part: int, parts: int, roads: Indices, values: Vector, charges: Vector, width: int,
    terms: Terms, risks: Vector, most_risk: float, cap: float, repairs: Mask,
) -> None:  # fmt: skip
    """Act greedily on the windows' values, within the risk limit and the budget cap."""
    trail = np.zeros((roads.shape[1], terms[0] << (width - 1)), np.int32)
    for road in range(part, len(roads), parts):
        grades, low, high, thrift = roads[road], 0.0, 1.0, 1.0
        for turn in range(1 + THRIFT_STEPS):
            trial = within_risk(
                grades, values, charges, width, terms, thrift, risks, most_risk, trail, ROUGH
            )
            bill = bill_of(trial, terms) if cap < np.inf else 0.0
            if bill <= cap:
                high, repairs[road] = 1 - 1 / thrift, trial
                if not turn or bill >= NEAR_THE_CAP * cap:
                    break
            elif turn:
                low = 1 - 1 / thrift
            else:
                bill, repairs[road] = least_bill(grades, terms, risks, most_risk)
                if bill >= cap:
                    break
            thrift = 1 / (1 - (low + high) / 2)
