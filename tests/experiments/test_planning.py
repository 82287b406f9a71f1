from pathlib import Path

import pytest
from support import MODELS


def planned(cli, model, survey, *options):
    Path("survey.csv").write_text(survey)
    return cli("plan", MODELS / f"{model}.toml", "--survey", "survey.csv", *options)


def test_a_short_road_in_any_order(cli):
    survey = "section,grade\n6,2\n1,3\n2,1\n3,1\n4,3\n5,1\n"
    plan = planned(cli, "pavement", survey, "--json", "--out", "out").json
    assert (plan["repair"], plan["zones"], plan["bill"]) == ([1, 4, 6], [[4, 4], [6, 1]], 26)
    assert Path("out/plan.png").exists()
    assert "3 section(s) in 2 zone(s)" in planned(cli, "pavement", survey).out


def test_a_long_road_follows_a_named_rule(cli):
    survey = "grade\n" + "3\n2\n1\n2\n" * 25
    plan = planned(cli, "pavement-100", survey, "--policy", "uniform rule", "--json").json
    assert (plan["action"], plan["bill"]) == (",".join("2200" * 25), 350)


@pytest.mark.parametrize(
    "survey",
    ["grade,count\n1,2\n2,12\n3,4\n4,2\n", "grade\n" + "\n".join("11" + "2" * 12 + "333344")],
)
def test_a_group(cli, survey):
    plan = planned(cli, "group", survey, "--method=pi", "--json").json
    assert (plan["state"], plan["action"], plan["bill"]) == ("2,12,4,2", "0,0,0,2", 2000)


def test_a_huge_group_from_a_health_vector(cli):
    model = [MODELS / "group.toml", "--set=facilities=10000", "--json"]
    assert cli("plan", *model, "--survey", "9000,0,900,100").json["bill"] == 100_000


def test_bridge_components(cli):
    survey = "id,grade,previous grade,quantity\nA,2,1,10\nB,2,2,10\nC,4,3,1\nD,5,5,2\n"
    plan = planned(cli, "bridge", survey, "--json", "--out", "out").json
    assert [row["action"] for row in plan["work"]] == [
        "surface coating",
        "none",
        "none",
        "deck replacement",
    ]
    assert plan["bill"] == 830


@pytest.mark.parametrize(
    ("survey", "words"),
    [
        ("grade\n1\n2\n", "sections=2"),
        ("grade\n1\n4\n", "line 3: grade is 4"),
        ("id,grade\na,1\na,2\n", "line 2 too"),
    ],
)
def test_a_bad_survey(cli, survey, words):
    outcome = planned(cli, "pavement", survey)
    assert (outcome.code, words in outcome.err) == (2, True)
