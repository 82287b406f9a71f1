"""A policy that depends on the sums so far: how it is asked, written as a table, and read back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.axes import unwrapped
from mdpopt.core.criteria import Total
from mdpopt.core.policy import AND_REST, DecisionRule, Mixture, PolicyTable, find_entry
from mdpopt.core.probabilities import rescale_rows
from mdpopt.core.problem import Problem
from mdpopt.errors import ModelError
from mdpopt.monitor import caution
from mdpopt.numerics.arrays import Indices, Mask, Vector, offsets_of, owners, spans, sum_by
from mdpopt.numerics.checks import finite_number
from mdpopt.numerics.tolerances import CLOSE
from mdpopt.proof.mixtures import mixed_in
from mdpopt.risk.exploring import Exploration, Landscape
from mdpopt.risk.sums import Sum, as_fraction, common_step, distinct_rows, names_of, nearest_rows
from mdpopt.risk.with_sums import WithSums, with_sums
from mdpopt.tables.writer import unguard_formula

if TYPE_CHECKING:
    from mdpopt.tables.table import Table

MOST_SUMS = 8


def column(name: str, number: int) -> str:
    """The columns `sum_of`, `so_far` and `step` describe a sum, and `sum_of_2` and on the next."""
    return f"{name}_{number + 1}" if number else name


@dataclass(frozen=True, eq=False)
class SumPolicy:
    problem: Problem
    """That of the model with sums."""
    mixture: Mixture

    @property
    def model(self) -> WithSums:
        assert isinstance(self.problem.model, WithSums)
        return self.problem.model

    @cached_property
    def _possible(self) -> list[Mask]:
        return self.model.possible(self.problem.start_distribution, self.problem.horizon)

    def at(self, state: object, period: int, so_far: Any) -> tuple[PolicyTable, str]:
        """The table for a period, and the label that this state and sum have in it."""
        model, index = self.model, period - 1 if self.problem.horizon else 0
        if len(self.mixture) > 1:
            raise ModelError("This answer is a mixture of policies. See its to_frame().")
        origin = model.source.locate(state)
        own = np.flatnonzero(self._possible[index] & (model.origins == origin))
        when = f" in {model.period_name} {period}" * bool(self.problem.horizon)
        if not len(own):
            raise ModelError(f"The state {state!r} cannot be reached from the start{when}.")
        asked = np.array([[origin, *self._amounts(so_far, period)]])
        (node,) = own[nearest_rows(known := model.amounts(model.nodes[own]), asked)]
        for place in np.flatnonzero(
            _is_missed(model, model.amounts(model.nodes[[node]]), asked)[0]
        ):
            some = ", ".join(f"{x:.10g}" for x in np.unique(known[:, 1 + place])[:12])
            raise ModelError(
                f"In the state {state!r}{when}, the sum of {model.sums[int(place)].metric!r} "
                f"cannot be {asked[0, 1 + place]:g}. Its smallest values there are {some}."
            )
        table = PolicyTable(model.at(index), self.mixture[0][1][index])
        return table, model.state_labels(np.array([node]))[0]

    def _amounts(self, so_far: Any, period: int) -> list[float]:
        sums, so_far = self.model.sums, unwrapped(so_far, "so_far")
        if so_far is None and period == 1:
            return [0.0] * len(sums)
        if not isinstance(so_far, Mapping | None) and len(sums) == 1:
            so_far = {sums[0].metric: so_far}
        if not isinstance(so_far, Mapping) or set(so_far) != {each.metric for each in sums}:
            example = {each.metric: 0 for each in sums} if len(sums) > 1 else 0
            raise ModelError(
                f"This policy depends on the sum of {names_of(sums)} before this period. Give it, "
                f"as in so_far={example}."
            )
        return [finite_number(so_far[each.metric], "so_far") for each in sums]

    def at_the_start(self) -> list[tuple[float, PolicyTable]]:
        """The first decisions, for those of the user's states that the start can lead to."""
        model, found = self.model, []
        for chance, (rule, *_) in self.mixture:
            kept = (self._possible[0] & ~model.nodes[:, 1:].any(axis=1))[rule.states]
            own = model.origins[rule.states[kept]], model.source_actions[rule.actions[kept]]
            found.append(
                (chance, PolicyTable(model.source, DecisionRule(*own, rule.chances[kept])))
            )
        return found

    def chunks(self) -> Iterator[dict[str, list[Any]]]:
        model, source = self.model, self.model.source
        labels = np.array(source.state_labels(np.arange(source.n_states)), dtype=object)
        is_listed = np.isin(model.origins, source.listed_states())
        for number, (chance, rules) in enumerate(self.mixture, 1):
            for period, (rule, possible) in enumerate(zip(rules, self._possible, strict=True)):
                entries = np.flatnonzero((possible & is_listed)[rule.states])
                states, count = rule.states[entries], len(entries)
                tags = {"mixture": number, "mixture_probability": chance} if chance < 1 else {}
                tags |= {"period": period + 1} if self.problem.horizon else {}
                found: dict[str, list[Any]] = {key: [tag] * count for key, tag in tags.items()}
                found["state"] = labels[model.origins[states]].tolist()
                for place, each in enumerate(model.sums):
                    found[column("sum_of", place)] = [each.metric] * count
                    amounts = each.amounts(model.nodes[states, 1 + place])
                    found[column("so_far", place)] = amounts.tolist()
                    if each.side:
                        found[column("step", place)] = [each.side * float(each.step)] * count
                found["action"] = rule.action_labels(model.at(period), entries)
                yield found | {"probability": rule.chances[entries].tolist()}

    def columns(self) -> dict[str, list[Any]]:
        chunks = list(self.chunks())
        return {key: [cell for chunk in chunks for cell in chunk[key]] for key in chunks[0]}


