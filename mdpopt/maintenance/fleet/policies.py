"""What a fleet does in any year and state. Years count from 0 here."""

import base64
import binascii
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.maintenance.fleet import kernels, knapsack
from mdpopt.maintenance.fleet.blocks import AssetValues, Blocks
from mdpopt.maintenance.fleet.joint import JointFleet, is_small
from mdpopt.maintenance.fleet.model import FleetProblem
from mdpopt.monitor import notice
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.checks import finite_number, float_array, whole_number
from mdpopt.numerics.compiling import in_threads


class FleetPolicy(ABC):
    """A `Policy` whose state is the assets' grades, and whose action names their repairs."""

    def __init__(self, problem: FleetProblem) -> None:
        self.problem, self.fleet, self.catalogue = problem, problem.model, problem.model.catalogue

    @abstractmethod
    def choose(self, year: int, states: Indices) -> Indices:
        """An option for each asset, in each row of their states."""

    @abstractmethod
    def document(self) -> dict[str, Any] | None:
        """All that `policy_from` needs."""

    def action(self, state: object, period: int = 1, classes: object = None) -> list[str | None]:
        year = whole_number(period, "year", 1, self.problem.years) - 1
        options = self.choose(year, self.fleet.states_of(state, classes)[None])[0]
        return [self.catalogue.names[option] for option in options.tolist()]

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.problem)

    @cached_property
    def values(self) -> AssetValues:
        """Near the policy's own, to cancel the noise of a simulation and to rank its repairs."""
        return self.blocks.values(np.zeros((self.problem.years, 1)))

    def priorities(self, year: int, states: Indices, options: Indices) -> Vector:
        """What each asset's repair saves later, per unit of its bill."""
        values, catalogue = self._values_for(states), self.catalogue
        ahead = values.repaired[year]
        saved = ahead[values.bases + states] - ahead[values.bases + catalogue.targets[options]]
        bills = catalogue.bills(options, self.fleet.sizes)
        ratios = np.divide(
            self.fleet.sizes * saved, bills, out=np.zeros(len(bills)), where=bills > 0
        )
        return np.where(bills > 0, ratios, ratios.max())

    def _is_familiar(self, states: Indices) -> bool:
        families = self.catalogue.families
        return bool((families[states] == families[self.fleet.states]).all())

    def _values_for(self, states: Indices) -> AssetValues:
        if self._is_familiar(states):
            return self.values
        return Blocks(self.problem, states).values(np.zeros((self.problem.years, 1)))


class Idle(FleetPolicy):
    def choose(self, year: int, states: Indices) -> Indices:
        return self.catalogue.offsets[states]

    def document(self) -> dict[str, Any]:
        return {"type": "none"}

    @cached_property
    def values(self) -> AssetValues:
        return self.blocks.values(np.full((self.problem.years, 1), np.inf))


class ByWorstGrade(FleetPolicy):
    def choose(self, year: int, states: Indices) -> Indices:
        catalogue, options = self.catalogue, np.empty_like(states)
        waits = np.array([name is None for name in catalogue.names])
        preferred = np.lexsort((catalogue.grades[catalogue.targets], waits, catalogue.states))
        kernels.worst_first(
            catalogue.arrays, self.fleet.sizes, self._by_weight, catalogue.grades, preferred,
            self.problem.budgets[year], states, options,
        )  # fmt: skip
        return options

    @cached_property
    def _by_weight(self) -> Indices:
        return np.argsort(-self.fleet.weights, kind="stable")

    def document(self) -> dict[str, Any]:
        return {"type": "worst_first"}


class Priced(FleetPolicy):
    """Each year's knapsack weighs a repair by the assets' own values, with later money priced.

    A repair's later price is multiplied by `scale * (1 + lumpiness * its share of the budget)`.
    """

    def __init__(
        self,
        blocks: Blocks,
        prices: Vector,
        scale: float = 1,
        lumpiness: float = 0,
        exactly: bool = True,
    ) -> None:
        super().__init__(blocks.problem)
        self.prices, self.scale, self.lumpiness, self.exactly = prices, scale, lumpiness, exactly
        vars(self)["blocks"] = blocks

    @cached_property
    def values(self) -> AssetValues:
        return self.blocks.values(self.prices)

    @cached_property
    def _ahead(self) -> AssetValues:
        if (self.scale, self.lumpiness) == (1, 0):
            return self.values
        return self.blocks.values(self.scale * self.prices, self.lumpiness)

    def _values_for(self, states: Indices) -> AssetValues:
        if self._is_familiar(states):
            return self._ahead
        return Blocks(self.problem, states, True).values(self.scale * self.prices, self.lumpiness)

    def choose(self, year: int, states: Indices) -> Indices:
        values, options = self._values_for(states[0]), np.empty_like(states)
        in_threads(
            knapsack.fund, self.catalogue.arrays, values.bases, self.fleet.sizes,
            values.repaired[year], self.problem.budgets[year], self.exactly, states, options,
        )  # fmt: skip
        return options

    def document(self) -> dict[str, Any]:
        own = {"prices": self.prices.tolist(), "scale": self.scale, "lumpiness": self.lumpiness}
        return {"type": "priced", **own}


