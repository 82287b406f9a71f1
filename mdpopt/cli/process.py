"""What a command does as the owner of its process: keep to the time, and guard standard output."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TextIO

from mdpopt.errors import OutOfTimeError
from mdpopt.monitor import IMPORTED, Deadline, now, working_clock

LAST_MOMENT = 0.85
"""The share of the grace at which work that does not stop by itself is ended."""


@dataclass
class _Command:
    began: float = IMPORTED
    owns_process: bool = False
    json_stream: TextIO | None = None


_command = _Command()


def begin() -> None:
    """Where a program runs commands itself, each is timed from its own start."""
    if not _command.owns_process:
        _command.began = now()


def seconds() -> float:
    return now() - _command.began


def own(as_json: bool) -> None:
    """Solvers print banners, from C too and even as the process ends. Keep those out of JSON."""
    _command.owns_process = True
    with suppress(AttributeError, OSError):  # a stream may be closed
        if as_json:
            _command.json_stream = open(os.dup(1), "w", encoding="ascii")  # noqa: SIM115
            os.dup2(2, 1)


def print_pieces(pieces: Iterable[str]) -> None:
    """Print JSON to what was standard output at the start."""
    stream = _command.json_stream or sys.stdout
    try:
        stream.writelines(pieces)
        stream.flush()
    except BrokenPipeError:  # the reader has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def watchdog(deadline: Deadline, last_words: Callable[[], None]) -> Iterator[None]:
    """For a library's step that neither heeds a time limit nor can be interrupted."""
    done, ending = threading.Event(), threading.Lock()

    def watch() -> None:
        while not done.wait(0.05):
            with ending:
                if working_clock() > deadline.after(LAST_MOMENT) and not done.is_set():
                    sys.stderr = sys.__stderr__  # a solver may have it redirected
                    last_words()
                    os._exit(OutOfTimeError.exit_code)

    if _command.owns_process and deadline.limit < math.inf:
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        with ending:
            done.set()