def _is_missed(model: WithSums, nearest: Vector, asked: Vector) -> Mask:
    """By row and sum. Rounded sums, and those beyond their range, go by the nearest."""
    low, high, side = np.transpose([(x.low, x.high, x.side) for x in model.sums])
    nearest, asked = nearest[:, 1:], asked[:, 1:]
    is_beyond = (np.minimum(nearest, asked) > high) | (np.maximum(nearest, asked) < low)
    return ~(np.isclose(nearest, asked, CLOSE, 0) | is_beyond | (side != 0))


def following(problem: Problem, table: "Table") -> SumPolicy:
    """The policy in a table such as `SumPolicy.chunks` gives, on a model that keeps its sums."""
    if not (problem.horizon or isinstance(problem.criterion, Total)):
        raise ModelError(
            f"{table.name} holds a policy that depends on the sum so far, and needs the criterion "
            '"finite" or "total".'
        )
    if problem.model.durations is not None and not (
        problem.model.jump_rates is None and problem.horizon is None
    ):
        raise ModelError("A policy that depends on the sum so far needs periods of one length.")

    def numbers(name: str) -> Vector:
        return table.numbers(name) if name in table.columns else np.ones(len(table))

    periods, members, chances = map(numbers, ("period", "mixture", "probability"))
    if not np.array_equal(np.unique(periods), 1 + np.arange(problem.criterion.periods)):
        asked = f"the horizon is {problem.horizon}" if problem.horizon else "a total has none"
        raise ModelError(f"{table.name} has rules for {len(set(periods))} periods, but {asked}.")
    if (chances < 0).any():
        raise table.error(int(chances.argmin()), "a probability is negative.")
    places = [x for x in range(MOST_SUMS) if column("so_far", x) in table.columns]
    landscape = Landscape(problem, metrics := [_metric(problem, table, x) for x in places])
    sums, amounts = [], [table.numbers(column("so_far", place)) for place in places]
    for place, metric, own in zip(places, metrics, amounts, strict=True):
        step = numbers(name)[0] if (name := column("step", place)) in table.columns else 0.0
        grid = as_fraction(abs(step)) if step else common_step(landscape.values(metric))
        sums.append(Sum(metric, grid, np.sign(step), own.min(), own.max()))
    lifted = with_sums(Exploration(landscape, sums))
    reader, mixture = _Reader(lifted, table, amounts, chances), []
    for member in np.unique(members):
        rows = [np.flatnonzero((members == member) & (periods == x)) for x in np.unique(periods)]
        rules = tuple(map(reader.rule, range(len(rows)), rows))
        mixture.append((float(numbers("mixture_probability")[rows[0][0]]), rules))
    factor = rescale_rows(np.array([sum(p for p, _ in mixture)]), lambda _: table.name)[0]
    policy = SumPolicy(lifted, tuple((factor * chance, rules) for chance, rules in mixture))
    reader.require_whole(policy)
    return policy


