"""`Coupled`: any MDPs that share resources."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from mdpopt.core.by_state import read_start
from mdpopt.core.criteria import Average
from mdpopt.core.heuristics import takes_a_period
from mdpopt.core.model import Model
from mdpopt.core.naming import plain
from mdpopt.coupled.parts.blocks import Blocks, Lots
from mdpopt.coupled.parts.names import Names
from mdpopt.coupled.parts.problem import CoupledProblem, Sharing
from mdpopt.coupled.parts.resources import Resource
from mdpopt.errors import ModelError, TooLargeError
from mdpopt.monitor import collect_notices
from mdpopt.numerics.arrays import Indices, Vector, count_text, offsets_of, one_hot, owners
from mdpopt.simulation.paths import objects

MOST_COPIES = 1e15
MOST_NOTICES = 5


@dataclass(frozen=True, eq=False)
class Part:
    """Independent copies of one model, in a `Coupled` model.

    Parameters
    ----------
    model : MDP, Bridge, or a small Coupled
    count : int
        How many copies. It may be fractional if nothing but expectations are bounded.
    start : a state, or a list with one for each copy, optional
        By default it is the model's own, which for an `MDP` is drawn uniformly. That of a `Bridge`
        is a grade just after repair.
    name : str, optional
        What messages and tables call it.

    Examples
    --------
    >>> from mdpopt import MDP, Part
    >>> press = MDP.from_arrays([[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]], cost=[[0, 5], [2, 5]])
    >>> Part(press, count=3, start=[0, 0, 1], name="press").count
    3
    """

    model: Any
    count: float = 1
    start: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        place = f"The part {self.name!r}" if self.name else "A part"
        count, start = self.count, self.start
        if not isinstance(self.model, Model | Coupled):
            raise ModelError(
                f"{place} needs an MDP, a Bridge or a small Coupled model, not "
                f"{type(self.model).__name__}. MDP.from_arrays and its kin convert other models."
            )
        if self.model.durations is not None:
            raise ModelError(
                f"{place} has durations or rates, and coupled parts share their periods."
            )
        if isinstance(count, bool) or not isinstance(count, Real) or not 0 < count <= MOST_COPIES:
            raise ModelError(f"{place}: count must be a positive number, not {count!r}.")
        if isinstance(start, range) or hasattr(start, "__array__"):  # of any library, by position
            start = list(start) if isinstance(start, range) else np.asarray(start, object).tolist()
        if isinstance(start, list) and len(start) != count:
            raise ModelError(
                f"{place}: start lists {len(start):,} states, and count is {count:,g}."
            )
        start = list(map(_state, start)) if isinstance(start, list) else _state(start)
        vars(self).update(count=plain(count), start=start)


def _state(given: Any) -> Any:
    is_row = isinstance(given, list | np.ndarray)
    return dict(given) if isinstance(given, Mapping) else plain(tuple(given) if is_row else given)


@dataclass(frozen=True, eq=False, repr=False)
class Coupled(Sharing):
    """MDPs that move independently, and share resources such as crews, a budget or a set-up cost.

    A state of the whole is a tuple with a state for each copy of each part, in order, and so is an
    action. A metric of the whole is the sum over the parts. A small model is solved exactly. A
    large one gets a policy that keeps the resources, its simulated objective, and a proven bound.

    Parameters
    ----------
    parts : list of Part
        A model stands for one copy of itself. All of them minimise, or all maximise.
    resources : list of Resource

    Examples
    --------
    >>> from mdpopt import MDP, Coupled, Part, Resource, solve
    >>> P = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]  # keep or renew a machine that is up or down
    >>> machine = MDP.from_arrays(P, cost=[[0, 5], [2, 5]], metrics={"crew": [[0, 1], [0, 1]]})
    >>> result = solve(Coupled([Part(machine, count=3)], [Resource("crew", at_most=1)]))
    >>> result.status, result.action((0, 1, 0))
    ('optimal', (0, 1, 0))
    """

    parts: Sequence[Part]
    resources: Sequence[Resource] = ()

    def __post_init__(self) -> None:
        parts = _listed(self.parts, "parts", (Part, Model, Coupled), "[Part(machine, count=40)]")
        if not (parts := tuple(x if isinstance(x, Part) else Part(x) for x in parts)):
            raise ModelError("A coupled model needs at least one part.")
        resources = _listed(self.resources, "resources", Resource, '[Resource("crew", at_most=5)]')
        vars(self).update(parts=parts, resources=resources)
        senses = [part.model.metrics[0] for part in parts]
        if len(set(senses)) > 1:
            cost, reward = (self.part_name(senses.index(word)) for word in ("cost", "reward"))
            raise ModelError(
                f"{cost} has a cost, and {reward} a reward. All parts must minimise, or all "
                "maximise: negate one of the two."
            )
        vars(self)["metrics"] = tuple({name: 0 for part in parts for name in part.model.metrics})
        with collect_notices(*(text for part in parts for text in part.model.notices)) as told:
            vars(self)["resources"] = tuple(map(self._checked, resources))
        if (more := len(told) - MOST_NOTICES) > 0:
            told[MOST_NOTICES:] = [f"The parts have {more:,} more notices."]
        readings = {text: 0 for part in parts for text in part.model.readings}
        vars(self).update(notices=tuple(told), readings=tuple(readings))
        assert self.blocks  # which checks the starts

    def _checked(self, resource: Resource) -> Resource:
        try:
            resource = replace(resource, metric=self.find_metric(resource.metric))
        except ModelError as error:
            raise ModelError(
                f"The resource {resource.metric!r} is used by no part. {error}"
            ) from None
        blocks = self.blocks
        for entry in np.flatnonzero(blocks.varies(resource.metric))[: not resource.expected]:
            pair = int(np.argmax(blocks.posts == owners(blocks.rows)[entry]))
            name = self.names.parts[int(np.argmax(blocks.lots.blocks == blocks.pair_blocks[pair]))]
            state, action = self.names.states[blocks.pair_states[pair]], self.names.actions[pair]
            raise ModelError(
                f"The resource {resource.metric!r} must follow from the state and the action. In "
                f"{name}, state {state!r}, action {action!r}, it depends on the next state too. "
                "Use expected=True."
            )
        return resource

    def __repr__(self) -> str:
        resources = ", ".join(each.metric for each in self.resources) or "none"
        metrics = ", ".join(self.metrics[:8])
        return f"<Coupled parts={self.count:,g}; resources: {resources}; metrics: {metrics}>"

    @property
    def count(self) -> float:
        return sum(part.count for part in self.parts)

    def describe(self) -> str:
        count = count_text(int(self.count)) if self.count % 1 == 0 else f"{self.count:,g}"
        return f"A coupled model of {count} part{'s' * (self.count != 1)}"

    def part_name(self, number: int) -> str:
        name = self.parts[number].name
        return f"parts[{number}]" if name is None else str(name)

    @cached_property
    def _listed_models(self) -> dict[Any, Model]:
        """Each distinct model, with a coupled one as the product of its own parts."""
        found: dict[Any, Model] = {}
        for number, model in enumerate(part.model for part in self.parts):
            if model not in found:
                is_coupled = isinstance(model, Coupled)
                found[model] = _as_one_model(model, self.part_name(number)) if is_coupled else model
        return found

    @cached_property
    def _lots(self) -> list[tuple[int, float, Any]]:
        """Each run of copies with one start: its part's number, its count, and that start."""
        lots: list[tuple[int, float, Any]] = []
        for number, part in enumerate(self.parts):
            if isinstance(part.start, list):
                lots += [(number, 1, start) for start in part.start]
            else:
                lots.append((number, part.count, part.start))
        return lots

    @cached_property
    def blocks(self) -> Blocks:
        models, starts = self._listed_models, dict[Any, Vector]()
        numbers, rows = {model: number for number, model in enumerate(models)}, []
        for number, _, start in self._lots:
            key = self.parts[number].model, repr(start)
            if key not in starts:
                try:
                    starts[key] = _start_of(models[key[0]], start)
                except ModelError as error:
                    raise type(error)(f"{self.part_name(number)}: {error}") from None
            rows.append(starts[key])
        used = [np.flatnonzero(row) for row in rows]
        chances = np.concatenate([row[at] for row, at in zip(rows, used, strict=True)])
        entries = chances, np.concatenate(used), offsets_of(np.array(list(map(len, used))))
        lots = Lots(
            blocks=np.array([numbers[self.parts[number].model] for number, _, _ in self._lots]),
            counts=np.array([count for _, count, _ in self._lots], dtype=float),
            scales=np.ones(len(rows)),
            starts=sparse.csr_array(entries, (len(rows), max(map(len, rows)))),
        )
        return Blocks.joined([Blocks.of(model, self.metrics) for model in models.values()], lots)

    @cached_property
    def names(self) -> Names:
        models = self._listed_models.values()
        states = objects(value for model in models for value in _state_values(model))
        pairs = ((model, model.pairs) for model in models)
        actions = objects(
            x for model, own in pairs for x in model.action_values(own.states, own.actions)
        )
        return Names(self.blocks, states, actions, [self.part_name(lot[0]) for lot in self._lots])


