import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from support import MODELS, shared_file

from mdpopt import ModelError, fit


def simulated(rates, assets, seed):
    rng = np.random.default_rng(seed)
    ends = np.cumsum(rng.exponential(1 / np.array(rates), (assets, len(rates))), axis=1)
    times = np.cumsum(rng.uniform(0.2, 9, (assets, 4)), axis=1)
    grades = 1 + (ends[:, None] < times[..., None]).sum(axis=2)
    frame = pd.DataFrame(
        {"id": np.repeat(range(assets), 4), "time": times.ravel(), "grade": grades.ravel()}
    )
    return frame.sample(frac=1, random_state=seed)


def pairs(*rows):
    """From (first grade, second grade, interval, count)."""
    each = [row[:3] for row in rows for _ in range(row[3])]
    records = [(i, t, g) for i, (a, b, gap) in enumerate(each) for t, g in ((0, a), (gap, b))]
    return pd.DataFrame(records, columns=["id", "time", "grade"])


def test_maryland_matches_r_msm(cli):
    reference = json.loads(shared_file("data/nbi/reference.json").read_text())
    files = [shared_file(f"data/nbi/MD{year}.txt") for year in ("17", "07")]
    found, panel = cli("fit", "--nbi", *files, "--json").json, reference["deck_panel.csv"]
    assert (found["pairs_used"], found["pairs_dropped"]) == (
        3312,
        {"grade_improved": 412, "same_date": 1},
    )
    assert found["rates"] == pytest.approx(panel["rates"], rel=1e-5)
    assert found["standard_errors"] == pytest.approx(panel["standard_errors"], rel=1e-4)
    assert found["log_likelihood"] == pytest.approx(panel["log_likelihood"], abs=1e-5)
    assert found["stock"] == reference["MD17.txt"]["count_per_grade"]
    assert found["stock_quantity"] == pytest.approx(
        reference["MD17.txt"]["deck_area_m2_per_grade"], abs=0.01
    )
    assert sum(found["records_dropped"].values()) + 2 * 3724 == 6255 + 5335
    assert fit(files, nbi=True, component="culvert").pairs_used > 500


@pytest.mark.parametrize("rates", [[0.2, 0.1, 0.3], [0.15] * 4, [0.5]])
def test_rates_are_recovered_and_the_likelihood_is_the_exponentials(rates):
    frame = simulated(rates, 800, len(rates))
    found = fit(frame)
    assert np.abs(np.array(found.rates) - rates).max() < 4 * max(found.standard_errors)
    generator = np.diag([*-np.array(found.rates), 0]) + np.diag(found.rates, 1)
    times, grades = (
        frame.sort_values(["id", "time"])[key].to_numpy().reshape(-1, 4)
        for key in ("time", "grade")
    )
    chances = expm(np.diff(times).reshape(-1, 1, 1) * generator)
    logs = np.log(
        chances[range(len(chances)), grades[:, :-1].ravel() - 1, grades[:, 1:].ravel() - 1]
    )
    assert found.log_likelihood == pytest.approx(logs.sum(), abs=1e-6)
    assert np.array(found.matrix) == pytest.approx(expm(generator))
    assert np.sum(found.expected, axis=1) == pytest.approx(np.sum(found.observed, axis=1))


def test_every_record_left_out_is_counted():
    rows = [
        ("a", 5, 2),
        ("a", 0, 1),
        ("b", 0, 1),
        ("c", 0, 1),
        ("c", 0, 1),
        ("c", 5, 1),
        ("d", 0, 2),
        ("d", 3, 1),
    ]
    rows += [("e", 1, 1), ("e", 1, 2), ("f", None, 1), ("g", 1, "N"), (None, 1, 1)]
    found = fit(pd.DataFrame(rows, columns=["id", "time", "grade"]))
    assert (found.pairs_used, found.pairs_dropped) == (2, {"grade_improved": 1, "same_date": 2})
    assert found.records_dropped == {
        "no_id": 1, "no_time": 1, "no_grade": 1,
        "repeats_another": 1, "two_grades_on_one_date": 2, "only_one_inspection": 1,
    }  # fmt: skip
    assert found.rates == pytest.approx([np.log(2) / 5])


@pytest.mark.parametrize(
    ("rows", "rates", "log_likelihood"),
    [
        (
            [(1, 1, 1, 5), (1, 2, 1, 5), (2, 2, 1, 3), (3, 3, 1, 2)],
            [np.log(2), None],
            10 * np.log(0.5),
        ),
        ([(1, 1, 1, 5), (1, 3, 1, 5)], [np.log(2), None], 10 * np.log(0.5)),
        ([(2, 2, 1, 5), (2, 3, 1, 5)], [None, np.log(2)], 10 * np.log(0.5)),
        ([(1, 2, 1, 5), (2, 2, 1, 0), (1, 3, 1, 5)], [None, np.log(2)], 10 * np.log(0.5)),
        ([(1, 2, 1, 5)], [None], 0),
    ],
)
def test_a_rate_that_the_data_cannot_determine(rows, rates, log_likelihood):
    found = fit(pairs(*rows))
    assert list(found.rates) == [rate and pytest.approx(rate) for rate in rates]
    assert [error is None for error in found.standard_errors] == [rate is None for rate in rates]
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
    assert any(f"rate of grade {rates.index(None) + 1}" in text for text in found.notices)


def test_scales_and_classes():
    frame = simulated([0.2, 0.1], 300, 0)
    expected = fit(frame).rates
    falling = frame.assign(grade=10 - frame["grade"])
    with pytest.raises(ModelError, match="--best"):
        fit(falling)
    assert fit(falling, best=9).rates == fit(falling, best=9, worst=7).rates == expected
    worded = frame.assign(grade=frame["grade"].map({1: "Good", 2: "Fair", 3: "Poor"}))
    assert fit(worded, ratings={"good": 1, "fair": 2, "poor": 3}).rates == expected
    other = simulated([0.5, 0.5], 300, 1)
    both = pd.concat([frame.assign(kind="x"), other.assign(kind="y", id=other["id"] + 300)])
    classes = fit(both, by="kind").classes
    assert (classes["x"].rates, classes["y"].rates) == (expected, fit(other).rates)


def test_from_records_to_a_plan(cli):
    assert cli("fit", MODELS / "inspections.csv", "--out", "out").code == 0
    assert "repairs is missing" in cli("solve", "out/portfolio.toml").err
    model = Path("out/model.toml")
    model.write_text(
        model.read_text() + '[[repairs]]\nname = "new"\nfrom = 5\nto = 1\ncost = 100\n'
    )
    assert cli("solve", "out/portfolio.toml", "--json").json["annual_budget"] == pytest.approx(
        24000 / 84, rel=0.2
    )
    cli("fit", MODELS / "inspections.csv", "--out", "out")
    assert "cost = 100" in model.read_text()
    assert [path.name for path in Path("out").glob("*.new.*")] == ["model.new.toml"]
