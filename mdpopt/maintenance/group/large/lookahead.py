"""A group's lookahead: in each period, the repairs whose metrics have the least score."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.maintenance.assets.period_limits import with_leeway
from mdpopt.maintenance.assets.stored import stored_table
from mdpopt.maintenance.group.model import Group
from mdpopt.maintenance.group.simulation import GroupPolicy
from mdpopt.numerics.arrays import Indices, Vector
from mdpopt.numerics.rounding import EPSILON
from mdpopt.numerics.tolerances import SUM_ROUNDING
from mdpopt.tables.headers import Layout

FIGURES = ("price", "weight", "target", "as_found")
NUMBERS = ("facilities", "period", *FIGURES, "threshold", "penalty")
LAYOUT = Layout(("metric", "facilities"), NUMBERS[1:], NUMBERS)


@dataclass(frozen=True, eq=False)
class Scores:
    """A metric scores `price` times itself, plus `weight` times its squared distance from `target`.

    The arrays are by stage, rule and metric, and the last stage holds for all later periods. There
    are several rules only while they are tuned; the runs then take them in turn.
    """

    group: Group
    prices: Vector
    weights: Vector
    targets: Vector
    steps: tuple[tuple[str, float], ...]
    penalties: Vector
    """By rule and step, for a metric that exceeds the step's threshold."""

    @cached_property
    def _terms(self) -> tuple[Indices, Vector, tuple[Any, ...]]:
        """The grades that may wait, a facility's metrics if it does, and the kernel's terms."""
        group, each = self.group, np.eye(self.group.grades)
        waiting = np.flatnonzero(group.repairable[:-1])
        left, repaired = (
            np.column_stack([group.share_metric(x, after) for x in group.metrics[1:]])
            / group.facilities
            for after in (each, each[group.targets])
        )
        left, repaired = np.column_stack([0 * left[:, 0], left]), np.c_[group.unit_costs, repaired]
        effects, left[-1] = np.ascontiguousarray((repaired - left)[waiting].T), repaired[-1]
        useful = np.flatnonzero(effects[1] < 0)
        order = useful[np.argsort(effects[0, useful] / -effects[1, useful], kind="stable")]
        thousandths = effects[0] * 1_000
        is_whole = not (thousandths % 1).any() and thousandths.max(initial=0) < 2**62
        unit = float(np.gcd.reduce(thousandths.astype(np.int64))) / 1_000 if is_whole else 0.0
        cap, risk = (np.inf if x is None else x for x in (group.budget_cap, group.risk_limit))
        return waiting, left, (effects, order, unit, cap, with_leeway(risk) * (1 - 64 * EPSILON))

    def __call__(self, found: Indices, period: int = 0, rng: Any = None) -> Indices:
        from mdpopt.maintenance.group.large import kernels  # loads Numba
        from mdpopt.numerics.compiling import in_threads

        (waiting, left, terms), stage = self._terms, min(period, len(self.prices) - 1)
        steps = np.array([self.group.metrics.index(x) for x, _ in self.steps], dtype=np.int64)
        thresholds = np.array([x + SUM_ROUNDING * abs(x) for _, x in self.steps], dtype=float)
        own = np.ascontiguousarray(found[:, waiting], dtype=np.int64)
        chosen, repairs = np.empty_like(own), np.zeros(found.shape, np.int64)
        scores = (np.ascontiguousarray(x[stage]) for x in (self.prices, self.weights, self.targets))
        in_threads(
            kernels.choose, own, np.ascontiguousarray(found @ left), *terms, *scores, steps,
            thresholds, np.ascontiguousarray(self.penalties), chosen,
        )  # fmt: skip
        repairs[:, waiting], repairs[:, -1] = chosen, found[:, -1]
        return repairs


@dataclass(frozen=True, eq=False)
class GroupLookahead(GroupPolicy):
    repairs: Scores
    as_found: Vector
    """By stage and grade."""
    patience = 4  # a level bill uses up a good start only slowly

    @property
    def stages(self) -> int:
        return len(self.as_found)

    @property
    def effort(self) -> float:
        """How long it takes to choose, beside a group in which two grades may wait."""
        count = int(self.group.repairable.sum()) - 1
        return max(1.0, count * (count - 1) / 2)

    def values(self, period: int) -> Vector:
        return self.as_found[min(period, self.stages - 1)]

    def columns(self) -> dict[str, list[Any]]:
        own, metrics = self.repairs, self.group.metrics
        figures = (own.prices, own.weights, own.targets, np.pad(self.as_found, ((0, 0), (2, 0))))
        rows = [
            (stage + 1, metric, *(float(x[stage].flat[place]) for x in figures), None, None)
            for stage in range(self.stages)
            for place, metric in enumerate(metrics)
        ]
        for (metric, threshold), penalty in zip(own.steps, own.penalties[0].tolist(), strict=True):
            rows.append((None, metric, *[None] * len(FIGURES), threshold, penalty))  # type: ignore[arg-type]
        names = ("period", "metric", *FIGURES, "threshold", "penalty")
        found = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
        return {"facilities": [self.group.facilities] * len(rows), **found}


def stored_lookahead(problem: Problem, source: Any) -> GroupLookahead | None:
    """The inverse of `columns`, from a file or a frame too. None for a table of another sort."""
    if source is None or (table := stored_table(source, LAYOUT)) is None:
        return None
    group, horizon = cast(Group, problem.model), problem.horizon
    names, width = np.array(table.texts("metric")), len(group.metrics)
    for key in sorted({"period", *FIGURES} - {*table.columns})[:1]:
        raise ModelError(f"{table.name} has no column {key!r}.")
    cells = dict.fromkeys(NUMBERS, np.full(len(table), np.nan))
    cells |= {key: table.numbers(key, blank_ok=True) for key in NUMBERS if key in table.columns}
    if (cells["facilities"] != group.facilities).any():
        made = cells["facilities"][np.argmax(cells["facilities"] != group.facilities)]
        raise ModelError(f"{table.name} is for {made:,.0f} facilities, not {group.facilities:,}.")
    is_step = ~np.isnan(cells["threshold"])
    stages = int((~is_step).sum()) // width
    wanted = {(t + 1.0, name): None for t in range(stages) for name in group.metrics}
    rows = dict(
        zip(zip(cells["period"].tolist(), names, strict=True), range(len(names)), strict=True)
    )
    if not stages or len(wanted) != (~is_step).sum() or wanted.keys() - rows.keys():
        raise ModelError(f"{table.name} must list, once a period: {', '.join(group.metrics)}.")
    if horizon and stages not in (1, horizon):
        raise ModelError(f"{table.name} has {stages:,} periods, and the horizon is {horizon:,}.")
    places = np.array([rows[key] for key in wanted]).reshape(stages, 1, width)
    for key in (*FIGURES, "penalty"):
        is_bad = np.isnan(cells[key]) | ((cells[key] < 0) & (key == "weight"))
        for row in np.flatnonzero(is_bad & (is_step == (key == "penalty")))[:1]:
            raise table.error(
                row, f"{key} is {'empty' if np.isnan(cells[key][row]) else 'negative'}."
            )
    prices, weights, targets, as_found = (cells[key][places] for key in FIGURES)
    penalties = cells["penalty"][is_step]
    metrics = map(group.find_metric, names[is_step].tolist())
    steps = tuple(zip(metrics, cells["threshold"][is_step].tolist(), strict=True))
    scores = Scores(group, prices, weights, targets, steps, penalties[None])
    return GroupLookahead(group, scores, as_found[:, 0, 2:])