def _listed(given: Any, name: str, kinds: Any, example: str) -> tuple[Any, ...]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    listed = tuple(given) if is_list else (given,)
    for number, each in enumerate(listed):
        if not isinstance(each, kinds):
            found = f"{name}[{number}] is" if is_list else "it is"
            raise ModelError(
                f"{name} is a list such as {example}, and {found} a {type(each).__name__}."
            )
    return listed


def _state_values(model: Model) -> list[Any]:
    """A state that the model does not list, such as a bridge's kept grade, goes by its label."""
    if len(listed := model.listed_states()) == model.n_states:
        return model.state_values(listed)
    values = objects(model.state_labels(np.arange(model.n_states)))
    values[listed] = objects(model.state_values(listed))
    return values.tolist()


def _start_of(model: Model, start: Any) -> Vector:
    """The chance of each state in which the first decision is made."""
    if start is not None and hasattr(model, "axes"):
        return np.eye(1, model.n_states, model.locate(start))[0]
    if start is not None and not isinstance(start, Mapping):
        start = {start: 1}
    weights = read_start(model, start)
    return model.push(weights / weights.sum())


def _as_one_model(model: Coupled, name: str) -> Model:
    from mdpopt.coupled.product.problem import joint_problems  # loads Numba

    for each in model.resources:
        if each.expected or isinstance(each.at_most, tuple) or isinstance(each.at_least, tuple):
            raise ModelError(
                f"{name}: a coupled model that is a part takes no expected resource and no bounds "
                f"by period, as {each.metric!r} has."
            )
    joint = next(joint_problems(PartsProblem.of(model, Average()), by_copy=True), None)
    if joint is None or joint.model.is_counted:
        raise TooLargeError(f"{name} has too many joint states to be a part. List its own parts.")
    joint.model.require_listable()
    return joint.model


