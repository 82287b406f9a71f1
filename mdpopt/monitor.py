"""What surrounds a computation: its notices, progress, deadline and memory allowance.

These live in context variables, so that threads stay apart and no numerical
function has to pass them along.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from mdpopt.errors import ModelError, TooLargeError

DEFAULT_MAX_MEMORY = 8.0

T = TypeVar("T")
ProgressSink = Callable[[str, str, int | None, int | None], None]

_notices: ContextVar[list[str] | None] = ContextVar("notices", default=None)
_progress: ContextVar[ProgressSink | None] = ContextVar("progress", default=None)
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
_max_memory: ContextVar[float] = ContextVar("max_memory", default=DEFAULT_MAX_MEMORY)


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def notice(text: str) -> None:
    """Tell the user something that does not stop the work."""
    collected = _notices.get()
    if collected is None:
        warnings.warn(text, stacklevel=2)
    elif text not in collected:
        collected.append(text)


@contextmanager
def collect_notices(*initial: str) -> Iterator[list[str]]:
    collected = list(dict.fromkeys(initial))
    with _setting(_notices, collected):
        yield collected


def progress(
    task: str, detail: str = "", done: int | None = None, total: int | None = None
) -> None:
    if sink := _progress.get():
        sink(task, detail, done, total)


@contextmanager
def watch_progress(sink: ProgressSink | None) -> Iterator[None]:
    with _setting(_progress, sink):
        yield


@contextmanager
def allowance(time_limit: float | None = None, max_memory: float | None = None) -> Iterator[None]:
    """Set the time (seconds) and memory (GB) allowed; None keeps the enclosing allowance."""
    for name, value in (("time limit", time_limit), ("memory allowance", max_memory)):
        if value is not None and not value > 0:
            raise ModelError(f"The {name} must be positive, not {value}.")
    deadline = min(_deadline.get(), time.monotonic() + (time_limit or math.inf))
    with _setting(_deadline, deadline), _setting(_max_memory, max_memory or _max_memory.get()):
        yield


@contextmanager
def no_deadline() -> Iterator[None]:
    """For work that must finish if there is to be any answer at all."""
    with _setting(_deadline, math.inf):
        yield


def seconds_left() -> float:
    return _deadline.get() - time.monotonic()


def out_of_time() -> bool:
    return seconds_left() <= 0


def fits_memory(n_bytes: float) -> bool:
    return n_bytes <= _max_memory.get() * 1e9


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    if not fits_memory(n_bytes):
        need = f"about {n_bytes / 1e9:.3g} GB" if n_bytes < 1e18 else "over a billion GB"
        raise TooLargeError(
            f"{what} needs {need}, and --max-memory allows {_max_memory.get():g} GB. {advice}"
        )
