"""Run the code in the manual. An `output` block holds lines that the block before it prints."""

import io
import json
import re
import shlex
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import pytest
from support import MODELS, ROOT, shared_file

import mdpopt

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)( slow)?\n(.*?)^```$", re.M | re.S)


def run_page(page, cli, with_slow):
    shutil.copytree(MODELS, "models")
    names, printed = {}, None
    for language, slow, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if slow and not with_slow:
            printed = None
        elif language == "python":
            with redirect_stdout(io.StringIO()) as out:
                exec(compile(code, page.name, "exec"), names)
            printed = out.getvalue()
        elif language == "sh":
            printed = "".join(run_line(line, cli) for line in code.replace("\\\n", "").splitlines())
        elif language == "toml" and code.startswith("# "):
            Path(code[2:].partition("\n")[0]).write_text(code)
        elif language == "output" and printed is not None:
            for line in code.splitlines():
                # Times and rounding noise differ between runs; "..." ends the part to compare.
                assert " ".join(line.partition("...")[0].split()) in " ".join(printed.split())


def run_line(line, cli):
    words = shlex.split(line, comments=True)
    if words[:1] != ["mdpopt"]:
        return ""
    for name in {"MD07.txt", "MD17.txt"} & set(words):
        shutil.copyfile(shared_file(f"data/nbi/{name}"), name)
    outcome = cli(*words[1:])
    assert outcome.code == 0, outcome.err
    return outcome.out


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, cli):
    run_page(page, cli, with_slow=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if " slow\n" in p.read_text(encoding="utf-8")], ids=lambda p: p.name
)
def test_page_with_its_long_runs(page, cli, full_tuning):
    run_page(page, cli, with_slow=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        assert not anchor or anchor in anchors_of(path), target


def test_the_notebook_runs_from_top_to_bottom(cli):
    cells, names = json.loads((ROOT / "docs" / "two-queues.ipynb").read_text())["cells"], {}
    for cell in cells:
        exec("".join(cell["source"]) * (cell["cell_type"] == "code"), names)
    best, rows = names["best"].objective, names["comparison"].policies
    assert rows[2]["bound"] <= best < min(row["objective"] for row in rows)
    assert names["curve"].points[-1]["objective"] == pytest.approx(best)
    assert "approximate LP" in Path("two-queues.html").read_text(encoding="utf-8")


def test_every_public_name_is_documented():
    from mdpopt import maintenance

    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for module in (mdpopt, maintenance):
        assert [
            name for name in module.__all__ if not (getattr(module, name) and name in text)
        ] == []


def test_the_api_reference_has_the_public_names_and_no_others():
    from mdpopt import maintenance

    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = [f"{each.__name__}.{name}" for each in (mdpopt, maintenance) for name in each.__all__]
    assert sorted(re.findall(r"(?m)^\.\. auto\w+:: ([\w.]+)", text)) == sorted(public)
