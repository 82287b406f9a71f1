"""One of Gymnasium's tabular environments, with its wrappers. Gymnasium is not imported."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

from mdpopt.core.naming import plain
from mdpopt.core.table_model import STAY
from mdpopt.errors import ModelError
from mdpopt.monitor import caution, notice

if TYPE_CHECKING:
    import pandas as pd

TERMINAL = "terminal"
SHAPE = "{state: {action: [(probability, next_state, reward, done)]}}"
ONLY_WATCH = {
    "Wrapper", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Autoreset",
    "RenderCollection", "RecordVideo", "HumanRendering",
}  # fmt: skip
"""Gymnasium's wrappers that leave an episode as it is."""
PROBED_STATES = 1_000


def _owner(env: Any, method: str) -> str | None:
    """The name of Gymnasium's class that defines this method; None if it is the user's own."""
    if method in getattr(env, "__dict__", ()):
        return None
    owner = next((each for each in type(env).__mro__ if method in vars(each)), None)
    library = getattr(owner, "__module__", "").partition(".")[0]
    return getattr(owner, "__name__", None) if library in ("gymnasium", "gym") else None


def _reward_wrappers(env: Any) -> list[Any]:
    """Innermost first. Any other wrapper that may change an episode is refused."""
    found, limits = [], []
    while getattr(env, "unwrapped", env) is not env and hasattr(env, "env"):
        step, reset = _owner(env, "step"), _owner(env, "reset")
        if step == "RewardWrapper" and reset == "Wrapper":
            found.append(env)
        elif step == "TimeLimit":
            limits.append(env._max_episode_steps)
        elif not {step, reset} <= ONLY_WATCH:
            raise ModelError(
                f"The wrapper {type(env).__name__} may change the actions, observations or "
                "rewards in a way that P does not show. Pass env.unwrapped for the model without "
                "it, or write its effect into a copy of env.unwrapped.P and pass that."
            )
        env = env.env
    for steps in sorted(limits)[:1]:
        notice(
            f"The environment's TimeLimit of {steps:,} steps is no part of the model. To "
            f"keep it, solve under FiniteHorizon({steps})."
        )
    return found[::-1]


def _reward_function(wrappers: list[Any], table: Mapping[Any, Any]) -> Callable[[Any], Any]:
    @cache
    def wrapped(reward: Any) -> Any:
        for wrapper in wrappers:
            if len(answers := set(_answers(wrapper, reward, table))) > 1:
                raise ModelError(
                    f"The wrapper {type(wrapper).__name__} turns the reward {reward:g} into both "
                    f"{min(answers):g} and {max(answers):g}, so it depends on more than that. "
                    "Write its effect into a copy of env.unwrapped.P, and pass that."
                )
            (reward,) = answers
        return reward

    for wrapper in wrappers:
        notice(f"{type(wrapper).__name__} is applied to each reward, as a function of that alone.")
    return wrapped if wrappers else plain


class _OutOfSight:
    """Stands in for the environment inside a reward wrapper, which must do without it."""

    def __getattr__(self, name: str) -> Any:
        raise ModelError("it reads the environment, so it depends on more than the reward")


def _answers(wrapper: Any, reward: Any, table: Mapping[Any, Any]) -> Iterator[float]:
    """What it makes of one reward in many states. Toy-text environments keep theirs in `s`."""
    inner = vars(wrapper.unwrapped)
    before = {"s": inner["s"]} if "s" in inner else {}
    alone = copy.copy(wrapper)
    alone.env = _OutOfSight()
    try:
        for state in [*table][:: 1 + len(table) // PROBED_STATES] * 2:
            inner["s"] = state
            yield float(alone.reward(reward))
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        cause = f"is refused: {error}" if isinstance(error, ModelError) else f"raised {cause}"
        raise ModelError(
            f"The wrapper {type(wrapper).__name__} {cause}. Write its effect into a copy of "
            "env.unwrapped.P, and pass that."
        ) from error
    finally:
        del inner["s"]
        inner.update(before)


def _table_of(source: Any) -> Mapping[Any, Any]:
    env = getattr(source, "unwrapped", source)
    table = source if isinstance(source, Mapping) else getattr(env, "P", None)
    if not isinstance(table, Mapping) or not table:
        raise ModelError(f"Expected {SHAPE}, or one environment that has this as its P.")
    if getattr(env, "fickle_passenger", False):
        caution("The fickle passenger is not in the environment's P, and so not in the model.")
    if hasattr(env, "step") and _owner(env, "step") is None:
        notice(f"Only P is read. Whatever else {type(env).__name__}.step does is not in the model.")
    return table


def gymnasium_table(source: Any) -> tuple["pd.DataFrame", dict[str, Any], dict[str, Any]]:
    """The transitions, and the states and actions by their labels.

    A transition that ends the episode leads to one more state, in which nothing happens.
    """
    import pandas as pd

    table = _table_of(source)
    earned = _reward_function(_reward_wrappers(source), table)
    labels = {state: str(plain(state)) for state in table}
    end, rows, named = TERMINAL, [], {}

    def label(state: Any) -> str:
        """Equal states have one, whatever the type of their numbers."""
        return (isinstance(state, Hashable) and labels.get(state)) or str(plain(state))

    while end in table:
        end += "_"
    for state, actions in table.items():
        for action, outcomes in (
            actions.items() if isinstance(actions, Mapping) else enumerate(actions)
        ):
            named[name := str(plain(action))] = plain(action)
            if not outcomes or not all(
                hasattr(each, "__len__") and len(each) in (3, 4) for each in outcomes
            ):
                raise ModelError(
                    f"State {plain(state)!r}, action {plain(action)!r}: expected a list of "
                    "(probability, next_state, reward, done)."
                )
            own = [
                (end if any(done) else label(to), chance, earned(reward))
                for chance, to, reward, *done in outcomes
            ]
            rows += [(labels[state], name, *each) for each in own]
    if any(row[2] == end for row in rows):
        rows.append((end, STAY, end, 1.0, 0.0))
    frame = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "reward"])
    return frame, {label: plain(state) for state, label in labels.items()}, named


def start_notice(problem: Any) -> list[str]:
    """For an environment that has a start of its own."""
    text = (
        "The start is uniform over all states. For the environment's own, give "
        "start=env.unwrapped.initial_state_distrib."
    )
    return [text] * (problem.start is None)
