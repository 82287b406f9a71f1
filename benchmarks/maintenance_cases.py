"""The papers' models."""

from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from quantecon.markov import DiscreteDP
from scipy import sparse

import mdpopt
from benchmarks.measuring import COMMAND, MODELS, Run, best_of_three, measure, measure_command
from benchmarks.reporting import Row, Rows, shown, verdict
from mdpopt.maintenance.impulse.report import control_chart


def _solved(name: str, overrides: dict[str, Any], **settings: Any) -> Run:
    path = MODELS / f"{name}.toml"
    return measure(
        lambda: mdpopt.load(path, overrides), lambda study: study.solve(**settings).objective
    )


def _flat(name: str, overrides: dict[str, Any], form: Any, method: str) -> tuple[Any, Any]:
    """QuantEcon on the model with a row per pair. It is given mdpopt's kernel to start from."""

    def build() -> DiscreteDP:
        model = mdpopt.load(MODELS / f"{name}.toml", overrides).model
        pairs = model.pairs
        moves = form(model.kernel)[pairs.successors.indices]
        return DiscreteDP(-model.bills(pairs.actions), moves, 1 / 1.05, pairs.states, pairs.actions)

    return build, lambda model: model.solve(method, epsilon=1e-4).num_iter


def _warm_up() -> None:
    for name, overrides in (
        ("group", {"facilities": 50}),
        ("pavement", {"sections": 12}),
        ("bridge", {}),
    ):
        mdpopt.load(MODELS / f"{name}.toml", overrides).solve()
    DiscreteDP(np.zeros(1), np.ones((1, 1)), 0.5, [0], [0]).solve("pi")


def group() -> Rows:
    _warm_up()
    peer = best_of_three(*_flat("group", {}, np.ascontiguousarray, "pi"))
    ours = _solved("group", {}, method="pi")
    ratio = peer.total / ours.total
    measured = f"{ratio:.1f} times: {shown(ours)} against {shown(peer)}"
    yield Row(
        "Group of 20 by `pi`, from the file",
        "50 times faster than QuantEcon on the flat model",
        measured,
        verdict(ratio >= 50, ours),
    )

    def by_pyomo(model: Any) -> float:
        pyo.SolverFactory("highs").solve(model)
        return pyo.value(model.objective)

    lp = _solved("group", {}, method="lp")
    textbook = measure(lambda: mdpopt.load(MODELS / "group.toml").build_lp().model, by_pyomo, 40)
    errors = [abs((run.answer or np.inf) / ours.answer - 1) for run in (lp, textbook)]
    measured = f"{lp.total / textbook.total:.2f} of its time; "
    measured += f"off by {errors[0]:.0e} against {errors[1]:.0e}"
    met = 3 * lp.total <= textbook.total and errors[0] < errors[1]
    yield Row(
        "Group of 20 by `lp`",
        "A third of the full LP's time, and more accurate",
        measured,
        verdict(met, lp),
    )
    limited = {"facilities": 50, "budget_cap": 7_000, "risk_limit": 0.07}
    mdpopt.load(MODELS / "group.toml", limited).solve(solver="highs")
    plain, named = _solved("group", limited), _solved("group", limited, solver="highs")
    yield Row(
        'Group of 50 with a cap of 7,000 and E* = 0.07, with `solver="highs"`',
        "At most 3 times the time with no solver named",
        f"{named.total / plain.total:.1f} times: {shown(named)}",
        verdict(named.total <= 3 * plain.total, named, plain),
    )
    for facilities, weight in ((20, 1), (50, 1), (100, 0.001), (100, 1)):
        keys = (f"--set=facilities={facilities}", f"--set=objective.variance_weight={weight}")
        run = measure_command(*COMMAND, "solve", MODELS / "group-100.toml", *keys, "--json")
        ratio = run.total / peer.total
        case = f"Group of {facilities}, weight {weight}, the whole command"
        if facilities < 100:
            yield Row(case, "", shown(run))
        else:
            target = "At most 25 times QuantEcon's flat 20; under 2 GB"
            yield Row(
                case,
                target,
                f"{ratio:.0f} times: {shown(run)}",
                verdict(ratio <= 25 and run.megabytes < 2000, run),
            )


def pavement() -> Rows:
    _warm_up()
    runs = {n: _solved("pavement", {"sections": n}, method="pi") for n in (6, 8, 10, 12, 14)}
    measured = "; ".join(f"{n}: {shown(run)}" for n, run in runs.items())
    yield Row(
        "Pavement, exactly, by sections",
        "14 within 4 GB",
        measured,
        verdict(runs[14].megabytes < 4000, runs[14]),
    )
    # Its policy iteration does not end here within two minutes.
    peer = measure(*_flat("pavement", {"sections": 8}, sparse.csr_matrix, "mpi"))
    ratio = peer.total / runs[8].total
    case = "Pavement of 8 (9 would take QuantEcon 28 GB)"
    yield Row(
        case,
        "20 times faster than QuantEcon",
        f"{ratio:.0f} times; it takes {shown(peer)}",
        verdict(ratio >= 20, runs[8]),
    )
    mdpopt.load(MODELS / "pavement.toml", {"sections": 3}).solve(max_memory=1e-9)
    runs = {n: _solved("pavement", {"sections": n}) for n in (100, 1_000, 4_000)}
    measured = "; ".join(f"{n:,}: {shown(run)}" for n, run in runs.items())
    met = runs[1_000].total <= 10 * runs[100].total and runs[4_000].total <= 4 * runs[1_000].total
    yield Row(
        "Long roads, by sections",
        "Time grows no faster than length",
        measured,
        verdict(met, *runs.values()),
    )


def impulse() -> Rows:
    model = mdpopt.load(MODELS / "impulse.toml").model
    run = measure(lambda: control_chart(model, np.linspace(100, 250, 50), np.linspace(0, 100, 50)))
    yield Row("A 50 by 50 control chart", "Seconds", shown(run), verdict(run.total < 10, run))


def growth(case: str, small: tuple[int, Run], large: tuple[int, Run]) -> Row:
    measured = "; ".join(f"{size:,}: {shown(run)}" for size, run in (small, large))
    met = large[1].total / small[1].total <= 1.2 * large[0] / small[0] and large[1].megabytes < 2000
    return Row(
        case,
        "Under 2 GB; time in proportion, within a fifth",
        measured,
        verdict(met, small[1], large[1]),
    )


def portfolio(scratch: Path) -> Rows:
    rng, runs, bridge = np.random.default_rng(0), [], (MODELS / "bridge.toml").read_text()
    for count in (50, 200):
        parts = []
        for number in range(count):
            own = bridge.replace("cost = 350", f"cost = {rng.uniform(250, 450):.1f}")
            (scratch / f"{number}.toml").write_text(own)
            stock = (rng.uniform(0.5, 1.5, 5) * [4000, 3000, 2000, 1000, 0]).tolist()
            parts.append(
                {"name": str(number), "model": str(scratch / f"{number}.toml"), "stock": stock}
            )
        keys = {"years": 30, "budget": 26_000 * count, "components": parts}
        runs.append((count, _solved("portfolio", keys)))
    yield growth("A 30-year plan, by components", *runs)
