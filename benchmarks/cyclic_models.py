"""Generated models with end components, for the same race with Storm as the public ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import mdpopt
from benchmarks.public_models import Query

GOAL, LOST = "goal", "lost"
Moves = list[list[tuple[float, Any]]]
"""For each action, its outcomes and their chances."""


def rooms(room: int, place: int) -> Moves:
    """Rings in a row. One may go round for ever, and one place in each has a door onward."""
    if room >= 350:
        return [[(1, GOAL if room == 350 else LOST)]]
    ahead, far, behind = ((room, (place + step) % 19) for step in (1, 2, -1))
    door = [(0.5, (room + 1, place)), (0.5, (room + 2, 0))]
    return [[(0.7, ahead), (0.3, far)], [(0.5, behind), (0.5, (room, place))]] + [door] * (
        place == 3
    )


def ladder(level: int, phase: int) -> Moves:
    """At each level one may idle, or climb at a small risk of slipping or falling."""
    if level == 5_000:
        return [[(1, GOAL)]]
    if phase == 0:
        return [[(0.5, (level, 1)), (0.5, (level, 2))]]
    climb = [(0.9, (level + 1, 0)), (0.09999, (max(level - 1, 0), 0)), (0.00001, LOST)]
    return [[(1, (level, 0))]] + [climb] * (phase == 2)


def lake(x: int, y: int, last: int = 120) -> Moves:
    """A slippery square with holes."""
    if x == y == last or (7 * x * x + 13 * y + x * y) % 23 == 5:
        return [[(1, GOAL if x == y == last else LOST)]]
    to = [(min(x + 1, last), y), (x, min(y + 1, last)), (max(x - 1, 0), y), (x, max(y - 1, 0))]
    return [[(0.8, to[k - 1]), (0.1, to[k - 2]), (0.1, to[k])] for k in range(4)]


def queries_of(moves_of: Any, *size: int) -> Iterator[Query]:
    def moves(state: Any) -> Moves:
        return [[(1, state)]] if isinstance(state, str) else moves_of(*state, *size)

    model = mdpopt.MDP.from_function(
        [(0, 0)],
        lambda state: range(len(moves(state))),
        lambda state, action: [(p, to, 0) for p, to in moves(state)[action]],
    )
    matrix, states = model.pairs.successors.copy(), model.pairs.states
    matrix.sum_duplicates()
    target = np.array([state == GOAL for state in model.states])
    reaching = (matrix @ target) * ~target[states]
    name, paid = moves_of.__name__, np.random.default_rng(0).random(len(states)) + target[states]
    total = Query(name, matrix, states, reaching, target, 0, "max", mdpopt.Total(), None, False)
    average = replace(total, figures=paid, criterion=mdpopt.Average())
    yield from (total, average, replace(average, criterion=mdpopt.Discounted(factor=0.99)))
    yield replace(average, name=f"{name}, paid at the goal", figures=1.0 * target[states])


def cyclic_queries() -> list[Query]:
    return [query for each in (rooms, ladder, lake) for query in queries_of(each)]
