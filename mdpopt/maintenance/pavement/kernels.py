"""Compiled loops over roads: the exact search, covers, deterioration and the uniform rule.

Grades count from 0 here. Arrays of roads have a row per road.
"""

import numpy as np

from mdpopt.maintenance.pavement import zones
from mdpopt.numerics.arrays import Indices, Mask, Vector
from mdpopt.numerics.compiling import compiled

STATES_PER_TASK = 512

cover = compiled(zones.cover)


@compiled
def search_states(
    part: int, parts: int, sections: int, grades: int, action_costs: Vector,
    post_state_costs: Vector, bills: Vector, bill_ceilings: Vector, post_state_gains: Vector,
    gain_ceilings: Vector, best: Vector, actions: Indices,
) -> None:  # fmt: skip
    """Each optional section doubles the list of actions, which stays in rising order."""
    bits, gains = np.zeros(len(bills), np.uint32), np.zeros(len(bills), np.uint32)
    limited = len(bill_ceilings) > 0 or len(gain_ceilings) > 0
    for first in range(part * STATES_PER_TASK, len(best), parts * STATES_PER_TASK):
        for state in range(first, min(first + STATES_PER_TASK, len(best))):
            rest, count, forced, kept, stride = np.uint32(state), 1, 0, 0, 1
            for place in range(sections):
                grade, rest = int(rest % np.uint32(grades)), np.uint32(rest // np.uint32(grades))
                if grade == grades - 1:
                    forced |= 1 << place
                elif grade:
                    kept += grade * stride
                    for i in range(np.uint64(count)):
                        bits[np.uint64(count) + i] = bits[i] + (1 << place)
                        gains[np.uint64(count) + i] = gains[i] + grade * stride
                    count *= 2
                stride *= grades - 1
            least, chosen = np.inf, np.uint64(forced)
            for i in range(np.uint64(count)):
                action, post_state = np.uint64(forced + bits[i]), np.uint64(kept - gains[i])
                total = action_costs[action] + post_state_costs[post_state]
                if total < least:
                    if limited and (
                        (len(bill_ceilings) and bills[action] > bill_ceilings[state])
                        or (
                            len(gain_ceilings)
                            and post_state_gains[post_state] > gain_ceilings[state]
                        )
                    ):
                        continue
                    least, chosen = total, action
            best[state], actions[state] = least, chosen


@compiled
def cover_all(
    repairs: Mask, longest: int, ring: bool, closure: float, zone: float, lengths: Indices
) -> None:
    for road in range(len(repairs)):
        cover(repairs[road], longest, ring, closure, zone, lengths[road])


@compiled
def deteriorate(roads: Indices, cumulative: Vector, uniforms: Vector) -> None:
    for road in range(roads.shape[0]):
        for section in range(roads.shape[1]):
            grade, found = roads[road, section], 0
            for step in range(len(cumulative) - 1):
                found += uniforms[road, section] >= cumulative[grade, step]
            roads[road, section] = found


@compiled
def repair_and_count(roads: Indices, repairs: Mask, grades: int) -> Vector:
    """Make the repaired sections new, and count each road's sections by grade."""
    counts = np.zeros((len(roads), grades))
    for road in range(roads.shape[0]):
        for section in range(roads.shape[1]):
            roads[road, section] *= not repairs[road, section]
            counts[road, roads[road, section]] += 1
    return counts


@compiled
def uniform_rule(
    roads: Indices, reach: int, trigger: int, longest: int, ring: bool, risks: Vector,
    most_risk: float, repairs: Mask, lengths: Indices,
) -> None:  # fmt: skip
    """Open a zone at each section in the worst grade; then, while the risk is too high, at
    each of grade `trigger` or worse. A zone grows to take in such sections within `reach`."""
    size, worst = roads.shape[1], len(risks) - 1
    for road in range(len(roads)):
        grades, done, risk = roads[road], repairs[road], 0.0
        for grade in grades:
            risk += risks[grade]
        for forced in (True, False):
            for opening in range(size):
                if done[opening] or grades[opening] < (worst if forced else trigger):
                    continue
                if not forced and risk <= most_risk:
                    break
                done[opening] = True
                risk -= risks[grades[opening]] - risks[0]
                back, front, distance = opening, opening, 1
                while distance <= reach and front - back + 1 + distance <= longest:
                    for place in (front + distance, back - distance):
                        section = place % size
                        is_on_road = ring or place == section
                        if is_on_road and grades[section] >= trigger and not done[section]:
                            done[section] = True
                            risk -= risks[grades[section]] - risks[0]
                            back, front, distance = min(back, place), max(front, place), 0
                            break
                    distance += 1
                lengths[road, back % size] = front - back + 1
