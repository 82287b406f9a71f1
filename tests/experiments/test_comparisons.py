from pathlib import Path

import pytest
from support import MODELS, example, printed

from mdpopt import compare, frontier


def test_the_bridge_papers_four_strategies(cli):
    result = cli("compare", MODELS / "bridge.toml", "--json", "--out", "out").json
    assert result["optimal"]["objective"] == printed("1.77440755")
    gaps = [entry["gap"] for entry in result["policies"]]
    assert gaps == pytest.approx(
        [q / 1.77440755 - 1 for q in (1.77440755, 2.5776375, 2.8045897, 4.3478726)], abs=1e-6
    )
    assert Path("out/comparison.png").read_bytes().startswith(b"\x89PNG")


def test_a_policy_that_breaks_a_limit_has_no_gap():
    policies = compare(example("bridge", limits=[{"metric": "risk", "at_most": 0.0005}])).policies
    assert [entry["gap"] is None for entry in policies] == [True, False, False, True]
    assert policies[0]["violations"] == ["risk"]


def test_no_shortcut_beats_the_optimum_and_tuning_helps():
    comparison = compare(example("group-levelling", facilities=7))
    gaps = {entry["name"]: entry["gap"] for entry in comparison.policies}
    assert min(gaps.values()) >= 0
    assert gaps["tuned rule"] <= gaps["paper rule"]
    assert list(comparison.to_frame()["name"]) == ["optimal", *gaps]


def test_the_exact_front_lies_below_the_others(cli):
    model = [MODELS / "group.toml", "--set=facilities=6", "--weights=0,1e-3,1"]
    front = cli("frontier", *model, "--json", "--out", "out").json
    for point in front["points"]:
        w = point["weight"]
        others = [
            (1 - w) * p["mean"] + w * p["variance"] for p in front["rule"] + front["aggregated"]
        ]
        assert min(others) >= point["objective"] * (1 - 1e-9)
    variances = [point["variance"] for point in front["rule"]]
    assert variances == sorted(variances, reverse=True)
    assert {path.name for path in Path("out").glob("*.png")} == {"frontier.png", "bills.png"}


def test_a_frontier_of_a_general_model_has_only_the_exact_front(cli):
    assert frontier(MODELS / "machine.toml", [0, 1]).rule is None
    assert "Exact front" in cli("frontier", MODELS / "machine.toml").out
    assert cli("frontier", MODELS / "machine.toml", "--weights=2").code == 2


@pytest.mark.slow
def test_beyond_the_exact_size_the_shortcuts_are_simulated(cli, full_tuning):
    model = [MODELS / "group-100.toml", "--set=facilities=1000", "--json"]
    compared, traced = cli("compare", *model), cli("frontier", *model, "--weights=0.001")
    (best,) = traced.json["points"]
    assert best["bound"] < best["objective"] == compared.json["optimal"]["objective"]
    assert all(entry["gap"] >= 0 for entry in compared.json["policies"])
    entries = compared.json["policies"] + traced.json["rule"] + traced.json["aggregated"]
    assert all(entry["standard_error"] > 0 for entry in entries)
