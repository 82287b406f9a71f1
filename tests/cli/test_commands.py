import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
from support import MODELS, printed

BRIDGE = MODELS / "bridge.toml"
LABELS = [
    "01",
    "1",
    "NA",
    "None",
    "=1+1",
    "'=1+1",
    "<b>",
    "[red]",
    "[/]",
    "橋梁",
    "$x^$",
    "-3",
    "a,b",
]


def write_cycle(path):
    with open(path, "w", encoding="utf-8", newline="") as file:
        rows = [(s, s, LABELS[i - 1], 1, i) for i, s in enumerate(LABELS)]
        csv.writer(file).writerows(
            [("state", "action", "next_state", "probability", "cost"), *rows]
        )


def test_the_first_run(cli):
    assert cli("examples", "bridge").code == 0
    outcome = cli("solve", "bridge.toml")
    for words in (
        "1.77441 a year",
        "grades 2, 3 and 5",
        "HiGHS and confirmed by policy iteration",
    ):
        assert words in outcome.out
    assert "Rescaled" in outcome.err


def test_the_json_keys(cli):
    limit = '--set=limits=[{metric="risk", at_most=0.001}]'
    result = cli("solve", BRIDGE, limit, "--set", "limits.0.at_most=0.0005", "--json").json
    assert (result["status"], result["method"], result["solver"]) == ("optimal", "lp", "highs")
    assert result["objective"] == printed("2.30037021")
    assert result["certificate"]["reference"] == printed("2.30037021")
    assert list(result["policy"]) == ["1", "2", "3", "4", "5"]
    assert list(result["values"]) == ["1", "2", "3", "4"]
    assert set(result["limits"][0]) == {"name", "value", "bound", "shadow_price", "price_range"}


@pytest.mark.parametrize("stored", ["out/policy.csv", "out/result.json"])
@pytest.mark.parametrize("criterion", ["average", "discounted", "finite"])
@pytest.mark.slow
def test_a_stored_policy_reads_back(cli, stored, criterion):
    model = [MODELS / "group-budget.toml", "--set=facilities=4", "--set=objective.horizon=6"]
    model += [f"--set=objective.criterion={criterion}", "--set=limits.0.at_most=0.05", "--json"]
    solved = cli("solve", *model, "--out", "out").json
    evaluated = cli("evaluate", *model, "--policy", stored).json
    assert evaluated["objective"] == pytest.approx(solved["objective"], rel=1e-12)
    assert evaluated["violations"] == []


@pytest.mark.parametrize("stored", ["out/policy.csv", "out/result.json"])
@pytest.mark.slow
def test_a_mixture_reads_back(cli, stored):
    Path("t.csv").write_text(
        "state,action,next_state,probability,cost,use\na,stay,a,1,0,1\na,go,b,1,0,0\nb,stay,b,1,1,0\n"
    )
    model = [
        "t.csv",
        "--set=objective.start=a",
        "--set=limits.0.metric=use",
        "--set=limits.0.at_most=0.3",
    ]
    assert "Draw one of 2 policies" in cli("solve", *model, "--out", "out").out
    evaluated = cli("evaluate", *model, "--policy", stored, "--json").json
    assert (evaluated["objective"], evaluated["policy"]) == (pytest.approx(0.7), None)


