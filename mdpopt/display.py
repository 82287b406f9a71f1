"""Progress on standard error: bars on a terminal, and an occasional line elsewhere."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, NamedTuple

from mdpopt.monitor import is_watched, watch_progress

QUIET_SECONDS = 1.5
LINE_EVERY = 5.0
STALE_SECONDS = 2.0


class _Task(NamedTuple):
    text: str
    done: int | None
    total: int | None
    minor: bool
    at: float

    @property
    def is_open(self) -> bool:
        return (self.done or 0) + 1 < (self.total or 0)


class ProgressDisplay:
    """A sink for `monitor.progress`. Its own thread draws, so a long silent solve shows too."""

    def __init__(self) -> None:
        self._tasks: dict[str, _Task] = {}
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._stream = sys.stderr  # a solver may have it redirected for a while
        self._began = time.monotonic()
        self("Reading the input", "", None, None, True)

    def __call__(
        self, task: str, detail: str, done: int | None, total: int | None, minor: bool
    ) -> None:
        text = f"{task}: {detail}" if detail else task
        self._tasks[task] = _Task(text, done, total, minor, time.monotonic())

    def __enter__(self) -> "ProgressDisplay":
        self._thread.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stop.set()
        self._thread.join()

    def _current(self) -> list[tuple[str, int | None, int | None]]:
        tasks = list(self._tasks.values())
        newest = sorted(tasks, key=lambda task: task.at)[-1:]
        major = (task for task in tasks if not task.minor)
        shown = [task for task in major if task.is_open or task.at > newest[0].at - STALE_SECONDS]
        return [(task.text, task.done, task.total) for task in shown or newest]

    def _run(self) -> None:
        if self._stop.wait(QUIET_SECONDS):
            return
        if not self._stream.isatty():
            while not self._stop.wait(LINE_EVERY):
                parts = [
                    text + f" ({done}/{total})" * bool(total)
                    for text, done, total in self._current()
                ]
                print(
                    f"[{time.monotonic() - self._began:.0f} s] {'; '.join(parts)}",
                    file=self._stream,
                )
            return
        from rich.console import Console
        from rich.live import Live

        console = Console(file=self._stream)
        with Live(
            console=console, transient=True, auto_refresh=False, redirect_stdout=False
        ) as live:
            while not self._stop.wait(0.1):
                live.update(self._bars(), refresh=True)

    def _bars(self) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        grid = Table.grid(padding=(0, 1))
        for number, (text, done, total) in enumerate(self._current()):
            elapsed = f"{time.monotonic() - self._began:.0f} s" * (not number)
            bar = ProgressBar(total=total, completed=done or 0, width=20)
            grid.add_row(elapsed, bar, Text(text + f" ({done}/{total})" * bool(total)))
        return grid


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show progress on standard error, unless a caller is watching it already."""
    if is_watched():
        yield
        return
    with ProgressDisplay() as display, watch_progress(display):
        yield
