"""Unlike assets that share a yearly budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mdpopt.core.axes import Axis, aligned, by_year
from mdpopt.coupled.parts.problem import Sharing
from mdpopt.errors import ModelError
from mdpopt.maintenance.fleet.classes import (
    AssetClass,
    Catalogue,
    checked_classes,
    class_numbers,
    graded_states,
)
from mdpopt.monitor import Reading, collect_notices, without_readings
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.checks import LARGEST_METRIC, float_array
from mdpopt.numerics.tolerances import NOISE

MOST_NAMED = 5


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Fleet(Sharing):
    """Unlike assets that share a yearly budget, which holds on every path.

    Each year an asset gets at most one repair. The year costs the bills, plus `weight * size *
    condition_cost` for each asset after repair. The criterion is `Average`, `Discounted` or a
    `FiniteHorizon`. After that, `terminal="ongoing"` adds each asset's least discounted cost.

    Parameters
    ----------
    assets : path or DataFrame
        With the columns `id`, `class` and `grade`, and optionally `size` and `weight`.
    classes : list of AssetClass
    budget : float, or a list with one for each year

    Examples
    --------
    >>> import pandas as pd
    >>> from mdpopt import FiniteHorizon, solve
    >>> from mdpopt.maintenance import AssetClass, Fleet, Repair
    >>> slab = AssetClass("slab", [[0.9, 0.1], [0, 1]], [0, 400], [Repair("renew", 2, 1, 700)])
    >>> assets = pd.DataFrame({"id": ["A", "B"], "class": "slab", "grade": 2, "weight": [1, 3]})
    >>> result = solve(Fleet(assets, [slab], budget=1000), FiniteHorizon(10, rate=0.04))
    >>> result.status, result.projects[0]["id"], result.decide(2, [2, 1])
    ('optimal', 'B', ['renew', None])
    """

    ids: tuple[str, ...]
    states: Indices
    """As found in year 1, in the catalogue."""
    sizes: Vector
    weights: Vector
    classes: tuple[AssetClass, ...]
    budget: Vector
    notices: tuple[str, ...]
    metrics = ("cost", "bill", "worst_grade_share")
    period_name = "year"

    def __init__(self, assets: Any, classes: Sequence[AssetClass], budget: Any) -> None:
        from mdpopt.maintenance.fleet.assets import read_assets  # loads pandas

        amounts = float_array(by_year(budget, "budget"), "budget")
        if amounts.ndim > 1 or not ((amounts >= 0) & (amounts <= LARGEST_METRIC)).all():
            raise ModelError(f"budget is a number from 0 to {LARGEST_METRIC:g}, or a list of them.")
        vars(self).update(classes=checked_classes(classes), budget=amounts)
        wear = [f"Class {x.name!r}: {t}" for x in self.classes for t in x.deterioration.notices]
        with collect_notices(*wear) as told:
            vars(self).update(read_assets(assets, self.catalogue))
        vars(self)["notices"] = (*without_readings(told), *self._never_fitting())
        vars(self)["readings"] = tuple(text for text in told if isinstance(text, Reading))

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.classes)

    def __repr__(self) -> str:
        classes = ", ".join(self.catalogue.class_names[:8])
        return f"<Fleet of {len(self.ids):,} assets; classes: {classes}>"

    def describe(self) -> str:
        return f"A fleet of {len(self.ids):,} asset{'s' * (len(self.ids) > 1)}"

    def _never_fitting(self) -> list[str]:
        catalogue, notices = self.catalogue, []
        most, too_dear = float(self.budget.max(initial=0)) * (1 + NOISE), dict[str, list[Any]]()
        for first in catalogue.firsts:
            own = np.flatnonzero(catalogue.classes[self.states] == catalogue.classes[first])
            for option in np.flatnonzero(np.isin(catalogue.states, catalogue.reachable(first))):
                if len(dear := own[catalogue.bills(option, self.sizes[own]) > most]):
                    too_dear.setdefault(str(catalogue.names[option]), []).append(dear)
        for name, parts in too_dear.items():
            assets = np.unique(np.concatenate(parts))
            assets = assets[np.argsort(-self.sizes[assets], kind="stable")]
            named = ", ".join(repr(self.ids[asset]) for asset in assets[:MOST_NAMED])
            more = f" and {len(assets) - MOST_NAMED:,} more" * (len(assets) > MOST_NAMED)
            notices.append(f"The repair {name!r} never fits a year's budget for {named}{more}.")
        return notices

    def by_asset(self, values: Any, name: str) -> Any:
        """A Series that is labelled by id, in the order of the assets."""
        return aligned(values, name, Axis("asset", len(self.ids), self.ids))

    def states_of(self, grades: Any, classes: Any = None) -> Indices:
        """From a grade and a class's name for each asset."""
        catalogue, count = self.catalogue, len(self.ids)
        grades, classes = self.by_asset(grades, "grades"), self.by_asset(classes, "classes")
        given, own = float_array(grades, "grades"), catalogue.classes[self.states]
        if given.shape != (count,) or (classes is not None and np.shape(classes) != (count,)):
            raise ModelError(f"Give a grade, and perhaps a class, for each of {count:,} assets.")

        def error(asset: int, problem: str) -> ModelError:
            return ModelError(f"Asset {self.ids[asset]!r}: {problem}")

        own = own if classes is None else class_numbers(catalogue, list(classes), error)
        return graded_states(catalogue, own, given, error)
