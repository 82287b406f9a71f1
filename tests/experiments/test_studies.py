"""Studies made in Python give what their files give."""

import shutil
import subprocess
import sys

import pandas as pd
import pytest
from support import MODELS, ROOT, example, printed

import mdpopt
from mdpopt import (
    Average,
    Discounted,
    ModelError,
    Study,
    compare,
    evaluate,
    frontier,
    plan,
    solve,
    sweep,
    write_report,
)
from mdpopt.maintenance import (
    Component,
    Grades,
    Group,
    IgnoreUncertainty,
    Levels,
    Pavement,
    Portfolio,
    Preventive,
    Repair,
    Units,
    Zones,
)

WEAR = [
    [0.6922, 0.2634, 0.0408, 0.0036],
    [0, 0.7339, 0.2291, 0.0370],
    [0, 0, 0.7815, 0.2185],
    [0, 0, 0, 1],
]
REPAIRS = [Repair("light", 2, 1, 300), Repair("heavy", 3, 2, 400), Repair("new", 4, 1, 1000)]
SMALL = Group(4, WEAR, REPAIRS)


def test_the_papers_preventive_rule():
    rule = Preventive(cap_factor=1.1, tight=[1, 1], slack=[1, 0.5])
    study = Study(Group(20, WEAR, REPAIRS), Average(), policies={"rule": rule})
    compared = compare(study, method="pi")
    assert compared.optimal.objective == printed("1915.099188")
    assert compared.policies[0]["mean"] == printed("2243.789535")
    assert study.evaluate("rule").variance == printed("101718.935")


def test_the_papers_pavement_rules():
    wear = [[0.6922, 0.2633, 0.0445], [0, 0.7399, 0.2601], [0, 0, 1]]
    costs = {"repair_cost": 1, "closure_cost": 1, "zone_cost": 10}
    road = Pavement(4, wear, max_zone_length=2, risk_limit=0.3, **costs)
    rules = {"worst": Grades(repair=[]), "rule": Zones(reach=1, trigger=2)}
    compared = compare(Study(road, Discounted(rate=0.05)), policies=rules)
    found = [compared.optimal.objective, *(row["objective"] for row in compared.policies)]
    assert found == list(map(printed, ["119.079676", "129.292827", "120.094398"]))


def test_impulse_and_portfolio():
    rules = {"given": Levels(4.983, 5.512), "certain": IgnoreUncertainty()}
    compared = compare(Study(example("impulse").model, start=10, policies=rules))
    assert compared.optimal.objective == printed("3134524.83")
    assert compared.results["certain"].repair_at == printed("5.72598")
    decks = Component("decks", example("bridge").model, [4000, 3000, 2000, 1000, 0])
    runs = sweep(
        lambda budget: Study(Portfolio([decks], years=20, budget=budget)),
        {"budget": [18_000, 25_000]},
    ).runs
    assert [run["objective"] for run in runs] == [None, printed("1811361.63")]


