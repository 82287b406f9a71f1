"""What surrounds a computation: its notices, progress, deadline and memory allowance.

These live in context variables, so that threads stay apart and no numerical
function has to pass them along.
"""

import math
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from mdpopt.errors import MdpoptWarning, ModelError, OutOfTimeError, TooLargeError

DEFAULT_MAX_MEMORY = 8.0
LEAST_GRACE = 3.0
"""Work may run past its limit by this many seconds, or by a tenth if that is more."""
FOR_FINISHING, FOR_WRITING = 0.5, 0.7
"""The shares of the grace by which an answer must be evaluated, and written."""
NO_ANSWER = "The time limit ran out before there was an answer. Allow more time."

T = TypeVar("T")
ProgressSink = Callable[[str, str, int | None, int | None, bool], None]

clock: Callable[[], float] = time.monotonic
"""Every deadline is read from this, so that tests can put a fake one in its place."""


IMPORTED = clock()
SECONDS_TO_WRITE_A_STATE = 3e-6


class _Compiling:
    """Compiling happens once after installing and cannot be cut short, so deadlines wait for it."""

    def __init__(self) -> None:
        self.seconds, self.since, self.depth = 0.0, 0.0, 0

    def begin(self) -> None:
        self.since, self.depth = self.since if self.depth else now(), self.depth + 1

    def end(self) -> None:
        self.seconds, self.depth = self.total(), self.depth - 1
        self.since = now()
        if _deadline.get().limit < math.inf:
            notice("Code was compiled on first use, which the time limit does not count.")

    def total(self) -> float:
        return self.seconds + (now() - self.since if self.depth else 0.0)


compiling = _Compiling()


@dataclass(frozen=True)
class Deadline:
    """Times on the `working_clock`."""

    search: float = math.inf
    """From then on, searches return the best that they have."""
    abort: float = math.inf
    """From then on, `checkpoint` raises."""
    limit: float = math.inf
    grace: float = 0.0
    copies: int = 0
    """How many times the answer's policy is to be written out."""

    def after(self, share: float) -> float:
        return self.limit + share * self.grace


NO_DEADLINE = Deadline()

_notices: ContextVar[list[str] | None] = ContextVar("notices", default=None)
_files: ContextVar[list[Path] | None] = ContextVar("files", default=None)
_progress: ContextVar[ProgressSink | None] = ContextVar("progress", default=None)
_deadline: ContextVar[Deadline] = ContextVar("deadline", default=NO_DEADLINE)
_max_memory: ContextVar[float] = ContextVar("max_memory", default=DEFAULT_MAX_MEMORY)
_held: ContextVar[float] = ContextVar("held", default=0.0)


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class Caution(str):
    """A notice that changes what an answer means. From Python it is a warning too."""


class Reading(str):
    """What was made of a table. It travels with the notices, and is shown only on request."""


def reading(text: str) -> None:
    if _notices.get() is not None:
        notice(Reading(text))


def without_readings(notices: Iterable[str]) -> tuple[str, ...]:
    return tuple(text for text in notices if not isinstance(text, Reading))


@contextmanager
def files_read() -> Iterator[list[Path]]:
    with setting(_files, found := list[Path]()):
        yield found


def note_file(path: Path) -> None:
    if (found := _files.get()) is not None:
        found.append(path)


def notice(text: str) -> None:
    """Tell the user something that does not stop the work."""
    collected = _notices.get()
    if collected is None:
        warnings.warn(text, MdpoptWarning, stacklevel=2)
    elif text not in collected:
        collected.append(text)


def caution(text: str) -> None:
    notice(Caution(text))


def warn_of_cautions(notices: Iterable[str]) -> None:
    """Warn at the user's own line, unless a caller collects the notices and so takes that on."""
    if _notices.get() is not None:
        return
    import inspect

    package, level, frame = str(Path(__file__).parent), 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    for text in notices:
        if isinstance(text, Caution):
            warnings.warn(str(text), MdpoptWarning, stacklevel=level)


@contextmanager
def collect_notices(*initial: str) -> Iterator[list[str]]:
    collected = list(dict.fromkeys(initial))
    try:
        with setting(_notices, collected):
            yield collected
    except ModelError as error:
        error.notices = (*collected, *error.notices)
        raise


def progress(
    task: str,
    detail: str = "",
    done: int | None = None,
    total: int | None = None,
    minor: bool = False,
) -> None:
    """A `minor` task is often a step of a larger one, and is shown only where it is not."""
    if sink := _progress.get():
        sink(task, detail, done, total, minor)


