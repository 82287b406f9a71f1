"""Plain NumPy, written for one model: machines that run or are renewed, and share some crews."""

import numpy as np


def by_numpy(parts, crews, criterion):
    """Backward induction, or value iteration until the span of the change is small."""
    size, count = parts[0].model.n_states, len(parts)
    runs = [part.model.data.matrix[::2].toarray() for part in parts]
    costs = [part.model.data.figures["cost"].reshape(size, 2) for part in parts]
    shapes = [[size if axis == own else 1 for axis in range(count)] for own in range(count)]
    running = sum(cost[:, 0].reshape(shape) for cost, shape in zip(costs, shapes, strict=True))
    values, factor = np.zeros((size,) * count), criterion.factor
    start = tuple(part.start for part in parts)
    for _ in range(getattr(criterion, "horizon", 10**6)):
        ahead = values
        for run in runs:
            ahead = np.tensordot(ahead, run, (0, 1))
        by_crews = [factor * ahead] * (crews + 1)  # the best with at most so many crews
        for axis, cost in enumerate(costs):
            renewed = [cost[0, 1] - cost[0, 0] + each.take([0], axis) for each in by_crews[:-1]]
            by_crews[1:] = map(np.minimum, by_crews[1:], renewed)
        before, values = values, running + by_crews[-1]
        if criterion.name != "finite":
            change = values - before
            per_period = change.mean() + (1 - factor) * before[start]
            if np.ptp(change) <= 1e-8 * abs(per_period):
                return per_period / (1 - factor or 1)
    return values[start]
