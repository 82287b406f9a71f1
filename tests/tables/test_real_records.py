"""Files as agencies, spreadsheets, pandas and R save them."""

import bz2
import gzip
import io
import math
import tracemalloc
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import MODELS, example

from mdpopt import MDP, ModelError, fit, load, plan, solve
from mdpopt.files.documents import overridden, parse_setting, split_assignment
from mdpopt.files.sweeps import parse_values

HALF_IN_TWO_YEARS = pytest.approx([math.log(2) / 2], rel=2e-3)


@pytest.fixture
def file(tmp_path):
    def written(content, name="t.csv"):
        data = content.replace(" / ", "\n").encode() if isinstance(content, str) else content
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return written


def workbook(rows, change=lambda sheet: None):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(data)
    return data.getvalue()


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return data.getvalue()


def two_assets(first, second):
    return f"id,time,grade / A,{first},1 / A,{second},2 / B,{first},1 / B,{second},1"


@pytest.mark.parametrize(
    ("survey", "bill", "words"),
    [
        ("id,grade,Quantity (m2) / A,2,1000 / B,5,500", 188_000, ""),
        ("id,grade,Quantity [m²] / A,2,1000 / B,5,500", 188_000, ""),
        ("id,grade,Area / A,2,1000 / B,5,500", 363, "not used: 'Area'"),
        ("_id,id,grade / 1,A,2 / 1,B,5", 363, "'_id'"),
        ("id,component,grade / A,deck,2 / B,deck,5", 363, ""),
        ("id,component,grade / A,deck,2 / A,pier,1 / B,deck,5", 363, ""),
        ("id,grade,previous_grade / A,2, / B,2,2", 13, "empty in 1 row"),
        ("id\tgrade\tquantity / A\t2\t1.000 / B\t5\t500", 175_013, "If it means 1,000"),
        ("id,grade / B001,1 / b001,1 / Ｂ００１,1", 0, "'B001' and 'b001', 'B001' and 'Ｂ００１'"),  # noqa: RUF001
    ],
)
def test_surveys(survey, bill, words, file):
    found = plan(example("bridge"), file(survey), method="pi")
    assert found.bill == bill and words in "\n".join(found.notices)


def test_a_groups_counts(file):
    found = plan(example("group", facilities=4), file("grade,n / 1,3 / 2,0 / 3,0 / 4,1"))
    assert found.details["state"] == "3,0,0,1"


@pytest.mark.parametrize("header", ["section", "Section No", "id"])
@pytest.mark.parametrize("names", ["3.0 1.0 2.0", "S10 S1 S2", "３ １ ２", "1.25 0.5 0.75"])  # noqa: RUF001
def test_sections_go_by_their_numbers(header, names, file):
    rows = [f"{name},{grade}" for name, grade in zip(names.split(), (3, 1, 1), strict=True)]
    survey = file(" / ".join([f"{header},grade", *rows]))
    assert plan(example("pavement", sections=3), survey, method="pi").details["repair"] == [3]


def test_sections_with_no_order_or_one_number(file):
    road = example("pavement", sections=2)
    assert "rows' order" in str(plan(road, file("section,grade / north,3 / south,1")).notices)
    with pytest.raises(ModelError, match="same number"):
        plan(road, file("section,grade / 1,3 / 1.0,1"))


@pytest.mark.parametrize(
    ("first", "second", "date_format"),
    [
        ("07.2004", "07.2006", None), ("10.2010", "10.2012", None), ("7/2004", "7/2006", None),
        ("平成16年7月24日", "平成18年7月24日", None), ("H29.7.24", "R1.7.24", None),
        ("平成29年7月24日", "令和元年7月24日", None), ("2004年度", "平成18年度", None),
        ("'2004'", "'2006'", None), ("200407", "200607", "%Y%m"), ("310", "312.0", "%m%y"),
        ("38192.5", "38922.5", "serial"),
    ],
)  # fmt: skip
def test_dates(first, second, date_format, file):
    path = file(two_assets(first, second) + " / C,NA,1")
    found = fit(path, date_format=date_format)
    assert (found.rates, found.records_dropped["no_time"]) == (HALF_IN_TWO_YEARS, 1)


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (200407, 200607, "YYYYMM, give --date-format %Y%m"),
        (312, 1110, "MMYY, give --date-format %m%y"),
        (38192.5, 38922.5, "spreadsheet.*--date-format serial"),
        (0, 2010, "missing year"),
    ],
)
def test_numbers_that_may_be_dates_stay_numbers(first, second, words, file):
    found = fit(file(two_assets(first, second)))
    assert found.rates == pytest.approx([math.log(2) / (second - first)])
    assert pd.Series(found.notices).str.contains(words).any()


