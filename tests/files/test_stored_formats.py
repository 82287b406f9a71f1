"""Files that a release stored must keep giving the figures stored with them."""

import json
from pathlib import Path

import pytest

from mdpopt import load

STORED = sorted((Path(__file__).parent / "format_1").glob("*.toml"))


@pytest.mark.parametrize("name", ["policy.csv", "result.json"])
@pytest.mark.parametrize("model", STORED, ids=lambda path: path.stem)
def test_format_1(model, name):
    stored = json.loads((model.with_suffix("") / "result.json").read_text())
    result = load(model).evaluate(model.with_suffix("") / name)
    noise = 6 * stored.get("standard_error", 0)
    assert result.objective == pytest.approx(stored["objective"], rel=1e-9, abs=noise)
