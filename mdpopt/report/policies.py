"""A picture of a policy, chosen by what its states look like."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np

from mdpopt.core.model import Model
from mdpopt.core.naming import label_of
from mdpopt.core.policy import DecisionRule
from mdpopt.numerics.arrays import Indices, Vector, first_of_each, sum_by
from mdpopt.report.canvas import COLOURS, label, new_figure
from mdpopt.report.graphs import draw_chain
from mdpopt.results.result import Result
from mdpopt.solving.labelling import occupation_of

MOST_DRAWN_STATES, MOST_ACTIONS, MOST_ROWS = 12, 20, 40
MOST_STATES, MOST_CELLS = 300_000, 4_000_000
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def visits(result: Result, part: int) -> Vector | None:
    """How often one policy of the answer is in each state, or over a horizon at its start."""
    if (mixed := occupation_of(result)) is None:
        return None
    occupation = mixed.parts[part][1]
    return sum_by(occupation.schedule[0].states, occupation.masses[0], occupation.model.n_states)


def policy_figures(result: Result) -> dict[str, Any]:
    if result.policy is None and not result.mixture:
        return {}
    part = int(np.argmax([chance for chance, _ in result.schedules]))
    chance, rules = result.schedules[part]
    chart = draw_policy((result.reduced or result.problem).model, result, rules, part)
    if result.mixture:
        chart.suptitle(f"The policy that is drawn with chance {chance:.3g}", size=10)
    return {"policy": chart}


@singledispatch
def draw_policy(model: Model, result: Result, rules: Sequence[DecisionRule], part: int) -> Any:
    """A kind of model whose states mean more may register its own."""
    states = model.deciding_states()
    states = states if len(states) else model.listed_states()
    points = _coordinates(model, states) if len(states) <= MOST_STATES else None
    small = len(states) * len(rules) <= MOST_CELLS
    if len(rules) > 1 and small and (len(states) <= MOST_ROWS or (points and points.width == 1)):
        return _by_period(model, states, points, rules)
    if points is None and model.n_states <= MOST_DRAWN_STATES and not model.has_chance_step:
        return draw_chain(model, rules[0])
    actions = _Actions.of(model, states, rules[:1])
    if points is None:
        chart = _counts(actions)
    elif points.width == 1:
        chart = _steps(points, actions)
    else:
        chart = _plane(points, actions)
    if len(rules) > 1:
        chart.suptitle("In the first period", size=10)
    return chart


@dataclass(frozen=True)
class _Coordinates:
    numbered: Indices
    """The positions, among the states, of those that are numbers or tuples of numbers."""
    values: Vector
    names: Sequence[str]
    words: Sequence[Sequence[str] | None]
    """For a coordinate that is text, what its values from 0 stand for."""

    @property
    def width(self) -> int:
        return self.values.shape[1]


def _entries(value: Any) -> tuple[float | str, ...]:
    """A number, or the entries of a tuple. A table's states are text, such as "3,up"."""
    own = value if isinstance(value, tuple) else (value,)
    if isinstance(value, str):
        own = tuple(part.strip() for part in value.strip("()[]").split(","))
        own = tuple(float(part) if _NUMBER.fullmatch(part) else part for part in own)
    own = tuple(x if isinstance(x, int | float) and abs(x) < 1e300 else label_of(x) for x in own)
    return () if all(isinstance(x, str) for x in own) else own


def _coordinates(model: Model, states: Indices) -> _Coordinates | None:
    """None unless all but a few states, such as a final one, have as many entries."""
    values = model.state_values(states)
    rows = list(map(_entries, values))
    widths = np.array(list(map(len, rows)))
    width = int(np.bincount(widths).argmax())
    numbered = np.flatnonzero(widths == width)
    if not width or len(numbered) < 0.75 * len(states):
        return None
    columns, words = list[Any](zip(*(rows[i] for i in numbered), strict=True)), []
    for place, column in enumerate(columns):
        known: dict[str, int] = {}
        if any(isinstance(x, str) for x in column):
            columns[place] = [known.setdefault(str(x), len(known)) for x in column]
        words.append(list(known) or None)
    plain = [f"state[{place}]" for place in range(width)] if width > 1 else ["State"]
    names = getattr(values[numbered[0]], "_fields", plain)
    return _Coordinates(numbered, np.array(columns, dtype=float).T, names, words)


