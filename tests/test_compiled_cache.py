"""The cache of compiled code never stops a run, and never serves old code."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from mdpopt.monitor import watch_progress

FILES = {
    "cached_kernel": """
import cached_callee
from cached_callee import inner
from mdpopt.numerics.compiling import compiled

@compiled
def outer(x):
    return inner(x) + cached_callee.SHIFT
""",
    "cached_callee": """
from cached_constant import FACTOR
from mdpopt.numerics.compiling import inlined

SHIFT = 100

@inlined
def inner(x):
    return FACTOR * x + 0
""",
    "cached_constant": "FACTOR = 2\nUNUSED = 7\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the kernel afresh, and give its answer and whether the cache served it."""
    for name, text in FILES.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def call():
        kernel = importlib.import_module("cached_kernel").outer
        try:
            return kernel(3), bool(kernel.stats.cache_hits)
        finally:
            for name in FILES:
                del sys.modules[name]

    return call


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("cached_constant", "FACTOR = 2", "FACTOR = 3", (109, False)),
        ("cached_callee", "+ 0", "+ 1", (107, False)),
        ("cached_callee", "100", "200", (206, False)),
        ("cached_constant", "UNUSED = 7", "UNUSED = 8", (106, True)),
    ],
)
def test_a_kernel_follows_what_it_uses_from_other_files(run, tmp_path, name, old, new, expected):
    assert run() == (106, False)
    (tmp_path / f"{name}.py").write_text(FILES[name].replace(old, new))
    assert run() == expected
    assert len(list(tmp_path.glob("__pycache__/*"))) == 1


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda x: x[: len(x) // 2], lambda x: x[:500] + b"?" * 9 + x[509:]]
)
def test_a_damaged_file_is_replaced(run, tmp_path, damage):
    run()
    (file,) = tmp_path.glob("__pycache__/*")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(106, False), (106, True)]


def test_only_compiling_shows_progress(run):
    told = []
    with watch_progress(lambda task, detail, *_: told.append((task, detail))):
        run(), run()
    assert told == [("Compiling, on first use only", "outer")]


def test_no_table_under_10_000_states_loads_the_compiler():
    script = """
import sys
from benchmarks.tandem_model import tandem
from mdpopt import MDP, Average, Discounted, FiniteHorizon, Limit, Total, solve
for side in (21, 99):
    for criterion in (Average(), Discounted(factor=0.99), FiniteHorizon(3)):
        assert solve(tandem(side), criterion).status == "optimal"
assert solve(tandem(25), limits=[Limit("fast", at_most=1.2)]).status == "optimal"
ahead = lambda state, step: [(0.5, to, min(state, 1)) for to in (state, max(state - step, 0))]
walk = MDP.from_function([2_000], lambda state: (1, 2), ahead)
assert abs(solve(walk, Total()).objective - 2_000) < 1e-6
sys.exit("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def refuse(*_, **__):
    raise OSError(28, "No space left on device")


def test_a_failed_write_leaves_no_old_code_in_use(run, tmp_path, monkeypatch):
    run()
    (tmp_path / "cached_constant.py").write_text("FACTOR = 3")
    monkeypatch.setattr(Path, "replace", refuse)
    assert [run(), run()] == [(109, False)] * 2
    assert not list(tmp_path.glob("__pycache__/*.part"))


def test_no_folder_need_be_writable(run, monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    assert [run(), run()] == [(106, False)] * 2
