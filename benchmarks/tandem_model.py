"""Two queues in tandem, each with a slow and a fast server."""

import itertools

import numpy as np
from scipy import sparse

import mdpopt

ARRIVAL, SERVICE = 0.25, (0.15, 0.35)


def tandem(size: int) -> mdpopt.MDP:
    i, j = np.divmod(states := np.arange(size * size), size)
    arrived = states + size * (i < size - 1)
    passed = np.where((i > 0) & (j < size - 1), states - size + 1, states)
    targets = np.column_stack([arrived, passed, states - (j > 0), states]).ravel()
    choices, matrices = list(itertools.product((0, 1), repeat=2)), []
    for one, two in choices:
        chances = [ARRIVAL, SERVICE[one], SERVICE[two], 1 - ARRIVAL - SERVICE[one] - SERVICE[two]]
        entries = (np.tile(chances, len(states)), (np.repeat(states, 4), targets))
        matrices.append(sparse.csr_array(entries, (len(states), len(states))))
    fast = np.tile([sum(choice) for choice in choices], (len(states), 1)).astype(float)
    metrics = {"fast": fast, "second": np.tile(j[:, None], 4).astype(float)}
    return mdpopt.MDP.from_arrays(matrices, cost=(i + 2 * j)[:, None] + 3 * fast, metrics=metrics)
