"""Models from other libraries. Neither library is imported."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mdpopt.core.naming import plain
from mdpopt.core.table_model import STAY
from mdpopt.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

TERMINAL = "terminal"


def quantecon_pairs(ddp: Any) -> tuple[Any, Any, Any, Any]:
    """States, actions, Q and rewards, without the pairs that a reward of minus infinity forbids."""
    if not (hasattr(ddp, "R") and hasattr(ddp, "Q")):
        raise ModelError(f"Expected a QuantEcon DiscreteDP, not {type(ddp).__name__}.")
    rewards = np.asarray(ddp.R, dtype=float)
    allowed = np.nonzero(rewards != -np.inf)
    if rewards.ndim == 2:
        return allowed[0], allowed[1], np.asarray(ddp.Q)[allowed], rewards[allowed]
    (rows,) = allowed
    return ddp.s_indices[rows], ddp.a_indices[rows], ddp.Q[rows], rewards[rows]


def gymnasium_table(source: Any) -> tuple["pd.DataFrame", dict[str, Any], dict[str, Any]]:
    """The transitions, and the states and actions by their labels.

    A transition that ends the episode leads to one more state, in which nothing happens.
    """
    import pandas as pd

    table = (
        source
        if isinstance(source, Mapping)
        else getattr(getattr(source, "unwrapped", source), "P", None)
    )
    if not isinstance(table, Mapping) or not table:
        raise ModelError("Expected {state: {action: [(probability, next_state, reward, done)]}}.")
    end, rows, named = TERMINAL, [], {}
    while end in table:
        end += "_"
    for state, actions in table.items():
        for action, outcomes in (
            actions.items() if isinstance(actions, Mapping) else enumerate(actions)
        ):
            named[str(action)] = plain(action)
            if not outcomes or not all(
                hasattr(each, "__len__") and len(each) in (3, 4) for each in outcomes
            ):
                raise ModelError(
                    f"State {state!r}, action {action!r}: expected a list of "
                    "(probability, next_state, reward, done)."
                )
            rows += [
                (str(state), str(action), end if any(done) else str(following), chance, reward)
                for chance, following, reward, *done in outcomes
            ]
    if any(row[2] == end for row in rows):
        rows.append((end, STAY, end, 1.0, 0.0))
    frame = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "reward"])
    return frame, {str(state): plain(state) for state in table}, named