def test_labels_stay_text(cli):
    write_cycle("t.csv")
    out = cli("solve", "t.csv", "--out", "out").out
    assert all(f"\n{label} " in out for label in LABELS)
    with open("out/policy.csv", encoding="utf-8") as file:
        assert not any(cell.startswith(("=", "-")) for row in csv.reader(file) for cell in row)
    evaluated = cli("evaluate", "t.csv", "--policy", "out/policy.csv", "--json").json
    assert evaluated["policy"] == {label: {label: 1} for label in LABELS}


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["solve", "absent.toml"], 2, "absent.toml"),
        (["solve", BRIDGE, "--set", "objective.critrion=1"], 2, "Did you mean criterion"),
        (["solve", BRIDGE, "--set", "repairs.0.cost=-1"], 2, "repairs.0.cost"),
        (["solve", BRIDGE, "--set", "repairs.0.to=3"], 2, "repairs.0"),
        (["solve", BRIDGE, "--set", "repairs.9.to=1"], 2, "list of 4"),
        (["solve", BRIDGE, "--set", "objective.start=5"], 2, "worst grade"),
        (["solve", BRIDGE, "--set", "format=2"], 2, "Upgrade"),
        (
            [
                "solve",
                BRIDGE,
                "--set=objective.criterion=discounted",
                "--set=objective.discount_factor=1",
            ],
            2,
            "average",
        ),
        (["solve", BRIDGE, "--set", 'limits=[{metric="x", at_most=1}]'], 2, "no metric 'x'"),
        (["solve", BRIDGE, "--solver", "nope"], 2, "nope"),
        (["solve", BRIDGE, "--solver-option", "nope=1"], 2, "nope"),
        (["solve", BRIDGE, "--nope"], 2, "--nope"),
        (["solve", BRIDGE, "--out", BRIDGE], 2, "is a file"),
        (["export", MODELS / "group-risk.toml", "a.lp", "--max-memory=0.001"], 2, "1,771 states"),
        (["evaluate", BRIDGE, "--policy", "nope"], 2, "replace only"),
        (["export", BRIDGE, "model.txt"], 2, ".mps"),
        (["examples", "nope"], 2, "bridge"),
        (["solve", BRIDGE, "--set", 'limits=[{metric="cost", at_most=1}]'], 3, "1.77440755"),
        (["solve", MODELS / "group.toml", "--method=lp", "--time-limit=1e-6"], 4, "time limit"),
    ],
)
def test_failures_have_a_code_and_a_message(cli, clock, arguments, code, words):
    clock.tick = 1.0
    outcome = cli(*arguments, "--json")
    assert outcome.code == code
    assert outcome.json["status"] == ("infeasible" if code == 3 else "error")
    assert words in outcome.json["message"]
    assert words in outcome.err
    assert "Traceback" not in outcome.err


def test_debug_shows_the_traceback(cli):
    assert "Traceback" in cli("solve", "absent.toml", "--debug").err


def test_an_example_comes_with_its_table_and_never_overwrites_changes(cli):
    cli("examples", "machine")
    assert cli("solve", "machine.toml", "--json").json["status"] == "optimal"
    Path("machine.csv").write_text("mine")
    assert cli("examples", "machine").code == 2
    assert Path("machine.csv").read_text() == "mine"


def test_listings_and_export(cli):
    assert "group-risk" in cli("examples").out
    assert cli("solvers", "--json").json["highs"]
    assert cli("export", BRIDGE, "b.lp").code == 0
    assert "surface_coating" in Path("b.lp").read_text()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    from mdpopt.tables.writer import write_csv

    (tmp_path / "t.csv").write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_csv(tmp_path / "t.csv", ["a"], ([1 / n] for n in (1, 0)))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("t.csv", "old")]


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], {"pyomo", "scipy", "numpy"}), (["solve", BRIDGE], {"numba", "matplotlib"})],
)
def test_commands_load_only_what_they_need(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "mdpopt", *map(str, arguments)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    assert not unwanted & {line.rpartition("|")[2].strip() for line in lines}


@pytest.mark.slow
def test_json_goes_to_a_file_while_notices_go_to_a_pipe(tmp_path):
    with (tmp_path / "result.json").open("w") as file:
        command = [sys.executable, "-m", "mdpopt", "solve", BRIDGE, "--json"]
        run = subprocess.run(command, stdout=file, stderr=subprocess.PIPE, text=True, check=True)
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "optimal"
    assert run.stderr.startswith("Notice")
