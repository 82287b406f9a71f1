"""The best action in every state of a large group, in compiled code.

States that differ only in grade 2 form a line, and have consecutive ranks. So do the
actions and the post-decision states that differ only there. For each way to repair grades 3 and up,
the search along a line is therefore a min-plus convolution of two short arrays.
"""

import numpy as np

from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.compiling import compiled

LANES = 8


@compiled
def _rank(counts: Indices, ways: Indices) -> int:
    left, rank = ways.shape[1] - 1, 0
    for grade in range(len(counts) - 1, 0, -1):
        rank += ways[grade, left] - ways[grade, left - counts[grade]]
        left -= counts[grade]
    return rank


@compiled
def _convolve(costs: Vector, count: int, ahead: Vector, length: int, least: Vector) -> None:
    """least[i] = min over j of costs[j] + ahead[LANES + i - j], for j < count and i < length.

    Lines are short, so both inputs come padded with infinity to whole vector registers, and
    each pass takes several j. Unsigned indices spare Numba's test for negative ones, which
    would prevent vectorising.
    """
    width = np.uint64((length + LANES - 1) // LANES * LANES)
    for i in range(width):
        least[i] = np.inf
    for first in range(np.uint64(0), np.uint64(count), np.uint64(LANES)):
        for i in range(width - first):
            held = least[first + i]
            for j in range(LANES):
                total = costs[first + np.uint64(j)] + ahead[i + np.uint64(LANES - j)]
                held = total if total < held else held
            least[first + i] = held


@compiled
def search_lines(
    part: int, parts: int, heads: Indices, counts: Indices, ways: Indices, targets: Indices,
    action_costs: Vector, post_state_costs: Vector, bills: Vector, bill_ceilings: Vector,
    post_state_gains: Vector, gain_ceilings: Vector, best: Vector, actions: Indices,
) -> None:  # fmt: skip
    grades, room = counts.shape[1], ways.shape[1] + 2 * LANES
    repairs, after = np.zeros(grades, np.int64), np.zeros(grades, np.int64)
    costs, ahead, least = np.empty(room), np.full(room, np.inf), np.empty(room)
    post_states = np.zeros(room, np.int64)

    def barred(state: int, action: int, post_state: int) -> bool:
        if len(bill_ceilings) and bills[action] > bill_ceilings[state]:
            return True
        return len(gain_ceilings) > 0 and post_state_gains[post_state] > gain_ceilings[state]

    for head in heads[part::parts]:
        found = counts[head]
        length = found[0] + 1
        lights = length if targets[1] == 0 else 1
        repairs[:], costs[:] = 0, np.inf
        repairs[-1] = found[-1]
        grade = 0
        while grade < grades - 1:
            for grade in range(grades):
                after[grade] = found[grade] - repairs[grade]
            for grade in range(2, grades):
                after[targets[grade]] += repairs[grade]
            action, post_state = _rank(repairs, ways), _rank(after, ways)
            for i in range(np.uint64(lights)):
                costs[i] = action_costs[np.uint64(action) + i]
            for i in range(np.uint64(length)):
                ahead[np.uint64(LANES) + i] = post_state_costs[np.uint64(post_state) + i]
            _convolve(costs, lights, ahead, length, least)
            for i in range(length if len(bill_ceilings) or len(gain_ceilings) else 0):
                if least[i] < best[head + i]:
                    least[i] = np.inf
                    for j in range(min(i + 1, lights)):
                        if not barred(head + i, action + j, post_state + i - j):
                            least[i] = min(
                                least[i], costs[j] + post_state_costs[post_state + i - j]
                            )
            for i in range(np.uint64(length)):
                state = np.uint64(head) + i
                if least[i] < best[state]:
                    best[state], actions[state], post_states[i] = least[i], action, post_state
            grade = 2
            while grade < grades - 1 and (
                targets[grade] == grade or repairs[grade] == found[grade]
            ):
                repairs[grade] = 0
                grade += 1
            repairs[grade] += 1
        # Only the winning repairs of the worse grades need their repairs of grade 2 found.
        for i in range(length):
            action = actions[head + i]
            for j in range(min(i + 1, lights) if best[head + i] < np.inf else 0):
                post_state = post_states[i] + i - j
                if action_costs[action + j] + post_state_costs[post_state] == best[
                    head + i
                ] and not barred(head + i, action + j, post_state):
                    actions[head + i] = action + j
                    break
