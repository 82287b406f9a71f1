"""Sparse MDPs: mdpopt beside the best of its peers, at one verified accuracy."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import geometric_mean

import numpy as np

from benchmarks import peers
from benchmarks.measuring import Run, measure
from benchmarks.reporting import Row, Rows, seconds, table, verdict
from benchmarks.sparse_models import FAMILIES, Arrays

ACCURACY = 1e-6
FACTORS = (0.9, 0.999, 1.0)
PATIENCE = 4
"""A peer may take this many times mdpopt's time, and at least a second per 100,000 states."""
HOPELESS = 3
"""A method this many times slower than the best peer is dropped from the largest size."""


@dataclass(frozen=True)
class Case:
    family: str
    states: int
    factor: float
    ours: Run
    theirs: dict[str, Run]
    copy: float = 0.0
    """The megabytes of the model's own arrays."""

    @property
    def best(self) -> tuple[str, Run]:
        """A time-out counts at its limit, which flatters the peer."""
        valid = {
            name: run for name, run in self.theirs.items() if run.outcome in ("ok", "time-out")
        }
        order = sorted(valid.items(), key=lambda item: (item[1].outcome != "ok", item[1].solve))
        return order[0] if order else ("none", Run("failed"))

    @property
    def ratio(self) -> float:
        return self.best[1].solve / self.ours.solve if self.ours.outcome == "ok" else 0.0

    @property
    def whole_ratio(self) -> float:
        """Building included."""
        totals = [run.total for run in self.theirs.values() if run.outcome == "ok"]
        return min(totals) / self.ours.total if self.ours.outcome == "ok" else 0.0


def _residual(arrays: Arrays, factor: float, values: np.ndarray) -> np.ndarray:
    ahead = (arrays.moves @ values).reshape(arrays.rewards.shape)
    return (arrays.rewards + factor * ahead).max(axis=1) - values


def _is_proven(arrays: Arrays, factor: float, values: np.ndarray) -> bool:
    residual, size = _residual(arrays, factor, values), np.abs(values).max()
    if factor < 1:
        return bool(np.abs(residual).max() <= ACCURACY * size * (1 - factor))
    return bool(np.ptp(residual) <= ACCURACY * abs(np.median(residual)) + 4e-15 * size)


def _case(family: str, arrays: Arrays, factor: float, earlier: Case | None) -> Case:
    states = len(arrays.rewards)
    ours, theirs = measure(*peers.ours(arrays, factor)[1:]), dict[str, Run]()
    if ours.outcome != "ok" or not _is_proven(arrays, factor, ours.answer):
        return Case(family, states, factor, Run("failed"), theirs)
    size = np.abs(ours.answer).max() if factor < 1 else abs(_residual(arrays, 1, ours.answer)[0])
    limit = max(1.0, states / 100_000, PATIENCE * min(ours.solve, 4))
    for name, build, solve in peers.peers(arrays, factor, ACCURACY * size):
        if earlier and states > 100_000:
            before = earlier.theirs[name]
            if before.outcome != "ok" or before.solve > HOPELESS * earlier.best[1].solve:
                theirs[name] = Run("not run")
                continue
        run = measure(build, solve, limit)
        if run.outcome == "ok":
            close = factor < 1 and np.abs(run.answer - ours.answer).max() <= ACCURACY * size
            accurate = close or _is_proven(arrays, factor, run.answer)
            run = replace(run, outcome="ok" if accurate else "inaccurate", answer=None)
        theirs[name] = run
    pairs = peers.ours(arrays, factor)[1]().pairs
    own = [getattr(pairs.successors, part) for part in ("data", "indices", "indptr")]
    copy = sum(each.nbytes for each in [*own, pairs.states, pairs.actions, arrays.rewards]) / 1e6
    return Case(family, states, factor, replace(ours, answer=None), theirs, copy)


