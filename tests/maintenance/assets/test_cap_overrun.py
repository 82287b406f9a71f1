"""A budget cap gives way to forced repairs and to the risk limit, and the result says how often."""

import warnings

import numpy as np
import pytest
from support import MODELS, example

import mdpopt
from mdpopt import MdpoptWarning

TIGHT = {"budget_cap": 1000, "risk_limit": 0.06}


def test_the_papers_group_is_over_a_tight_cap_in_most_years(cli):
    with pytest.warns(MdpoptWarning, match="exceeds budget_cap in 8") as caught:
        result = example("group", **TIGHT).solve()
    assert caught[0].filename == __file__
    assert (result.status, round(result.cap_overrun.share, 2)) == ("optimal", 0.87)
    assert "exceeds budget_cap" in repr(result)
    assert "exceeds budget_cap" in result._repr_html_()
    command = ["solve", MODELS / "group.toml", *(f"--set={k}={v}" for k, v in TIGHT.items())]
    assert cli(*command, "--json").json["cap_overrun"] == vars(result.cap_overrun)
    assert "exceeds budget_cap" in cli(*command).out


@pytest.mark.parametrize("criterion", ["average", "discounted", "finite"])
def test_one_facility_is_over_the_cap_when_it_must_be_replaced(criterion):
    keys = {"objective__criterion": criterion, "objective__horizon": 9, "facilities": 1}
    limits = [{"metric": "cost", "threshold": 999, "at_most": 1}]
    result = example("group", budget_cap=450, limits=limits, **keys).solve()
    replaced = result.limits[0].value
    assert replaced > 0
    assert vars(result.cap_overrun) == pytest.approx({"share": replaced, "mean": 550 * replaced})


def test_a_cap_that_is_kept_gives_zeros_and_no_warning():
    with warnings.catch_warnings(action="error"):
        result = example("group", facilities=3, budget_cap=3000).solve()
    assert result.to_dict()["cap_overrun"] == {"share": 0, "mean": 0}
    result = example("group", facilities=3).solve()
    assert result.cap_overrun is None
    assert "cap_overrun" not in result.to_dict()


@pytest.mark.parametrize("name", ["group", "pavement"])
@pytest.mark.slow
def test_simulation_agrees_with_the_exact_figures(name):
    keys = {"group": {"budget_cap": 2000}, "pavement": {"budget_cap": 20, "sections": 6}}[name]
    study = example(name, policies=[{"name": "late", "type": "grades", "repair": []}], **keys)
    exact, simulated = study.evaluate("late"), study.evaluate("late", max_memory=1e-5)
    assert (exact.method, simulated.method) == ("evaluation", "simulation")
    assert vars(simulated.cap_overrun) == pytest.approx(vars(exact.cap_overrun), rel=0.02)


def test_comparisons_and_sweeps_have_it_in_every_row():
    study = example("group", facilities=6, budget_cap=500)
    compared = mdpopt.compare(study)
    assert (compared.to_frame()["cap_overrun_share"] > 0).all()
    assert any(text.startswith("aggregation: The bill exceeds") for text in compared.notices)
    shares = mdpopt.sweep(study, {"budget_cap": [500, 6000]}).to_frame()["cap_overrun_share"]
    assert np.array_equal(shares, [compared.optimal.cap_overrun.share, 0])
