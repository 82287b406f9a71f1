"""Policy iteration for a total in exact arithmetic, where nothing need be merged.

From a policy that ends, a strict improvement ends too, unless it has found a cycle that pays.
"""

from fractions import Fraction

import numpy as np

from mdpopt.chains.rational import ZERO, Exact, RationalChain, Row
from mdpopt.core.quantities import Quantity
from mdpopt.errors import PrecisionError
from mdpopt.graphs.components import recurrent_classes
from mdpopt.graphs.reachability import reachable
from mdpopt.numerics.arrays import Mask
from mdpopt.proof.exact import ExactModel, Plan

END = Row({}, 1, 1)


class ExactTotal(ExactModel):
    def _figure(self, quantity: Quantity) -> Exact:
        over = self.problem.ends.over.tolist()
        return [
            ZERO if ended else x for ended, x in zip(over, super()._figure(quantity), strict=True)
        ]

    def _recurrent(self, rows: list[int]) -> Mask:
        return recurrent_classes(self.problem.ends.moves[rows]) >= 0

    def _chain(self, rows: list[int]) -> RationalChain:
        ended = zip(self._recurrent(rows).tolist(), rows, strict=True)
        return RationalChain([END if end else self.rows[row] for end, row in ended], self.budget)

    def _policy_iteration(self, costs: Exact, rows: list[int]) -> tuple[Plan, Exact, None]:
        """The states whose total is not finite under these rows keep them."""
        ends = self.problem.ends
        lost = reachable(ends.moves[rows].T, self._recurrent(rows) & ~ends.resting[rows])
        barred = (ends.over | lost[ends.origins] | (ends.moves @ lost.astype(float) > 0)).tolist()
        while True:
            recurrent = self._recurrent(rows)
            if (recurrent & ~lost & ~ends.resting[rows]).any():
                raise PrecisionError("A cycle pays, by less than rounding.")
            own = [ZERO if end else costs[row] for end, row in zip(recurrent, rows, strict=True)]
            values = self._chain(rows).values(own)[0]
            ahead = map(Fraction.__add__, costs, self._ahead(values, range(len(costs))))
            keys = [
                values[state] if bar else key
                for state, bar, key in zip(ends.origins.tolist(), barred, ahead, strict=True)
            ]
            better = self._improved(keys, rows, slice(None))
            if better == rows:
                # No single step shows that resting is better than going on, as it changes nothing.
                dear = ends.end_ids[np.array([value > 0 for value in values]) & ~lost]
                for row in np.flatnonzero(ends.resting & np.isin(ends.end_ids[ends.origins], dear))[
                    ::-1
                ]:
                    better[ends.origins[row]] = int(row)
            if better == rows:
                return [rows], values, None
            rows = better
