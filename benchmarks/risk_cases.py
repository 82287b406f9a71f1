"""Robust solves beside nominal ones, and limits on a tail."""

from functools import partial
from typing import Any

import mdpopt
from benchmarks import peers
from benchmarks.measuring import MODELS, measure
from benchmarks.reporting import Row, Rows, shown, verdict
from benchmarks.sparse_models import inventory, random

CRITERIA = mdpopt.Discounted(factor=0.95), mdpopt.Average(), mdpopt.FiniteHorizon(20)
SETS = mdpopt.L1Ball(0.2), mdpopt.Intervals(0.05)


def _proven(criterion: Any, model: Any, **more: Any) -> None:
    assert mdpopt.solve(model, criterion, **more).status == "optimal"


def _robust() -> Rows:
    for make in (random, inventory):
        small, build = (peers.ours(make(states), 1)[1] for states in (12_000, 100_000))
        for criterion in CRITERIA:
            runs = []
            for uncertainty in (None, *SETS):
                solve = partial(_proven, criterion, uncertainty=uncertainty)
                if make is random:  # compile before any process is forked
                    solve(small())
                runs.append(measure(build, solve, 20))
            ratios = [run.solve / runs[0].solve for run in runs[1:]]
            words = [
                f"{'over ' * (run.outcome != 'ok')}{ratio:.1f}"
                for run, ratio in zip(runs[1:], ratios, strict=True)
            ]
            yield Row(
                f"{make.__name__.title()}, 100,000 states, {criterion.name}",
                "At most 10 times the nominal solve",
                f"{words[0]} times with `L1Ball(0.2)`, and {words[1]} with `Intervals(0.05)`",
                verdict(max(ratios) <= 10, *runs),
            )


def _tails() -> Rows:
    for name, words, criterion, kind in (
        ("bridge", "The bridge's 30-year total", mdpopt.FiniteHorizon(30), mdpopt.PathLimit),
        ("group", "The yearly bill of the group of 20", mdpopt.Average(), mdpopt.Limit),
    ):
        study, limit = (
            partial(mdpopt.load, MODELS / f"{name}.toml"),
            partial(kind, "cost", tail=0.1),
        )
        model = study().model
        free = mdpopt.solve(model, criterion)
        value = mdpopt.evaluate(model, criterion, free, limits=[limit(at_most=1e9)]).limits[0].value
        solve = partial(_proven, criterion, limits=[limit(at_most=0.9 * value)])
        run = measure(lambda s=study: s().model, solve)
        yield Row(f"{words}, with the mean of its worst tenth cut by 10%", "", shown(run))


def rows() -> Rows:
    yield from _robust()
    yield from _tails()
