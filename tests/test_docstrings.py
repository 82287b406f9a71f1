"""Every public name teaches: its arguments are explained, and its example runs."""

import doctest
import inspect
import re
import shlex
import shutil

import pytest
from support import MODELS
from surface import COMMANDS

import mdpopt
from mdpopt import maintenance
from mdpopt.solving.editable_lp import LinearProgram

NAMED = {name: getattr(module, name) for module in (mdpopt, maintenance) for name in module.__all__}
METHODS = {
    mdpopt.MDP: """from_function from_arrays from_pairs from_table from_quantecon from_gymnasium
        from_networkx from_storm to_networkx actions""",
    mdpopt.Result: "action value to_networkx",
    mdpopt.Study: "solve evaluate build_lp",
    maintenance.Impulse: "solve evaluate",
    LinearProgram: "metric occupancy solve write",
}
PUBLIC = {
    **{n: x for n, x in NAMED.items() if not (inspect.isclass(x) and issubclass(x, Exception))},
    **{f"{c.__name__}.{n}": getattr(c, n) for c, names in METHODS.items() for n in names.split()},
}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "storm" in name:
        pytest.importorskip("stormpy")
    text = inspect.getdoc(PUBLIC[name])
    if name not in ("MDP", "Result"):  # which users do not call
        parameters = inspect.signature(PUBLIC[name]).parameters
        heads = re.findall(r"(?m)^([\w, ]+?)(?: :.*)?$", text.partition("Parameters\n")[2])
        assert set(parameters) - {"self"} <= {word for head in heads for word in head.split(", ")}
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    )
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize("command", COMMANDS.split())
@pytest.mark.slow
def test_the_example_in_help_runs(command, cli):
    shutil.copytree(MODELS, ".", dirs_exist_ok=True)
    (example,) = re.findall(r"Example:\n +mdpopt (.*)", cli(command, "--help").out)
    assert example.startswith(command)
    assert cli(*shlex.split(example)).code == 0
