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
    from mdpopt.maintenance.group import Group


def search(
    group: "Group", choice_costs: Vector, node_costs: Vector, ceilings: Ceilings
) -> tuple[Vector, Indices]:
    counts, none = group.vectors.counts, np.zeros(0)
    best, choices = np.full(group.n_states, np.inf), np.zeros(group.n_states, dtype=np.int64)
    limits = (ceilings.bills, ceilings.node_levels, ceilings.levels)
    in_threads(
        _search_lines, np.flatnonzero(counts[:, 1] == 0), counts, group.vectors.ways, group.targets,
        choice_costs, node_costs, group.choice_bills,
        *(none if each is None else each for each in limits), best, choices,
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
def _improve(cost: float, choice: int, ahead: Vector, best: Vector, choices: Indices) -> None:
    for i in range(len(best)):
        total = cost + ahead[i]
        better = total < best[i]
        choices[i] = choice if better else choices[i]
        best[i] = total if better else best[i]


@compiled
def _search_lines(
    part: int, parts: int, heads: Indices, counts: Indices, ways: Indices, targets: Indices,
    choice_costs: Vector, node_costs: Vector, bills: Vector, bill_ceilings: Vector,
    node_levels: Vector, levels: Vector, best: Vector, choices: Indices,
) -> None:  # fmt: skip
    grades = counts.shape[1]
    repairs, after = np.zeros(grades, np.int64), np.zeros(grades, np.int64)
    for head in heads[part::parts]:
        found = counts[head]
        length = found[0] + 1
        repairs[:] = 0
        repairs[-1] = found[-1]
        while True:
            for grade in range(grades):
                after[grade] = found[grade] - repairs[grade]
            for grade in range(2, grades):
                after[targets[grade]] += repairs[grade]
            choice, node = _rank(repairs, ways), _rank(after, ways)
            for light in range(length if targets[1] == 0 else 1):
                cost, first, end = choice_costs[choice + light], head + light, head + length
                if not (len(bill_ceilings) or len(levels)):
                    ahead = node_costs[node : node + length - light]
                    _improve(cost, choice + light, ahead, best[first:end], choices[first:end])
                    continue
                for state in range(first, end):
                    total = cost + node_costs[node + state - first]
                    if not total < best[state]:
                        continue
                    if len(bill_ceilings) and bills[choice + light] > bill_ceilings[state]:
                        continue
                    if len(levels) and node_levels[node + state - first] > levels[state]:
                        continue
                    best[state], choices[state] = total, choice + light
            grade = 2
            while grade < grades - 1 and (
                targets[grade] == grade or repairs[grade] == found[grade]
            ):
                repairs[grade] = 0
                grade += 1
            if grade == grades - 1:
                break
            repairs[grade] += 1
