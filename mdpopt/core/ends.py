"""Where a total stops growing, and which actions are sure to get there. This needs only the graph.

With `until`, the sum ends in those states. Without it, the sum ends where a policy stays for
ever among actions that count for nothing, in the objective and in every limit.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from mdpopt.core.criteria import Total
from mdpopt.core.dynamics import Dynamics
from mdpopt.core.network import Network
from mdpopt.core.quantities import Quantity
from mdpopt.graphs.components import end_components, surely_reaching
from mdpopt.graphs.reachability import reachable_by, staying_put
from mdpopt.numerics.arrays import Indices, Mask, Sparse, Vector


class Ends:
    """States are the rows of the model's `Network`, and actions its columns."""

    def __init__(self, model: Dynamics, criterion: Total, quantities: Iterable[Quantity]) -> None:
        network = self.network = Network(model)
        self.origins = network.origins
        self.offsets = network.offsets
        self.is_fixed = criterion.is_fixed
        until = np.zeros(model.n_post_states) if criterion.mask is None else criterion.mask
        self.over: Mask = network.supply(until.astype(float))[self.origins] > 0
        """The actions of the `until` states, which count for nothing and lead nowhere."""
        self.moves: Sparse = staying_put(self.origins, network.moves, self.over)
        free = self.over
        if not self.is_fixed:
            free = np.ones(network.n_columns, dtype=bool)
            for quantity in quantities:
                free &= self.per_action(model.pair_values(quantity.unsigned())) == 0
        self._components: dict[bytes, tuple[Indices, Mask]] = {}
        self.end_ids, self.resting = self.components(free)
        """The end components in which the sum may end, and the actions that stay in them."""

    def per_action(self, pair_values: Vector) -> Vector:
        return np.where(self.over, 0.0, self.network.per_column(pair_values))

    def components(self, among: Mask) -> tuple[Indices, Mask]:
        if (key := np.packbits(among).tobytes()) not in self._components:
            self._components[key] = end_components(self.origins, self.moves, among)
        return self._components[key]

    @cached_property
    def usable(self) -> Mask:
        """The actions after which some policy still surely ends."""
        return surely_reaching(self.origins, self.moves, self.end_ids >= 0)

    def reached(self, start: Vector, among: Mask) -> Mask:
        """The actions of the states that the start can reach by some actions."""
        sources = self.network.supply(start) > 0
        return reachable_by(self.origins, self.moves, among, sources)[self.origins]