@dataclass(frozen=True, eq=False)
class PartsProblem(CoupledProblem):
    """The problem of a `Coupled` model. Its `start`, if given, has a state for each copy."""

    model: Coupled

    @classmethod
    def of(cls, model: Coupled, criterion: Any, **asked: Any) -> "PartsProblem":
        problem = cls(model, criterion, resources=tuple(model.resources), **asked)
        assert problem.blocks  # which checks the start
        return problem

    @cached_property
    def blocks(self) -> Blocks:  # type: ignore[override]
        blocks = self.model.blocks
        if self.start is None:
            return blocks
        given: Any = self.start
        if hasattr(given, "has_plain_range"):  # a Series, which goes by position
            given = list(given.values())
        try:
            starts = one_hot(self.model.names.find_states(given), blocks.lots.starts.shape[1])
        except ModelError as error:
            raise ModelError(f"start: {error}") from None
        return replace(blocks, lots=Lots(blocks.copy_blocks, blocks.scales, blocks.scales, starts))

    @cached_property
    def names(self) -> Names:  # type: ignore[override]
        names = self.model.names
        if self.start is None:
            return names
        return replace(
            names, blocks=self.blocks, parts=[names.parts[x] for x in names.blocks.copy_lots]
        )

    def asking(self, function: Callable[..., Any]) -> Callable[[int, Indices], Indices]:
        names, by_period = self.names, takes_a_period(function)

        def ask(period: int, states: Indices) -> Indices:
            (own,) = names.state_tuples(states[None])
            try:
                answer = function(own, period + 1) if by_period else function(own)
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise ModelError(
                    f"In the states {own!r:.200}, the policy raised {cause}"
                ) from error
            try:
                return names.find_actions(states, answer)
            except ModelError as error:
                raise ModelError(f"The policy, in the states {own!r:.200}: {error}") from None

        return ask

    def asks_by_period(self, function: Callable[..., Any]) -> bool:
        return takes_a_period(function)
