"""The record of the steps that ran, which a result gives as its `route`.

`solving/route.py` says which steps a problem gets. A step inside another is part of that one, and
is not listed. A step that runs several times is listed once, with the seconds of all its runs.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from mdpopt.errors import MdpoptError
from mdpopt.monitor import now, setting


class Step(dict[str, Any]):
    """With `step`, `seconds` and `outcome`, as keys and as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


_ran: ContextVar[dict[str, Step] | None] = ContextVar("ran", default=None)


def _note(ran: Step) -> None:
    if (route := _ran.get()) is not None:
        before = route.get(ran.step)
        route[ran.step] = Step(ran, seconds=ran.seconds + (before.seconds if before else 0.0))


@contextmanager
def recording() -> Iterator[dict[str, Step]]:
    """Collect one result's steps. They count for an enclosing result too, such as a comparison."""
    with setting(_ran, route := dict[str, Step]()):
        yield route
    for ran in route.values():
        _note(ran)


def unrecorded() -> AbstractContextManager[None]:
    """For work that is part of another step."""
    return setting(_ran, None)


@contextmanager
def step(name: str, outcome: str = "") -> Iterator[Step]:
    ran = Step(step=name, seconds=0.0, outcome=outcome)
    began = None if _ran.get() is None else now()
    try:
        with unrecorded():
            yield ran
    except MdpoptError as error:
        ran["outcome"] = f"Left: {error.cause}"
        raise
    finally:
        if began is not None:
            _note(Step(ran, seconds=now() - began))


def first_answer(route: Iterable[str], steps: object, *arguments: object) -> Any:
    """Take the steps in turn. Each gives the answer, or else says why the next must go on.

    The step "policy iteration" is the method `steps.policy_iteration`. None if no step answers.
    """
    for name in route:
        with step(name) as ran:
            found = getattr(steps, name.lower().replace(" ", "_"))(*arguments)
            ran["outcome"] = found if isinstance(found, str) else found.outcome
        if not isinstance(found, str):
            return found
    return None
