"""Progress on standard error: bars on a terminal, and an occasional line elsewhere."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

from mdpopt.monitor import is_watched, watch_progress

QUIET_SECONDS = 1.5
LINE_EVERY = 5.0
STALE_SECONDS = 2.0


class ProgressDisplay:
    """A sink for `monitor.progress`. Its own thread draws, so a long silent solve shows too."""

    def __init__(self) -> None:
        self._tasks: dict[str, tuple[str, int | None, int | None, float]] = {}
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._stream = sys.stderr  # a solver may have it redirected for a while
        self._began = time.monotonic()

    def __call__(self, task: str, detail: str, done: int | None, total: int | None) -> None:
        self._tasks[task] = (detail, done, total, time.monotonic())

    def __enter__(self) -> "ProgressDisplay":
        self._thread.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stop.set()
        self._thread.join()

    def _current(self) -> list[tuple[str, int | None, int | None]]:
        tasks = dict(self._tasks)
        latest = max((entry[3] for entry in tasks.values()), default=0.0)
        return [
            (f"{task}: {detail}" if detail else task, done, total)
            for task, (detail, done, total, at) in tasks.items()
            if at > latest - STALE_SECONDS or (total and done is not None and done + 1 < total)
        ] or [("Working", None, None)]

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
    """Unless a caller watches it already."""
    if is_watched():
        yield
        return
    with ProgressDisplay() as display, watch_progress(display):
        yield
