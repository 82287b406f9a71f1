"""Every reader gives the clean file's result for each form in which people save it."""

import csv
import io
import re
from datetime import date

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import MODELS, example

from mdpopt import MDP, MdpoptError, ModelError, fit, load, plan, solve


def transitions(word):
    header = ["state", "action", "next_state", "probability", "cost"]
    return [
        header,
        [word, "a,b", word, 0.75, 1.5],
        [word, "a,b", "01", 0.25, 1234.5],
        ["01", "NA", word, 1, 2],
    ]


def policy(word):
    return [["state", "action", "probability"], ["2", "none", 0.25], ["2", word, 0.75]]


def survey(word):
    return [["id", "grade", "quantity"], [word, 2, 1234.5], ["01", 5, 0.25]]


def inspections(word):
    return [["id", "time", "grade"], [word, 0.5, 1], [word, 2.25, 2], ["01", 1, 1], ["01", 3.5, 1]]


def solved(path, word):
    result = solve(MDP.from_table(path), method="pi")
    return result.objective, dict(result.policy)


READERS = {
    transitions: solved,
    policy: lambda path, word: example("bridge", repairs__0__name=word).evaluate(path).objective,
    survey: lambda path, word: plan(example("bridge"), path, method="pi").work,
    inspections: lambda path, word: fit(path).rates,
}


def as_text(rows, number=str, **dialect):
    text = io.StringIO()
    cells = [[number(c) if isinstance(c, float) else c for c in row] for row in rows]
    csv.writer(text, **dialect).writerows(cells)
    return text.getvalue()


def as_workbook(rows):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in [["A title"], [], *rows]:
        book.active.append(row)
    book.create_sheet("notes").append(["nothing"])
    book.save(data)
    return data.getvalue()


def comma(number):
    return str(number).replace(".", ",")


FORMS = {
    "tabs": lambda rows: as_text(rows, delimiter="\t").encode(),
    "xlsx": as_workbook,
    "mark": lambda rows: as_text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: as_text(rows, delimiter="\t").encode("utf-16"),
    "utf-16 unmarked": lambda rows: as_text(rows).encode("utf-16-be"),
    "cp1252": lambda rows: as_text(rows).encode("cp1252"),
    "shift_jis": lambda rows: as_text(rows).encode("shift_jis"),
    "old mac": lambda rows: as_text(rows, lineterminator="\r").encode(),
    "semicolons": lambda rows: ("sep=;\n" + as_text(rows, comma, delimiter=";")).encode(),
    "quoted commas": lambda rows: as_text(rows, comma).encode(),
    "thousands": lambda rows: as_text(rows, "{:,.2f}".format).encode(),
    "percent": lambda rows: as_text(rows, lambda x: f"{100 * x:g}%").encode(),
    "headers": lambda rows: as_text(
        [[f" {h.replace('_', ' ').title()} " for h in rows[0]], *rows[1:]]
    ).encode(),
    "title and gaps": lambda rows: as_text(
        [["A title, 2024"], [], rows[0], [], rows[1], [""] * 3, *rows[2:], [" "]]
    ).encode(),
    "empty columns": lambda rows: as_text([["", *row, "", ""] for row in rows]).encode(),
}


@pytest.fixture(params=["small", "as if large"])
def route(request, monkeypatch):
    if request.param != "small":
        monkeypatch.setattr("mdpopt.tables.packed.PACKED_FROM_BYTES", 0)


def test_a_long_label_deep_in_a_large_file_is_not_cut(route, tmp_path):
    labels = [f"s{i}" for i in range(9000)]
    labels[4000:4002] = ["a long label, the first", "a long label, the second"]
    rows = [[s, "go", s, 1, 1] for s in labels]
    (tmp_path / "t.csv").write_text(HEADER + as_text(rows), newline="")
    assert MDP.from_table(tmp_path / "t.csv").state_labels(np.arange(9000)) == labels


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("table", READERS, ids=lambda table: table.__name__)
def test_a_saved_form_reads_as_the_clean_file(table, form, tmp_path, route):
    word = "橋梁の補修" if form == "shift_jis" else "Brücke été"
    (tmp_path / "clean.csv").write_text(as_text(table(word)), encoding="utf-8", newline="")
    (tmp_path / "saved").write_bytes(FORMS[form](table(word)))
    assert READERS[table](tmp_path / "saved", word) == READERS[table](tmp_path / "clean.csv", word)