def test_date_cells_fit_as_their_csv_does(file):
    days = [datetime(2004, 7, 24), datetime(2006, 7, 1, 9, 30)]
    rows = [
        ["id", "time", "grade"],
        *([*"A", d, 1 + n] for n, d in enumerate(days)),
        *(["B", d, 1] for d in days),
    ]
    truth = fit(file(two_assets("2004-07-24", "2006-07-01"))).rates
    for date_format in (None, "%d/%m/%Y"):
        assert fit(file(workbook(rows), "t.xlsx"), date_format=date_format).rates == truth


@pytest.mark.parametrize("between", [0, 50, 20_000])
def test_an_open_quote_swallows_no_row(between, file):
    rows = ["id,time,grade,note", "A,0,1,", 'A,1,2,"wide crack', *["B,3,1,fine"] * between]
    for last in ('C,0,1,gap 2"', "C,0,1,gap"):
        with pytest.raises(ModelError, match="line 3: a quote opens"):
            fit(file(" / ".join([*rows, last])))
    note = (
        two_assets(0, 2).replace("grade", "grade,note").replace("A,0,1", 'A,0,1,"one, two\n3 cm"')
    )
    assert fit(file(note)).rates == HALF_IN_TWO_YEARS


def test_an_accent_is_one_letter_however_it_is_stored(file):
    assert (
        fit(file(two_assets(0, 2).replace("A,0", "é,0").replace("A,2", "e\u0301,2"))).pairs_used
        == 2
    )
    assert MDP.from_table(
        file("state,action,next_state,probability,cost / é,a,e\u0301,1,1")
    ).states == ["é"]


def test_an_index_in_ranges_by_rows_columns_or_files(file, cli):
    ranges = {"80..100": 1, (0, 80): 2}
    long = "id,time,grade / A,2010,81.5 / A,2012,72.3 / B,2010,100 / B,2012,80"
    assert fit(file(long), ratings=ranges).rates == HALF_IN_TWO_YEARS
    for header in ("2012,2010", "X2012,X2010", "2012-05-01,2010-05-01", "BCI 2012,BCI 2010"):
        wide = file(f"Site ID,Year built,{header} / A,1950,72.3,81.5 / B,1960,80,100 / C,1970,,90")
        found = cli(
            "fit", wide, "--wide", "--id", "Site ID", "--map", "80..100=1,0..80=2", "--json"
        )
        assert found.json["rates"] == HALF_IN_TWO_YEARS and "'Year built'" in found.err
    years = [file("id,grade / A,Ⅰ / B,Ⅰ", "a.csv"), file("id;grade / B;I / A;Ⅱ", "b.csv")]  # noqa: RUF001
    found = cli("fit", *years, "--times", "2022,2024", "--map", "I=1,II=2", "--json")
    assert found.json["rates"] == HALF_IN_TWO_YEARS
    parts = [
        file("id,time,grade / A,0,1 / B,0,1", "a.csv"),
        file("time,id,grade / 2,A,2 / 2,B,1", "b.csv"),
    ]
    assert fit(parts).rates == HALF_IN_TWO_YEARS
    with pytest.raises(ModelError, match=r"line 3 of .*b\.csv: grade is 1.5"):
        fit([parts[0], file("id,time,grade / A,2,2 / B,2,1.5", "b.csv")])
    with pytest.raises(ModelError, match="overlap"):
        fit(file(long), ratings={"70..100": 1, "0..80": 2})


ROWS = [
    ["state", "action", "next_state", "probability", "cost"],
    ["a", "x", "a", 1 / 3, 1200],
    ["a", "x", "b", 2 / 3, 0],
    ["b", "x", "a", 1, 50],
]
FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0])
CSV = FRAME.to_csv(index=False)


def merged(sheet):
    sheet.merge_cells("A2:A3")
    sheet.merge_cells("B2:B4")


