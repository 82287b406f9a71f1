"""Choose a group's repairs from its counts, in a time that hardly grows with those counts.

Only the grades that may wait are chosen among. Every metric is linear in their repairs: `effects`
has a row per metric, the bill first and then the risk, and a column per such grade.
"""

from typing import Any

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.compiling import compiled, in_place, within_loops
from mdpopt.numerics.tolerances import NOISE, SUM_ROUNDING

NEARBY, SWEEPS = 4, 3


@within_loops
def _fractional(effects: Vector, order: Indices, first: int, found: Indices, need: float) -> float:
    """The least bill that lowers the risk by `need`, if a repair could be done in part."""
    bill = 0.0
    for grade in order[first:]:
        cost, saving = effects[0, grade], -effects[1, grade]
        if found[grade] * saving >= need:
            return bill + cost * need / saving
        bill, need = bill + cost * found[grade], need - saving * found[grade]
    return np.inf


@in_place
def least_bill(
    effects: Vector, order: Indices, unit: float, found: Indices, need: float, trial: Indices,
    repairs: Indices,
) -> None:  # fmt: skip
    """Branch and bound on the cheapest repairs that lower the risk by `need`, or else all that do.

    `order` has those grades by cost per unit of risk. Every cost is a multiple of `unit`.
    """
    repairs[:] = 0
    if need <= 0 or not len(order):
        return
    for grade in order:
        repairs[grade] = found[grade]
    least, depth = np.inf, 0
    trial[0] = min(found[order[0]], np.ceil(need / -effects[1, order[0]]))
    while depth >= 0:
        bill, left = 0.0, need
        for place in range(depth + 1):
            bill += trial[place] * effects[0, order[place]]
            left += trial[place] * effects[1, order[place]]
        if trial[depth] >= 0 and left <= 0:
            if bill < least:
                least = bill
                for place, grade in enumerate(order):
                    repairs[grade] = trial[place] if place <= depth else 0
            trial[depth] -= 1
            continue
        bound = bill + _fractional(effects, order, depth + 1, found, left)
        if trial[depth] >= 0 and bound < min(least * (1 - NOISE), least - 0.999 * unit):
            depth += 1
            trial[depth] = min(found[order[depth]], np.ceil(left / -effects[1, order[depth]]))
        else:  # fewer repairs of this grade would only raise the bound
            depth -= 1
            trial[max(depth, 0)] -= 1


@within_loops
def _best_partner(pair: Any, terms: Any, change: float, whole: bool) -> tuple[float, float]:
    """Given a change to one grade's repairs, the best score's change, and that to the other's."""
    one, other, slope, own_slope, bend, cross, own_bend, low, high = pair
    effects, sums, ceilings, steps, thresholds, penalties = terms
    for metric in range(2):
        room = ceilings[metric] - sums[metric] - effects[metric, one] * change
        if effects[metric, other] > 0:
            high = min(high, room / effects[metric, other])
        elif effects[metric, other] < 0:
            low = max(low, room / effects[metric, other])
        elif room < 0:
            return np.inf, 0.0
    if whole:
        low, high = np.ceil(low), np.floor(high)
    if low > high:
        return np.inf, 0.0
    own_slope += 2 * cross * change
    wanted = -own_slope / (2 * own_bend) if own_bend > 0 else high if own_slope < 0 else low
    least, best = np.inf, 0.0
    for turn in range(1 + 2 * len(steps)):
        if turn:  # just on either side of a threshold
            place = (turn - 1) // 2
            metric = steps[place]
            if not effects[metric, other]:
                continue
            room = thresholds[place] - sums[metric] - effects[metric, one] * change
            wanted = room / effects[metric, other]
            wanted = np.floor(wanted) + turn % 2 if whole else wanted + (turn % 2 - 0.5) / 100
        own = min(max(np.rint(wanted) if whole else wanted, low), high)
        score = own * (own_slope + own_bend * own)
        for place, metric in enumerate(steps):
            total = sums[metric] + effects[metric, one] * change + effects[metric, other] * own
            score += penalties[place] * (total > thresholds[place])
        if score < least:
            least, best = score, own
    return least + change * (slope + bend * change), best


@in_place
def _improve_pair(
    one: int, other: int, scores: Any, terms: Any, found: Indices, repairs: Indices
) -> bool:
    """Halve the steps in one grade while the other's repairs may be fractions, and then round."""
    (prices, weights, targets), (effects, sums, _, steps, thresholds, penalties) = scores, terms
    slope = own_slope = bend = cross = own_bend = now = 0.0
    for metric, weight in enumerate(weights):
        price = prices[metric] + 2 * weight * (sums[metric] - targets[metric])
        first, second = effects[metric, one], effects[metric, other]
        slope, own_slope = slope + price * first, own_slope + price * second
        bend, own_bend = bend + weight * first**2, own_bend + weight * second**2
        cross += weight * first * second
    for place, metric in enumerate(steps):
        now += penalties[place] * (sums[metric] > thresholds[place])
    ends = float(-repairs[other]), float(found[other] - repairs[other])
    pair = (one, other, slope, own_slope, bend, cross, own_bend, ends[0], ends[1])
    low, high = (0, 0) if one == other else (-repairs[one], found[one] - repairs[one])
    centre, step, least = 0, high - low, _best_partner(pair, terms, 0.0, False)[0]
    while step > 1:
        step = (step + 1) // 2
        for change in (max(centre - step, low), min(centre + step, high)):
            score = np.inf if change == centre else _best_partner(pair, terms, change, False)[0]
            if score < least:
                centre, least = change, score
                break
    least, best, own = now - SUM_ROUNDING * (abs(slope) + abs(own_slope) + abs(now)), 0, 0.0
    for change in range(max(centre - NEARBY, low), min(centre + NEARBY, high) + 1):
        score, partner = _best_partner(pair, terms, change, True)
        if score < least:
            least, best, own = score, change, partner
    repairs[one] += best
    repairs[other] += int(own)
    for metric in range(len(sums)):
        sums[metric] += effects[metric, one] * best + effects[metric, other] * own
    return best != 0 or own != 0


@compiled
def choose(
    part: int, parts: int, found: Indices, unrepaired: Vector, effects: Vector, order: Indices,
    unit: float, cap: float, most_risk: float, prices: Vector, weights: Vector, targets: Vector,
    steps: Indices, thresholds: Vector, penalties: Vector, repairs: Indices,
) -> None:  # fmt: skip
    """From the least bill that keeps the risk, change two grades' repairs at a time.

    `unrepaired` has each run's metrics after the forced repairs. The runs take the rules in turn.
    """
    count, sums, ceilings = found.shape[1], np.empty(len(effects)), np.empty(2)
    trial = np.empty(count, np.int64)
    for run in range(part * len(found) // parts, (part + 1) * len(found) // parts):
        own, rule = repairs[run], run % len(prices)
        least_bill(effects, order, unit, found[run], unrepaired[run, 1] - most_risk, trial, own)
        for metric in range(len(sums)):
            sums[metric] = unrepaired[run, metric]
            for grade in range(count):
                sums[metric] += effects[metric, grade] * own[grade]
        ceilings[0], ceilings[1] = max(cap, sums[0]) * (1 + NOISE), max(most_risk, sums[1])
        scores = prices[rule], weights[rule], targets[rule]
        terms = effects, sums, ceilings, steps, thresholds, penalties[rule]
        for _ in range(SWEEPS if count > 2 else 1):
            changed = False
            for other in range(count):
                for one in range(other if count > 1 else 1):
                    changed |= _improve_pair(one, other, scores, terms, found[run], own)
            if not changed:
                break
