"""The package as a new user gets it, away from the source tree."""

import os
import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_has_its_examples(source, tmp_path):
    def run(*command, **keywords):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, **keywords)

    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    pip, target = [sys.executable, "-m", "pip"], tmp_path / "site"
    run(*pip, "wheel", "--no-deps", ROOT if source == "wheel" else f"git+{ROOT.as_uri()}")
    run(*pip, "install", "--no-deps", "--target", target, *tmp_path.glob("*.whl"))
    environment = os.environ | {"PYTHONPATH": str(target)}
    assert (target / "mdpopt" / "_models" / "bridge.toml").exists()
    run(target / "bin" / "mdpopt", "examples", "bridge", env=environment)
    assert (
        b"1.77440755"
        in run(target / "bin" / "mdpopt", "solve", "bridge.toml", env=environment).stdout
    )
