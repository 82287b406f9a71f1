"""Helpers that tests share."""

import json
from dataclasses import dataclass
from pathlib import Path

import pytest

import mdpopt
from mdpopt.lp.external import version_of

ROOT = Path(__file__).parent.parent
MODELS = ROOT / "models"
SHARED = ROOT.parent / "shared"
METHODS = ["lp", "pi", "vi", "decomposition"]


def installed(*names):
    """Parameters that skip the solvers which are absent."""
    absent = pytest.mark.skipif
    return [
        pytest.param(name, marks=absent(not version_of(name), reason=f"{name} is not installed"))
        for name in names
    ]


FREE_SOLVERS = installed("highs", "glpk", "cbc")
SOLVERS = FREE_SOLVERS + installed("gurobi", "cplex_direct", "xpress", "scip_direct")


def seeds(quick, slow, block=10):
    """In blocks, of which those after the first `quick` are slow."""
    blocks = [range(first, first + block) for first in range(0, quick + slow, block)]
    marks = [[pytest.mark.slow] * (each[0] >= quick) for each in blocks]
    params = [pytest.param(b, marks=m, id=str(b[0])) for b, m in zip(blocks, marks, strict=True)]
    return pytest.mark.parametrize("block", params)


def printed(figure):
    """Matches a figure given as text, to its last digit but one."""
    decimals = len(figure.partition(".")[2])
    return pytest.approx(float(figure), abs=10.0 ** (1 - decimals))


def example(name, **overrides):
    """A shipped model; `objective__horizon=3` sets `objective.horizon`."""
    return mdpopt.load(
        MODELS / f"{name}.toml", {k.replace("__", "."): v for k, v in overrides.items()}
    )


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the reference file {name} is not distributed with the project")
    return SHARED / name


def action_of(result, state):
    (action,) = result.policy[state]
    return action


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)
