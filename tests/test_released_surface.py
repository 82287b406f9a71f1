"""A program written against a release keeps working. The files in `releases` never change."""

import json
from pathlib import Path

import pytest
import surface
from support import MODELS, example

import mdpopt

RELEASES = [
    json.loads(p.read_text()) for p in sorted(Path(__file__).with_name("releases").iterdir())
]
OUTPUTS = {
    run: {key for release in RELEASES for key in release["outputs"].get(run, ())}
    for release in RELEASES
    for run in release["outputs"]
}
RESULT = """status objective method solver policy policy_by_period mixture values gains states mean
variance limits certificate violations standard_error details seconds notices"""
IMPULSE = (
    "status objective repair_at restore_to time_between_repairs start certificate limits values"
)
PORTFOLIO = """status objective annual_budget reserve expected_total closing_reserve overdue_charges
spending budget shadow_prices certificate limits components work condition"""


def test_names_and_arguments():
    now = surface.calls()
    for name, then in (each for release in RELEASES for each in release["calls"].items()):
        assert name in now
        if then:
            assert now[name]["positional"][: len(then["positional"])] == then["positional"], name
            assert set(then["named"]) <= set(now[name]["named"]), name
            assert set(now[name]["required"]) <= set(then["required"]), name


def test_flags():
    now = surface.flags()
    for command, then in (each for release in RELEASES for each in release["flags"].items()):
        assert set(then) <= set(now[command])


@pytest.mark.parametrize("run", OUTPUTS)
@pytest.mark.slow
def test_json_keys_files_and_columns(run):
    assert OUTPUTS[run] - set(surface.outputs(run.split())) == set()


def test_attributes():
    group, machine = example("group", facilities=3), example("machine")
    holders = [
        (group, "kind policies model criterion limits"),
        (group.solve(), RESULT),
        (group.build_lp(), "model"),
        (example("impulse"), "kind policies model limits"),
        (example("impulse").solve(), IMPULSE),
        (example("portfolio").solve(), PORTFOLIO),
        (example("portfolio").build_lp(), "model write"),
        (mdpopt.compare(model=group), "optimal policies results"),
        (mdpopt.frontier(model=group, weights=[0]), "points rule aggregated"),
        (mdpopt.frontier(model=machine, weights=[0]), "points rule aggregated"),
        (mdpopt.plan(model=group, survey="1,1,1,0"), "bill work details basis"),
        (mdpopt.sweep(model=machine, vary={"limits.0.at_most": [1]}), "runs resumed"),
        (mdpopt.fit(MODELS / "inspections.csv"), "rates standard_errors matrix expected_years"),
    ]
    for holder, names in holders:
        assert [name for name in names.split() if not hasattr(holder, name)] == []
    assert (group.kind, group.policies[:2]) == ("group", ("preventive rule", "aggregation"))