def within(lower: float, upper: float) -> str:
    """How far a search is, for its progress."""
    size = max(abs(lower), abs(upper))
    share = (upper - lower) / size if 0 < size < math.inf else 1.0
    return f"within {max(100 * share, 1e-4):.2g}% of the optimum" if share < 0.99 else ""


def is_watched() -> bool:
    return _progress.get() is not None


@contextmanager
def watch_progress(sink: ProgressSink) -> Iterator[None]:
    with setting(_progress, sink):
        yield


def now() -> float:
    return clock()


def working_clock() -> float:
    return now() - compiling.total()


@contextmanager
def allowance(
    time_limit: float | None = None,
    max_memory: float | None = None,
    spent: float = 0.0,
    copies: int = 0,
) -> Iterator[Deadline]:
    """Set the time (seconds) and memory (GB) allowed; None keeps the enclosing allowance."""
    for name, value in (("time limit", time_limit), ("memory allowance", max_memory)):
        if value is not None and not value > 0:
            raise ModelError(f"The {name} must be positive, not {value}.")
    deadline = _deadline.get()
    if time_limit and (limit := working_clock() - spent + time_limit) < deadline.limit:
        grace = max(LEAST_GRACE, time_limit / 10)
        abort = min(deadline.abort, limit + FOR_FINISHING * grace)
        deadline = Deadline(min(limit, deadline.search), abort, limit, grace, copies)
    with setting(_deadline, deadline), setting(_max_memory, max_memory or _max_memory.get()):
        yield deadline


def seconds_to_write(states: float) -> float:
    return _deadline.get().copies * SECONDS_TO_WRITE_A_STATE * states


def keeping_back(seconds: float) -> AbstractContextManager[None]:
    """End a search early by this much, but leave it half its time."""
    deadline = _deadline.get()
    search = deadline.search - min(seconds, max(seconds_left(), 0) / 2)
    return setting(_deadline, replace(deadline, search=search))


def overtime() -> AbstractContextManager[None]:
    """For work without which there is no answer: it may go on into the grace."""
    deadline = _deadline.get()
    return setting(_deadline, replace(deadline, search=deadline.abort))


def dispensable() -> AbstractContextManager[None]:
    """For work that only improves on an answer in hand: it is cut off at the limit itself."""
    deadline = _deadline.get()
    return setting(_deadline, replace(deadline, abort=deadline.search))


def writing() -> AbstractContextManager[None]:
    """For setting out an answer, which gets the last of the grace."""
    deadline = _deadline.get()
    end = deadline.after(FOR_WRITING)
    return setting(_deadline, replace(deadline, search=end, abort=end))


def seconds_left() -> float:
    search = _deadline.get().search
    return search - working_clock() if search < math.inf else math.inf


def out_of_time() -> bool:
    return seconds_left() <= 0


def checkpoint(ahead: float = 0.0) -> None:
    """Called inside every long computation. Whoever holds an earlier answer catches the error.

    `ahead` is about how long the next step takes, if it cannot be interrupted.
    """
    abort = _deadline.get().abort
    if abort < math.inf and working_clock() + ahead >= abort:
        raise OutOfTimeError(NO_ANSWER)


def interruptibly(step: Callable[..., T], *arguments: Any) -> T:
    """Heed Ctrl-C and the deadline during a long step that releases the GIL.

    An interrupted step runs to its end unseen, so it may change only what is then thrown away.
    """
    found: list[T] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def run() -> None:
        try:
            found.append(step(*arguments))
        except BaseException as error:
            errors.append(error)
        done.set()

    checkpoint()
    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    while not done.wait(0.05):
        checkpoint()
    if errors:
        raise errors.pop()
    return found.pop()


def left_out(what: str) -> None:
    caution(f"The time limit left no time for {what}.")


@contextmanager
def if_time_allows(what: str) -> Iterator[None]:
    """For a part without which the rest of an answer still stands."""
    try:
        yield
    except OutOfTimeError:
        left_out(what)


def fits_memory(n_bytes: float) -> bool:
    return n_bytes <= _max_memory.get() * 1e9


def holding(n_bytes: float) -> AbstractContextManager[None]:
    """What a model and its solve keep in memory throughout."""
    return setting(_held, n_bytes)


def require_more(n_bytes: float, what: str) -> None:
    """For a step that only some solves take, and whose memory comes on top of what is held."""
    require_memory(_held.get() + n_bytes, what, "Raise --max-memory.")


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    if not fits_memory(n_bytes):
        # Rounded up, so that the figure is enough when it is copied.
        need = f"about {n_bytes * 1.006 / 1e9:.3g} GB" if n_bytes < 1e18 else "over a billion GB"
        raise TooLargeError(
            f"{what} needs {need}, and --max-memory allows {_max_memory.get():g} GB. {advice}"
        )
