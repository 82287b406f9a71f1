"""Write an occupation LP as an LP or MPS file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.monitor import notice
from mdpopt.tables.writer import whole_file


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".lp", ".mps"):
        raise ModelError(f"Cannot export to {path}: the name must end in .lp or .mps.")


def _safe(label: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", label)[:30]


def write_lp(lp: Any, path: Path) -> None:
    """Columns are named by their index, which keeps them distinct, then by state and action."""
    model, pairs, entries = lp.network.model, lp.network.pairs, lp.network.moves.data
    states = model.state_labels(pairs.states)
    stages = map(model.at, range(model.n_stages))
    actions = [x for stage in stages for x in stage.action_labels(pairs.states, pairs.actions)]
    names = {
        id(column): f"x{i}_{_safe(states[i % len(pairs)])}_{_safe(actions[i % len(actions)])}"
        for i, column in enumerate(lp.occupancy)
    }
    write_model(lp.pyomo, path, names, lp.linearised())
    if tiny := int(np.count_nonzero(entries <= 1e-9)):
        notice(
            f"{tiny:,} of the {len(entries):,} probabilities are 1e-9 or less. Most solvers drop "
            "such entries when they read the file, which can shift the optimum."
        )


def write_model(model: Any, path: Path, names: dict[int, str], form: Any = None) -> None:
    """`names` holds the names chosen already, by the components' ids."""
    import pyomo.environ as pyo
    from pyomo.opt import ProblemFormat

    from mdpopt.lp.linearised import Linearised, require_plain_domain

    check_suffix(path)
    model = (form := form or Linearised(model)).model
    for variable in model.component_data_objects(pyo.Var):
        require_plain_domain(variable)

    def name(component: Any) -> str:
        number, component = len(names), form.original(component)
        return names.setdefault(id(component), f"{_safe(component.name).strip('_')}_n{number}")

    options: dict[str, Any] = {"labeler": name}
    if path.suffix.lower() == ".mps":
        maximises = any(
            o.sense == pyo.maximize
            for o in model.component_data_objects(pyo.Objective, active=True)
        )
        options["skip_objective_sense"] = not maximises
        if maximises:
            notice("The MPS file maximises through OBJSENSE, which GLPK and CBC do not read.")
    with whole_file(path) as scratch:
        kind = ProblemFormat.mps if path.suffix.lower() == ".mps" else ProblemFormat.cpxlp
        model.write(str(scratch), format=kind, io_options=options)