@pytest.mark.slow
def test_experiments_agree_with_the_file(tmp_path):
    made, read = Study(SMALL), example("group", facilities=4)
    survey = pd.DataFrame({"grade": [1, 2, 3, 4]})
    experiments = [
        lambda study: compare(study, policies={"units": Units(2), "all": Grades(repair=[2, 3])}),
        lambda study: frontier(study, [0, 0.01]),
        lambda study: plan(study, survey),
    ]
    for experiment in experiments:
        ours, theirs = (
            experiment(each).to_frame().select_dtypes("number") for each in (made, read)
        )
        pd.testing.assert_frame_equal(ours, theirs)
    write_report(experiments[0](made), tmp_path / "page.html")
    assert "units" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("call", "right"),
    [
        (lambda: compare(SMALL), "compare(Study(model, Average()))"),
        (lambda: frontier(SMALL), "frontier(Study(model, Average()), [0"),
        (lambda: frontier(Study(SMALL), 0.5), "frontier(study, [0"),
        (lambda: plan(SMALL, "4,0,0,0"), "plan(Study(model, Average()), "),
        (lambda: solve(Study(SMALL)), "study.solve()"),
        (lambda: solve("group.toml"), "load('group.toml').solve()"),
        (lambda: Study(SMALL, Average), "Average()"),
        (lambda: Study(SMALL, "average"), "Average()"),
        (lambda: Study(SMALL, policies=[Grades()]), 'policies={"my rule": '),
        (lambda: Study(SMALL, policies={"p": Preventive}), "Preventive(), with brackets"),
        (lambda: evaluate(SMALL, Average(), Zones()), "no rule for a model of the kind 'group'"),
        (lambda: Study(example("impulse").model, Average()), "Study(model, limits="),
        (lambda: Study(example("portfolio").model, Average()), "Study(portfolio)"),
        (lambda: sweep(Study(SMALL), {"cap": [1]}), "sweep(lambda cap: Study("),
        (lambda: sweep(lambda n: SMALL, {"n": [1]}), "must return a Study"),
        (lambda: sweep(lambda n: Study(SMALL), {"m": [1]}), "arguments (n)"),
        (lambda: sweep(lambda n: Study(SMALL), {"n": 1}), '{"cap": [2000, 2500]}'),
        (lambda: sweep(SMALL, {"method": ["pi"]}), "sweep(Study(model, Average()), vary)"),
        (lambda: sweep(lambda seed=0: Study(SMALL), {"seed": [1]}), "say to model_seed"),
        (lambda: Study(SMALL, solver="glpk"), "study.solve(solver=...)"),
        (lambda: Study(SMALL).solve(variance_weight=1), "Study(model, variance_weight=...)"),
        (lambda: compare(Study(SMALL), {}), "compare(model, policies=..., "),
        (lambda: compare(Study(SMALL), policies={"4,0,0,0": "0,0,0,0"}), 'policies={"mine": {'),
        (lambda: plan(Study(SMALL), (1, 2, 5, 0)), "The survey 1,2,5,0 has 8 facilities"),
        (lambda: write_report(Study(SMALL), "page.html"), "write_report(compare(study)"),
    ],
)
def test_a_wrong_argument_shows_the_right_call(call, right):
    with pytest.raises(ModelError) as error:
        call()
    assert right in str(error.value)


def test_every_repr_is_short_and_has_the_answer():
    study = Study(SMALL, policies={"all": Grades(repair=[2, 3])})
    shown = [
        (study, "<Group facilities=4"),
        (study.solve(), "Result(status='optimal', objective=383.0"),
        (compare(study), "policies={'all': "),
        (frontier(study, [0, 1]), "points=2"),
        (plan(study, "1,1,1,1"), "bill=1000.0"),
        (sweep(study, {"method": ["pi", "vi"]}), "runs=2, optimal=2"),
        (example("impulse").solve(), "repair_at=5.705"),
        (example("portfolio").solve(), "objective=1811361.6"),
        (mdpopt.fit(MODELS / "inspections.csv"), "rates=(0."),
    ]
    for each, words in shown:
        assert words in repr(each)
        assert len(repr(each)) < 400


@pytest.mark.slow
def test_a_kind_can_be_deleted(tmp_path):
    package = shutil.copytree(ROOT / "mdpopt", tmp_path / "mdpopt")
    shutil.rmtree(package / "maintenance" / "impulse")
    for file in (package / "kinds.py", package / "maintenance" / "__init__.py"):
        lines = file.read_text().splitlines(keepends=True)
        file.write_text("".join(line for line in lines if "impulse" not in line))
    script = f"""
import importlib, pkgutil, mdpopt
from mdpopt.cli.main import run
assert mdpopt.__file__.startswith({str(tmp_path)!r})
for module in pkgutil.walk_packages(mdpopt.__path__, "mdpopt."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
names = ("machine", "bridge", "portfolio", "impulse")
assert [run(["solve", f"{MODELS.as_posix()}/{{name}}.toml"]) for name in names] == [0, 0, 0, 2]
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
