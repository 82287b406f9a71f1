"""What a program can rely on: names, arguments, attributes, flags and JSON keys.

`python tests/surface.py` prints it. At each release, store that in `tests/releases`.
"""

import contextlib
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import mdpopt
from mdpopt import maintenance
from mdpopt.cli.main import run

MODELS = Path(__file__).parent.parent / "models"
COMMANDS = "solve evaluate compare frontier simulate plan sweep fit export examples solvers"
SETTINGS = ("method", "solver", "solver_options", "time_limit", "max_memory", "seed")
SMALL_GROUP = ["group.toml", "--set=facilities=3"]
STORED = "../tests/files/format_1"
RUNS = [
    ["solve", "bridge.toml"],
    ["solve", "machine.toml", "--set=objective.deterministic=true"],
    ["solve", "machine.toml", "--set=objective.criterion=finite", "--set=objective.horizon=2"],
    ["solve", "pavement.toml", "--set=sections=3"],
    ["solve", "pavement-100.toml"],
    ["solve", "impulse.toml"],
    ["solve", "portfolio.toml"],
    ["evaluate", "impulse.toml", "--policy=5,20"],
    ["evaluate", *SMALL_GROUP, "--policy=aggregation"],
    ["compare", *SMALL_GROUP],
    ["frontier", *SMALL_GROUP, "--weights=0,1"],
    ["plan", *SMALL_GROUP, "--survey=1,1,1,0"],
    ["plan", "pavement.toml", "--set=sections=3", "--survey=1,3,2"],
    ["plan", "bridge.toml", "--survey=1,3"],
    ["sweep", "machine.toml", "--vary=method=lp,pi"],
    ["fit", "inspections.csv"],
    *(["solve", f"{STORED}/{name}.toml"] for name in ("path-limit", "tail-limit", "robust")),
    *(["solve", f"{STORED}/{name}.toml"] for name in ("coupled", "programme")),
    ["compare", f"{STORED}/robust.toml"],
    ["frontier", "machine.toml", "--metric=breakdown"],
]
BY_LABEL = ("policy", "policy_by_period", "values", "gains", "zones")


def arguments(function):
    """The positional ones in order, all that can be named, and those without a default."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    named = [p for p in found if p.kind is not p.VAR_KEYWORD and not p.name.startswith("_")]
    settings = SETTINGS if any(p.kind is p.VAR_KEYWORD for p in found) else ()
    return {
        "positional": [p.name for p in named if p.kind is p.POSITIONAL_OR_KEYWORD],
        "named": sorted({*(p.name for p in named), *settings}),
        "required": [p.name for p in named if p.default is p.empty],
    }


def calls():
    bridge, impulse = (mdpopt.load(MODELS / f"{name}.toml") for name in ("bridge", "impulse"))
    found = {
        name: getattr(module, name) for module in (mdpopt, maintenance) for name in module.__all__
    }
    methods = {
        "MDP": (mdpopt.MDP, " ".join(name for name in dir(mdpopt.MDP) if name.startswith("from_"))),
        "study": (bridge, "solve evaluate build_lp"),
        "impulse": (impulse.model, "solve evaluate"),
        "lp": (bridge.build_lp(), "metric occupancy solve write"),
        "result": (
            bridge.solve(),
            "action action_probabilities value distribution to_dict to_frame",
        ),
    }
    for owner, (holder, names) in methods.items():
        found |= {f"{owner}.{name}": getattr(holder, name) for name in names.split()}
    made_for_the_user = (Exception, mdpopt.MDP, mdpopt.Result)
    return {
        name: None
        if inspect.isclass(each) and issubclass(each, made_for_the_user)
        else arguments(each)
        for name, each in found.items()
    }


def printed(*words):
    with (
        contextlib.redirect_stdout(out := io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert run(words) == 0, words
    return out.getvalue()


def flags():
    return {
        c: sorted(set(re.findall(r"(?m)^  (--[\w-]+)", printed(c, "--help"))))
        for c in COMMANDS.split()
    }


def keys_of(value, prefix=""):
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, prefix)}
    if not isinstance(value, dict):
        return set()
    inner = (keys_of(item, f"{prefix}{key}.") for key, item in value.items() if key not in BY_LABEL)
    return {prefix + key for key in value}.union(*inner)


def outputs(words):
    """The keys of the JSON, the files that are written, and their tables' columns."""
    with tempfile.TemporaryDirectory() as folder:
        command = [words[0], str(MODELS / words[1]), *words[2:], "--json", f"--out={folder}"]
        found = keys_of(json.loads(printed(*command)))
        for path in Path(folder).iterdir():
            header = path.read_text().partition("\n")[0].split(",") if path.suffix == ".csv" else ()
            found |= {path.name, *(f"{path.name}:{column}" for column in header)}
    return sorted(found)


if __name__ == "__main__":
    surface = {
        "calls": calls(),
        "flags": flags(),
        "outputs": {" ".join(w): outputs(w) for w in RUNS},
    }
    lines = (
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in each.items())
        + "}"
        for part, each in surface.items()
    )
    print("{" + ",\n".join(lines) + "}")
