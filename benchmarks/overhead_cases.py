"""What surrounds a solve: starting, reading, handing over; and a sweep against its limit."""

import random
import sys
import timeit
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyomo.contrib.solver.common.factory import SolverFactory

import mdpopt
from benchmarks import peers, sparse_models
from benchmarks.measuring import COMMAND, MODELS, best_of_three, measure, measure_command
from benchmarks.reporting import Row, Rows, shown, verdict
from mdpopt.core.quantities import MetricFunction
from mdpopt.core.values import Values
from mdpopt.dp.bellman import bellman_of
from mdpopt.lp.highs import Highs
from mdpopt.lp.program import from_pyomo


def start_up() -> Rows:
    bare = measure_command(sys.executable, "-c", "import pyomo.environ, scipy", repeats=3)
    ours = measure_command(*COMMAND, "solve", MODELS / "bridge.toml", repeats=3)
    ratio, target = ours.total / bare.total, "At most 1.5 times importing Pyomo and SciPy"
    yield Row(
        "The bridge, the whole command",
        target,
        f"{ratio:.2f} times: {shown(ours)}",
        verdict(ratio <= 1.5, ours),
    )


GRID = """
import mdpopt
from benchmarks.tandem_model import tandem
for criterion in (mdpopt.Average(), mdpopt.Discounted(factor=0.99)):
    assert mdpopt.solve(tandem({side}), criterion).status == "optimal"
"""


def first_solves(scratch: Path) -> Rows:
    """An empty cache stands for a new installation."""
    for side in (21, 99, 121):
        cache = scratch / f"cache of {side}"
        command = "env", f"NUMBA_CACHE_DIR={cache}", sys.executable, "-c", GRID.format(side=side)
        first, again = measure_command(*command), measure_command(*command, repeats=2)
        compiled = len(list(cache.rglob("*.nbc")))
        yield Row(
            f"The first two solves after installing, on queues in tandem, {side} by {side}",
            "Under 10,000 states nothing is compiled, so it is as quick as a second time",
            f"{first.total:.1f} s, then {again.total:.1f} s; {compiled} kernels are compiled",
            verdict(side**2 >= 10_000 or not compiled, first, again),
        )


def hand_over() -> Rows:
    arrays = sparse_models.random(24_000)
    model = peers.ours(arrays, 0.9)[1]()

    def load(lp: Any) -> int:
        return Highs({}).load(from_pyomo(lp.model).program, {}).getNumNz()

    ours = measure(lambda: mdpopt.build_lp(model, mdpopt.Discounted(factor=0.9)), load)
    usual = measure(
        lambda: peers.textbook_lp(arrays, 0.9), lambda lp: SolverFactory("highs").set_instance(lp)
    )
    ratio = usual.total / ours.total
    yield Row(
        f"A Pyomo LP of {ours.answer or 0:,} entries, built and handed to HiGHS",
        "2 times faster than Pyomo's default route",
        f"{ratio:.1f} times: {shown(ours)}",
        verdict(ratio >= 2, ours, usual),
    )


def reading(scratch: Path) -> Rows:
    path = scratch / "transitions.csv"
    for kind, prefix in (("whole-number", ""), ("text", "s")):
        runs = []
        for states in (55_556, 555_556):
            arrays = sparse_models.random(states)
            entries, (state, action) = arrays.moves.tocoo(), arrays.pairs
            names = np.array([f"{prefix}{number}" for number in range(states)], dtype=object)
            pd.DataFrame({
                "state": names[state[entries.row]], "action": action[entries.row],
                "next_state": names[entries.col], "probability": entries.data.round(9),
                "reward": arrays.rewards.ravel()[entries.row].round(4),
            }).to_csv(path, index=False)  # fmt: skip
            runs.append(best_of_three(lambda: mdpopt.MDP.from_table(path)))
        ratio = runs[1].total / best_of_three(lambda: pd.read_csv(path)).total
        growth = runs[1].total / runs[0].total, runs[1].megabytes / runs[0].megabytes
        yield Row(
            f"10 million rows with {kind} labels, from CSV to model",
            "At most 3 times `pandas.read_csv`; 10 times a million rows, within a fifth",
            f"{ratio:.1f} times: {shown(runs[1])}; "
            f"time grows {growth[0]:.0f} times, memory {growth[1]:.0f}",
            verdict(ratio <= 3 and max(growth) <= 12, *runs),
        )


