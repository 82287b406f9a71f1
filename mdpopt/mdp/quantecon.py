"""A `DiscreteDP` of QuantEcon's, which is not imported."""

from typing import Any

import numpy as np

from mdpopt.errors import ModelError
from mdpopt.numerics.tolerances import SUM_ROUNDING


def quantecon_pairs(ddp: Any) -> tuple[Any, Any, Any, Any]:
    """States, actions, Q and rewards, with a row for each pair."""
    if not (hasattr(ddp, "R") and hasattr(ddp, "Q")):
        raise ModelError(f"Expected a QuantEcon DiscreteDP, not {type(ddp).__name__}.")
    rewards = np.asarray(ddp.R, dtype=float)
    if rewards.ndim == 1:
        return ddp.s_indices, ddp.a_indices, ddp.Q, rewards
    allowed = np.nonzero(rewards != -np.inf)
    return allowed[0], allowed[1], np.asarray(ddp.Q)[allowed], rewards[allowed]


def beta_notice(beta: float, problem: Any) -> list[str]:
    text = (
        f"The DiscreteDP has beta = {beta:g}, and the criterion is {problem.criterion!r}. For "
        "QuantEcon's answer, give that factor, as in Discounted(factor=ddp.beta)."
    )
    return [text] * bool(abs(problem.criterion.factor - beta) > SUM_ROUNDING)