def formatted_far_away(sheet):
    sheet["XFD1"].number_format = sheet["Z1048576"].number_format = "0.00"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: FRAME.to_csv(), "column 1"),
        (lambda: workbook([[n or None, *row] for n, row in enumerate(ROWS)]), "column 1"),
        (
            lambda: FRAME.assign(note=["see 3, 4", None, "new"], spare=None).to_csv(index=False),
            "'note', 'spare'",
        ),
        (lambda: CSV.replace(repr(1 / 3), "1/3").replace("1200", "$1200"), ""),
        (lambda: CSV.replace("cost", "Cost (yen)").replace("1200", '"¥1,200"'), ""),
        (lambda: workbook(ROWS, merged), ""),
        (lambda: workbook(ROWS, formatted_far_away), ""),
        (lambda: gzip.compress(CSV.encode()), ""),
        (lambda: zipped(a_csv=CSV), ""),
        (lambda: zipped(a_xlsx=workbook(ROWS), notes_pdf=""), "'a.xlsx'"),
    ],
)
def test_transition_tables(content, words, file):
    path = file(content(), "t.csv.gz")
    tracemalloc.start()
    model = load(path).model
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (model.metrics, solve(model, method="pi").objective) == (("cost",), pytest.approx(260))
    assert words in str(model.notices) and peak < 3e7


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: FRAME.assign(risk=[1, "O.5", 2]).to_csv(index=False), "line 3.*risk is 'O.5'"),
        (lambda: CSV.replace("1200", "$1200").replace(",50", ",€50"), "mixes the currencies"),
        (lambda: CSV.replace("probability", "prob"), "'prob' meant for 'probability'"),
        (
            lambda: workbook(
                [["about"]], lambda s: s.parent.create_sheet("data").append(["state", "prob"])
            ),
            "'data'.*'prob'",
        ),
        (lambda: bz2.compress(CSV.encode()), "bzip2"),
        (lambda: zipped(a_csv=CSV, b_csv=CSV), "one table.*'a.csv', 'b.csv'"),
        (lambda: gzip.compress(CSV.encode())[:-12], "damaged"),
        (lambda: gzip.compress(b"0" * 2_000_000), "limit of 1 MB"),
        (lambda: zipped(a_csv="0" * 2_000_000), "limit of 1 MB"),
    ],
)
def test_refusals(content, words, file, monkeypatch):
    monkeypatch.setattr("mdpopt.tables.decoding.MAX_FILE_BYTES", 1_000_000)
    with pytest.raises(ModelError, match=words):
        MDP.from_table(file(content()))


def test_every_command_can_say_what_it_read(cli, file):
    survey = file("id;grade;Quantity (m2);note / A;2;1,5;x /  / B;5;2;y")
    told = cli("plan", MODELS / "bridge.toml", "--survey", survey, "--explain").err
    for words in (
        "semicolons",
        "'Quantity (m2)' as quantity",
        "Ignored: 'note'",
        "1 empty",
        "decimal comma",
    ):
        assert words in told
    for command in ("solve", "compare", "simulate"):
        assert (
            "machine.csv is text"
            in cli(command, MODELS / "machine.toml", "--json").json["readings"][0]
        )
    assert "Read:" in cli("export", MODELS / "machine.toml", "m.lp", "--explain").err
    assert "Read:" not in cli("solve", MODELS / "machine.toml").err
    assert "is 2004-07-15" in str(fit(file(two_assets("07.2004", "07.2006"))).readings)


LABELS = st.text("aAbé橋 ,;\"'01=", min_size=1, max_size=4).map(str.strip).filter(bool)


@given(
    labels=st.lists(LABELS, min_size=1, max_size=4, unique=True),
    cents=st.lists(st.integers(-(10**7), 10**7), min_size=4, max_size=4),
    form=st.sampled_from([",", ";", "\t", "xlsx"]),
    index=st.booleans(),
    money=st.sampled_from(["{:.2f}", "{:,.2f}", "${:.2f}"]),
    pack=st.sampled_from([bytes, gzip.compress, lambda data: zipped(t=data)]),
    order=st.permutations([*ROWS[0], "note"]),
)
@pytest.mark.slow
def test_one_table_in_many_ways(labels, cents, form, index, money, pack, order, tmp_path_factory):
    costs = [each / 100 for each in cents[: len(labels)]]
    columns = [labels, "go", labels[1:] + labels[:1], 1, list(map(money.format, costs)), "a, b"]
    frame, data = (
        pd.DataFrame(dict(zip([*ROWS[0], "note"], columns, strict=True)))[order],
        io.BytesIO(),
    )
    if form == "xlsx":
        frame = frame.replace("^=", "x=", regex=True)  # that would be a formula
        frame.to_excel(data, index=index)
    else:
        frame.to_csv(data, sep=form, index=index)
    (path := tmp_path_factory.getbasetemp() / "many").write_bytes(pack(data.getvalue()))
    model = MDP.from_table(path)
    assert model.states == frame["state"].tolist()
    assert [data["cost"] for _, _, data in model.to_networkx().edges(data=True)] == costs


PIECES = [
    *"0123456789.,-/:%=$' e年月日HR",
    "..",
    "2004",
    "1e999",
    "9" * 30,
    "nan",
    "平成",
    "Jan",
    "²",
    "٣",
    "[",
    "{",
    '"',
    "\0",
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=7).map("".join) | st.text(max_size=6)


def gives_an_answer_or_a_message(call):
    try:
        call()
    except ModelError as error:
        return bool(str(error))
    return True