@dataclass(frozen=True)
class _Actions:
    """The entries of some rules, with each action as a level on an axis or a colour bar."""

    periods: Indices
    positions: Indices
    levels: Vector
    chances: Vector
    names: Sequence[str] | None
    """Of the levels from 0, unless those are the actions' own numbers."""

    @classmethod
    def of(cls, model: Model, states: Indices, rules: Sequence[DecisionRule]) -> "_Actions":
        known: dict[str, int] = {}
        parts = []
        for period, rule in enumerate(rules):
            own, entries = model.at(period), np.flatnonzero(np.isin(rule.states, states))
            codes = own.action_codes(rule.actions[entries])
            _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
            names = own.action_labels(rule.states[entries[firsts]], rule.actions[entries[firsts]])
            levels = np.array([known.setdefault(name, len(known)) for name in names])[places]
            positions = np.searchsorted(states, rule.states[entries])
            parts.append((np.full(len(entries), period), positions, levels, rule.chances[entries]))
        periods, positions, levels, chances = map(np.concatenate, zip(*parts, strict=True))
        if all(map(_NUMBER.fullmatch, known)):
            return cls(periods, positions, np.array(list(map(float, known)))[levels], chances, None)
        return cls(periods, positions, levels.astype(float), chances, list(known))

    def paint(self, axes: Any, xs: Any, ys: Any, kept: Any, words: Sequence[Any]) -> None:
        """Each cell shows its likeliest action, and a cross marks where it has several."""
        from matplotlib import colormaps, colors

        (across, columns), (up, rows) = (np.unique(each, return_inverse=True) for each in (xs, ys))
        levels, chances, cells = self.levels[kept], self.chances[kept], rows * len(across) + columns
        used, shades = np.unique(levels, return_inverse=True)
        slots, places = np.unique(cells * len(used) + shades, return_inverse=True)
        best = slots[first_of_each(slots // len(used), -np.bincount(places, chances))]
        few = self.names is not None or len(used) <= len(COLOURS)
        image = np.full(len(up) * len(across), np.nan)
        image[best // len(used)] = best % len(used) if few else used[best % len(used)]
        style: dict[str, Any] = {"cmap": "viridis"}
        if few:
            own = colormaps["turbo"](np.linspace(0, 1, len(used)))
            shown = colors.ListedColormap(own if len(used) > len(COLOURS) else COLOURS[: len(used)])
            style = {"cmap": shown, "vmin": -0.5, "vmax": len(used) - 0.5}
        edges = (np.arange(len(each) + 1) - 0.5 for each in (across, up))
        mesh = axes.pcolormesh(*edges, image.reshape(len(up), -1), **style)
        bar = axes.figure.colorbar(mesh, label="Action")
        if few:
            names = [self.names[int(x)] if self.names else f"{x:g}" for x in used]
            every = -(-len(used) // MOST_ACTIONS)
            bar.set_ticks(range(0, len(used), every), labels=[label(x, 24) for x in names[::every]])
        mixed, counts = np.unique(slots // len(used), return_counts=True)
        if len(mixed := mixed[counts > 1]):
            what = "randomises" if (chances < 1).any() else "other actions too"
            size = float(np.clip(200 / max(len(across), len(up)), 1, 6))
            axes.plot(*np.divmod(mixed, len(across))[::-1], "x", color="black", ms=size, label=what)
            axes.figure.legend(loc="outside lower right")
        axes.grid(visible=False)
        _cell_ticks(axes.xaxis, across, words[0])
        _cell_ticks(axes.yaxis, up, words[1])


def _cell_ticks(axis: Any, values: Vector, names: Sequence[str] | None) -> None:
    least = -(-len(values) // (20 if names else 12))
    every = next(n for n in itertools.count(least) if names or str(n).rstrip("0") in "125")
    shown = [label(names[int(x)], 24) if names else f"{x:g}" for x in values[::every]]
    axis.set_ticks(range(0, len(values), every), shown)


def _whole_ticks(axes: Any, **values: Vector) -> None:
    for axis, each in values.items():
        if (each == np.round(each)).all():
            axes.locator_params(axis=axis, integer=True, min_n_ticks=1)


def _placed(points: _Coordinates, actions: _Actions) -> tuple[Any, Vector]:
    """The entries whose states have coordinates, and those."""
    kept = np.isin(actions.positions, points.numbered)
    return kept, points.values[np.searchsorted(points.numbered, actions.positions[kept])]


def _steps(points: _Coordinates, actions: _Actions) -> Any:
    chart, axes = new_figure()
    kept, places = _placed(points, actions)
    xs, levels, chances = places[:, 0], actions.levels[kept], actions.chances[kept]
    likeliest = first_of_each(np.unique(xs, return_inverse=True)[1], -chances)
    marker = "o" if len(likeliest) <= 60 else ""
    axes.plot(xs[likeliest], levels[likeliest], drawstyle="steps-mid", marker=marker, markersize=4)
    for entry in np.flatnonzero(chances < 1)[:MOST_ACTIONS]:
        axes.plot(xs[entry], levels[entry], "o", color=COLOURS[1])
        where = (xs[entry], levels[entry])
        axes.annotate(f"{100 * chances[entry]:.3g}%", where, (14, 5), textcoords="offset points")
    _whole_ticks(axes, x=xs, y=levels)
    if actions.names:
        every = -(-len(actions.names) // MOST_ACTIONS)
        axes.set_yticks(range(0, len(actions.names), every), map(label, actions.names[::every]))
    axes.margins(y=0.12)
    axes.set(xlabel=label(points.names[0]), ylabel="Action")
    return chart


def _plane(points: _Coordinates, actions: _Actions) -> Any:
    """On the two coordinates that say the most about the action."""
    kept, places = _placed(points, actions)
    ranks = [np.unique(each, return_inverse=True)[1] for each in (*places.T, actions.levels[kept])]
    counts = [int(each.max()) + 1 for each in ranks]

    def explained(pair: tuple[int, int]) -> tuple[int, int]:
        cells = ranks[pair[0]] * counts[pair[1]] + ranks[pair[1]]
        slots, sizes = np.unique(cells * counts[-1] + ranks[-1], return_counts=True)
        return int(sizes[first_of_each(slots // counts[-1], -sizes)].sum()), len(np.unique(cells))

    across, up = max(itertools.combinations(range(min(points.width, 6)), 2), key=explained)
    if counts[across] * counts[up] > MOST_CELLS:
        return _counts(actions)
    chart, axes = new_figure(size=(7.5, 5.5))
    words = [points.words[across], points.words[up]]
    actions.paint(axes, places[:, across], places[:, up], kept, words)
    axes.set(xlabel=label(points.names[across]), ylabel=label(points.names[up]))
    if points.width > 2:
        axes.set_title("The commonest action over the state's other entries", loc="left", size=10)
    return chart


def _by_period(
    model: Model, states: Indices, points: _Coordinates | None, rules: Sequence[DecisionRule]
) -> Any:
    chart, axes = new_figure(size=(7.5, 5))
    actions, period = _Actions.of(model, states, rules), model.period_name.capitalize()
    if points and points.width == 1:
        kept, places = _placed(points, actions)
        actions.paint(axes, actions.periods[kept] + 1.0, places[:, 0], kept, [None, None])
    else:
        words = [None, model.state_labels(states)]
        actions.paint(axes, actions.periods + 1.0, actions.positions, slice(None), words)
    axes.set(xlabel=period, ylabel="State")
    return chart


def _counts(actions: _Actions) -> Any:
    used, places = np.unique(actions.levels, return_inverse=True)
    counts = np.bincount(places, actions.chances)
    order = np.argsort(-counts, kind="stable")[:MOST_ACTIONS]
    names = [label(actions.names[int(x)] if actions.names else f"{x:g}") for x in used[order]]
    chart, axes = new_figure(size=(7.5, 1.4 + 0.3 * len(order)))
    axes.barh(range(len(order)), counts[order], tick_label=names)
    axes.invert_yaxis()
    more = f" (the commonest {len(order)} of {len(used):,})" * (len(used) > len(order))
    axes.set(xlabel="States in which the action is taken" + more, ylabel="Action")
    return chart
