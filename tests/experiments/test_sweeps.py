import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from support import MODELS, printed

from mdpopt import sweep

GROUP = MODELS / "group.toml"
COMMAND = [sys.executable, "-m", "mdpopt", "sweep"]


def figures(runs):
    return [
        (r["set"], r["status"], r["objective"] and pytest.approx(r["objective"], rel=1e-12))
        for r in runs
    ]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def finished(folder):
    journal = folder / "runs.jsonl"
    return len(journal.read_text().split("}\n")) - 1 if journal.exists() else 0


def test_order_rows_for_failures_and_the_heat_map(cli):
    axes = ["--vary", "facilities=0,3", "--vary", "risk_limit=0.02:0.1:3"]
    runs = cli("sweep", GROUP, *axes, "--json", "--out", "out").json["runs"]
    assert [run["set"]["risk_limit"] for run in runs] == [0.02, 0.06, 0.1] * 2
    assert [run["status"] for run in runs] == ["error"] * 3 + ["infeasible", "optimal", "optimal"]
    assert {path.name for path in Path("out").glob("[!.]*")} == {
        "sweep.csv",
        "sweep.png",
        "result.json",
        "runs.jsonl",
    }


def test_a_limit_with_its_prices_and_other_kinds():
    limit = {"limits": [{"metric": "risk"}]}
    frame = sweep(
        MODELS / "bridge.toml", {"limits.0.at_most": [0.0005, 1]}, overrides=limit
    ).to_frame()
    assert list(frame["shadow_price"]) == [printed("-2355.954"), 0]
    assert sweep(MODELS / "impulse.toml", {"deterioration.rate": [0.02]}).runs[0][
        "repair_at"
    ] == printed("5.53870")
    budgets = sweep(MODELS / "portfolio.toml", {"budget": [18000, 25000]}).runs
    assert [run["status"] for run in budgets] == ["infeasible", "optimal"]


def test_methods_agree_and_an_absent_solver_is_a_row(cli):
    outcome = cli(
        "sweep", MODELS / "bridge.toml", "--vary=solver=highs,nope", "--vary=method=lp,pi", "--json"
    )
    assert [run.get("agrees") for run in outcome.json["runs"]] == [True, True, None, None]


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        (["risk_limt=1"], "risk_limit"),
        (["a=1:2"], "LOW:HIGH:COUNT"),
        (["a=0:1:999", "b=0:1:999"], "limit is 100,000"),
    ],
)
def test_refusals(cli, vary, words):
    outcome = cli("sweep", GROUP, *(f"--vary={each}" for each in vary))
    assert (outcome.code, words in outcome.err) == (2, True)


def test_a_changed_table_is_not_resumed(tmp_path):
    for name in ("machine.toml", "machine.csv"):
        shutil.copy(MODELS / name, tmp_path)

    def run():
        return sweep(
            tmp_path / "machine.toml", {"limits.0.at_most": [0.01, 0.1]}, out=tmp_path / "out"
        )

    first = run()
    assert run().resumed == 2
    table = tmp_path / "machine.csv"
    table.write_text(table.read_text().replace("35", "99"))
    assert (again := run()).resumed == 0
    assert again.runs[1]["objective"] > first.runs[1]["objective"]


@pytest.mark.slow
def test_the_same_table_however_it_is_run(tmp_path):
    facilities, count = 20, 200
    pytest.importorskip("distributed")
    axis = f"0.03:0.13:{count}"
    expected = figures(
        sweep(GROUP, {"risk_limit": axis}, overrides={"facilities": facilities}).runs
    )
    shutil.copy(GROUP, tmp_path)
    arguments = [
        *COMMAND,
        "group.toml",
        f"--set=facilities={facilities}",
        f"--vary=risk_limit={axis}",
        "--json",
    ]

    with ExitStack() as stack:

        def start(command, **keywords):
            # A shell's background jobs ignore Ctrl-C, and so would their children.
            keywords["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
            process = subprocess.Popen(
                command, stderr=subprocess.DEVNULL, **{"cwd": tmp_path} | keywords
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        def table(process):
            return json.loads(process.communicate(timeout=600)[0])

        for number, stop in enumerate((signal.SIGKILL, signal.SIGINT), 1):
            stopped = start([*arguments, "--out=killed", f"--workers={number}"])
            before = finished(tmp_path / "killed")
            wait_for(
                lambda before=before: finished(tmp_path / "killed") > before + 12 // (1 + before)
            )
            stopped.send_signal(stop)
            assert stopped.wait(60) != 0
        resumed = table(start([*arguments, "--out=killed", "--workers=2"], stdout=subprocess.PIPE))
        assert 0 < resumed["resumed"] < count
        assert figures(resumed["runs"]) == expected

        # The workers run in another folder, where the model file is not.
        elsewhere, address = tmp_path / "elsewhere", tmp_path / "scheduler.json"
        elsewhere.mkdir()
        dask = [sys.executable, "-m", "dask"]
        local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        start([*dask, "scheduler", *local, "--port=0", f"--scheduler-file={address}"])
        wait_for(lambda: address.exists() and address.read_text().rstrip().endswith("}"))
        scheduler = json.loads(address.read_text())["address"]
        worker = [*dask, "worker", scheduler, *local, "--nthreads=2", "--no-nanny"]
        doomed = start(worker, cwd=elsewhere)
        client = start(
            [*arguments, "--out=cluster", f"--scheduler={scheduler}"], stdout=subprocess.PIPE
        )
        wait_for(lambda: finished(tmp_path / "cluster") > 12)
        doomed.kill()
        start(worker, cwd=elsewhere)
        assert figures(table(client)["runs"]) == expected


@pytest.mark.slow
def test_two_workers_give_the_serial_table():
    model, vary = MODELS / "machine.toml", {"limits.0.at_most": "-0.01:0.02:6"}
    assert figures(sweep(model, vary, workers=2).runs) == figures(sweep(model, vary).runs)
