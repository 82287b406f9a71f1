"""An --out folder holds one run, and nothing of the user's is lost."""

import json
import shutil
from pathlib import Path

import pytest
from support import MODELS, ROOT

import mdpopt

MACHINE, BRIDGE = MODELS / "machine.toml", MODELS / "bridge.toml"


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    monkeypatch.setattr("mdpopt.files.saving.plots", lambda result: {})
    monkeypatch.setattr("mdpopt.report.page.plots", lambda result: {})


def contents(folder="out"):
    return {x.name: x.read_bytes() for x in Path(folder).iterdir() if x.name != ".mdpopt-files"}


def test_a_second_run_replaces_the_first_and_spares_the_users_files(cli):
    cli("solve", MACHINE, "--out", "out", "--report", "out/page.html")
    assert {"limits.csv", "page.html"} <= contents().keys()
    Path("out/notes.csv").write_text("mine")
    Path("out/values.csv").write_text("edited")
    for _ in range(2):
        assert "values.csv is yours" in cli("solve", BRIDGE, "--out", "out").err
        assert contents().keys() == {
            "notes.csv",
            "policy.csv",
            "result.json",
            "values.csv",
            "values.new.csv",
        }
        assert contents()["values.csv"] == b"edited"


def test_an_infeasible_run_leaves_no_earlier_answer_and_bad_input_does(cli):
    cli("solve", MACHINE, "--out", "out")
    before = contents()
    assert cli("solve", MACHINE, "--set", "typo=1", "--out", "out").code == 2
    assert contents() == before
    assert cli("solve", MACHINE, "--set", "limits.0.at_most=-1", "--out", "out").code == 3
    assert list(contents()) == ["result.json"]
    assert json.loads(contents()["result.json"])["status"] == "infeasible"


def test_an_interrupted_run_changes_nothing(cli, monkeypatch):
    cli("solve", MACHINE, "--out", "out")
    before = contents()

    def interrupt(result):
        raise KeyboardInterrupt

    monkeypatch.setattr("mdpopt.files.saving.plots", interrupt)
    assert cli("solve", BRIDGE, "--out", "out").code == 130
    assert contents() == before


def test_an_input_is_never_replaced(cli):
    cli("solve", BRIDGE, "--out", "out")
    before = contents()
    for name in ("out/policy.csv", "out/../out/result.json"):
        outcome = cli("evaluate", BRIDGE, "--policy", name, "--out", "out")
        assert (outcome.code, "is an input" in outcome.err, contents()) == (2, True, before)
    with pytest.raises(mdpopt.ModelError, match="is an input"):
        mdpopt.save(mdpopt.load(BRIDGE).evaluate("out/policy.csv"), "out")


def test_a_folder_of_format_1_is_taken_over(cli):
    shutil.copytree(ROOT / "tests/files/format_1/bridge", "out", copy_function=shutil.copy)
    Path("out/limits.csv").write_text("stale")
    Path("out/result.json").touch()
    cli("solve", BRIDGE, "--out", "out")
    assert contents().keys() == {"policy.csv", "result.json", "values.csv"}


def test_what_a_fit_starts_outlasts_a_solve(cli):
    cli("fit", MODELS / "inspections.csv", "--out", "out")
    cli("solve", BRIDGE, "--out", "out")
    assert {"assets.csv", "fleet.toml", "model.toml"} <= contents().keys()
    assert "rates.csv" not in contents()
