import csv
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from support import MODELS, example

LABELS = [
    "<b>bold</b>",
    "<script>document.title='run'</script>",
    "$x^$",
    "{{7*7}}",
    "橋梁",
    "\x1b[31m",
]


@pytest.mark.parametrize(
    "arguments",
    [
        ["solve", MODELS / "portfolio.toml"],
        ["evaluate", MODELS / "impulse.toml", "--policy=5,11"],
        ["compare", MODELS / "pavement.toml"],
        ["frontier", MODELS / "bridge.toml", "--weights=0,1"],
        ["sweep", MODELS / "machine.toml", "--vary=limits.0.at_most=-0.01:0.02:4"],
        ["sweep", MODELS / "machine.toml", "--vary=method=lp,pi"],
        ["plan", MODELS / "pavement.toml", "--survey=3,1,1,2,1,1"],
        ["fit", MODELS / "inspections.csv", "--by=material"],
    ],
    ids=lambda arguments: arguments[0],
)
@pytest.mark.slow
def test_every_command_writes_a_self_contained_page(cli, arguments):
    assert cli(*arguments, "--report", "page.html").code == 0
    page = Path("page.html").read_text(encoding="utf-8")
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert all(words in page for words in ("Inputs", arguments[1].name, "Versions", "pyomo"))


@pytest.mark.slow
def test_a_browser_shows_labels_as_text(cli, tmp_path):
    with open("t.csv", "w", encoding="utf-8", newline="") as file:
        rows = [(s, s, LABELS[i - 1], 1, i) for i, s in enumerate(LABELS)]
        csv.writer(file).writerows(
            [("state", "action", "next_state", "probability", "cost"), *rows]
        )
    outcome = cli("solve", "t.csv", "--report", "page.html")
    assert (outcome.code, "\x1b" in outcome.out) == (0, False)
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
        "--dump-dom",
    ]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, (tmp_path / "page.html").as_uri()], capture_output=True, timeout=120
    ).stdout.decode()
    for words in (
        "Least average cost: 2.5",
        "&lt;b&gt;bold",
        "{{7*7}}",
        "橋梁",
        "<img",
        "The optimum lies",
    ):
        assert words in shown
    assert not re.search("<b>|<script|<title>run", shown)


def test_results_show_as_tables_in_a_notebook():
    result = example("bridge", repairs__0__name="<i>").solve()
    for html in (result._repr_html_(), result.policy._repr_html_()):
        assert ("<table" in html, "&lt;i&gt;" in html, "<i>" in html) == (True, True, False)
    assert list(result.to_frame()["state"]) == list("12345")
