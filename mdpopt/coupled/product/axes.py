"""One axis of the joint state: a single copy, or several identical copies that are counted.

Counted copies have a multiset of states, which is kept as a sorted row of its members.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.coupled.parts.blocks import Blocks
from mdpopt.errors import TooLargeError
from mdpopt.monitor import checkpoint, require_memory
from mdpopt.numerics.arrays import Indices, Sparse, Vector, branches, offsets_of, owners

MOST_MEMBERS = 40_000_000
"""In all the multisets of one axis."""
MOST_KERNEL_WORK = 1.5e9
DENSE_CELLS = 10_000


def _numbers(count: int) -> Indices:
    return np.random.default_rng(0).integers(2**63, size=count)


def _keys(members: Indices) -> Indices:
    """A hash of each row that ignores its order: the sum of a random number for each member."""
    numbers = _numbers(int(members.max(initial=0)) + 1)
    return sum((numbers[column] for column in members.T), np.zeros(len(members), dtype=np.int64))


class Multisets:
    def __init__(self, members: Indices) -> None:
        self.members, keys = members, _keys(members)
        self.order = np.argsort(keys)
        self._keys = keys[self.order]
        assert np.diff(self._keys).all()

    def __len__(self) -> int:
        return len(self.members)

    def find(self, members: Indices) -> Indices:
        """The place of each row, whatever its order, or -1."""
        keys = _keys(members)
        places = np.searchsorted(self._keys, keys).clip(max=len(self) - 1)
        return np.where(self._keys[places] == keys, self.order[places], -1)


def _distinct(members: Indices) -> tuple[Indices, Indices]:
    """The distinct multisets among some rows, and the place of each row among those."""
    _, examples, places = np.unique(_keys(members), return_index=True, return_inverse=True)
    return np.sort(members[examples], axis=1), places


def _all_multisets(uses: Vector, room: Vector, size: int) -> Indices:
    """Of `size` members from the rows of `uses`, whose sums are within `room`."""
    last, sums, steps = np.zeros(1, dtype=np.int64), np.zeros((1, len(room))), []
    for _ in range(size):
        checkpoint()
        if (len(uses) - last).sum() * size > MOST_MEMBERS:
            raise TooLargeError("The copies have too many joint actions.")
        parents, places = branches(len(uses) - last)
        last = last[parents] + places
        sums = sums[parents] + uses[last]
        fits = (sums <= room).all(axis=1)
        last, sums = last[fits], sums[fits]
        steps.append((parents[fits], last))
    members, at = np.empty((len(last), size), dtype=np.int32), np.arange(len(last))
    for column, (parents, last) in reversed(list(enumerate(steps))):
        members[:, column], at = last[at], parents[at]
    return members  # type: ignore[return-value]


def _counted_chances(rows: Indices, chances: Vector, states: Multisets) -> Vector:
    """If the copies move by these rows of `chances`, the chance of each multiset of states."""
    size, numbers = rows.shape[1], _numbers(chances.shape[1])
    if len(rows) * len(states) * (size + len(numbers)) > MOST_KERNEL_WORK:
        raise TooLargeError("The counted copies have too many transitions.")
    require_memory(42.0 * len(rows) * len(states), "Counting the copies", "Raise --max-memory.")
    found, keys = np.ones((1, 1)), np.zeros(1, dtype=np.int64)
    places = np.zeros(len(rows), dtype=np.int64)
    for moving in rows.T:  # one more copy moves; rows that begin alike share the work
        checkpoint()
        beginnings = places * len(chances) + moving
        _, examples, following = np.unique(beginnings, return_index=True, return_inverse=True)
        before, own = found[:, places[examples]], chances[moving[examples]]
        keys, targets = np.unique((numbers[:, None] + keys).ravel(), return_inverse=True)
        found, places = np.zeros((len(keys), len(examples))), following
        for state, grown in enumerate(targets.reshape(len(numbers), -1)):
            found[grown] += before * own[:, state]
    return found[np.argsort(states.order)].T[places]


def _merged_rows(block: Blocks) -> tuple[Sparse, Vector, Indices]:
    """With equal post-decision states as one: their rows, final values, and each pair's."""
    kernel, known = block.kernel.copy(), dict[Any, int]()
    kernel.sum_duplicates()
    kernel.eliminate_zeros()
    starts = kernel.indptr.tolist()
    firsts = [
        known.setdefault((kernel.indices[a:b].tobytes(), kernel.data[a:b].tobytes(), final), row)
        for row, (a, b, final) in enumerate(zip(starts, starts[1:], block.final, strict=False))
    ]
    kept, posts = np.unique(np.array(firsts)[block.posts], return_inverse=True)
    return kernel[kept], block.final[kept], posts


@dataclass(frozen=True, eq=False)
class Axis:
    """A small MDP of its own, whose states and pairs are multisets of the block's."""

    copies: Indices
    block: Blocks
    states: Multisets
    pairs: Multisets
    offsets: Indices
    idle: Indices
    """For each state, the pair in which every copy takes its idle action."""
    posts: Indices
    kernel: Any
    start: Vector
    final: Vector

    @classmethod
    def of(
        cls, blocks: Blocks, copies: Indices, idle: Indices, uses: Vector, room: Vector
    ) -> "Axis":
        """`uses` are by pair and not negative. Counted pairs that exceed `room` are left out."""
        own, size = blocks.copy_blocks[copies[:1]], len(copies)
        block, low = blocks.take(own), int(blocks.bounds[own[0]])
        first_pair = blocks.offsets[low]
        uses = uses[first_pair : first_pair + len(block.posts)]
        states = Multisets(_all_multisets(np.zeros((block.n_states, 0)), np.zeros(0), size))
        idling = (block.offsets[:-1] + idle[low : low + block.n_states])[states.members]
        members = _all_multisets(uses, room + (np.inf if size == 1 else 0), size)
        members = _distinct(np.vstack([members, idling.astype(np.int32)]))[0]
        origins = states.find(block.pair_states[members])
        pairs = Multisets(members[np.lexsort((*members.T[::-1], origins))])
        kernel, final, posts = _merged_rows(block)
        starts = blocks.lots.starts[blocks.copy_lots[copies]][:, : block.n_states]
        if size == 1:
            start = starts.toarray()[0]
            kernel = kernel.toarray() if math.prod(kernel.shape) <= DENSE_CELLS else kernel
        else:
            rows, posts = _distinct(posts[pairs.members])
            final, first_rows = final[rows].sum(axis=1), kernel.shape[0] + np.arange(size)
            chances = sparse.vstack([kernel, starts]).toarray()
            both = _counted_chances(np.vstack([rows, first_rows]), chances, states)
            kernel, start = both[:-1], both[-1]
        offsets = offsets_of(np.bincount(origins))
        return cls(
            copies, block, states, pairs, offsets, pairs.find(idling), posts, kernel, start, final
        )

    def summed(self, figure: Vector) -> Vector:
        """From a figure of the block's pairs to one of this axis's."""
        return reduce(np.add, (figure[column] for column in self.pairs.members.T))

    @cached_property
    def pair_states(self) -> Indices:
        return owners(self.offsets)

    def actions_of(self, pairs: Indices, states: Indices) -> Indices:
        """The action of each copy, where the copies' `states` are in any order."""
        own, found = self.pairs.members[pairs], np.empty_like(states)
        actions = own - self.block.offsets[self.block.pair_states[own]]
        np.put_along_axis(found, np.argsort(states, axis=1, kind="stable"), actions, axis=1)
        return found
