"""The best choice in every state of a large group, in compiled code.

States that differ only in grade 2 form a line, and have consecutive ranks. So do the
choices and the nodes that differ only there. For each way to repair grades 3 and up,
the search along a line is therefore a min-plus convolution of two short arrays.
"""

from typing import TYPE_CHECKING

import numpy as np

from mdpopt.core.arrays import Indices, Vector
from mdpopt.core.compiling import compiled, in_threads
from mdpopt.maintenance.assets import Ceilings

if TYPE_CHECKING:
    from mdpopt.maintenance.group.model import Group

LANES = 16


def search(
    group: "Group", choice_costs: Vector, node_costs: Vector, ceilings: Ceilings
) -> tuple[Vector, Indices]:
    counts = group.vectors.counts
    best, choices = np.full(group.n_states, np.inf), np.zeros(group.n_states, dtype=np.int64)
    in_threads(
        _search_lines, np.flatnonzero(counts[:, 1] == 0), counts, group.vectors.ways, group.targets,
        choice_costs, node_costs, group.choice_bills,
        *ceilings.as_arrays(), best, choices,
    )  # fmt: skip
    return best, choices


@compiled
def _rank(counts: Indices, ways: Indices) -> int:
    left, rank = ways.shape[1] - 1, 0
    for grade in range(len(counts) - 1, 0, -1):
        rank += ways[grade, left] - ways[grade, left - counts[grade]]
        left -= counts[grade]
    return rank


@compiled
def _convolve(costs: Vector, ahead: Vector, padded: Vector, least: Vector) -> None:
    """least[i] = min over j of costs[j] + ahead[i - j].

    Lines are short, so they are padded to whole vector registers. Unsigned indices
    spare Numba's test for negative ones, which would prevent vectorising.
    """
    length = len(ahead)
    width = np.uint64((length + LANES - 1) // LANES * LANES)
    for i in range(width):
        padded[LANES + i], least[i] = np.inf, np.inf
    for i in range(length):
        padded[LANES + i] = ahead[i]
    for j in range(len(costs)):
        cost, first = costs[j], np.uint64(j // LANES * LANES)
        shift = np.uint64(LANES - j % LANES)
        for i in range(width - first):
            total, held = cost + padded[shift + i], least[first + i]
            least[first + i] = total if total < held else held


@compiled
def _search_lines(
    part: int, parts: int, heads: Indices, counts: Indices, ways: Indices, targets: Indices,
    choice_costs: Vector, node_costs: Vector, bills: Vector, bill_ceilings: Vector,
    node_levels: Vector, levels: Vector, best: Vector, choices: Indices,
) -> None:  # fmt: skip
    grades, room = counts.shape[1], ways.shape[1] + 2 * LANES
    repairs, after = np.zeros(grades, np.int64), np.zeros(grades, np.int64)
    padded, least, nodes = np.full(room, np.inf), np.empty(room), np.zeros(room, np.int64)

    def barred(state: int, choice: int, node: int) -> bool:
        if len(bill_ceilings) and bills[choice] > bill_ceilings[state]:
            return True
        return len(levels) > 0 and node_levels[node] > levels[state]

    for head in heads[part::parts]:
        found = counts[head]
        length = found[0] + 1
        lights = length if targets[1] == 0 else 1
        repairs[:] = 0
        repairs[-1] = found[-1]
        grade = 0
        while grade < grades - 1:
            for grade in range(grades):
                after[grade] = found[grade] - repairs[grade]
            for grade in range(2, grades):
                after[targets[grade]] += repairs[grade]
            choice, node = _rank(repairs, ways), _rank(after, ways)
            costs = choice_costs[choice : choice + lights]
            _convolve(costs, node_costs[node : node + length], padded, least)
            for i in range(length):
                if least[i] < best[head + i] and (len(bill_ceilings) or len(levels)):
                    least[i] = np.inf
                    for j in range(min(i + 1, lights)):
                        if not barred(head + i, choice + j, node + i - j):
                            least[i] = min(least[i], costs[j] + node_costs[node + i - j])
                if least[i] < best[head + i]:
                    best[head + i], choices[head + i], nodes[i] = least[i], choice, node
            grade = 2
            while grade < grades - 1 and (
                targets[grade] == grade or repairs[grade] == found[grade]
            ):
                repairs[grade] = 0
                grade += 1
            repairs[grade] += 1
        # Only the winning repairs of the worse grades need their repairs of grade 2 found.
        for i in range(length):
            choice = choices[head + i]
            for j in range(min(i + 1, lights) if best[head + i] < np.inf else 0):
                node = nodes[i] + i - j
                if choice_costs[choice + j] + node_costs[node] == best[head + i] and not barred(
                    head + i, choice + j, node
                ):
                    choices[head + i] = choice + j
                    break
