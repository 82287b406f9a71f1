"""Files that a release stored must keep giving the figures stored with them."""

import json
import shutil
from pathlib import Path

import pytest

from mdpopt import load, sweep

STORED = sorted((Path(__file__).parent / "format_1").glob("*.toml"))
POLICIES = [file for model in STORED for file in sorted(model.with_suffix("").iterdir())]


@pytest.mark.parametrize("policy", POLICIES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_format_1(policy):
    stored = json.loads(policy.with_name("result.json").read_text())
    result = load(policy.parent.with_suffix(".toml")).evaluate(policy)
    noise = 6 * (stored.get("standard_error") or 0)
    assert result.objective == pytest.approx(stored["objective"], rel=1e-9, abs=noise)


def test_a_sweep_log_resumes(cli):
    """Two of its runs were written by the command, and one from Python."""
    model = STORED[0].with_name("mixture.toml")
    shutil.copytree(model.with_name("sweep"), "out")
    assert cli("sweep", model, "--vary=method=lp,pi", "--out=out", "--json").json["resumed"] == 2
    assert sweep(model, {"method": ["vi"]}, out="out").resumed == 1
