"""Public models: mdpopt beside Storm's sound mode, and beside QuantEcon under discounting."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from quantecon.markov import DiscreteDP

import mdpopt
from benchmarks.cyclic_models import cyclic_queries, lake, queries_of
from benchmarks.measuring import Run, best_of_three, measure
from benchmarks.public_models import Query, queries
from benchmarks.reporting import Row, Rows, seconds, table, verdict

PATIENCE = 5
ACCURACY = 1e-6


@dataclass(frozen=True)
class Case:
    query: Query
    ours: Run
    peers: dict[str, Run]

    @property
    def criterion(self) -> str:
        own = self.query.criterion
        return str(own.factor) if isinstance(own, mdpopt.Discounted) else own.name

    def ratio(self, peer: str) -> float:
        """A time-out counts at its limit, which flatters the peer."""
        return self.peers[peer].solve / self.ours.solve


def _ours(query: Query, model: mdpopt.MDP) -> float:
    result = mdpopt.solve(model, query.criterion, start=query.start)
    assert result.status == "optimal"
    assert query.answer is None or abs(result.objective / query.answer - 1) <= ACCURACY
    return result.objective


def _quantecon(query: Query, method: str, size: float) -> Run:
    sign, states = 1 if query.sense == "max" else -1, query.states
    actions = np.arange(len(states)) - np.searchsorted(states, states)
    model = (sign * query.figures, query.moves, query.criterion.factor, states, actions)
    options = {"method": method, "epsilon": ACCURACY * abs(size), "max_iter": 10**6}
    return measure(
        partial(DiscreteDP, *model),
        lambda own: sign * own.solve(**options).v[query.start],
        PATIENCE,
    )


def run_cases() -> Iterator[Case]:
    every = (public := queries()) and [*public, *cyclic_queries()]
    for query in every:  # compile and import before any process is forked
        _ours(query, query.ours())
        if isinstance(query.criterion, mdpopt.Discounted) and len(query.states) < 100:
            actions = np.zeros_like(query.states)
            own = DiscreteDP(query.figures, query.moves, 0.9, query.states, actions)
            own.solve("pi"), own.solve("mpi")
    for query in every:
        ours = measure(query.ours, partial(_ours, query))
        peers = {"Storm": measure(query.storms, query.by_storm, PATIENCE)}
        if isinstance(query.criterion, mdpopt.Discounted):
            runs = [_quantecon(query, method, ours.answer) for method in ("pi", "mpi")]
            peers["QuantEcon"] = min(runs, key=lambda run: (run.outcome != "ok", run.solve))
        print(" | ".join(_row(case := Case(query, ours, peers))), file=sys.stderr)
        yield case


def _time(run: Run, truth: float | None = None) -> str:
    if run.outcome != "ok":
        return f"over {seconds(run.solve)}" if run.outcome == "time-out" else run.outcome
    is_off = truth is not None and abs(run.answer - truth) > 10 * ACCURACY * abs(truth)
    return seconds(run.solve) + " (inaccurate)" * bool(is_off)


def _row(case: Case) -> list[str]:
    theirs = [
        _time(case.peers[peer], case.ours.answer) if peer in case.peers else ""
        for peer in ("Storm", "QuantEcon")
    ]
    name = f"{case.query.name}, {case.query.moves.shape[1]:,}"
    return [name, case.criterion, _time(case.ours), *theirs, f"{case.ratio('Storm'):.3g}"]


def details(cases: Sequence[Case]) -> str:
    header = ["Model, states", "Criterion", "mdpopt", "Storm", "QuantEcon", "Storm's over ours"]
    return table(header, map(_row, cases))


def headline(cases: Sequence[Case]) -> Rows:
    yield from _public([case for case in cases if case.query.is_public])
    own = [x for x in cases if not (x.query.is_public or "QuantEcon" in x.peers)]
    yield _worst(f"The worst of {len(own)} on generated models with end components", own)
    yield from _grid([case for case in own if case.query.name.startswith("lake")])


def _grid(cases: Sequence[Case]) -> Rows:
    larger = {(query.name, query.criterion.name): query for query in queries_of(lake, 382)}
    for case in (each for each in cases if each.criterion == "average"):
        query, slower = larger[case.query.name, "average"], 1 / case.ratio("Storm")
        _ours(query, query.ours())
        growth = (run := best_of_three(query.ours, partial(_ours, query))).solve / case.ours.solve
        yield Row(
            f"The {query.name}, on average",
            "A third of Storm's speed; ten times the states in 25 times the time",
            f"{1 / slower:.2g} of its speed; ten times the states take {growth:.0f} times as long",
            verdict(slower <= 3 and growth <= 25, case.ours, run),
        )


def _worst(name: str, cases: Sequence[Case]) -> Row:
    target, slow = "A third of Storm's speed, or 50 ms", [x for x in cases if x.ours.solve > 0.05]
    worst = min(slow or cases, key=lambda x: x.ratio("Storm"))
    where = f"{worst.query.name}, {worst.criterion}, in {seconds(worst.ours.solve)} s"
    met = verdict(not slow or worst.ratio("Storm") >= 1 / 3, *(x.ours for x in cases))
    return Row(name, target, f"{worst.ratio('Storm'):.2g} of its speed: {where}", met)


def _public(cases: Sequence[Case]) -> Rows:
    ours, discounted = [x.ours for x in cases], [x for x in cases if "QuantEcon" in x.peers]
    plain = [x for x in cases if "QuantEcon" not in x.peers]
    mean = geometric_mean(x.ratio("Storm") for x in plain)
    large = geometric_mean(x.ratio("Storm") for x in plain if "haddad" not in x.query.name)
    yield Row(
        f"{len(plain)} undiscounted queries",
        "Twice as fast as Storm in the geometric mean, without those chains",
        f"{mean:.2g} times its speed; {large:.2g} without the chains made to defeat it",
        verdict(large >= 2, *ours),
    )
    yield _worst("The worst of those", plain)
    for peer, lead in (("Storm", 1.5), ("QuantEcon", 1)):
        mean = geometric_mean(x.ratio(peer) for x in discounted)
        target = f"Ahead of {peer} in the geometric mean, {lead} times"
        name = f"{len(discounted)} discounted queries"
        yield Row(name, target, f"{mean:.2g} times its speed", verdict(mean > lead))


def plot(cases: Sequence[Case], path: Path) -> None:
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(case.query.name for case in cases))
    axes = (chart := Figure((8, 5), layout="constrained")).subplots()
    for criterion, marker in zip(
        ("total", "average", "finite", "0.99", "0.9999"), "osD^v", strict=True
    ):
        own = [case for case in cases if case.criterion == criterion]
        places = [names.index(case.query.name) for case in own]
        label = criterion if criterion.isalpha() else f"discounted at {criterion}"
        axes.plot([x.ratio("Storm") for x in own], places, marker, alpha=0.8, label=label)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="Storm's time over mdpopt's; left of the line is a loss")
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend(loc="upper right")
    chart.savefig(path, dpi=110)
