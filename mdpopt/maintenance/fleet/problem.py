"""A fleet as a coupled problem: its assets are the parts, and the budget is their one resource."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.criteria import Discounted
from mdpopt.core.settings import Settings
from mdpopt.coupled.parts.blocks import Blocks, Lots
from mdpopt.coupled.parts.names import Names
from mdpopt.coupled.parts.problem import CoupledProblem
from mdpopt.coupled.parts.resources import Resource
from mdpopt.errors import ModelError
from mdpopt.maintenance.fleet.classes import Catalogue
from mdpopt.maintenance.fleet.model import Fleet
from mdpopt.numerics.arrays import Indices, Vector, offsets_of, one_hot, spans
from mdpopt.numerics.tolerances import NOISE
from mdpopt.simulation.paths import objects
from mdpopt.solving import route

ONGOING = "ongoing"
MAX_YEARS = 1_000


@dataclass(frozen=True, eq=False)
class FleetProblem(CoupledProblem):
    model: Fleet
    found: Indices | None = None
    """Each asset's state in the catalogue in year 1, if not the fleet's own."""

    terminal_words, rows_name = (ONGOING,), "budget"
    counts_copies, asks_only_what_occurs, prices_any_policy = False, True, False

    @classmethod
    def of(cls, fleet: Fleet, criterion: Any, **asked: Any) -> "FleetProblem":
        years, budget = getattr(criterion, "horizon", None), fleet.budget
        if criterion is None or (years or 0) > MAX_YEARS:
            raise ModelError(
                f"A fleet is planned for up to {MAX_YEARS:,} years, as in FiniteHorizon(30, "
                f'rate=0.04, terminal="{ONGOING}"), or under Average or Discounted, not '
                f"{criterion!r}."
            )
        if (terminal := getattr(criterion, "terminal", None)) is not None:
            if not isinstance(terminal, str) or terminal != ONGOING:
                raise ModelError(f'A fleet\'s terminal is "{ONGOING}", or is left out.')
            if criterion.factor > 1 - 1e-6:
                raise ModelError(
                    f'terminal = "{ONGOING}" sums costs for ever, so it needs a discount.'
                )
        if budget.ndim and len(budget) != years:
            asked_for = f"the horizon is {years}" if years else "without a horizon it is one number"
            raise ModelError(f"budget lists {len(budget):,} years, and {asked_for}.")
        return cls(fleet, criterion, resources=(Resource("bill", at_most=budget),), **asked)

    @property
    def inputs(self) -> dict[str, object]:
        asked = {"model": repr(self.model), "budget": self.model.budget.tolist()}
        return asked | {
            key: getattr(self, key) for key in ("criterion", "limits", "variance_weight", "prices")
        }

    @property
    def is_ongoing(self) -> bool:
        return getattr(self.criterion, "terminal", None) is not None

    @property
    def budgets(self) -> Vector:
        return np.resize(self.bounds_on("bill")[1], self.shown_periods)

    def resource_name(self, metric: str) -> str:
        return "budget"

    def is_small(self, states: int) -> bool:
        return route.fleet_is_small(states)

    def settings_if_small(self, settings: Settings) -> Settings:
        return replace(settings, method=route.without_lp(self))

    @cached_property
    def _layout(self) -> tuple[Blocks, Indices]:
        """A block for the assets with the same problem per unit of size, and each pair's option."""
        fleet, catalogue = self.model, self.model.catalogue
        states = fleet.states if self.found is None else self.found
        reaches = [tuple(catalogue.reachable(first).tolist()) for first in catalogue.firsts]
        kinds = list(dict.fromkeys(reaches))
        of_assets = np.array(list(map(kinds.index, reaches)))[catalogue.classes[states]]
        # The count of the years and repairs that fit falls with the size, and so tells which do.
        sizes, places = np.unique(fleet.sizes, return_inverse=True)
        budgets, fitting = np.sort(self.budgets) * (1 + NOISE), np.zeros(len(sizes))
        for option in np.flatnonzero(catalogue.costs):
            fitting += np.searchsorted(budgets, catalogue.bills(option, sizes))
        has_fixed = np.array([catalogue.fixed[np.isin(catalogue.states, x)].any() for x in kinds])
        alike = np.where(has_fixed[of_assets], fleet.sizes, fitting[places])
        keys = np.column_stack([of_assets, fleet.weights, alike])
        _, examples, of_blocks = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        # In the order of the assets, so that a simulation reads the blocks' tables in one sweep.
        of_blocks, examples = np.argsort(np.argsort(examples))[of_blocks], np.sort(examples)
        ranks = np.array([np.searchsorted(x, np.arange(len(catalogue.grades))) for x in kinds])
        starts = one_hot(ranks[of_assets, states], max(map(len, kinds)))
        lots = Lots(of_blocks.ravel(), np.ones(len(states)), fleet.sizes, starts)
        templates = Blocks.joined([_template(catalogue, np.array(x)) for x in kinds], Lots())
        blocks = templates.take(of_assets[examples], lots)
        options, example = blocks.figures[:, 0].astype(np.int64), examples[blocks.pair_blocks]
        targets, size = catalogue.targets[options], fleet.sizes[example]
        bills, grades = catalogue.bills(options, size) / size, np.arange(catalogue.grades.max()) + 1
        costs = bills + fleet.weights[example] * catalogue.condition_costs[targets]
        worst = catalogue.is_worst[targets] / fleet.sizes.sum()
        figures = np.column_stack([costs, bills, worst, catalogue.grades[targets, None] == grades])
        metrics = (*fleet.metrics, *(f"size in grade {grade}" for grade in grades))
        return replace(blocks, metrics=metrics, figures=figures), options

    @cached_property
    def _for_ever(self) -> tuple[Vector, Vector]:
        """By state, the least discounted cost with no budget, and how much too low that may be."""
        from mdpopt.coupled.bounding.pricing import Tail  # loads Numba

        blocks, criterion = self._layout[0], Discounted(factor=self.criterion.factor)
        tail = Tail(blocks, criterion, np.zeros(len(blocks.posts), dtype=bool))
        best = tail.solve(blocks.figures[:, 0])
        return best.values.clip(min=0), best.errors

    @cached_property
    def blocks(self) -> Blocks:  # type: ignore[override]
        blocks = self._layout[0]
        if not self.is_ongoing:
            return blocks
        return replace(blocks, final=blocks.kernel @ self._for_ever[0])

    @property
    def final_error(self) -> float:
        """The most by which the costs after the horizon are too low."""
        if not self.is_ongoing:
            return 0.0
        errors = self._for_ever[1][self.blocks.bounds[:-1]]
        return self.criterion.factor**self.criterion.periods * float(self.blocks.sizes @ errors)

    @property
    def pair_options(self) -> Indices:
        return self._layout[1]

    @cached_property
    def catalogue_states(self) -> Indices:
        """Of each of the blocks' states."""
        return self.model.catalogue.states[self.pair_options[self.blocks.offsets[:-1]]]

    def own_states(self, states: Indices) -> Indices | None:
        """From the catalogue's states; None if an asset is in a class that it cannot come to."""
        blocks, width = self.blocks, len(self.model.catalogue.grades)
        keys = blocks.pair_blocks[blocks.offsets[:-1]] * width + self.catalogue_states
        wanted = blocks.copy_blocks * width + states
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return places - blocks.bases if (keys[places] == wanted).all() else None

    @cached_property
    def names(self) -> Names:  # type: ignore[override]
        catalogue = self.model.catalogue
        classes = (catalogue.class_names[each] for each in catalogue.classes)
        states = objects(zip(classes, catalogue.grades.tolist(), strict=True))
        actions = objects(catalogue.names)[self.pair_options]
        return Names(self.blocks, states[self.catalogue_states], actions, self.model.ids)

    def path_columns(self, period: int, states: Indices, actions: Indices) -> dict[str, Any]:
        """A state counts the assets found in each grade, and an action lists (id, repair)."""
        blocks, catalogue = self.blocks, self.model.catalogue
        pairs, grades = blocks.pairs_of(states, actions), catalogue.grades[self.catalogue_states]
        found_in = grades[blocks.bases + states] - 1
        counts = (np.bincount(each, minlength=catalogue.grades.max()) for each in found_in)
        projects = dict[tuple[int, int], Any]()

        def work(own: Indices, options: Indices) -> tuple[Any, ...]:
            keys = zip(np.flatnonzero(own).tolist(), options[own > 0].tolist(), strict=True)
            return tuple(
                projects.setdefault(k, (self.model.ids[k[0]], catalogue.names[k[1]])) for k in keys
            )

        found = {"state": objects(tuple(each.tolist()) for each in counts)}
        found["action"] = objects(map(work, actions, self.pair_options[pairs]))
        if self.is_ongoing:
            is_last = period + 1 == self.horizon
            found["terminal"] = blocks.final[blocks.posts[pairs]] @ blocks.scales * is_last
        return found

    def asking(self, function: Callable[..., Any]) -> Callable[[int, Indices], Any]:
        """It has the arguments and the answer of a result's `decide`."""
        fleet, catalogue = self.model, self.model.catalogue
        places = np.arange(len(catalogue.states)) - catalogue.offsets[catalogue.states]
        options = zip(catalogue.states.tolist(), catalogue.names, strict=True)
        known = dict(zip(options, places.tolist(), strict=True))

        def ask(year: int, own: Indices) -> Any:
            states = self.catalogue_states[self.blocks.bases + own]
            classes = [catalogue.class_names[each] for each in catalogue.classes[states].tolist()]
            try:
                given = function(year + 1, catalogue.grades[states].tolist(), classes)
                names = list(fleet.by_asset(given, "the policy's answer"))
                found = list(map(known.get, zip(states.tolist(), names, strict=True)))
            except Exception as error:
                raise ModelError(
                    f"A fleet's policy maps (year, grades, classes) to a list of {len(own):,} "
                    f"repairs or None. In year {year + 1}: {type(error).__name__}: {error}"
                ) from error
            if None in found:
                asset = found.index(None)
                allowed = catalogue.names[slice(*catalogue.offsets[states[asset] + np.arange(2)])]
                raise ModelError(
                    f"In year {year + 1} the policy gives {fleet.ids[asset]!r}, in grade "
                    f"{catalogue.grades[states[asset]]}, the repair {names[asset]!r}. It allows "
                    f"{allowed}."
                )
            return found

        return ask


def _template(catalogue: Catalogue, states: Indices) -> Blocks:
    """The block of an asset that can come to these states. Its one figure is each pair's option."""
    options, moves = spans(catalogue.offsets, states), catalogue.moves[states][:, states]
    ends, offsets = np.array([0, len(states)]), offsets_of(np.diff(catalogue.offsets)[states])
    return Blocks(
        ends, ends, offsets, np.searchsorted(states, catalogue.targets[options]), moves.indptr,
        moves.indices, moves.data, np.zeros(len(states)), ("option",),
        options[:, None].astype(float),
    )  # fmt: skip
