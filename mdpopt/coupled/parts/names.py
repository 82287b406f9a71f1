"""The user's own words for the parts of a coupled model, and for their states and actions."""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.naming import distinct_labels, label_of, plain
from mdpopt.coupled.parts.blocks import Blocks
from mdpopt.errors import ModelError
from mdpopt.numerics.arrays import Indices
from mdpopt.report.summary import listing
from mdpopt.simulation.paths import objects

MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class Names:
    blocks: Blocks
    states: Any
    """An array of Python values, by state. `actions` is the same by pair."""
    actions: Any
    parts: Sequence[str]
    """Each lot's name."""
    _known: dict[tuple[bool, int], dict[Any, int]] = field(default_factory=dict, repr=False)

    def part(self, copy: int) -> str:
        """How a message begins that concerns one copy."""
        lots = self.blocks.copy_lots
        name = self.parts[lots[copy]]
        return f"{name} (position {copy})" if len(lots) > len(set(self.parts)) else name

    def state_tuples(self, states: Indices) -> list[tuple[Any, ...]]:
        return list(map(tuple, self.states[self.blocks.bases + states].tolist()))

    def action_tuples(self, states: Indices, actions: Indices) -> list[tuple[Any, ...]]:
        return list(map(tuple, self.actions[self.blocks.pairs_of(states, actions)].tolist()))

    @cached_property
    def state_labels(self) -> Any:
        return _labels(self.states, self.blocks.bounds)

    @cached_property
    def action_labels(self) -> Any:
        return _labels(self.actions, self.blocks.offsets)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the blocks' states and actions, but not with their numbers or copies."""
        labels = (*map(label_of, self.states), *map(label_of, self.actions))
        shape = self.blocks.bounds.tolist(), self.blocks.offsets.tolist()
        return hashlib.sha256(repr((labels, shape)).encode()).hexdigest()[:16]

    def joint_labels(self, states: Indices, actions: Indices | None = None) -> list[str]:
        """For each row, the copies' labels with commas between: of the actions, if given."""
        if actions is None:
            labels = self.state_labels[self.blocks.bases + states]
        else:
            labels = self.action_labels[self.blocks.pairs_of(states, actions)]
        return list(map(",".join, labels.tolist()))

    def find_states(self, given: Any) -> Indices:
        """From a state for each copy, or their joint label."""
        own = zip(self.blocks.copy_blocks.tolist(), self._listed(given, "state"), strict=True)
        return self._found(own, False, lambda copy: "has no state")

    def find_actions(self, states: Indices, given: Any) -> Indices:
        places = (self.blocks.bases + states).tolist()
        own = zip(places, self._listed(given, "action"), strict=True)
        return self._found(
            own, True, lambda i: f"has in state {self.states[places[i]]!r} no action"
        )

    def index(self, is_action: bool, owner: int) -> dict[Any, int]:
        """A block's states, or a state's actions, by their labels and by their values."""
        if (found := self._known.get((is_action, owner))) is None:
            values = self._among(is_action, owner)
            labels = distinct_labels(values)
            keys = (map(enclosed, labels), labels, values)
            found = {key: place for each in keys for place, key in enumerate(each)}
            self._known[is_action, owner] = found
        return found

    def _among(self, is_action: bool, owner: int) -> list[Any]:
        ends = self.blocks.offsets if is_action else self.blocks.bounds
        return (self.actions if is_action else self.states)[ends[owner] : ends[owner + 1]].tolist()

    def _found(
        self, given: Iterable[tuple[int, Any]], is_action: bool, lacks: Callable[[int], str]
    ) -> Indices:
        found = []
        for owner, value in given:
            index = self._known.get((is_action, owner)) or self.index(is_action, owner)
            try:
                found.append(index[value])
            except (KeyError, TypeError):
                value = plain(tuple(value) if isinstance(value, list | np.ndarray) else value)
                if (place := index.get(label_of(value))) is None:
                    own = list(map(repr, self._among(is_action, owner)))
                    some = own[:MOST_NAMED] + ["more"] * (len(own) > MOST_NAMED)
                    raise ModelError(
                        f"{self.part(len(found))} {lacks(len(found))} {value!r:.80}. "
                        f"It has {listing(some)}."
                    ) from None
                found.append(place)
        return np.array(found, dtype=np.int64)

    def _listed(self, given: Any, what: str) -> Sequence[Any]:
        count = len(self.blocks.bases)
        if isinstance(given, str):
            given = _split(given)
        elif hasattr(given, "tolist"):  # an array or a Series, which goes by position
            given = given.tolist()
        if isinstance(given, Mapping | set) or not isinstance(given, Iterable):
            found = f"{given!r:.80}"
        elif len(given := list(given)) == count:
            return given
        else:
            found = f"{len(given):,}"
        raise ModelError(f"Give one {what} for each of the {count:,} parts, in order, not {found}.")


def enclosed(label: str) -> str:
    """So that the label can stand in a list with commas between."""
    if not re.search(r"[,()\\]", label):
        return label
    return "(" + re.sub(r"([()\\])", r"\\\1", label) + ")"


def _split(label: str) -> list[str]:
    return re.findall(r",(\((?:\\.|[^\\()])*\)|[^,]*)", "," + label, re.S)


def _labels(values: Any, ends: Indices) -> Any:
    runs = zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True)
    return objects(enclosed(x) for a, b in runs for x in distinct_labels(values[a:b].tolist()))