def run_cases(sizes: Sequence[int]) -> Iterator[Case]:
    for family, make in FAMILIES.items():
        for factor in FACTORS:  # compile and import before any process is forked
            for _, build, solve in [
                *(peers.ours(make(states), factor) for states in (1_000, 12_000)),
                *peers.quantecon(make(50), factor, 1.0),
            ]:
                solve(build())
        earlier: dict[float, Case] = {}
        for states in sizes:
            arrays = make(states)
            for factor in FACTORS:
                earlier[factor] = case = _case(family, arrays, factor, earlier.get(factor))
                print(" | ".join(_row(case)), file=sys.stderr)
                yield case


def _times(run: Run) -> str:
    if run.outcome != "ok":
        return f"over {seconds(run.solve)}" if run.outcome == "time-out" else run.outcome
    return f"{seconds(run.build)} + {seconds(run.solve)}, {run.megabytes:,.0f} MB"


def _row(case: Case) -> list[str]:
    name, best = case.best
    finished = best.outcome == "ok"
    others = [
        f"{other} {seconds(run.solve) if run.outcome == 'ok' else run.outcome}"
        for other, run in case.theirs.items()
        if (other != name or not finished) and run.outcome != "not run"
    ]
    return [
        f"{case.family} {case.states:,}",
        "average" if case.factor == 1 else str(case.factor),
        _times(case.ours),
        f"{name} {_times(best)}" if finished else "none finished",
        f"{'' if finished else 'over '}{case.ratio:.1f}" if case.ratio else "-",
        "; ".join(others),
    ]


def headline(cases: Sequence[Case]) -> Rows:
    """Cases that no peer finished are left out, though they are wins."""
    counted = [case for case in cases if case.best[1].outcome == "ok"]
    small = [case.ratio for case in counted if case.states <= 1_000]
    discounted = _mean([x.ratio for x in counted if x.states <= 1_000 and x.factor < 1])
    counted = [case for case in counted if case.states >= 1_000]
    ours = [case.ours for case in cases]
    large = [case.ratio for case in counted if case.states >= 10_000]
    yield Row(
        f"Sparse MDPs from 10,000 states, the {len(large)} cases that a peer finished",
        "Never slower than the best peer",
        f"At worst {min(large):.1f} times faster; {_mean(large):.1f} in the geometric mean",
        verdict(min(large) >= 1, *ours),
    )
    solving = _mean([case.ratio for case in counted])
    yield Row(
        f"Sparse MDPs from 1,000 states, the {len(counted)} cases that a peer finished",
        "2 times faster in the geometric mean",
        f"{solving:.1f} times faster; with building {_mean([c.whole_ratio for c in counted]):.1f}",
        verdict(solving >= 2, *ours),
    )
    yield Row(
        f"Sparse MDPs of 100 to 1,000 states, {len(small)} cases",
        "None under half the best peer's speed, and 1.5 times in the discounted cases",
        f"{_mean(small):.2g} times its speed in the geometric mean, and {discounted:.2g} in the "
        f"discounted cases; at worst {min(small):.2g}",
        verdict(min(small) >= 0.5 and discounted >= 1.5),
    )
    memory = [
        case.ours.megabytes / case.best[1].megabytes
        for case in counted
        if case.states >= 1_000_000 and case.best[0].startswith("QuantEcon")
    ]
    yield Row(
        "Memory at a million states",
        "Within twice QuantEcon's",
        f"{_mean(memory):.1f} times in the geometric mean; at worst {max(memory):.1f}",
        verdict(max(memory) <= 2),
    )
    for name, is_average in (("discounted", False), ("on average", True)):
        own = [x for x in cases if x.states >= 1_000_000 and (x.factor == 1) == is_average]
        beyond = [x.ours.megabytes / x.copy - 1 for x in own]
        yield Row(
            f"The peak beyond the model's own copy, at a million states, {name}",
            "At most that copy again",
            f"{min(beyond):.1f} to {max(beyond):.1f} times",
            verdict(max(beyond) <= 1),
        )


def _mean(ratios: list[float]) -> float:
    return geometric_mean(ratios) if all(ratios) else 0.0


def details(cases: Sequence[Case]) -> str:
    header = ["Model, states", "Factor", "mdpopt", "Best peer", "Ratio", "Other peers, solving"]
    return table(header, list(map(_row, cases)))
