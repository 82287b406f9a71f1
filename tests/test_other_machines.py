"""Conditions of Windows and of Homebrew's Python, imitated."""

import os
import pickle
import select
import signal
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

import pytest
from scipy import sparse
from support import MODELS, example

from mdpopt.core.settings import Settings
from mdpopt.experiments.functions import FunctionJob, _own_modules

BRIDGE = MODELS / "bridge.toml"


def contents(folder="out"):
    """All but the list of checksums."""
    paths = [path for path in Path(folder).iterdir() if path.name != ".mdpopt-files"]
    return {path.name: path.read_bytes() for path in paths}


def hold_open(monkeypatch, name, *calls):
    """As on Windows, where such a file can be neither moved, replaced nor deleted."""

    def guarded(function):
        def call(*arguments, **keywords):
            if Path("out", name) in arguments:
                raise PermissionError(13, "The file is being used by another process")
            return function(*arguments, **keywords)

        return call

    for owner, call in [(os, "replace"), (os, "rename"), (os, "unlink"), *calls]:
        monkeypatch.setattr(owner, call, guarded(getattr(owner, call)))


@pytest.fixture
def old_run(cli, monkeypatch):
    monkeypatch.setattr("mdpopt.files.saving.stage_plots", lambda *_: None)
    assert cli("solve", BRIDGE, "--out", "out").code == 0
    return contents()


@pytest.mark.parametrize("name", ["result.json", "policy.csv", "values.csv"])
@pytest.mark.parametrize("also", [[], [(Path, "open")]], ids=["readable", "unreadable"])
def test_a_file_held_open_is_named_and_the_old_run_stays(cli, old_run, monkeypatch, name, also):
    command = ["solve", MODELS / "machine.toml", "--out", "out"]
    with monkeypatch.context() as held:
        hold_open(held, name, *also)
        refused = cli(*command)
    assert refused.code == 2
    assert f"Cannot write {Path('out', name)}" in refused.err
    assert "close it" in refused.err
    assert contents() == old_run
    assert cli(*command).code == 0
    assert not [name for name, old in old_run.items() if contents()[name] == old]


def test_a_failed_run_says_if_the_old_one_could_not_be_removed(cli, old_run, monkeypatch):
    hold_open(monkeypatch, "values.csv")
    failed = cli("solve", MODELS / "machine.toml", "--set=limits.0.at_most=-1", "--out", "out")
    assert "still holds an earlier run" in failed.err
    assert contents() == old_run


def test_ctrl_c_among_the_last_moves_brings_the_old_run_back(cli, old_run, monkeypatch):
    replace = os.replace

    def interrupted(source, target):
        replace(source, target)
        if source.parent.suffix == ".part" and target == Path("out", "policy.csv"):
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    assert cli("solve", MODELS / "machine.toml", "--out", "out").code == 130
    assert contents() == old_run


def test_the_standard_library_is_known_under_a_linked_prefix(monkeypatch):
    monkeypatch.setattr(sysconfig, "get_path", lambda *_: "/linked/lib/python3")
    monkeypatch.setattr(os, "__file__", "/linked/lib/python3/os.py")
    own = {module.__name__.partition(".")[0] for module in _own_modules()}
    assert "support" in own
    assert not own & sys.stdlib_module_names
    job = FunctionJob(settings=Settings(), function=lambda: Path("a").name).portable()
    assert pickle.loads(job.function)() == "a"


SWEEP_THAT_HANGS = """
import os, threading
import mdpopt

def hang(n, parent=os.getpid()):
    if os.getpid() == parent:
        return mdpopt.Study(mdpopt.MDP.from_arrays([[[1]]], cost=[[1]]))
    os.write(1, b"%d\\n" % os.getpid())
    threading.Event().wait()

mdpopt.sweep(hang, {"n": [1, 2]}, workers=2)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it imitates Windows")
def test_workers_end_with_a_killed_parent_whose_number_they_keep(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os\nos.getppid = lambda p=os.getppid(): p")
    command, settings = [sys.executable, "-c", SWEEP_THAT_HANGS], {"PYTHONPATH": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | settings) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        parent.kill()
        # The output closes when the last process that shares it has ended.
        if not (ended := select.select([parent.stdout], [], [], 120)[0]):
            for worker in workers:
                with suppress(ProcessLookupError):
                    os.kill(worker, signal.SIGKILL)
        assert ended
        assert parent.stdout.read() == b""


def test_block_diag_is_given_sparse_arrays(monkeypatch):
    """From SciPy 1.18 it warns if they are all dense."""
    calls, original = [], sparse.block_diag

    def watched(blocks, *arguments):
        calls.append(any(isinstance(each, sparse.sparray) for each in blocks))
        return original(blocks, *arguments)

    monkeypatch.setattr(sparse, "block_diag", watched)
    for name in ("fleet", "portfolio"):
        example(name).build_lp()
    assert calls and all(calls)
