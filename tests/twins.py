"""Random maintenance models, each with the same model written out as a flat table."""

import brute
import numpy as np

from mdpopt import MDP
from mdpopt.maintenance import Group, Pavement, Repair


def random_group(seed):
    rng = np.random.default_rng(seed)
    grades = int(rng.integers(2, 6))
    n, matrix = int(rng.integers(1, 8 - grades)), brute.random_deterioration(rng, grades)
    repairs = {
        grade: (int(rng.integers(1, grade)), float(rng.integers(1, 4 * grade)))
        for grade in range(2, grades + 1)
        if grade == grades or rng.random() < 0.8
    }
    everything = brute.group_actions(n, matrix, repairs)
    least = max(min(option[2] for option in options) for options in everything.values())
    period = {
        "risk_limit": least * 1.05 if seed % 3 == 1 else None,
        "budget_cap": 3.0 * n if seed % 2 else None,
    }
    choices = brute.group_actions(n, matrix, repairs, **period)
    flat = MDP.from_table(brute.flat_table(choices, lambda post: brute.group_next(post, matrix)))
    first = brute.group_next((n,) + (0,) * (grades - 1), matrix)
    start = {",".join(map(str, state)): chance for state, chance in first.items()}
    listed = [Repair(f"r{grade}", grade, to, cost) for grade, (to, cost) in repairs.items()]
    return Group(n, matrix, listed, **period), flat, start


def random_road(seed):
    rng = np.random.default_rng(seed)
    grades = [3, 3, 4, 2][seed % 4]
    n = int(rng.integers(2, 8 - max(grades, 3))) + seed % 2 * (grades < 4)
    matrix = brute.random_deterioration(rng, grades)
    longest, ring = int(rng.integers(1, 5)), bool(rng.integers(2))
    costs = (rng.uniform(0, 2), rng.uniform(0, 2), rng.uniform(0, 12))
    risks = matrix[:-1, -1]
    period = {
        "risk_limit": (2 * risks[0] + risks.max()) / 3 if seed % 3 else None,
        "budget_cap": sum(costs) * 1.2 if seed % 5 < 2 and grades < 4 else None,
    }
    choices = brute.road_actions(n, matrix, brute.road_bills(n, longest, ring, costs), **period)
    flat = MDP.from_table(brute.flat_table(choices, lambda post: brute.road_next(post, matrix)))
    start = {",".join(map(str, s)): p for s, p in brute.road_next((1,) * n, matrix).items()}
    prices = dict(zip(("repair_cost", "closure_cost", "zone_cost"), costs, strict=True))
    layout = "ring" if ring else "line"
    return (
        Pavement(n, matrix, max_zone_length=longest, layout=layout, **prices, **period),
        flat,
        start,
    )