@given(
    cells=st.lists(TEXTS, min_size=3, max_size=3),
    date_format=st.none() | st.sampled_from(["%m%y", "serial"]) | TEXTS,
)
@pytest.mark.slow
def test_any_cells(cells, date_format):
    for column in ("time", "grade", "quantity"):
        frame = pd.DataFrame(
            {"id": "a", "time": [0, 1, 2], "grade": [1, 1, 2], "quantity": 1, column: cells}
        )
        asked = {"quantity": "quantity", "date_format": date_format if column == "time" else None}
        assert gives_an_answer_or_a_message(lambda: fit(frame, **asked))  # noqa: B023
    wide = pd.DataFrame([["a", 1, 1, 2]], columns=["id", *cells])
    assert gives_an_answer_or_a_message(lambda: fit(wide, wide=True))


@given(key=TEXTS, value=TEXTS)
def test_any_option(key, value):
    frame = pd.DataFrame({"id": "a", "time": [0, 1], "grade": [1, 2]})
    for call in (
        lambda: overridden({"limits": [{}]}, {key: parse_setting(key, value)}),
        lambda: parse_values(*split_assignment(f"{key}={value}", "--vary")),
        lambda: fit(frame, ratings={key: 1, value: 2}),
    ):
        assert gives_an_answer_or_a_message(call)


@given(
    start=st.sampled_from([b"", b"\x1f\x8b", b"PK\x03\x04", b"id,time,grade\n", b"\xff\xfe"]),
    data=st.binary(max_size=60),
)
def test_any_bytes(start, data, tmp_path_factory):
    (path := tmp_path_factory.getbasetemp() / "bytes").write_bytes(start + data)
    assert gives_an_answer_or_a_message(lambda: fit(path))
    assert gives_an_answer_or_a_message(lambda: fit([path, path], nbi=True))


PAIRS = "id,time,grade / A,{0},1 / A,{1},2 / B,{0},1 / B,{1},1"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PAIRS.format(0, 2) + " / -,0,1 / -,1,2 / N/A,0,1 / N/A,5,2", "4 no id"),
        (PAIRS.format(0, 2) + " / 1.00000E+14,0,1", "rounded"),
        (PAIRS.format("2011/12", "2013/14"), ""),
        (PAIRS.format("2004年7月24日(土)", "2006年7月24日(月)"), ""),
        (PAIRS.format("2150-01-01", "2152-01-01"), "in the future"),
        ("id\ttime\tgrade / 1\tA\t0\t1 / 2\tA\t2\t2 / 3\tB\t0\t1 / 4\tB\t2\t1", "no header"),
    ],
)
def test_inspections_that_need_care(text, words, file):
    found = fit(file(text))
    assert found.rates == HALF_IN_TWO_YEARS and words in " ".join(found.notices)


def test_fiscal_years_that_may_be_months(file):
    path = file(PAIRS.format("2003/04", "2005/06"))
    assert "--date-format %Y/%y" in fit(path).notices[0]
    assert fit(path, date_format="%Y/%y").rates == HALF_IN_TWO_YEARS


def test_dittos_units_and_missing_sizes(file):
    with pytest.raises(ModelError, match="line 3: id is '〃'"):
        fit(file("id,time,grade / A,0,1 / 〃,2,2"))
    one = file("id,time,grade,area (m2) / A,0,1,5 / A,2,2,5 / B,0,1, / B,2,1,", "a.csv")
    found = fit(one, quantity="area")
    assert found.rates == HALF_IN_TWO_YEARS and found.assets_left_out == {"no_size": 1}
    with pytest.raises(ModelError, match="different units"):
        fit([one, file("id,time,grade,area (ft2) / C,0,1,50")], quantity="area")


@pytest.mark.parametrize(
    ("cell", "cost"), [("$ -", 0), ("(35)", -35), ("$(1,200.5)", -1200.5), ("\\1,200", 1200)]
)
def test_an_accountants_money(cell, cost, file):
    path = file(f'state,action,next.state,probability,cost / a,x,a,1,"{cell}"')
    assert load(path).solve(method="pi").objective == cost


def test_slips_in_a_transition_table_are_named(file):
    text = "state,action,next_state,probability,cost,durations / a,x,a,1,1,2 / A,y,a,1,0,2"
    said = " ".join(load(file(text)).solve(method="pi").notices)
    assert "'a' and 'A' look alike" in said and "durations is a metric" in said


def test_what_was_noticed_comes_before_an_error(file, cli):
    rows = [ROWS[0], ["a", "x", "a", "=1/1", 0]]
    found = cli("solve", file(workbook(rows), "t.xlsx"), "--explain")
    assert found.code == 2 and "formulas with no stored value" in found.err and "Read:" in found.err
