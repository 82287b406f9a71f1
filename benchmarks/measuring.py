"""Time a piece of work in a forked process, with a time limit and its peak memory."""

import multiprocessing
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MODELS = Path(__file__).parent.parent / "models"
SHARED_DATA = MODELS.parent.parent / "shared" / "data"
"""Public data, which does not ship. Cases that need it are left out where it is absent."""
COMMAND = (sys.executable, "-m", "mdpopt")
REPEAT_BELOW = 0.7
"""Quicker runs go at least three times, and the best counts."""
SETTLING = 0.3
"""Runs repeat for this long, as BLAS restarts its threads after a fork and they spin at first."""


@dataclass(frozen=True)
class Run:
    outcome: str
    """`ok`, `time-out` or `failed`."""
    build: float = 0.0
    solve: float = 0.0
    megabytes: float = 0.0
    answer: Any = None

    @property
    def total(self) -> float:
        return self.build + self.solve


def _megabytes(key: str) -> float:
    return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def _child(pipe: Any, build: Callable[[], Any], solve: Callable[[Any], Any]) -> None:
    quiet = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(quiet, stream)
    before, builds, solves = _megabytes("VmRSS"), [], []
    while len(solves) < 3 or sum(builds) + sum(solves) < SETTLING:
        began = time.perf_counter()
        model = build()
        builds.append(time.perf_counter() - began)
        pipe.send(None)
        began = time.perf_counter()
        answer = solve(model)
        solves.append(time.perf_counter() - began)
        del model
        pipe.send(Run("ok", min(builds), min(solves), _megabytes("VmHWM") - before, answer))
        if builds[-1] + solves[-1] > REPEAT_BELOW:
            break


def measure(
    build: Callable[[], Any], solve: Callable[[Any], Any] = lambda _: None, limit: float = 120
) -> Run:
    """`limit` is for solving; building may take a minute. Memory is beyond the inputs'."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child, run = context.Process(target=_child, args=(sender, build, solve)), None
    child.start()
    sender.close()
    try:
        while receiver.poll(60) and receiver.recv() is None and receiver.poll(limit):
            run = receiver.recv()
        return run or Run("time-out", solve=limit)
    except EOFError:
        return run or Run("failed")
    finally:
        child.kill()
        child.join()


def best_of_three(
    build: Callable[[], Any], solve: Callable[[Any], Any] = lambda _: None, limit: float = 120
) -> Run:
    """For work that fills much memory: a virtual machine is slow to supply it the first time."""
    runs = [measure(build, solve, limit) for _ in range(3)]
    return min(runs, key=lambda run: (run.outcome == "ok", run.total))


def measure_command(*command: object, repeats: int = 1) -> Run:
    """The whole process. Its memory is sampled, as the kernel's figure includes this one's."""
    runs = []
    for _ in range(repeats):
        began, peak = time.perf_counter(), 0.0
        streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(list(map(str, command)), **streams)  # type: ignore[call-overload]
        while process.poll() is None and time.perf_counter() - began < 300:
            found = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = int(found[0]) / 1000 if found else peak
            time.sleep(0.01)
        process.kill()
        outcome = "failed" if process.wait() else "ok"
        runs.append(Run(outcome, solve=time.perf_counter() - began, megabytes=peak))
    return min(runs, key=lambda run: run.solve)