def _stock(size: int = 300) -> tuple[Any, ...]:
    demands = [(demand, 1 / 8) for demand in range(8)]

    def outcomes(stock: int, order: int) -> Any:
        for demand, chance in demands:
            left = max(stock + order - demand, 0)
            yield (
                chance,
                left,
                {"cost": 8 * (order > 0) + left, "lost": max(demand - stock - order, 0)},
            )

    return [0], lambda stock: range(size + 1 - stock), outcomes


def _queues(size: int = 300) -> tuple[Any, ...]:
    def outcomes(state: tuple[int, int], server: int) -> Any:
        first, second = state
        cost = first + 2 * second
        yield 0.2, (min(first + 1, size), second), cost
        yield 0.2, (first, min(second + 1, size)), cost
        yield 0.6, (max(first - 1, 0), second) if server else (first, max(second - 1, 0)), cost

    return [(0, 0)], lambda state: (0, 1), outcomes


def _walk(start: list[Any], actions: Any, outcomes: Any) -> None:
    """The user's own functions, and a dict lookup per outcome."""
    states, index = list(start), dict.fromkeys(start, 0)
    for state in states:
        for action in actions(state):
            for _, following, _ in outcomes(state, action):
                if index.get(following) is None:
                    index[following] = len(states)
                    states.append(following)


def exploring() -> Rows:
    for name, model in (("stock keeping, with dicts", _stock()), ("two queues", _queues())):
        ours = best_of_three(
            lambda model=model: mdpopt.MDP.from_function(*model), lambda mdp: mdp.n_entries
        )
        ratio = ours.total / best_of_three(lambda model=model: _walk(*model)).total
        yield Row(
            f"`from_function` on {name}, {ours.answer or 0:,} outcomes",
            "At most 2 times the functions themselves and a dict lookup",
            f"{ratio:.1f} times: {shown(ours)}",
            verdict(ratio <= 2, ours),
        )


def simulating() -> Rows:
    queues = mdpopt.Study(mdpopt.MDP.from_function(*_queues(30)))
    group = mdpopt.load(MODELS / "group.toml")
    for name, study in (("two queues", queues), ("the group of 20", group)):
        policy = study.solve(method="pi")
        mdpopt.simulate(study, policy)
        ours = best_of_three(lambda s=study, p=policy: len(mdpopt.simulate(s, p, 10**6)))
        peer = best_of_three(lambda: _plain_walk(10**6))
        yield Row(
            f"`simulate` on {name}, a million steps",
            "Within a plain Python loop that draws with `random.choices`",
            f"{ours.total / peer.total:.2f} times: {shown(ours)}",
            verdict(ours.total <= peer.total, ours),
        )


def _plain_walk(steps: int) -> None:
    outcomes, state, rows = _queues(30)[2], (0, 0), []
    for period in range(steps):
        options = list(outcomes(state, period % 2))
        _, following, cost = random.choices(options, [each[0] for each in options])[0]
        rows.append((period, state, cost))
        state = following


def sweep() -> Rows:
    arrays = sparse_models.random(100_000)
    bellman = bellman_of(
        peers.ours(arrays, 0.9)[1](),
        ((MetricFunction("reward"), -1.0),),
        mdpopt.Discounted(factor=0.9),
    )
    at = Values(np.random.default_rng(0).random(100_000))
    ours, bare = (
        min(timeit.repeat(work, number=1, repeat=30))
        for work in (lambda: bellman.step(at), lambda: arrays.moves @ at.values)
    )
    measured = f"{ours / bare:.2f} times SciPy's one-thread matrix-vector product"
    yield Row("One Bellman sweep with its bounds, 100,000 states", "", measured)