def _metric(problem: Problem, table: "Table", place: int) -> str:
    if (name := column("sum_of", place)) not in table.columns:
        return problem.model.metrics[0]
    if len(named := table.coded(name)[1]) > 1:
        raise ModelError(f"{table.name}: {name} must name one metric in every row.")
    return problem.model.find_metric(unguard_formula(named[0]))


class _Reader:
    def __init__(self, problem: Problem, table: "Table", amounts: list[Vector], chances: Vector):
        assert isinstance(problem.model, WithSums)
        self.model, self.table, self.chances = problem.model, table, chances
        codes, labels = table.coded("state")
        firsts = np.unique(codes, return_index=True)[1].tolist()
        find = self.model.source.find_state
        self.states = np.array(
            [self._in(row, find, x) for row, x in zip(firsts, labels, strict=True)]
        )[codes]
        self.keys, self.asked = (
            np.column_stack([self.states, *amounts]),
            self.model.amounts(self.model.nodes),
        )
        self.codes, self.names = table.coded("action")
        self.nearest: dict[DecisionRule, Vector] = {}

    def _in(self, row: int, find: Any, *labels: Any) -> int:
        try:
            return find(*labels[:-1], unguard_formula(labels[-1]))
        except ModelError as error:
            raise self.table.error(row, str(error)) from None

    def _choices(self, source: Any, rows: Indices) -> Indices:
        """Each row's action as its place among those of its state, and `~place` if it rests."""

        def place(state: int, label: str) -> int:
            entry, first = find_entry(source, state, label, ""), source.pairs.offsets[state]
            own = source.pairs.actions[first : source.pairs.offsets[state + 1]].tolist()
            if (action := max(entry, ~entry)) not in own:
                raise ModelError(
                    f"risk_limit or budget_cap rules out {label.removesuffix(AND_REST)!r}."
                )
            return own.index(action) if entry >= 0 else ~own.index(action)

        keys = self.states[rows] * len(self.names) + self.codes[rows]
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        found = [
            self._in(x, place, self.states[x], self.names[self.codes[x]]) for x in rows[firsts]
        ]
        return np.array(found)[places]

    def rule(self, period: int, rows: Indices) -> DecisionRule:
        model, (known, places) = self.model.at(period), distinct_rows(self.keys[rows])
        rows, starts = rows[np.argsort(places, kind="stable")], offsets_of(np.bincount(places))
        totals = sum_by(owners(starts), self.chances[rows], len(known))
        rescale_rows(totals, lambda x: f"{self.table.name}, {self.table.line(rows[starts[x]])}")
        nodes = np.flatnonzero((picked := nearest_rows(known, self.asked)) >= 0)
        entries, states = spans(starts, picked[nodes]), nodes.repeat(np.diff(starts)[picked[nodes]])
        choices, first = self._choices(model.source, rows)[entries], model.pairs.offsets[:-1]
        actions = np.where(choices < 0, ~(first[states] + ~choices), first[states] + choices)
        rule = DecisionRule.from_masses(states, actions, self.chances[rows[entries]], first)
        self.nearest[rule] = np.where((picked < 0)[:, None], np.nan, known[picked])
        return rule

    def require_whole(self, policy: SumPolicy) -> None:
        """The table was made for one model and start, and others may reach what it leaves out."""
        model, problem, is_inexact = self.model, policy.problem, False
        has_choice = np.diff(model.pairs.offsets) > 1
        for _, occupation in mixed_in(problem, policy.mixture).parts:
            for period, rule in enumerate(occupation.schedule):
                met = rule.states[occupation.reached[period] & has_choice[rule.states]]
                nearest = self.nearest[rule][met]
                for state in model.origins[met[np.isnan(nearest[:, 0])]][:1]:
                    raise ModelError(
                        f"{self.table.name} has no action for the state "
                        f"{model.source.state_labels(state[None])[0]!r}"
                        f"{f' in period {period + 1}' * bool(problem.horizon)}, which it can reach."
                    )
                is_within = (self.asked[met] <= self.keys.max(axis=0)).all(axis=1)
                is_within &= (self.asked[met] >= self.keys.min(axis=0)).all(axis=1)
                is_inexact |= not np.allclose(
                    nearest[is_within], self.asked[met][is_within], CLOSE, 0
                )
        if is_inexact:
            caution(f"{self.table.name} lacks some sums that it can reach, and takes the nearest.")