HEADER = "state,action,next_state,probability,cost\n"


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (HEADER.replace(",", ";") + "a;b;a;1;1.234", "line 2.*thousands mark"),
        (HEADER + 'a,b,a,1,"1,234"', "line 2.*thousands mark"),
        (HEADER + 'a,b,a,0.5,"1,5"\na,b,a,0.5,1', "mixes decimal"),
        (HEADER + "a,b,a,1,1,5", "line 2.*more cells"),
        (HEADER + "a,b,a,1,1\na,c,a,1,1,2,3,4", "line 3.*more cells"),
        (HEADER + 'a,"b,a,1,1', "quote"),
        (HEADER + "a,b,a,1,#N/A", "not a finite number"),
        (HEADER.replace("cost", "cost,Cost") + "a,b,a,1,1,1", "two columns"),
        (HEADER, "no rows"),
        ("", "empty"),
    ],
)
def test_an_ambiguous_table_is_refused(data, words, tmp_path, route):
    (tmp_path / "t.csv").write_text(data)
    with pytest.raises(ModelError, match=words):
        MDP.from_table(tmp_path / "t.csv")


def dated(tmp_path, spelling, days=((2001, 3, 25), (2004, 5, 6), (2009, 1, 2))):
    rows = [
        ["id", "time", "grade"],
        *(["a", date(*d).strftime(spelling), g] for d, g in zip(days, (1, 1, 2), strict=True)),
    ]
    (tmp_path / "i.csv").write_text(as_text(rows), encoding="utf-8")
    return tmp_path / "i.csv"


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%Y/%m/%d 00:00",
        "%Y%m%d",
        "%d %b %Y",
        "%B %d, %Y",
        "%Y年%m月%d日",
    ],
)
def test_date_spellings(spelling, tmp_path):
    assert fit(dated(tmp_path, spelling)).rates == fit(dated(tmp_path, "%Y-%m-%d")).rates


def test_ambiguous_dates_need_a_format(tmp_path):
    days = ((2001, 3, 2), (2004, 5, 6), (2009, 1, 2))
    with pytest.raises(ModelError, match="day or the month"):
        fit(dated(tmp_path, "%d/%m/%Y", days))
    assert (
        fit(dated(tmp_path, "%d/%m/%y", days), date_format="%d/%m/%y").rates
        == fit(dated(tmp_path, "%F", days)).rates
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_from_notepad(encoding, tmp_path):
    text = (MODELS / "bridge.toml").read_text().replace("surface coating", "revêtement")
    (tmp_path / "m.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert load(tmp_path / "m.toml").solve(method="pi").policy["2"] == {"revêtement": 1}


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 5000 + "]" * 5000, "a" + ".a" * 50_000 + " = 1", "a = " + "[" * 30 + "]" * 30],
    ids=len,
)
def test_deep_nesting_is_refused(text, tmp_path):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(ModelError, match="nested deeper"):
        load(tmp_path / "m.toml")


def test_stated_limits(tmp_path, monkeypatch):
    with open(tmp_path / "m.toml", "wb") as file:
        file.truncate(30_000_000)
    with pytest.raises(ModelError, match="limit of 20 MB"):
        load(tmp_path / "m.toml")
    with pytest.raises(ModelError, match="100,000"):
        example("bridge", objective__criterion="finite", objective__horizon=10**9)
    monkeypatch.setattr("mdpopt.tables.text.MAX_ROWS", 5)
    with pytest.raises(ModelError, match="limit of 5 rows"):
        load(MODELS / "machine.csv")


DAMAGE = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 6),
        st.binary(max_size=3)
        | st.sampled_from(
            [
                b",",
                b'"',
                b"\n",
                b"\r",
                b";",
                b"-",
                b"1e999",
                b"nan",
                b"%",
                b"0",
                b"9" * 30,
                b"[",
                b".",
            ]
        ),
    ),
    min_size=1,
    max_size=3,
)
EXAMPLES = settings(max_examples=80, suppress_health_check=list(HealthCheck))


def damaged(data, edits):
    for place, length, new in edits:
        at = int(place * len(data))
        data = data[:at] + new + data[at + length :]
    return data


def outcome(read):
    try:
        read()
    except MdpoptError as error:
        return error.exit_code
    return 0


@pytest.mark.parametrize("table", READERS, ids=lambda table: table.__name__)
@EXAMPLES
@given(
    form=st.sampled_from(["tabs", "xlsx", "semicolons", "percent", "utf-16", "mark"]), edits=DAMAGE
)
@pytest.mark.slow
def test_a_damaged_table_gives_a_result_or_a_message(table, form, edits, tmp_path):
    (tmp_path / "t").write_bytes(damaged(FORMS[form](table("w")), edits))
    assert outcome(lambda: READERS[table](tmp_path / "t", "w")) in (0, 2)


@pytest.mark.parametrize("name", ["bridge", "group-levelling", "pavement", "impulse", "portfolio"])
@EXAMPLES
@given(edits=DAMAGE)
@pytest.mark.slow
def test_a_damaged_model_file_gives_a_study_or_a_message(name, edits, tmp_path):
    text = re.sub(rb" *#.*", b"", (MODELS / f"{name}.toml").read_bytes())
    (tmp_path / "bridge.toml").write_bytes((MODELS / "bridge.toml").read_bytes())
    (tmp_path / "m.toml").write_bytes(damaged(text, edits))
    assert outcome(lambda: load(tmp_path / "m.toml")) in (0, 2)