class Tabled(FleetPolicy):
    """An action for each joint state.

    `fallback` decides where an asset is in a class that it cannot come to, and where the table was
    made for other money and its action is beyond the budget.
    """

    def __init__(self, joint: JointFleet, actions: Indices, fallback: Priced) -> None:
        super().__init__(joint.problem)
        self.joint, self.actions, self.fallback = joint, actions, fallback
        vars(self)["blocks"] = fallback.blocks

    def _values_for(self, states: Indices) -> AssetValues:
        return self.fallback._values_for(states)

    def choose(self, year: int, states: Indices) -> Indices:
        if ((index := self.joint.index(states)) < 0).any():
            return self.fallback.choose(year, states)
        options = self.joint.options(index, self.actions[year, index])
        bills = self.catalogue.bills(options, self.fleet.sizes).sum(axis=1)
        if (over := self.problem.exceeds(year, bills)).any():
            notice("Where the stored plan is beyond the budget, its prices chose other repairs.")
            options[over] = self.fallback.choose(year, states[over])
        return options

    def document(self) -> dict[str, Any]:
        packed = base64.b64encode(zlib.compress(self.actions.astype("<u4").tobytes())).decode()
        own = {"type": "table", "layout": _layout(self.joint), "actions": packed}
        return self.fallback.document() | own


def _layout(joint: JointFleet) -> list[Any]:
    """What a table's numbers stand for: each asset's id, and the repairs of each of its states."""
    catalogue = joint.catalogue
    names = [
        catalogue.names[a + 1 : b]
        for a, b in zip(catalogue.offsets, catalogue.offsets[1:], strict=False)
    ]
    return [
        [name, [names[state] for state in own]]
        for name, own in zip(joint.fleet.ids, joint.own, strict=True)
    ]


class Called(FleetPolicy):
    """A user's function, with the arguments and the answer of a result's `decide`."""

    def __init__(self, problem: FleetProblem, function: Callable[..., Any]) -> None:
        super().__init__(problem)
        self.function, catalogue = function, problem.model.catalogue
        self._options = {
            key: n
            for n, key in enumerate(zip(catalogue.states.tolist(), catalogue.names, strict=True))
        }

    def choose(self, year: int, states: Indices) -> Indices:
        return np.array([self._one(year, row) for row in states])

    def _one(self, year: int, states: Indices) -> list[int]:
        catalogue, count = self.catalogue, len(states)
        classes = [catalogue.class_names[each] for each in catalogue.classes[states].tolist()]
        try:
            given = self.function(year + 1, catalogue.grades[states].tolist(), classes)
            names = list(self.fleet.by_asset(given, "the policy's answer"))
            found = list(map(self._options.get, zip(states.tolist(), names, strict=True)))
        except Exception as error:
            raise ModelError(
                f"A fleet's policy maps (year, grades, classes) to a list of "
                f"{count:,} repairs or None. In year {year + 1}: {type(error).__name__}: {error}"
            ) from error
        if None in found:
            asset = found.index(None)
            own = catalogue.names[slice(*catalogue.offsets[states[asset] + np.arange(2)])]
            raise ModelError(
                f"In year {year + 1} the policy gives {self.fleet.ids[asset]!r}, in grade "
                f"{catalogue.grades[states[asset]]}, the repair {names[asset]!r}. It allows {own}."
            )
        return found  # type: ignore[return-value]

    def document(self) -> None:
        return None


def policy_from(problem: FleetProblem, document: object) -> FleetPolicy:
    kind = document.get("type") if isinstance(document, Mapping) else None
    if kind in ("none", "worst_first"):
        return Idle(problem) if kind == "none" else ByWorstGrade(problem)
    if not isinstance(document, Mapping) or kind not in ("priced", "table"):
        raise ModelError("It holds no policy of a fleet.")
    prices = float_array(document.get("prices"), "The policy's prices")
    if prices.ndim != 2 or not prices.size or not (np.isfinite(prices) & (prices >= 0)).all():
        raise ModelError("The policy's prices are not a table of numbers from 0 up.")
    if len(prices) != problem.years:
        raise ModelError(
            f"The policy is for {len(prices)} years, and the horizon is {problem.years}."
        )
    scale, lumpiness = (finite_number(document.get(key), key) for key in ("scale", "lumpiness"))
    blocks = Blocks(problem, by_size=bool(lumpiness) or prices.shape[1] > 1)
    priced = Priced(blocks, prices, scale, lumpiness)
    if kind == "priced":
        return priced
    if not is_small(problem) or document.get("layout") != _layout(joint := JointFleet(problem)):
        raise ModelError("The policy is a table for other assets, classes or repairs.")
    try:
        data = zlib.decompressobj().decompress(
            base64.b64decode(str(document.get("actions"))), 4 * problem.years * joint.n_states
        )
        actions = np.frombuffer(data, "<u4").reshape(problem.years, joint.n_states).astype(np.int64)
        for row in actions:
            options = joint.options(np.arange(joint.n_states), row)
            if (options >= joint.catalogue.offsets[joint.states + 1]).any():
                raise ValueError
    except (binascii.Error, ValueError, zlib.error):
        raise ModelError("The policy's table of actions is damaged.") from None
    return Tabled(joint, actions, priced)
