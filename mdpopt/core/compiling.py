"""Compile a hot loop with Numba. Import this late: loading Numba takes half a second."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
from numba.core import event

from mdpopt.monitor import compiling


class _StopsTheClock(event.Listener):
    def on_start(self, _: Any) -> None:
        compiling.begin()

    def on_end(self, _: Any) -> None:
        compiling.end()


event.register("numba:compile", _StopsTheClock())


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # there is no folder in which the cache may be written
        return numba.njit(nogil=True, **options)(function)


def in_place(function: Callable[..., Any]) -> Any:
    """For a kernel that makes no array, and so need not count references at every call."""
    return compiled(function, _nrt=False, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(inline="always")(function)


def thread_count() -> int:
    return int(numba.config.NUMBA_NUM_THREADS)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(max(1, thread_count() - 1))


def in_threads(kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Run `kernel(part, parts, *arguments)` for every part.

    Plain threads around a kernel that releases the GIL may be entered from several
    threads at once and survive a fork, which Numba's own thread pools do not all do.
    """
    parts = thread_count()
    others = [
        _pool(os.getpid()).submit(kernel, part, parts, *arguments) for part in range(1, parts)
    ]
    return [kernel(0, parts, *arguments), *(other.result() for other in others)]
